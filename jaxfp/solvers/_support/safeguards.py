"""Tests of a proposal that several solvers share."""

import jax.numpy as jnp
from jax import Array

from ..._arrays.vector import dot
from ..._runtime.control import cond, while_loop
from .._base import Context, Evaluation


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


def backtrack(
    origin: Array, extrapolation: Array, active: Array, context: Context, halvings: int = 4
) -> tuple[Array, Array, Array]:
    """The first of origin + extrapolation / 2ᵏ that is no worse than `origin`, or else that.

    Returns the point, whether it moved, and the number of objective calls; none unless `active`.
    """

    def at(k: Array) -> Array:
        return context.limit(origin, origin + extrapolation * 0.5 ** k.astype(origin.dtype))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, no_worse(context.objective(at(carry[0])), reference)

    def searching(carry: tuple[Array, Array]) -> Array:
        return active & ~carry[1] & (carry[0] <= halvings)

    reference = cond(active, context.objective, lambda _: jnp.zeros((), origin.dtype), origin)
    trials, moved = while_loop(searching, attempt, (jnp.int32(0), jnp.bool_(False)))
    return jnp.where(moved, at(trials - 1), origin), moved, trials + active
