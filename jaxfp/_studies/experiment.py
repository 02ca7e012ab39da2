"""What one replication returns, and what its program shows about how it must be run."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from .._report import Report
from .._runtime.closure import equations, pruned
from .._runtime.staging import stage_function
from .._solution import Solution
from .._types import Array, Function, PyTree
from .fingerprint import fingerprint

_LAPACK = """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve"""


class Leaf(NamedTuple):
    """One array of a replication's result."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    home: str | None  # the path of the `Solution` or `Report` that holds it, if one does
    field: str | None  # and the field that it belongs to


class Experiment:
    """`replicate(key, **cell)` as a function of the key's words and the replication's number."""

    def __init__(self, replicate: Function, key: Array, cell: dict[str, Any]) -> None:
        # As plain numbers the key is tied to no device and no mesh.
        self.words, impl = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)

        def one(floats: dict[str, float], _: None, words: Array, index: Array) -> list[Array]:
            key = jax.random.fold_in(jax.random.wrap_key_data(words, impl=impl), index)
            result = jax.tree.map(jnp.asarray, replicate(key, **cell | floats))
            self.treedef: Any = jax.tree.structure(result)
            self.leaves = _describe(result)
            return jax.tree.leaves(result)

        floats = {name: value for name, value in cell.items() if isinstance(value, float)}
        staged = stage_function(one, floats, None, self.words, np.uint32(0), tag=Experiment)
        self.program, self.values = staged.program, staged.values
        self._equations = list(equations(self.program.jaxpr))
        # XLA's own generator reads only the first key under `vmap`.
        self.uses_rbg = any(map(_is_rbg, self._equations))

    @functools.cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.program.jaxpr, [*self.values, self.words, 0])

    def uses(self, *names: str) -> list[Any]:
        """Its equations of these primitives."""
        return [equation for equation in self._equations if equation.primitive.name in names]

    def is_solved_for(self, leaf: Leaf) -> bool:
        """Whether a leaf comes from a compiled loop, or a callback that may hide a solve."""
        jaxpr, names = self.program.jaxpr, ("custom_vmap_call", "pure_callback", "io_callback")
        needed = pruned(jaxpr, [jaxpr.outvars[self.leaves.index(leaf)]])
        return any(equation.primitive.name in names for equation in equations(needed))

    @property
    def is_sharded(self) -> bool:
        """Whether a single replication spreads over several devices."""
        params = [value for equation in self._equations for value in equation.params.values()]
        shardings = [getattr(value, "sharding", None) for value in self.values]
        splits = (isinstance(s, NamedSharding) and any(s.spec) for s in [*params, *shardings])
        return any(splits) or bool(self.uses("shard_map"))

    @property
    def lapack_ranks(self) -> set[int]:
        """The numbers of dimensions of the matrices that it hands to LAPACK."""
        return {equation.invars[0].aval.ndim for equation in self.uses(*_LAPACK.split())}


def _is_rbg(equation: Any) -> bool:
    dtypes = [str(getattr(variable.aval, "dtype", "")) for variable in equation.invars]
    return equation.primitive.name == "rng_bit_generator" or any("rbg" in d for d in dtypes)


def _describe(result: PyTree) -> list[Leaf]:
    leaves, name = [], jax.tree_util.keystr
    for path, node in jax.tree.leaves_with_path(result, lambda n: isinstance(n, Solution | Report)):
        for inner, array in jax.tree.leaves_with_path(node):
            home, field = (name(path), inner[0].name) if inner else (None, None)
            leaves.append(Leaf(name(path + inner), array.shape, array.dtype, home, field))
    if not leaves or any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
        raise TypeError("replicate must return numeric arrays. For a key, use jax.random.key_data.")
    return leaves
