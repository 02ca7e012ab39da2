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
from ..._arrays.vector import dot, in_one_pass, max_abs, reciprocal
from ..._runtime.control import fori_loop, select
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
    roundoff: Any

    @classmethod
    def of(
        cls,
        moves: Array,
        gram_row: Callable[[Array], Array],
        roundoff: Any = 0,
        first: ArrayLike = 0,
        count: ArrayLike | None = None,
    ) -> "Span":
        """For a ring of `count` rows, newest first from `first`, with the fit's Gram matrix."""
        n, threshold = len(moves), max(1e-12, 64 * float(jnp.finfo(moves.dtype).eps))
        root = inverse_root(
            gram_row, n, moves.dtype, threshold, first, n if count is None else count
        )
        return cls(moves, root, roundoff)


def confine(
    move: Array, low: Array, high: Array, span: Span, weights: Array
) -> tuple[Array, Array]:
    """A move near this one that lies between `low` and `high`, but for a negligible excess.

    Also returns how far the corrections may have taken it off the invariants.
    """
    zero, negligible = jnp.zeros((), move.dtype), float(jnp.finfo(move.dtype).eps) ** 0.75

    def pin(j: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        trial, roundoff, root, best = carry
        excess = trial - jnp.clip(trial, low, high)
        excess = jnp.where(abs(excess) * weights > negligible, excess, 0)
        beyond, worst = in_one_pass([jnp.where(excess == 0, 0, excess / trial), excess * weights])
        shortened = (1 - beyond) * trial
        (loss,) = in_one_pass(sums=[((shortened - move) * weights) ** 2])
        better = (loss < best[2]) & (roundoff <= tolerated_roundoff(move.dtype))
        best = select(better, (shortened, roundoff, loss), best)

        chosen = jnp.where(abs(excess * weights) == worst, excess * weights * weights, 0)
        way = inner_products(root, inner_products(span.moves, chosen))
        gain = combination(way, root) / dot(way, way)
        correction = -gain * dot(chosen, excess)
        trial += combination(correction, span.moves)
        roundoff += max_abs(correction * span.roundoff)
        return trial, roundoff, root - way[:, None] * gain, best

    first = move, zero, span.root, (jnp.zeros_like(move), zero, zero + jnp.inf)
    return fori_loop(1 + min(PINS, move.size // 2), pin, first)[3][:2]


def within_bounds(
    move: Array, span: Span, point: Evaluation, context: Context
) -> tuple[Array, Array]:
    """The image plus `move`, confined to the box, and the roundoff that this adds."""
    origin, roundoff = point.image, jnp.zeros_like(point.size)
    # Without bounds `clip` hands back its argument, and there is nothing to compile.
    if context.clip(origin) is not origin:
        far = jnp.full_like(move, jnp.finfo(move.dtype).max)
        low, high = (context.limit(origin, side) - origin for side in (-far, far))
        weights = jnp.full_like(move, reciprocal(max_abs(origin) + point.size))
        move, roundoff = confine(jnp.nan_to_num(move, posinf=0, neginf=0), low, high, span, weights)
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
