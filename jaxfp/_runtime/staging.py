"""A `jit` for arguments of any kind, which never runs code that is out of date.

Python state can change unseen, so a user's code is traced at every call, and compiled code is found
by what it traced to. jaxfp's own code reads nothing but its arguments, and is traced only once.
"""

import collections
import contextlib
import dataclasses
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .program import Program, as_program
from .sharding import automatically, mesh_of, retyped

# The most computations whose compiled code is kept.
CACHE_SIZE = 48

_NEEDS_CONCRETE = (TypeError, IndexError, ValueError, OverflowError)
_ARRAYS = (jax.Array, np.ndarray, np.generic)
_NUMBERS = (int, float, complex)
_PACKAGES = ("builtins", "equinox", "jax", "jaxlib", "numpy", __name__.partition(".")[0])

_CACHE: collections.OrderedDict[Hashable, "Staged"] = collections.OrderedDict()
_LOCK = threading.RLock()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """A traced function as a PyTree, whose leaves are all the values that it depends on."""

    values: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})
    output: Any = dataclasses.field(metadata={"static": True})
    # The leaves of the output that are not arrays, and `None` for those that are.
    fixed: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    # The mesh with explicit axes that `values` belong on, if any. Callers make those automatic.
    mesh: Any = dataclasses.field(default=None, metadata={"static": True})

    def __call__(self, *inputs: PyTree) -> PyTree:
        """Its operations, as part of the caller's trace."""
        jaxpr, values = self.program.jaxpr, self.values
        if self.mesh is not None:
            shardings = (variable.aval.sharding for variable in jaxpr.invars)
            values = [
                retyped(value, self.mesh if sharding.mesh.empty else sharding.mesh, sharding.spec)
                for value, sharding in zip(values, shardings, strict=False)
            ]
        return self._assemble(jax.core.eval_jaxpr(jaxpr, [], *values, *jax.tree.leaves(inputs)))

    def run(self, *inputs: PyTree) -> PyTree:
        """Its compiled code."""
        return self._assemble(self.program.compiled(*self.values, *jax.tree.leaves(inputs)))

    def _assemble(self, arrays: list[Any]) -> PyTree:
        return self.output.unflatten(_merge(self.fixed, arrays))


def stage_function(fn: Any, data: PyTree, settings: PyTree, *inputs: PyTree) -> Staged:
    """`fn(data, settings, *inputs)`, traced now, as a function of `inputs`.

    Arrays are traced, and so are the Python numbers in `data`. If `fn` needs their values, as for a
    shape, first the integers and then all of them are fixed.
    """
    return _stage(_Call.trace, fn, data, settings, inputs)


def stage_computation(fn: Any, data: PyTree, settings: PyTree, *inputs: PyTree) -> Staged:
    """`stage_function` for one of jaxfp's own functions, whose compiled code is to be kept."""
    return _stage(_Call.cached, fn, data, settings, inputs)


def run_compiled(fn: Callable[..., Any], data: PyTree, settings: PyTree) -> Any:
    """Call `fn(data, settings)` under `jit`. New numbers in `data` need no new compilation."""
    return stage_computation(fn, data, settings).run()


def is_builtin(tree: PyTree) -> bool:
    """Whether `tree` holds only arrays, plain values and jaxfp's own classes and functions."""
    leaves, treedef = jax.tree.flatten(tree)
    return all(map(_is_builtin_leaf, leaves)) and _has_builtin_nodes(treedef)


def forget_with(owner: Any, program: Program) -> None:
    """Drop the compiled code that uses `program` once `owner` is gone."""

    def forget(used: Callable[[], Program | None]) -> None:
        with _LOCK:
            for key in [key for key, entry in _CACHE.items() if used() in entry.program.parts]:
                _CACHE.pop(key, None)

    with contextlib.suppress(TypeError):  # not every callable has weak references
        weakref.finalize(getattr(owner, "__self__", owner), forget, weakref.ref(program))


