"""The safeguards that several solvers share: tests of a proposal, and keeping it within limits.

Clipping single entries would change every sum that the map conserves, and shortening the whole
move for the sake of one entry would halt it. So the fit is made again with the worst entry pinned
at its limit, a few times over, and only what is then left is met by shortening.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._arrays.small import combination, inner_products, solve_gram
from ..._arrays.trips import at_most
from ..._arrays.vector import dot, in_one_pass, max_abs, reciprocal
from ..._checks import by_precision
from ..._runtime.control import cond, select, while_loop
from ..._types import Array, Pair, Triple
from .._base import Context, Evaluation

# With none, entries that tend to zero halt the others. More than this saves next to no maps.
PINS = 2
# A covariance matrix keeps this share of itself in every direction.
KEEP_DEFINITE = 0.5


def tolerated_roundoff(dtype: jnp.dtype) -> float:
    """The most that one extrapolation may disturb an invariant, relative to the entries' sizes."""
    return by_precision(dtype, 1e-8, 1e-3)


class Span(NamedTuple):
    """The directions in which an extrapolation may be corrected."""

    moves: Array  # by rows
    root: Array  # Z; the correction Σ (Z′c)ᵢ movesᵢ costs the fit c′c
    # Rounding takes each move a little off the map's invariants. An extrapolation multiplies that
    # error and hands it to the next move, so that unchecked it would grow exponentially.
    roundoff: Array | None = None


def confine(move: Array, low: Array, high: Array, span: Span, weights: Array) -> Pair:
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


def room_in_box(origin: Array, context: Context) -> Pair | None:
    """How far down and up an extrapolation from `origin` may go, if there are bounds."""
    if context.clip(origin) is origin:
        return None
    far = jnp.full_like(origin, jnp.finfo(origin.dtype).max)
    return context.limit(origin, -far) - origin, context.limit(origin, far) - origin


def within_bounds(move: Array, span: Span, point: Evaluation, context: Context) -> Pair:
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
        before, after = (jax.vmap(lambda m: solve_gram(m, m[0], eps**0.75)[1])(pair) > 0).all(1)
        return is_symmetric & before & ~after

    pairs = zip(matrices, moves, strict=True)
    return functools.reduce(operator.or_, (jax.vmap(flattens)(*pair).any() for pair in pairs))


# Without an objective, a proposal is undone if it multiplies the residual by more than this.
RESIDUAL_GROWTH = 2.0
HALVINGS = 4


def noise(value: Array) -> Array:
    """Differences of the objective below this are rounding."""
    return 8 * jnp.finfo(value.dtype).eps * jnp.abs(value)


def no_worse(value: Array, reference: Array) -> Array:
    """Whether an objective value is finite and, rounding aside, at most the reference."""
    return jnp.isfinite(value) & (value <= reference + noise(reference))


def forward(extrapolation: Array, point: Evaluation) -> Array:
    """An extrapolation from the image, mirrored if it would end behind `point.x`.

    A secant model heads for any fixed point. One that lies behind is repelling, and the mirrored
    extrapolation leaves it faster than plain iteration does.
    """
    r = point.residual / point.size
    return jnp.where(dot(extrapolation / point.size + r, r) < 0, -extrapolation, extrapolation)


def backtrack(origin: Array, extrapolation: Array, active: Array, context: Context) -> Triple:
    """The first of origin + extrapolation / 2ᵏ that is no worse than `origin`, or else that.

    Returns the point, whether it moved, and the number of objective calls; none unless `active`.
    """

    def at(k: Array) -> Array:
        return context.limit(origin, origin + extrapolation * 0.5 ** k.astype(origin.dtype))

    def attempt(carry: Pair) -> Pair:
        return carry[0] + 1, no_worse(context.objective(at(carry[0])), reference)

    def searching(carry: Pair) -> Array:
        return active & ~carry[1] & (carry[0] <= HALVINGS)

    reference = cond(active, context.objective, lambda _: jnp.zeros((), origin.dtype), origin)
    trials, moved = while_loop(searching, attempt, (jnp.int32(0), jnp.bool_(False)))
    return jnp.where(moved, at(trials - 1), origin), moved, trials + active
