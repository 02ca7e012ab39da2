"""L-BFGS for a convex objective whose Hessian has a known bound B. It needs only gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.vector import dot, max_abs
from ..._runtime.control import select
from .._base import AbstractMinimizer, Evaluation, Finding, Proposal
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
    length: Array  # of the step on trial, as a multiple of the quasi-Newton step
    least: Array  # g′B⁻¹g; infinite before the first point


class MajorizedBFGS(AbstractMinimizer):
    """The first step is the MM step, and the pairs correct it from there.

    A step is accepted if it still leads downhill at its end, which by convexity proves a fall, or
    if the gradient is clearly the least so far. One that is refused still teaches its curvature.
    """

    divide: Callable[[Array, Array], Array]  # (g, x) ↦ B⁻¹g
    estimate: Callable[[Array], Array]  # g ↦ about H⁻¹g

    def init(self, x: Array, context: Any) -> MajorizedState:
        one, zeros = jnp.ones((), x.dtype), jnp.zeros_like(x)
        return MajorizedState(Pairs.empty(x, PAIRS), Base(x, zeros, zeros), one, one, one * jnp.inf)

    def step(self, state: MajorizedState, point: Evaluation, context: Any) -> Proposal:
        assert point.gradient is not None
        base, here = state.base, Base(point.x, point.gradient, self.divide(point.gradient, point.x))
        s, y = here.x - base.x, here.gradient - base.gradient
        before, after = dot(base.gradient, s), dot(here.gradient, s)
        size = dot(here.gradient, here.divided)
        accepted = (after <= 0) | (size < CONTRACTION * state.least)

        # The bound makes the stretch at least 1. A pair that says far less is all rounding.
        product = dot(s, y)
        stretch = product / dot(y, here.divided - base.divided)
        usable = (product > -context.space.eps * before) & (stretch > 0.5) & jnp.isfinite(stretch)
        pairs = state.pairs.push(*normalized(s, y, product, usable), usable)
        stretch = jnp.where(usable, stretch, state.stretch)

        base = select(accepted, here, base)
        length = jnp.where(accepted, 1, state.length / 2)
        step = pairs.divide(base.gradient, lambda v: stretch * self.divide(v, base.x))
        state = MajorizedState(pairs, base, stretch, length, jnp.minimum(size, state.least))
        return Proposal(base.x - jnp.minimum(2 * length, 1) * step, state, ends_step=accepted)

    def _finding(self, state: MajorizedState, point: Evaluation, context: Any) -> Finding:
        """The error alone: the model brings its own stopping rule."""
        return Finding(max_abs(self.estimate(point.residual)), jnp.bool_(False), jnp.bool_(False))
