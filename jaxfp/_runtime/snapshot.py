"""Everything that a function can read, as a value to compare. It keeps none of it alive.

Tracing a function to see whether it has changed costs more than a small solve. Following its
closure, the globals that it names and the attributes of their objects costs far less.
"""

import enum
import functools
import math
import sys
import sysconfig
import types
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import numpy as np

_PLAIN = frozenset({type(None), bool, int, str, bytes, range, type(...), types.CodeType})
_CONTAINERS = (tuple, list, type(None))
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# Comparing this many bytes of an array takes as long as visiting one object.
BYTES_A_VISIT = 2**14


class Opaque:
    """A base for objects that never change, so that their identity says it all."""


class Described:
    """A base for objects that can give their state more quickly than it can be found."""

    def description(self) -> tuple[Hashable, tuple[Any, ...]]:
        """A value that stands for the parts that never change, and the other parts."""
        raise NotImplementedError


class Identity:
    """Equal to another of the same object while that lives."""

    __slots__ = ("code", "target")

    def __init__(self, value: Any) -> None:
        self.code = id(value)
        self.target: Callable[[], Any]
        try:
            self.target = weakref.ref(value)
        except TypeError:
            self.target = lambda: value

    def __hash__(self) -> int:
        return self.code

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.target() is other.target() is not None


class _TooLarge(Exception):
    """The budget is spent."""


class Snapshot:
    """The state of `root`, as far as `budget` visits reach.

    Attributes:
        key: A hashable value, equal for equal states, the entries of NumPy arrays aside.
        buffers: Those arrays, which can change in place.
        immutables: The JAX arrays and opaque objects, which `key` names by identity.
        complete: False if some state was out of reach, so that an equal key proves nothing.
    """

    def __init__(self, root: Any, budget: float = math.inf) -> None:
        self.buffers: list[np.ndarray] = []
        self.immutables: list[Any] = []
        self.complete = True
        self._budget = budget
        self._parts: list[Any] = []
        # Each object is held, so that a temporary's id cannot come up twice.
        self._seen: dict[int, tuple[int, Any]] = {}
        self._names: set[str] = set()
        self._modules: dict[types.ModuleType, set[str]] = {}  # and the names read from each
        try:
            self._visit((root,))
            self._read_modules()
        except (_TooLarge, RecursionError):
            self.complete = False
        self.key = tuple(self._parts)

    def contents(self) -> list[bytes]:
        """A copy of the buffers, for `holds`."""
        return [buffer.tobytes() for buffer in self.buffers]

    def holds(self, contents: list[bytes]) -> bool:
        """Whether the buffers have these contents. `startswith` compares without copying."""
        pairs = zip(contents, self.buffers, strict=True)
        return all(old.startswith(np.ravel(new).view(np.uint8).data) for old, new in pairs)

    def _visit(self, values: Any) -> None:
        self._budget -= len(values)
        if self._budget < 0:
            raise _TooLarge
        note = self._parts.append
        note(len(values))
        for value in values:
            kind = type(value)
            if kind is str or value is None:
                note(value)
            elif kind in _PLAIN:
                note((kind, value))  # 1 and True are equal, but trace differently
            elif kind is tuple:
                self._visit(value)
            else:
                _reader(kind)(self, value)

    def _is_new(self, value: Any) -> bool:
        """Note a second meeting with an object, which ends a cycle."""
        if id(value) in self._seen:
            self._parts.append((Identity, self._seen[id(value)][0]))
            return False
        self._seen[id(value)] = len(self._seen), value
        return True

    def _constant(self, value: Any) -> None:
        self._parts.append((type(value), value))

    def _number(self, value: Any) -> None:
        self._parts.append((type(value), repr(value)))  # NaN equals itself, and −0.0 is not 0.0

    def _scalar(self, value: np.generic) -> None:
        self._parts.append((value.dtype, value.tobytes()))

    def _identity(self, value: Any) -> None:
        self._parts.append(Identity(value))

    def _immutable(self, value: Any) -> None:
        self.immutables.append(value)
        self._identity(value)

    def _described(self, value: Described) -> None:
        fixed, others = value.description()
        self._parts.append((type(value), fixed))
        self._visit(others)

    def _array(self, value: np.ndarray) -> None:
        self._parts.append((type(value), value.shape, value.dtype))
        self._budget -= value.size if value.dtype.hasobject else value.nbytes // BYTES_A_VISIT
        if self._budget < 0:
            raise _TooLarge
        if self._is_new(value):
            if value.dtype.hasobject:
                self._visit(value.ravel().tolist())
            else:
                self.buffers.append(value if type(value) is np.ndarray else np.asarray(value))
            self._visit(list(getattr(value, "__dict__", {}).values()))

    def _list(self, value: list[Any]) -> None:
        if self._is_new(value):
            self._parts.append(list)
            self._visit(value)

    def _dict(self, value: dict[Any, Any]) -> None:
        if self._is_new(value):
            self._parts.append(dict)
            self._visit(value.keys())
            self._visit(value.values())

    def _treedef(self, value: Any) -> None:
        note, pending = self._parts.append, [value]
        for node in pending:
            if (data := node.node_data()) is None:
                note(None)
                continue
            children = node.children()
            pending += children
            note(len(children))
            if data[1] is None and data[0] in _CONTAINERS:
                note(data[0])
            else:
                self._visit(data)

    def _method(self, value: Any) -> None:
        self._visit((getattr(value, "__func__", value.__name__), value.__self__))

    def _wrapper(self, value: Any) -> None:
        names = ("fget", "func", "args", "keywords", "__wrapped__")
        self._visit([getattr(value, name, None) for name in names])

    def _function(self, value: types.FunctionType) -> None:
        if not self._is_new(value):
            return
        cells = map(_cell_contents, value.__closure__ or ())
        self._visit((value.__code__, value.__defaults__, value.__kwdefaults__, *cells))
        if _is_installed(module := value.__globals__.get("__name__")):
            self._parts.append(module)
            return
        names = _names(value.__code__)
        self._names.update(names)
        self._members(value.__globals__, names)
        self._members(vars(value), vars(value))
        self._members(sys.modules, names)  # those that it imports as it runs

    def _members(self, namespace: dict[str, Any], names: Iterable[str]) -> None:
        found = tuple(name for name in names if name in namespace)
        self._parts.append(found)
        self._visit([namespace[name] for name in found])

    def _module(self, value: types.ModuleType) -> None:
        self._identity(value)
        if not _is_installed(value.__name__):
            self._modules.setdefault(value, set())

    def _read_modules(self) -> None:
        """Of the user's modules, only the members that some function names can matter."""
        while pending := [(m, read) for m, read in self._modules.items() if read != self._names]:
            for module, read in pending:
                names = sorted(self._names - read)
                read.update(names)
                self._members(vars(module), names)

    def _class(self, value: type) -> None:
        if _is_installed(value.__module__):
            self._parts.append(value)
        elif self._is_new(value):
            self._identity(value)
            members = vars(value).items()
            self._visit([member for name, member in members if _is_behaviour(name, member)])
            self._visit(value.__bases__)

    def _instance(self, value: Any) -> None:
        if not self._is_new(value):
            return
        kind = type(value)
        self._class(kind)
        self._visit((object.__getstate__(value),))
        if isinstance(value, tuple):
            self._visit(value)
        elif isinstance(value, dict):
            self._visit(list(value.items()))
        elif kind.__new__ is not object.__new__:
            self._native(value)

    def _native(self, value: Any) -> None:
        """State that is held outside Python shows only in how the object would be pickled."""
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:
            self.complete = False
            self._identity(value)
        else:
            parts = [recipe] if isinstance(recipe, str) else recipe[1:]
            self._visit([list(part) if hasattr(part, "__next__") else part for part in parts])


