"""L-BFGS for a convex objective whose Hessian has a known bound B. It needs only gradients."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.vector import dot, max_abs
from ..._runtime.control import select
from .._base import AbstractMinimizer, Evaluation, NewtonStep, Proposal
from .pairs import Pairs, normalized

PAIRS = 10
# A point is progress if it leaves less than this share of the least g′B⁻¹g so far.
CONTRACTION = 0.8


class Base(NamedTuple):
    """The last point accepted."""

    x: Array
    gradient: Array
    divided: Array  # B⁻¹g


class MajorizedState(NamedTuple):
    pairs: Pairs
    base: Base
    stretch: Array  # the multiple of B⁻¹ that the pairs correct
    radius: Array  # the longest step allowed
    least: Array  # g′B⁻¹g; infinite before the first point


class MajorizedBFGS(AbstractMinimizer):
    """The first step is the MM step, and the pairs correct it from there.

    A step is accepted if it still leads downhill at its end, which by convexity proves a fall, or
    if the slopes at its ends suggest a fall and the gradient is clearly the least so far. One that
    is refused still teaches its curvature. Where there is hardly any, a radius holds the steps.
    """

    _searches: ClassVar[bool] = False

    divide: Callable[[Array, Array], Array]  # (g, x) ↦ B⁻¹g
    estimate: Callable[[Evaluation], NewtonStep]
    scale: Array  # under which the entries of a step weigh alike

    def init(self, x: Array, context: Any) -> MajorizedState:
        one, zeros = jnp.ones((), x.dtype), jnp.zeros_like(x)
        return MajorizedState(
            Pairs.empty(x, PAIRS), Base(x, zeros, zeros), one, 0 * one, one * jnp.inf
        )

    def step(self, state: MajorizedState, point: Evaluation, context: Any) -> Proposal:
        assert point.gradient is not None
        here = Base(point.x, point.gradient, self.divide(point.gradient, point.x))
        base = select(jnp.isinf(state.least), here, state.base)
        s, y = here.x - base.x, here.gradient - base.gradient
        before, after = dot(base.gradient, s), dot(here.gradient, s)
        size = dot(here.gradient, here.divided)
        accepted = (after <= 0) | ((after < -before) & (size < CONTRACTION * state.least))

        # The bound makes the stretch at least 1. A pair that says far less is all rounding.
        product = dot(s, y)
        stretch = product / dot(y, here.divided - base.divided)
        usable = (product > -context.space.eps * before) & (stretch > 0.5) & jnp.isfinite(stretch)
        pairs = state.pairs.push(*normalized(s, y, product, usable), usable)
        straight = accepted & (jnp.abs(product) < -before / 100)
        stretch = jnp.where(usable, stretch, state.stretch * jnp.where(straight, 4, 1))

        base = select(accepted, here, base)
        step = pairs.divide(base.gradient, lambda v: stretch * self.divide(v, base.x))
        last, length = max_abs(s * self.scale), max_abs(step * self.scale)
        radius = jnp.where(accepted, jnp.maximum(state.radius, 4 * last), last / 2)
        radius = jnp.where(radius > 0, radius, length)
        state = MajorizedState(pairs, base, stretch, radius, jnp.minimum(size, state.least))
        return Proposal(base.x - jnp.fmin(radius / length, 1) * step, state, ends_step=accepted)

    def _finding(self, state: MajorizedState, point: Evaluation, context: Any) -> NewtonStep:
        return self.estimate(point)
