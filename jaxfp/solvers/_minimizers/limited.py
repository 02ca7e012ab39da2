"""Limited-memory BFGS, projected on the bounds, with a scale for each entry.

Every trial of the line search is one of the loop's own evaluations.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.vector import dot, max_abs
from ..._runtime.control import cond, select
from .._base import AbstractMinimizer, Evaluation, Proposal
from .allowance import rounding
from .landscape import free_entries, value_at
from .local import SUFFICIENT_FALL
from .pairs import Pairs, normalized

PAIRS = 10
# The scales rest on about this many steps and a quarter of the run, which is counted up to a limit.
RECENT, LONGEST = 10, 10_000
# Scales within this factor of the common one are more likely chance than units.
ALIKE = 5.0
MAX_BACKTRACKS = 40
# A line is taken for a parabola if it fits to this share of its curvature, this many steps ahead.
PARABOLIC, FARTHEST = 1e-3, 4


class Memory(NamedTuple):
    """What the solver has learned of the curvature."""

    pairs: Pairs
    moved: Array  # a fading sum of s²
    changed: Array  # and of y²
    diagonal: Array  # the inverse Hessian that the pairs correct; zero at first
    learned: Array  # how many pairs, ever

    @classmethod
    def empty(cls, x: Array) -> "Memory":
        zeros = jnp.zeros_like(x)
        return cls(Pairs.empty(x, PAIRS), zeros, zeros, zeros, jnp.int32(0))

    def learn(self, s: Array, y: Array, product: Array, usable: Array) -> "Memory":
        """With the pair, whose inner product is given, in place of the oldest."""
        s, y = normalized(s, y, product, usable)
        kept = 1 - 1 / (RECENT + self.learned.astype(s.dtype) / 4)
        moved, changed = kept * self.moved + s * s, kept * self.changed + y * y
        own = jnp.sqrt(moved * (1 / moved.sum()) / (changed * (1 / changed.sum())))
        shape = jnp.maximum(jnp.minimum(own * ALIKE, 1), own * (1 / ALIKE))
        shape = jnp.where((own > 0) & jnp.isfinite(own), shape, 1)
        diagonal = jnp.where(usable, shape * (1 / dot(y, shape * y)), self.diagonal)
        learned = jnp.minimum(self.learned + usable, LONGEST)
        return Memory(self.pairs.push(s, y, usable), moved, changed, diagonal, learned)

    def divide(self, gradient: Array, free: Array) -> Array:
        """The inverse Hessian times the gradient, on the free entries."""
        step = self.pairs.divide(
            jnp.where(free, gradient, 0), lambda v: jnp.where(free, self.diagonal * v, 0)
        )
        return jnp.where(free, step, 0)


class Base(NamedTuple):
    """The last point accepted."""

    x: Array
    gradient: Array
    free: Array
    value: Array
    inferred: Array  # whether it was interpolated, and never evaluated

    def slide(self, s: Array, y: Array, product: Array, by: Array) -> "Base":
        """To the minimum of a parabola, which lies `by` steps further on."""
        x, gradient = self.x + by * s, self.gradient + by * y
        return Base(x, gradient, self.free, self.value - by * by * product / 2, jnp.bool_(True))


class LimitedState(NamedTuple):
    memory: Memory
    base: Base
    length: Array  # of the step on trial, as a multiple of the quasi-Newton step
    backtracks: Array
    noise: Array  # a rise of the objective that the gradients have shown to be rounding


class LimitedMemory(AbstractMinimizer):
    """The default for many parameters."""

    honours_bounds: ClassVar[bool] = True

    def init(self, x: Array, context: Any) -> LimitedState:
        zero = jnp.zeros((), x.dtype)
        base = Base(x, jnp.zeros_like(x), jnp.ones(x.shape, bool), zero + jnp.inf, jnp.bool_(False))
        return LimitedState(Memory.empty(x), base, zero + 1, jnp.int32(0), zero)

    def restart(self, state: LimitedState, x: Array, context: Any) -> LimitedState:
        return state._replace(length=state.length / 4)

    def step(self, state: LimitedState, point: Evaluation, context: Any) -> Proposal:
        assert point.gradient is not None
        base, bounded = state.base, context.box.is_bounded
        value, calls = value_at(point, context)
        s, y = point.x - base.x, point.gradient - base.gradient
        y = jnp.where(s == 0, 0, y) if bounded else y
        slope, product, rise = dot(base.gradient, s), dot(s, y), value - base.value

        # Where the fall is lost in rounding, the slopes at the two ends decide (Hager and Zhang).
        noise = state.noise + context.space.eps ** (2 / 3) * jnp.abs(base.value)
        falls = (rise <= SUFFICIENT_FALL * slope) | ((rise <= noise) & (product <= -1.8 * slope))
        first = jnp.isinf(base.value)
        accepted = first | (falls & (slope < 0))
        usable = accepted & ~first & (product > -context.space.eps * slope) & jnp.isfinite(product)
        memory = state.memory.learn(s, y, product, usable)
        extent = cond(first, lambda: _first_diagonal(point), lambda: jnp.zeros_like(value))
        memory = memory._replace(diagonal=jnp.where(memory.diagonal > 0, memory.diagonal, extent))

        shorter = jnp.where(rise > slope, -slope / (2 * (rise - slope)), 0)
        factor = jnp.where(accepted, 4, jnp.clip(jnp.where(slope < 0, shorter, 0.25), 0.02, 0.5))
        length = jnp.where(usable | first, 1, factor * state.length)
        backtracks = jnp.where(accepted, 0, state.backtracks + 1)
        straight = (backtracks > 2) & (jnp.abs(product) < -slope / 10) & jnp.isfinite(rise)
        here = Base(point.x, point.gradient, free_entries(point), value, jnp.bool_(False))
        if not bounded:
            # On a parabola an exact line search is free, and keeps a long run's steps conjugate.
            misfit = jnp.abs(rise - slope - product / 2) - 4 * rounding(value, context.space)
            exact = usable & (misfit < PARABOLIC * product) & (-slope < FARTHEST * product)
            exact &= memory.learned > 2 * PAIRS
            here = select(exact, here.slide(s, y, product, -slope / product - 1), here)
        base = select(accepted, here, base)
        # An inferred point from which steps fail may be wrong, so it is evaluated and taken anew.
        doubted = base.inferred & (backtracks > 1)
        base = base._replace(value=jnp.where(doubted, jnp.inf, base.value))

        step = memory.divide(base.gradient, base.free if bounded else jnp.bool_(True))
        stalled = backtracks > MAX_BACKTRACKS
        noise = jnp.where(straight, 2 * jnp.abs(rise), state.noise / 2)
        return Proposal(
            jnp.where(stalled | doubted, base.x, base.x - length * step),
            LimitedState(memory, base, length, backtracks, noise),
            n_objectives=calls,
            ends_step=accepted,
            stalled=stalled,
        )


def _first_diagonal(point: Evaluation) -> Array:
    """That of a first step of a tenth of the start's size."""
    assert point.gradient is not None
    size, slope = max_abs(point.x), max_abs(jnp.where(free_entries(point), point.gradient, 0))
    return jnp.where(size > 0, size, 1) / jnp.where(slope > 0, 10 * slope, 1)
