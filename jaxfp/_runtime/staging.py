"""A `jit` for arguments of any kind, which never runs code that is out of date.

Python state can change unseen, so a user's code is traced at every call, and compiled code is found
by what it traced to. jaxfp's own code reads nothing but its arguments, and is traced only once.
"""

import collections
import contextlib
import inspect
import math
import threading
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._floats import as_array
from .._types import Function, PyTree
from .program import Program, as_program
from .sharding import automatically, mesh_of, retyped

# The most computations whose compiled code is kept.
CACHE_SIZE = 48

_NEEDS_CONCRETE = (TypeError, IndexError, ValueError, OverflowError)
_ARRAYS = (jax.Array, np.ndarray, np.generic)
_NUMBERS = (int, float, complex)
_PACKAGES = ("builtins", "equinox", "jax", "jaxlib", "numpy", __name__.partition(".")[0])

_CACHE: collections.OrderedDict[Hashable, tuple[Any, list[Program]]] = collections.OrderedDict()
_LOCK = threading.RLock()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Split:
    """A PyTree, as the arrays that JAX is to trace and all the rest."""

    arrays: list[Any]
    treedef: Any = jax.tree.static()
    # The other leaves, with `None` in the places of the arrays.
    fixed: tuple[Any, ...] = jax.tree.static()

    @classmethod
    def of(cls, tree: PyTree, kinds: Any = _NUMBERS, count: float = math.inf) -> "_Split":
        """Among the first `count` leaves, Python numbers of these `kinds` count as arrays."""
        leaves, treedef = jax.tree.flatten(tree)
        leaves = [as_array(v, "args") if hasattr(type(v), "to_numpy") else v for v in leaves]
        fixed = tuple(None if isinstance(v, _ARRAYS) else v for v in leaves)
        fixed = tuple(None if i < count and type(v) in kinds else v for i, v in enumerate(fixed))
        return cls([v for v, f in zip(leaves, fixed, strict=True) if f is None], treedef, fixed)

    def joined(self, arrays: list[Any]) -> PyTree:
        rest = iter(arrays)
        return self.treedef.unflatten(next(rest) if leaf is None else leaf for leaf in self.fixed)

    @property
    def is_builtin(self) -> bool:
        packages = {kind.__module__.partition(".")[0] for kind, _ in _nodes(self.treedef)}
        return all(map(_is_builtin_leaf, self.fixed)) and packages.issubset(_PACKAGES)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function as a PyTree, whose leaves are all the values that it depends on."""

    values: list[Any]
    program: Program = jax.tree.static()
    output: Any = jax.tree.static()
    # The mesh with explicit axes that `values` belong on, if any. Callers make those automatic.
    mesh: Any = jax.tree.static(default=None)

    def __call__(self, *inputs: PyTree) -> PyTree:
        """Its operations, as part of the caller's trace."""
        jaxpr, values = self.program.jaxpr, self.values
        if self.mesh is not None:
            shardings = [variable.aval.sharding for variable in jaxpr.invars]
            meshes = [self.mesh if sharding.mesh.empty else sharding.mesh for sharding in shardings]
            values = list(map(retyped, values, meshes, [sharding.spec for sharding in shardings]))
        arrays = jax.core.eval_jaxpr(jaxpr, [], *values, *jax.tree.leaves(inputs))
        return self.output.unflatten(arrays).joined(arrays)


def stage_function(fn: Any, data: Any, settings: Any, *inputs: Any, tag: Any = None) -> Staged:
    """`fn(data, settings, *inputs)`, traced now, as a function of `inputs`.

    Arrays are traced, and so are the Python numbers in `data`. If `fn` needs their values, as for a
    shape, first the integers and then all of them are fixed.
    """
    return _tracing_most(lambda given: _stage(fn, given, inputs, tag), data, settings)


def run_compiled(fn: Function, data: PyTree, settings: PyTree) -> Any:
    """Call `fn(data, settings)` under `jit`. New numbers in `data` need no new compilation."""
    return _tracing_most(lambda given: _compiled(fn, given)(), data, settings)


def compiled_for(fn: Any, settings: PyTree, *inputs: PyTree) -> Function:
    """`fn(None, settings, *inputs)` under `jit`, as a function of inputs like these."""
    return _compiled(fn, _Split.of((None, settings), ()), inputs)


def is_builtin(tree: PyTree) -> bool:
    """Whether `tree` holds only arrays, plain values and jaxfp's own classes and functions."""
    return _Split.of(tree).is_builtin