class References(Snapshot):
    """For a callback, which reads its objects as it runs: which they are, not what they hold."""

    def _reference(self, value: Any) -> None:
        self._parts.append(id(value))

    def _visit(self, values: Any) -> None:
        for value in values:
            kind = type(value)
            wraps = callable(value) and (kind.__module__ or "").startswith(("jax.", "functools"))
            if kind is types.FunctionType:
                self._function(value)
            elif kind is tuple:
                self._visit(value)
            elif kind is types.MethodType or wraps or _reader(kind) in _BY_VALUE:
                super()._visit((value,))
            else:
                self._reference(value)

    def _function(self, value: types.FunctionType) -> None:
        if self._is_new(value):
            self._parts += [value.__code__, id(value.__globals__)]
            cells = map(_cell_contents, value.__closure__ or ())
            self._visit((value.__defaults__, value.__kwdefaults__, *cells))

    def _instance(self, value: Any) -> None:
        self._visit(list(getattr(value, "__dict__", {None: id(value)}).values()))


_BY_VALUE = (Snapshot._constant, Snapshot._number, Snapshot._scalar, Snapshot._treedef)
_JITTED = type(jax.jit(abs))
_READERS: tuple[tuple[Any, Callable[[Snapshot, Any], None]], ...] = (
    (np.generic, Snapshot._scalar),
    ((float, complex, slice), Snapshot._number),
    ((*_PLAIN, enum.Enum, np.dtype, np.ufunc, jax.Device), Snapshot._constant),
    ((jax.sharding.Sharding, jax.sharding.PartitionSpec), Snapshot._constant),
    ((jax.sharding.Mesh, jax.sharding.AbstractMesh), Snapshot._constant),
    ((jax.Array, jax.core.Tracer, Opaque), Snapshot._immutable),
    (Described, Snapshot._described),
    (types.ModuleType, Snapshot._module),
    (_JITTED, Snapshot._identity),
    (np.ndarray, Snapshot._array),
    (jax.tree_util.PyTreeDef, Snapshot._treedef),
    (types.FunctionType, Snapshot._function),
    ((types.MethodType, types.BuiltinMethodType), Snapshot._method),
    ((property, functools.cached_property, staticmethod, classmethod), Snapshot._wrapper),
    (functools.partial, Snapshot._wrapper),
    (type, Snapshot._class),
)


def _find_reader(kind: type) -> Callable[[Snapshot, Any], None]:
    exact: dict[type, Any] = {
        list: Snapshot._list,
        dict: Snapshot._dict,
        object: Snapshot._identity,
    }
    found = (reader for kinds, reader in _READERS if issubclass(kind, kinds))
    return exact.get(kind) or next(found, lambda snapshot, value: snapshot._instance(value))


_reader: Callable[[type], Any] = functools.lru_cache(maxsize=512)(_find_reader)


@functools.lru_cache(maxsize=512)
def _is_installed(module: str | None) -> bool:
    """Whether this module is a library's, whose globals and classes are taken not to change."""
    package = (module or "").partition(".")[0]
    if package in sys.stdlib_module_names or package == __name__.partition(".")[0]:
        return True
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and path.startswith(_INSTALLED)


def _is_behaviour(name: str, member: Any) -> bool:
    """Whether a member of a class is a method or a value, and not Python's bookkeeping."""
    if name.startswith(("__", "_abc_")):
        return name in ("__call__", "__getitem__", "__getattr__", "__matmul__")
    return not isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)


@functools.lru_cache(maxsize=512)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """The globals and attributes that `code` names, in its inner functions too."""
    inner = (_names(const) for const in code.co_consts if isinstance(const, types.CodeType))
    return tuple(sorted(set(code.co_names).union(*inner)))


def _cell_contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None
