"""A `jit` for arguments of any kind, which compiles again only when it must."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

_NEEDS_CONCRETE = (TypeError, IndexError, ValueError, OverflowError)


class _ByIdentity:
    """Lets an unhashable object be a static argument."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return type(leaf), leaf  # 1, 1.0 and True are equal, but trace differently


class Static(NamedTuple):
    """A PyTree less its traced leaves, as a static argument."""

    treedef: Any
    leaves: tuple[Any, ...]

    @classmethod
    def split(
        cls, tree: PyTree, is_traced: Callable[[int, Any], bool]
    ) -> tuple["Static", list[Any]]:
        leaves, treedef = jax.tree.flatten(tree)
        traced = [_from_table(leaf) for leaf in leaves]
        traced = [leaf if is_traced(index, leaf) else None for index, leaf in enumerate(traced)]
        fixed = [
            _hashable(leaf) if t is None else None for leaf, t in zip(leaves, traced, strict=True)
        ]
        return cls(treedef, tuple(fixed)), traced

    def combine(self, traced: list[Any]) -> PyTree:
        def restore(fixed: Any, traced: Any) -> Any:
            if fixed is None:
                return traced
            return fixed.value if isinstance(fixed, _ByIdentity) else fixed[1]

        return self.treedef.unflatten(map(restore, self.leaves, traced))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(fn: Callable[..., Any], static: Static, traced: list[Any]) -> Any:
    return fn(*static.combine(traced))


def run_compiled(fn: Callable[..., Any], data: PyTree, settings: PyTree) -> Any:
    """Call `fn(data, settings)` under `jit`.

    Arrays are traced, and so are the Python numbers in `data`, so that new values need no new
    compilation. If `fn` needs their values, as for a shape, first the integers and then all of
    them are made static.
    """
    leaves = jax.tree.leaves(data)

    def call(kinds: set[type]) -> Any:
        def is_traced(index: int, leaf: Any) -> bool:
            return eqx.is_array(leaf) or (index < len(leaves) and type(leaf) in kinds)

        return _compiled(fn, *Static.split((data, settings), is_traced))

    kinds = {type(leaf) for leaf in leaves} & {int, float, complex}
    for fewer in (kinds - {int}, set()):
        if fewer != kinds:
            try:
                return call(kinds)
            except _NEEDS_CONCRETE:
                kinds = fewer
    return call(kinds)


def _from_table(leaf: Any) -> Any:
    """A pandas object as an array."""
    return np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf
