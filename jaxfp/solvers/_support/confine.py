"""Keeping a jump within limits without leaving the span of the map's own moves.

Clipping single entries would change every sum that the map conserves, and shortening the whole
jump for the sake of one entry would halt it. So the fit is made again with the worst entry pinned
at its limit, a few times over, and only what is then left is met by shortening.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays.small import combination, inner_products, inverse_root
from ..._arrays.units import reciprocal
from ..._arrays.vector import dot, in_one_pass, max_abs
from ..._runtime.control import select, update_if, while_loop
from .._base import Context, Evaluation
from .secants import Span, tolerated_doubt

MAX_PINS = 4


class Confined(NamedTuple):
    jump: Array
    doubt: Array  # how far the corrections may have taken it off the invariants


class _Search(NamedTuple):
    trial: Confined
    root: Array  # of the inverse Gram matrix, within the corrections that spare pinned entries
    best: Confined
    loss: Array
    pins: Array


def confine(
    jump: Array,
    allowed: Callable[[Array], Array],
    span: Span,
    weights: Array,
    root: Array | None = None,
) -> Confined:
    """A jump near `jump` that `allowed`, which clips entry by entry, changes only negligibly.

    `root` is the span's `inverse_root`, if the caller has it.
    """
    zero, eps = jnp.zeros((), jump.dtype), float(jnp.finfo(jump.dtype).eps)
    if not jump.size:
        return Confined(jump, zero)
    most = min(MAX_PINS, jump.size // 2)

    def matters(excess: Array) -> Array:
        return jnp.abs(excess) * weights > eps**0.75

    def overshoot(trial: Array) -> Array:
        """The share of each entry's jump that lies beyond its limit."""
        excess = trial - allowed(trial)
        return jnp.where(matters(excess), jnp.abs(excess / trial), 0)

    def attempt(search: _Search) -> _Search:
        trial, over = search.trial, overshoot(search.trial.jump)
        excess = over * trial.jump * weights
        share = 1 - jnp.minimum(max_abs(over), 1)
        shortened = Confined(share * trial.jump, share * trial.doubt)
        gap = (shortened.jump - jump) * weights
        (loss,) = in_one_pass(sums=[gap * gap])
        loss = jnp.where(trial.doubt <= tolerated_doubt(jump.dtype), loss, jnp.inf)
        best, loss = select(loss < search.loss, (shortened, loss), (search.best, search.loss))

        worst = jax.lax.argmax(jnp.abs(excess), 0, jnp.int32)
        column = _at(span.moves, worst) * _at(weights, worst)
        way = inner_products(search.root, column)
        gain = combination(way, search.root) / dot(way, way)
        correction = -gain * _at(excess, worst)
        trial = Confined(
            trial.jump + combination(correction, span.moves),
            trial.doubt + abs(correction * span.doubt).max(),
        )
        pins = jnp.where((share < 1) & jnp.isfinite(trial.doubt), search.pins, most) + 1
        return _Search(trial, search.root - way[:, None] * gain, best, loss, pins)

    if not most:
        return Confined(jump * (1 - jnp.minimum(overshoot(jump), 1)), zero)

    def search(whole: Confined) -> Confined:
        inverse = root
        if inverse is None:
            inverse, _ = inverse_root(span.gram, max(1e-12, 64 * eps), span.newest, span.used)
        first = _Search(whole, inverse, Confined(0 * jump, zero), zero + jnp.inf, jnp.int32(0))
        return while_loop(lambda s: s.pins <= most, attempt, first, most + 1).best

    return update_if(in_one_pass([matters(jump - allowed(jump))])[0], search, Confined(jump, zero))


def within_bounds(
    jump: Array, span: Span, point: Evaluation, context: Context
) -> tuple[Array, Array]:
    """The image plus `jump`, confined to the box, for a solver that keeps no units of its own.

    Also returns the doubt that this adds.
    """
    origin, doubt = point.image, jnp.zeros_like(point.size)

    def allowed(trial: Array) -> Array:
        return context.limit(origin, origin + trial) - origin

    # Without bounds `clip` hands back its argument, and there is nothing to compile.
    if context.clip(origin) is not origin:
        weights = jnp.full_like(jump, reciprocal(max_abs(origin) + point.size))
        jump, doubt = confine(jnp.nan_to_num(jump, posinf=0, neginf=0), allowed, span, weights)
    return context.limit(origin, origin + jump), doubt


def _at(array: Array, index: Array) -> Array:
    """An entry of a vector, or a column of a matrix."""
    if jax.device_count() > 1:  # an index would gather a sharded array whole
        return jnp.where(jnp.arange(array.shape[-1]) == index, array, 0).sum(-1)
    return jax.lax.dynamic_index_in_dim(
        array, index, array.ndim - 1, keepdims=False, allow_negative_indices=False
    )
