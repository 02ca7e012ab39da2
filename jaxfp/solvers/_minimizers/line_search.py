"""Line-search methods, with the strong Wolfe conditions (Nocedal and Wright, §3.5).

Each trial is one of the loop's maps. With bounds the line is projected on the box.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from ..._arrays.vector import ROUNDOFF, in_one_pass, max_abs, or_one
from ..._runtime.control import select
from ..._types import Array, Pair, PyTree, Triple
from .._base import AbstractMinimizer, Context, Evaluation, Proposal
from .objective import decrease, free_entries, value_at

# The share of the slope that a step must gain.
C1 = 1e-4
# After the first of these numbers of trials any sufficient decrease will do. The second is the end.
ENOUGH, MAX_TRIALS = 12, 40


class Base(NamedTuple):
    """The last point accepted."""

    x: Array
    value: Array
    gradient: Array
    free: Array
    is_inferred: Array  # whether its value and gradient come from a parabola, not from the function


class Secant(NamedTuple):
    """The step to the trial, and what it showed."""

    s: Array
    y: Array
    product: Array  # ⟨s, y⟩
    slope: Array  # at its start
    misfit: Array  # of a parabola, beyond rounding
    accepted: Array
    usable: Array  # whether it was accepted, with a clearly positive curvature


class SearchState(NamedTuple):
    memory: PyTree
    base: Base
    direction: Array
    length: Array  # on trial
    low: Triple  # a length that is too short, with its decrease and its slope
    high: Pair  # one that is too long, with its decrease
    trials: Array
    terms: Array  # the size of the objective's terms, as recent secants show it


class LineSearchMethod(AbstractMinimizer):
    honours_bounds: ClassVar[bool] = True
    _searches: ClassVar[bool] = True
    # The share of the slope that may be left after a step.
    c2: ClassVar[float] = 0.9

    def _memory(self, x: Array) -> PyTree:
        return None

    @abc.abstractmethod
    def _direction(self, memory: Any, base: Base, secant: Secant, point: Any, context: Any) -> Any:
        """The next direction, the memory, the base and the calls made, if the trial is accepted."""

    def _value(self, point: Evaluation, context: Context) -> tuple[Array, int]:
        return value_at(point, context)

    def init(self, x: Array, context: Context) -> SearchState:
        zero, one = jnp.zeros((), x.dtype), jnp.ones((), x.dtype)
        base = Base(x, one * jnp.inf, 0 * x, jnp.ones(x.shape, bool), jnp.bool_(False))
        bracket = (zero, zero, zero), (one * jnp.inf, zero)
        return SearchState(self._memory(x), base, 0 * x, one, *bracket, jnp.int32(0), zero)

    def step(self, state: SearchState, point: Evaluation, context: Context) -> Proposal:
        base, length, eps = state.base, state.length, context.space.eps
        value, calls = self._value(point, context)
        value = jnp.where(jnp.isfinite(point.size), value, jnp.inf)
        s, y, free = point.x - base.x, point.gradient - base.gradient, base.free
        sums = [base.gradient * s, s * y, abs(y * point.x)]
        if context.box.is_bounded:  # the slope ahead leaves out the entries that have stopped
            y, free = jnp.where(s == 0, 0, y), free_entries(point)
            sums.append(jnp.where(free, 0, point.gradient * s))
        moved, slope, product, weight, *stopped = in_one_pass([s], sums)
        onward = slope + product - sum(stopped)

        # Test the two conditions.
        noise = ROUNDOFF * eps * (abs(base.value) + state.terms)
        blur = noise + eps ** (2 / 3) * abs(base.value)
        fall = decrease(base.value, value, 2 * slope + product, blur)
        sufficient = (fall >= -C1 * slope) & (slope < 0)
        has_tried = (state.trials >= ENOUGH) & (state.high[0] < jnp.inf)
        flat = (abs(onward) <= -self.c2 * slope) | has_tried
        first = jnp.isinf(base.value)
        stalled = ~first & (moved == 0)
        accepted = jnp.isfinite(value) & (first | stalled | (sufficient & flat))
        usable = accepted & ~first & (product > -eps * slope) & jnp.isfinite(product)
        misfit = abs(value - base.value - slope - product / 2) - 4 * noise
        secant = Secant(s, y, product, slope, misfit, accepted, usable)
        terms = jnp.where(usable, jnp.maximum(state.terms / 2, weight**2 / product), state.terms)

        # Bracket the length, and interpolate by a parabola.
        short = sufficient & (onward < 0)
        low = *state.low[:2], jnp.where(state.low[0] > 0, state.low[2], slope / length)
        low = select(short, (length, fall, onward / length), low)
        high = select(short, state.high, (length, fall))
        width = high[0] - low[0]
        share = low[2] * width / (2 * (high[1] - low[1] + low[2] * width))
        share = jnp.where(share > 0, jnp.clip(share, 0.02, 0.8), 0.25)
        longer = length * jnp.where(product > 0, jnp.clip(-slope / product, 4, 16), 16)
        length = jnp.where(jnp.isinf(width), longer, low[0] + share * width)
        trials = state.trials + 1
        # No trial could beat an inferred value that is too low. So that point is evaluated anew.
        anew = base.is_inferred & ~sufficient & (trials > 1)
        base = base._replace(value=jnp.where(anew, jnp.inf, base.value))
        length *= ~anew & (trials < MAX_TRIALS)
        searching = state._replace(base=base, length=length, low=low, high=high, trials=trials)

        here = Base(point.x, value, point.gradient, free, jnp.bool_(False))
        point = point._replace(value=value)
        direction, memory, here, more = self._direction(state.memory, here, secant, point, context)
        fresh = self.init(point.x, context)._replace(base=here, direction=direction, terms=terms)
        state = SearchState(memory, *select(accepted, fresh[1:], searching[1:]))
        x = state.base.x + state.length * state.direction
        stalled &= ~base.is_inferred  # the function's own gradient there may yet lead on
        return Proposal(x, state, False, calls + more, accepted, stalled=stalled)


def first_length(base: Base) -> Array:
    """The multiple of the gradient that moves the start by a tenth of its size."""
    return or_one(max_abs(base.x)) / or_one(10 * max_abs(jnp.where(base.free, base.gradient, 0)))
