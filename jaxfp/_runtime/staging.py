"""A `jit` for arguments of any kind, which traces again whenever anything it read has changed.

It keeps no function, object or array alive, and holds a bounded amount of compiled code.
"""

import collections
import contextlib
import contextvars
import dataclasses
import math
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .program import Program, as_program, is_crowded
from .sharding import automatically, mesh_of, retyped
from .snapshot import Identity, Snapshot

_NEEDS_CONCRETE = (TypeError, IndexError, ValueError, OverflowError)
_ARRAYS = (jax.Array, np.ndarray, np.generic)
_NUMBERS = (int, float, complex)
_ATOMS = (*_NUMBERS, str, bytes, jax.sharding.AbstractMesh)

_COMPILING = contextvars.ContextVar("compiling", default=False)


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


class _Call:
    """`fn(data, settings, *inputs)`, cut into what is traced and what is fixed."""

    def __init__(
        self, fn: Any, tree: Any, inputs: Any, is_traced: list[bool], context: Any
    ) -> None:
        self.fn, (leaves, self.treedef), self.inputs, self.context = fn, tree, inputs, context
        pairs = list(zip(leaves, is_traced, strict=True))
        self.arrays = [leaf for leaf, traced in pairs if traced]
        self.fixed = tuple(None if traced else leaf for leaf, traced in pairs)
        # A bound method is made anew each time that it is named, so its owner stands for it.
        objects = (leaf for leaf in self.fixed if not isinstance(leaf, _ATOMS))
        self.owners = [getattr(leaf, "__self__", leaf) for leaf in objects if leaf is not None]
        examples = (*self.arrays, *jax.tree.leaves(inputs))
        self.types = tuple(map(_type_of, examples))

    def snapshot(self, budget: float) -> Snapshot:
        return Snapshot((self.fn, self.treedef, self.fixed), budget)

    def trace(self, whole: bool) -> tuple[Any, Any, tuple[Any, ...]]:
        """The jaxpr, and the structure and the fixed leaves of the output."""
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

        return jax.make_jaxpr(jaxfp)(self.arrays, self.inputs), found[0], found[1]


class _Entry(NamedTuple):
    key: Hashable
    contents: list[bytes]
    owners: list[Identity] | None  # if a callback will read them, and equal ones will not do
    staged: Staged | None  # `None` if the call cannot be traced in this form
    watchers: list[Any]


