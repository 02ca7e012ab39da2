"""`lax` control flow that also works inside `jax.shard_map`.

There a value's type records the mesh axes along which it varies, and branches and carries must
agree on it. These wrappers widen the types to match. Elsewhere they add nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import ArrayLike, Function, PyTree

T = TypeVar("T")
PLAIN = int, float


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The mesh axes along which any leaf varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    leaves = [v for v in jax.tree.leaves(tree) if isinstance(v, jax.Array | jax.ShapeDtypeStruct)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in leaves))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as varying along `axes`."""

    def widen(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(widen, tree) if axes else tree


def _axes_of(operands: tuple[Any, ...], *functions: Function) -> frozenset[Any]:
    # Each level of nesting doubles the tracing here, so it is spared where types record no axes.
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    if not axes or not varying_axes(vary(jnp.zeros(()), axes)):
        return frozenset()
    consts = [jax.make_jaxpr(lambda f=f: f(*operands))().consts for f in functions]
    return varying_axes((operands, consts))


def cond(condition: ArrayLike, yes: Callable[..., T], no: Callable[..., T], *operands: Any) -> T:
    axes = _axes_of(operands, yes, no) | varying_axes(condition)
    return lax.cond(condition, *(lambda f=f: vary(f(*operands), axes) for f in (yes, no)))


def while_loop(running: Callable[[T], Any], step: Callable[[T], T], carry: T) -> T:
    axes = _axes_of((carry,), running, step)
    return lax.while_loop(running, lambda carry: vary(step(carry), axes), vary(carry, axes))


def fori_loop(count: int, step: Callable[[Any, T], T], carry: T, unroll: bool = False) -> T:
    axes = _axes_of((jnp.int32(0), carry), step)
    ends, first = (np.int32(0), np.int32(count)), vary(carry, axes)
    return lax.fori_loop(*ends, lambda i, carry: vary(step(i, carry), axes), first, unroll=unroll)


def update_if(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if `condition`, else `value`. Unlike `cond`, it lets XLA work in place."""
    first = condition, value
    return while_loop(lambda c: c[0], lambda c: (jnp.bool_(False), update(c[1])), first)[1]


def select(condition: ArrayLike, yes: T | float, no: T | float) -> T:
    """`jnp.where` over two PyTrees of the same structure."""

    def where(a: Any, b: Any) -> Any:
        # A Python number would be converted again in every pass of a loop.
        typed = (np.asarray(v, jnp.result_type(a, b)) if type(v) in PLAIN else v for v in (a, b))
        return a if a is b else jnp.where(condition, *typed)

    return jax.tree.map(where, yes, no)