@dataclasses.dataclass
class _Call:
    """`fn(data, settings, *inputs)`, cut into what is traced and what is fixed."""

    fn: Any
    treedef: Any
    arrays: list[Any]
    fixed: tuple[Any, ...]
    inputs: tuple[PyTree, ...]

    def trace(self, whole: bool = False) -> Staged:
        """As a program, whose `values` do not yet include the arrays."""
        found: list[Any] = []
        mesh = mesh_of(jax.tree.leaves((self.arrays, self.inputs)))

        def call(arrays: list[Any], inputs: Any) -> PyTree:
            return self.fn(*self.treedef.unflatten(_merge(self.fixed, arrays)), *inputs)

        def jaxfp(*arguments: Any) -> list[Any]:
            result = automatically(call, mesh, *arguments) if whole else call(*arguments)
            leaves, treedef = jax.tree.flatten(result)
            fixed = tuple(None if isinstance(v, _ARRAYS + _NUMBERS) else v for v in leaves)
            found.extend((treedef, fixed))
            return [leaf for leaf, other in zip(leaves, fixed, strict=True) if other is None]

        closed = jax.make_jaxpr(jaxfp)(self.arrays, self.inputs)
        closed = _without_refs(closed)
        builtin = whole and self._is_builtin
        program, values = as_program(closed, shared=not builtin, tag=whole and self._tag)
        return Staged(values, program, *found)

    def cached(self) -> Staged:
        """`trace`, with the compiled code of an earlier call that was the same."""
        if self._is_builtin:
            types = map(_type_of, (*self.arrays, *jax.tree.leaves(self.inputs)))
            fixed = tuple((type(leaf), leaf) for leaf in self.fixed)  # since 1 == 1.0
            key: Any = (self.fn, self._tag, fixed, *types)
            staged = kept = _CACHE.get(key) or self.trace(whole=True)
        else:
            staged = self.trace(whole=True)
            key, kept = staged.program, Staged([], staged.program, None, ())
        with _LOCK:
            if _CACHE.pop(key, None) is None:
                staged.program.parts = _programs(self.treedef)
                most = max(len(_CACHE) // 2, 4) if _is_crowded() else CACHE_SIZE
                while len(_CACHE) >= most:
                    _CACHE.popitem(last=False)
            _CACHE[key] = kept
        return staged

    @property
    def _is_builtin(self) -> bool:
        return all(map(_is_builtin_leaf, self.fixed)) and _has_builtin_nodes(self.treedef)

    @property
    def _tag(self) -> Any:
        """The settings, on which jaxfp's own derivative and batching rules depend."""
        return _context(), self.treedef, jax.tree.structure(self.inputs)


def _stage(way: Any, fn: Any, data: PyTree, settings: PyTree, inputs: Any) -> Staged:
    treedef: Any
    leaves, treedef = jax.tree.flatten((data, settings))
    leaves, count = list(map(_from_table, leaves)), treedef.children()[0].num_leaves

    def attempt(kinds: set[type]) -> Staged:
        traced = [
            isinstance(leaf, _ARRAYS) or (index < count and type(leaf) in kinds)
            for index, leaf in enumerate(leaves)
        ]
        arrays = [leaf for leaf, flag in zip(leaves, traced, strict=True) if flag]
        fixed = tuple(None if flag else leaf for leaf, flag in zip(leaves, traced, strict=True))
        staged = way(_Call(fn, treedef, arrays, fixed, inputs))
        return dataclasses.replace(staged, values=[*staged.values, *arrays])

    kinds = {type(leaf) for leaf in leaves[:count]}.intersection(_NUMBERS)
    for fewer in (kinds - {int}, set()):
        if fewer != kinds:
            with contextlib.suppress(*_NEEDS_CONCRETE):
                return attempt(kinds)
            kinds = fewer
    return attempt(kinds)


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
        is_ours = getattr(leaf, "__module__", "").partition(".")[0] == _PACKAGES[-1]
        return is_ours and getattr(inspect.unwrap(leaf), "__closure__", True) is None
    return leaf is None or isinstance(leaf, (*_ARRAYS, *_NUMBERS, str, jax.sharding.AbstractMesh))


def _nodes(treedef: Any) -> list[tuple[type, Any]]:
    """The class and the static data of each node."""
    node = treedef.node_data()
    return [] if node is None else [node, *(n for c in treedef.children() for n in _nodes(c))]


def _has_builtin_nodes(treedef: Any) -> bool:
    return all(kind.__module__.partition(".")[0] in _PACKAGES for kind, _ in _nodes(treedef))


def _programs(treedef: Any) -> list[Program]:
    return [static[0] for kind, static in _nodes(treedef) if kind is Staged]


def _is_crowded() -> bool:
    """Whether half of the memory maps that Linux allows a process are in use.

    A compiled solve holds hundreds, its derivative over a thousand, and XLA aborts at the limit.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit // 2
    except OSError:
        return False


@jax.tree_util.register_static
class _Context:
    """Stands for JAX's settings, mesh and named axes at one time."""


@jax.jit
def _new_context() -> _Context:
    return _Context()


def _context() -> _Context:
    """The same object for as long as JAX itself would reuse a trace."""
    if not jax.sharding.get_abstract_mesh().empty:
        return _new_context()
    with jax.core.eval_context():  # clear of any transformation, the call takes JAX's fast path
        return _new_context()


def _type_of(leaf: Any) -> Hashable:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


def _merge(fixed: tuple[Any, ...], arrays: list[Any]) -> list[Any]:
    rest = iter(arrays)
    return [next(rest) if leaf is None else leaf for leaf in fixed]


def _from_table(leaf: Any) -> Any:
    """A pandas object as an array."""
    return np.asarray(leaf) if hasattr(type(leaf), "to_numpy") else leaf
