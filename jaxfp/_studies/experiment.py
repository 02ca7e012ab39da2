"""What one replication returns, and what its program shows about how it must be run."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params
from jax.sharding import NamedSharding
from jaxtyping import PyTree

from .._arrays.tree import leaf_names
from .._runtime.closure import equations
from .._solution import Solution

_LAPACK = """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve"""
# The compiled loop sits in the first of these, and the others can hide a solve on the host.
_SOLVES = ("custom_vmap_call", "pure_callback", "io_callback")
_LATER_FIELDS = [
    f.name for f in dataclasses.fields(Solution) if f.default is not dataclasses.MISSING
]


class Leaf(NamedTuple):
    """One array of a replication's result."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    solve_eps: float  # the rounding unit of the coarsest solve that it depends on; 0 if none
    solution: str | None  # the path of the `Solution` that holds it, if one does
    field: str | None  # and the field that it belongs to

    @property
    def is_later_field(self) -> bool:
        """Whether it is an array that `Solution` has gained since, so that a batch may lack it."""
        return self.field in _LATER_FIELDS and self.path == f"{self.solution}.{self.field}"


class Experiment:
    """`replicate` as a function of the replication's number, traced once."""

    def __init__(self, replicate: Callable[[Array], PyTree], key: Array) -> None:
        # As plain numbers the key is tied to no device and no mesh.
        self.words, impl = np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)

        def one(index: Array) -> PyTree:
            key = jax.random.wrap_key_data(jnp.asarray(self.words), impl=impl)
            return replicate(jax.random.fold_in(key, index))

        program, result = jax.make_jaxpr(one, return_shape=True)(np.uint32(0))
        self._jaxpr, self._consts = program.jaxpr, program.consts
        self._equations = list(equations(program.jaxpr))
        self.treedef: Any = jax.tree.structure(result)
        self.leaves = _describe(result, _solve_eps(program.jaxpr, [0.0]))
        # XLA's own generator reads only the first key under `vmap`.
        self.uses_rbg = any(map(_is_rbg, self._equations))

    def one(self, index: Array) -> list[Array]:
        """The leaves of one replication."""
        return jax.core.eval_jaxpr(self._jaxpr, self._consts, index)

    def gather(self) -> None:
        """Take its data off their mesh, so that each device can run replications of its own."""
        self._consts = [c if _mesh_sharding(c) is None else jax.device_get(c) for c in self._consts]

    @property
    def is_sharded(self) -> bool:
        """Whether a single replication spreads over several devices."""
        return any(_is_split(_mesh_sharding(const)) for const in self._consts) or any(
            e.primitive.name == "shard_map" or any(map(_is_split, e.params.values()))
            for e in self._equations
        )

    @property
    def lapack_ranks(self) -> set[int]:
        """The numbers of dimensions of the matrices that it hands to LAPACK."""
        names = _LAPACK.split()
        return {e.invars[0].aval.ndim for e in self._equations if e.primitive.name in names}


def _mesh_sharding(value: Any) -> NamedSharding | None:
    sharding = getattr(value, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) else None


def _is_split(sharding: Any) -> bool:
    return isinstance(sharding, NamedSharding) and any(sharding.spec)


def _is_rbg(equation: Any) -> bool:
    dtypes = [str(getattr(variable.aval, "dtype", "")) for variable in equation.invars]
    return equation.primitive.name == "rng_bit_generator" or any("rbg" in d for d in dtypes)


def _describe(result: PyTree, solve_eps: list[float]) -> list[Leaf]:
    arrays = jax.tree.leaves(result)
    if not arrays or any(jnp.issubdtype(array.dtype, jax.dtypes.prng_key) for array in arrays):
        raise TypeError(
            "replicate must return a PyTree of numeric arrays. For a key, use jax.random.key_data."
        )
    homes: list[tuple[str | None, str | None]] = []
    for path, node in jax.tree.leaves_with_path(result, lambda node: isinstance(node, Solution)):
        if isinstance(node, Solution):
            solution = jax.tree_util.keystr(path)
            homes += [(solution, inner[0].name) for inner, _ in jax.tree.leaves_with_path(node)]
        else:
            homes.append((None, None))
    columns = zip(leaf_names("", result), arrays, solve_eps, homes, strict=True)
    return [Leaf(path, a.shape, a.dtype, eps, *home) for path, a, eps, home in columns]


def _solve_eps(jaxpr: Any, inputs: list[float]) -> list[float]:
    """`Leaf.solve_eps` for each output of `jaxpr`, given that of each input."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(variables: list[Any]) -> list[float]:
        return [0.0 if isinstance(v, Literal) else known.get(v, 0.0) for v in variables]

    for equation in jaxpr.eqns:
        inner, operands = list(jaxprs_in_params(equation.params)), read(equation.invars)
        if equation.primitive.name == "jit":
            outputs = _solve_eps(inner[0], operands)
        else:
            nested = [equation, *(e for body in inner for e in equations(body))]
            own = [_eps(e.outvars) for e in nested if e.primitive.name in _SOLVES]
            outputs = [max([0.0, *operands, *own])] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _eps(variables: list[Any]) -> float:
    dtypes = [v.aval.dtype for v in variables if jnp.issubdtype(v.aval.dtype, jnp.inexact)]
    return max((float(jnp.finfo(dtype).eps) for dtype in dtypes), default=0.0)
