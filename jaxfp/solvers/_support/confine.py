"""Keeping an extrapolation within limits without leaving the span of the map's own moves.

Clipping single entries would change every sum that the map conserves, and shortening the whole
move for the sake of one entry would halt it. So the fit is made again with the worst entry pinned
at its limit, a few times over, and only what is then left is met by shortening.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._arrays.small import combination, inner_products, inverse_root, is_definite
from ..._arrays.trips import at_most
from ..._arrays.vector import dot, in_one_pass, max_abs, reciprocal
from ..._runtime.control import select
from .._base import Context, Evaluation

# With none, entries that tend to zero halt the others. More than this saves next to no maps.
PINS = 2
# A covariance matrix keeps this share of itself in every direction.
KEEP_DEFINITE = 0.5


def tolerated_roundoff(dtype: jnp.dtype) -> float:
    """The most that one extrapolation may disturb an invariant, relative to the entries' sizes."""
    return 1e-8 if jnp.finfo(dtype).bits > 32 else 1e-3


class Span(NamedTuple):
    """The directions in which an extrapolation may be corrected."""

    moves: Array  # by rows
    root: Array  # Z; the correction Σ (Z′c)ᵢ movesᵢ costs the fit c′c
    # Rounding takes each move a little off the map's invariants. An extrapolation multiplies that
    # error and hands it to the next move, so that unchecked it would grow exponentially.
    roundoff: Array | None

    @classmethod
    def of(
        cls,
        moves: Array,
        gram_row: Callable[[Array], Array],
        roundoff: Array | None = None,
        first: ArrayLike = 0,
        count: ArrayLike | None = None,
        ridge: ArrayLike = 0.0,
    ) -> "Span":
        """For a ring of `count` rows, newest first from `first`, with the fit's Gram matrix."""
        n, threshold = len(moves), max(1e-12, 64 * float(jnp.finfo(moves.dtype).eps))
        root = inverse_root(
            gram_row, n, moves.dtype, threshold, first, n if count is None else count, ridge
        )
        return cls(moves, root, roundoff)


def confine(
    move: Array, low: Array, high: Array, span: Span, weights: Array
) -> tuple[Array, Array]:
    """A move near this one that lies between `low` and `high`, but for a negligible excess.

    Also returns how far the corrections may have taken it off the invariants.
    """
    zero, negligible = jnp.zeros((), move.dtype), float(jnp.finfo(move.dtype).eps) ** 0.75

    def pin(j: Array, carry: tuple[Any, ...]) -> tuple[Array, tuple[Any, ...]]:
        trial, roundoff, root, best = carry
        excess = trial - jax.lax.clamp(low, trial, high)
        share, excess = excess / trial, excess * weights
        counts = abs(excess) > negligible
        beyond, worst = in_one_pass([select(counts, share, 0), excess])
        shortened = (1 - beyond) * trial
        (loss,) = in_one_pass(sums=[((shortened - move) * weights) ** 2])
        if span.roundoff is not None:
            loss = select(roundoff <= tolerated_roundoff(move.dtype), loss, jnp.inf)
        best = select(loss < best[2], (shortened, roundoff, loss), best)

        chosen = select(counts & (abs(excess) == worst), excess, 0)
        way = inner_products(root, inner_products(span.moves, chosen * weights))
        gain = combination(way, root) / dot(way, way)
        # `dot` of long vectors would keep this loop out of a kernel.
        correction = gain * in_one_pass(sums=[chosen * chosen])[0]
        if span.roundoff is not None:
            roundoff += max_abs(correction * span.roundoff)
        trial -= combination(correction, span.moves)
        return worst > negligible, (trial, roundoff, root - way[:, None] * gain, best)

    first = move, zero, span.root, (jnp.zeros_like(move), zero, zero + jnp.inf)
    return at_most(1 + min(PINS, move.size // 2), pin, first)[3][:2]


def room_in_box(origin: Array, context: Context) -> tuple[Array, Array] | None:
    """How far down and up an extrapolation from `origin` may go, if there are bounds."""
    if context.clip(origin) is origin:
        return None
    far = jnp.full_like(origin, jnp.finfo(origin.dtype).max)
    return context.limit(origin, -far) - origin, context.limit(origin, far) - origin


def within_bounds(
    move: Array, span: Span, point: Evaluation, context: Context
) -> tuple[Array, Array]:
    """The image plus `move`, confined to the box, and the roundoff that this adds."""
    origin, roundoff = point.image, jnp.zeros_like(point.size)
    if (room := room_in_box(origin, context)) is not None:
        weights = jnp.full_like(move, reciprocal(max_abs(origin) + point.size))
        move, roundoff = confine(jnp.nan_to_num(move, posinf=0, neginf=0), *room, span, weights)
    return context.limit(origin, origin + move), roundoff


def spoils_a_covariance(matrices: list[Array], moves: list[Array]) -> Array:
    """Whether a move flattens any of these matrices that is symmetric and positive definite.

    A singular covariance matrix is a fixed point of EM, and one that is nearly so stays so.
    """

    def flattens(a: Array, move: Array) -> Array:
        eps, diagonal = jnp.finfo(a.dtype).eps, a.reshape(-1)[:: len(a) + 1]
        is_symmetric = jnp.all((a - a.T) ** 2 <= eps * diagonal * diagonal[:, None])
        pair = jnp.stack([a, (1 - KEEP_DEFINITE) * a + move])
        before, after = jax.vmap(lambda m: is_definite(m, eps**0.75))(pair)
        return is_symmetric & before & ~after

    spoils = jnp.bool_(False)
    for stack, move in zip(matrices, moves, strict=True):
        spoils |= jax.vmap(flattens)(stack, move).any()
    return spoils