class Stage:
    """A bounded cache of traces.

    Args:
        size: The most entries to keep.
        budget: If finite, a state larger than this is traced again rather than compared, and a
            function has one entry, which goes when it does. Otherwise equal functions share one.
    """

    def __init__(self, size: int, budget: float = math.inf) -> None:
        self._size, self._budget, self._is_brief = size, budget, budget < math.inf
        self._entries: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()
        self._lock = threading.RLock()

    def __call__(
        self, fn: Any, data: PyTree, settings: PyTree, *inputs: PyTree, context: Any = None
    ) -> Staged:
        """`fn(data, settings, *inputs)`, as a function of `inputs`.

        Arrays are traced, and so are the Python numbers in `data`. If `fn` needs their values, as
        for a shape, first the integers and then all of them are fixed. `context` saves a call of
        `current_context`.
        """
        context = context or current_context()
        treedef: Any
        leaves, treedef = jax.tree.flatten((data, settings))
        leaves, count = list(map(_from_table, leaves)), treedef.children()[0].num_leaves
        kinds = {type(leaf) for leaf in leaves[:count]}.intersection(_NUMBERS)

        def call(kinds: set[type]) -> _Call:
            traced = [
                isinstance(leaf, _ARRAYS) or (index < count and type(leaf) in kinds)
                for index, leaf in enumerate(leaves)
            ]
            return _Call(fn, (leaves, treedef), inputs, traced, context)

        refused = []
        for fewer in (kinds - {int}, set()):
            if fewer != kinds:
                attempt, kinds = call(kinds), fewer
                try:
                    if staged := self._stage(attempt):
                        break
                except _NEEDS_CONCRETE:
                    refused.append(attempt)
        else:
            staged = self._stage(call(kinds))
        for attempt in refused:
            self._store(attempt, None)
        assert staged is not None
        return staged

    def _stage(self, call: _Call) -> Staged | None:
        snapshot = call.snapshot(self._budget)
        slot = self._slot(call, snapshot)
        with self._lock:
            if (entry := self._entries.pop(slot, None)) is not None:
                self._entries[slot] = entry
        if entry is not None and self._is_current(entry, call, snapshot):
            staged = entry.staged and _with_values(entry.staged, _restored(entry.staged.values))
        else:
            staged = self._trace(call)
        return staged and _with_values(staged, [*staged.values, *call.arrays])

    def _slot(self, call: _Call, snapshot: Snapshot) -> Hashable:
        name = (call.fn, *map(id, call.owners)) if self._is_brief else snapshot.key
        return call.context, call.types, name

    def _is_current(self, entry: _Entry, call: _Call, snapshot: Snapshot) -> bool:
        if self._is_brief and not (snapshot.complete and entry.key == snapshot.key):
            return False
        same_owners = entry.owners is None or entry.owners == list(map(Identity, call.owners))
        return same_owners and snapshot.holds(entry.contents)

    def _trace(self, call: _Call) -> Staged:
        token = _COMPILING.set(not self._is_brief)
        try:
            closed, output, fixed = call.trace(whole=not self._is_brief)
        finally:
            _COMPILING.reset(token)
        program, values = as_program(closed, strict=self._is_brief)
        staged = Staged(list(map(_detached, values)), program, output, fixed)
        if not any(isinstance(value, jax.core.Tracer) for value in values):
            self._store(call, staged)
        return staged

    def _store(self, call: _Call, staged: Staged | None) -> None:
        # The state after tracing is the one to expect: a function may count its own calls.
        snapshot = call.snapshot(self._budget)
        slot, entries = self._slot(call, snapshot), self._entries
        calls_back = staged is not None and staged.program.calls_back
        watched = [*snapshot.immutables, *snapshot.buffers]
        watched += call.owners if self._is_brief or calls_back else []
        if staged is not None:
            theirs = set(map(id, snapshot.immutables))
            values = [weakref.ref(v) if id(v) in theirs else v for v in staged.values]
            staged = _with_values(staged, values)
        entry = _Entry(
            snapshot.key,
            snapshot.contents() if snapshot.complete or not self._is_brief else [],
            list(map(Identity, call.owners)) if calls_back else None,
            staged,
            [],
        )
        del snapshot  # and with it the temporaries that it made, which are nobody's to drop
        references = _weak_references(watched)
        del watched
        entry.watchers.extend(
            weakref.ref(value, lambda _: entries.pop(slot, None))
            for reference in references
            if (value := reference()) is not None
        )
        size = self._size if self._is_brief or not is_crowded() else max(len(entries) // 2, 4)
        with self._lock:
            entries.pop(slot, None)
            entries[slot] = entry
            while len(entries) > size:
                entries.popitem(last=False)


# For the user's functions, which are quick to trace; and for whole computations, which are not.
stage_function = Stage(size=256, budget=4096)
stage_computation = Stage(size=48)


def run_compiled(
    fn: Callable[..., Any], data: PyTree, settings: PyTree, context: Any = None
) -> Any:
    """Call `fn(data, settings)` under `jit`. New numbers in `data` need no new compilation."""
    return stage_computation(fn, data, settings, context=context).run()


def is_compiling() -> bool:
    """Whether the caller is part of a computation that is being staged whole."""
    return _COMPILING.get()


def holds_objects(tree: PyTree) -> bool:
    """Whether any leaf is neither an array nor a plain value."""
    return not all(isinstance(_from_table(v), _ARRAYS + _ATOMS) for v in jax.tree.leaves(tree))


@jax.tree_util.register_static
class _Context:
    """Stands for JAX's settings, mesh and named axes at one time."""


@jax.jit
def _new_context() -> _Context:
    return _Context()


def current_context() -> _Context:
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


def _with_values(staged: Staged, values: list[Any]) -> Staged:
    return Staged(values, staged.program, staged.output, staged.fixed)


def _restored(values: list[Any]) -> list[Any]:
    return [value() if isinstance(value, weakref.ref) else value for value in values]


def _detached(value: Any) -> Any:
    """A constant that shares no memory with a NumPy array of the user's."""
    if isinstance(value, jax.Array) or np.ndim(value) == 0:
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value))


def _weak_references(values: list[Any]) -> list[Any]:
    references = []
    for value in values:
        with contextlib.suppress(TypeError):
            references.append(weakref.ref(value))
    return references


def _from_table(leaf: Any) -> Any:
    """A pandas object as an array."""
    return np.asarray(leaf) if hasattr(type(leaf), "to_numpy") else leaf