def forget_with(owner: Any, program: Program) -> None:
    """Drop the compiled code that uses `program` once `owner` is gone."""

    def forget(used: Callable[[], Program | None]) -> None:
        with _LOCK:
            for key in [key for key, (_, parts) in _CACHE.items() if used() in parts]:
                _CACHE.pop(key, None)

    with contextlib.suppress(TypeError):  # not every callable has weak references
        weakref.finalize(getattr(owner, "__self__", owner), forget, weakref.ref(program))


def _tracing_most(attempt: Callable[[_Split], Any], data: PyTree, settings: PyTree) -> Any:
    leaves = jax.tree.leaves(data)
    kinds = set(map(type, leaves)).intersection(_NUMBERS)
    for fewer in (kinds - {int}, set()):
        if fewer != kinds:
            with contextlib.suppress(*_NEEDS_CONCRETE):
                return attempt(_Split.of((data, settings), kinds, len(leaves)))
            kinds = fewer
    return attempt(_Split.of((data, settings), ()))


def _stage(fn: Any, given: _Split, inputs: Any, tag: Hashable = None) -> Staged:
    closed, shapes = jax.make_jaxpr(_on_arrays(fn, given), return_shape=True)(given.arrays, *inputs)
    program, values = as_program(_without_refs(closed), tag)
    return Staged([*values, *given.arrays], program, jax.tree.structure(shapes))


def _compiled(fn: Any, given: _Split, inputs: Any = ()) -> Function:
    """A computation of jaxfp's own, whose code is kept for the next call that is the same."""
    treedef = given.treedef
    body: Any = partial(_on_their_mesh, fn)
    if not given.is_builtin:
        # jaxfp's own derivative and batching rules depend on the settings.
        staged = _stage(body, given, inputs, tag=treedef)
        body, given = _call_staged, _Split.of((staged, None))
    fixed = tuple((type(leaf), leaf) for leaf in given.fixed)  # since 1 == 1.0
    key: Any = fn, given.treedef, fixed, *map(np.shape, given.arrays)
    with _LOCK:
        if (entry := _CACHE.pop(key, None)) is None:
            parts = [static[0] for kind, static in _nodes(treedef) if kind is Staged]
            entry = jax.jit(_on_arrays(body, given)), parts
            most = max(len(_CACHE) // 2, 4) if _is_crowded() else CACHE_SIZE
            while len(_CACHE) >= most:
                _CACHE.popitem(last=False)
        _CACHE[key] = entry
    return lambda *inputs: (result := entry[0](given.arrays, *inputs)).joined(result.arrays)


def _on_arrays(fn: Any, given: _Split) -> Callable[..., _Split]:
    """`fn(*given, *inputs)` as a function of the arrays in `given`, with no hold on these ones."""
    rest = replace(given, arrays=[])

    def jaxfp(arrays: list[Any], *inputs: PyTree) -> _Split:
        return _Split.of(fn(*rest.joined(arrays), *inputs))

    return jaxfp


def _call_staged(staged: Staged, _: None, *inputs: PyTree) -> PyTree:
    return staged(*inputs)


def _on_their_mesh(fn: Any, *arguments: PyTree) -> PyTree:
    return automatically(fn, mesh_of(jax.tree.leaves(arguments)), *arguments)


def _without_refs(closed: Any) -> Any:
    """The function on the values that its `Ref`s hold now. A pure one only reads them."""
    if not any(isinstance(const, jax.Ref) for const in closed.consts):
        return closed
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in closed.effects):
        raise ValueError("The function must be pure, but it writes to a Ref that it did not make.")
    values = [const[...] if isinstance(const, jax.Ref) else const for const in closed.consts]

    def call(*inputs: Any) -> list[Any]:
        pairs = zip(closed.consts, values, strict=True)
        consts = [jax.new_ref(new) if isinstance(old, jax.Ref) else new for old, new in pairs]
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *inputs)

    return jax.make_jaxpr(call)(*closed.in_avals)


def _is_builtin_leaf(leaf: Any) -> bool:
    if callable(leaf):
        is_ours = str(getattr(leaf, "__module__", "")).partition(".")[0] == _PACKAGES[-1]
        return is_ours and getattr(inspect.unwrap(leaf), "__closure__", True) is None
    return leaf is None or isinstance(leaf, (*_NUMBERS, str, jax.sharding.AbstractMesh))


def _nodes(treedef: Any) -> list[tuple[type, Any]]:
    """The class and the static data of each node."""
    node = treedef.node_data()
    return [] if node is None else [node, *(n for c in treedef.children() for n in _nodes(c))]


def _is_crowded() -> bool:
    """Whether half of the memory maps that Linux allows a process are in use.

    A compiled solve holds hundreds, its derivative over a thousand, and XLA aborts at the limit.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit // 2
    except OSError:
        return False
