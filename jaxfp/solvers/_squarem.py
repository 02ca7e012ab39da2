"""Squared extrapolation: Varadhan and Roland (2008)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._arrays.vector import dot, max_abs
from .._runtime.control import cond, while_loop
from .._types import Array, Pair, Triple
from ._base import AbstractSolver, Context, Evaluation, Proposal, nonnegative, setting
from ._support.safeguards import no_worse

FIRST_MAP, SECOND_MAP, PROPOSAL = range(3)
CAP_FACTOR = 4
RELATIVE_ALLOWANCE = 0.1
# A shorter step is no different from two plain maps.
LEAST_STEP = 1.01


class SQUAREMState(NamedTuple):
    phase: Array
    anchor: Array  # x until the proposal is made, then the fallback F(F(x))
    cap: Array
    at_cap: Array
    merit: Array  # what a proposal is judged against: the objective, or a residual
    first_merit: Array


class SQUAREM(AbstractSolver):
    """SQUAREM (Varadhan and Roland 2008).

    With r = F(x) − x and v = F(F(x)) − 2F(x) + x it proposes x + 2sr + s²v, and maps that once.
    As in the authors' R package, s has a cap that adapts, and the method falls back to F(F(x)) if
    the objective rose too much or, without one, if the residual did.

    Attributes:
        rule: The step length s: 1 is −⟨r,v⟩/⟨v,v⟩, 2 is −⟨r,r⟩/⟨r,v⟩, and 3 is ‖r‖/‖v‖.
        allowance: How far a proposal may raise the objective; 0 makes the method monotone.
            The default is a tenth of the fall since the first cycle, which is free of scale.
        backtrack: Use the paper's global scheme, which is Doornik's LgSqS3. It has no cap and no
            allowance, and moves s halfway to 1 until the objective is no worse than at x.

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, 1.0, solver=jaxfp.SQUAREM())
        >>> print(f"{sol.x:.3f}")
        0.739
    """

    rule: int = setting(3, "1, 2 or 3", lambda rule: rule in (1, 2, 3), static=True)
    allowance: float | None = nonnegative(None)
    backtrack: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        if self.backtrack and self.allowance is not None:
            raise ValueError("SQUAREM: allowance must be left out with backtrack=True.")

    def init(self, x: Array, context: Context) -> SQUAREMState:
        if self.backtrack and not context.has_objective:
            raise ValueError("SQUAREM(backtrack=True) needs an objective: pass objective=.")
        one, inf = jnp.ones((), x.dtype), jnp.full((), jnp.inf, x.dtype)
        return SQUAREMState(jnp.int32(FIRST_MAP), x, one, jnp.bool_(False), inf, inf)

    def restart(self, state: SQUAREMState, x: Array, context: Context) -> SQUAREMState:
        cap = jnp.where(state.at_cap, jnp.maximum(state.cap / CAP_FACTOR, 1), state.cap)
        return self.init(x, context)._replace(cap=cap, first_merit=state.first_merit)

    def step(self, state: SQUAREMState, point: Evaluation, context: Context) -> Proposal:
        if self.backtrack:
            return self._global_step(state, point, context)
        proposing = state.phase == SECOND_MAP

        def extrapolate() -> Pair:
            s = jnp.clip(self._length(state.anchor, point), 1, state.cap)
            return _squared(state.anchor, point, s), s

        x, s = cond(proposing, extrapolate, lambda: (point.image, jnp.ones_like(point.size)))
        at_cap = jnp.where(proposing, s == state.cap, state.at_cap)
        extrapolated = proposing & (s > LEAST_STEP)
        # A step of 1 lands on F(F(x)), which needs neither another map nor judging.
        ends = (state.phase == PROPOSAL) | (proposing & ~extrapolated)

        rejected, merit, n_objectives = self._judge(state, point, context, ends)
        factor = jnp.where(rejected, 1 / CAP_FACTOR, CAP_FACTOR)
        x = jnp.where(extrapolated, x, jnp.where(rejected, state.anchor, point.image))
        cap = jnp.where(ends & at_cap, jnp.maximum(state.cap * factor, 1), state.cap)
        first_merit = jnp.where(jnp.isinf(state.first_merit), merit, state.first_merit)
        phase = jnp.where(ends, FIRST_MAP, state.phase + 1)
        anchor = jnp.where(proposing, point.image, point.x)
        state = SQUAREMState(phase, anchor, cap, at_cap, merit, first_merit)
        return Proposal(x, state, extrapolated, n_objectives, ends)

    def _global_step(self, state: SQUAREMState, point: Evaluation, context: Context) -> Proposal:
        def at(s: Array) -> Array:
            return context.limit(point.image, _squared(state.anchor, point, s))

        def search() -> Triple:
            level = context.objective(state.anchor)
            s, calls = while_loop(
                lambda c: (c[0] > 1) & ~no_worse(context.objective(at(c[0])), level),
                lambda c: (jnp.where(c[0] > LEAST_STEP, (c[0] + 1) / 2, 1), c[1] + 1),
                (self._length(state.anchor, point), jnp.int32(2)),
            )
            return jnp.where(s > 1, at(s), point.image), s > 1, calls

        plain = point.image, jnp.bool_(False), jnp.int32(0)
        x, extrapolated, calls = cond(state.phase == SECOND_MAP, search, lambda: plain)
        ends = state.phase == PROPOSAL
        state = state._replace(phase=jnp.where(ends, FIRST_MAP, state.phase + 1), anchor=point.x)
        return Proposal(x, state, extrapolated, calls, ends)

    def _length(self, x: Array, point: Evaluation) -> Array:
        a, b = (point.x - x) / point.size, (point.residual - (point.x - x)) / point.size
        aa, ab, bb = dot(a, a), dot(a, b), dot(b, b)
        length = {1: -ab / bb, 2: -aa / ab, 3: jnp.sqrt(aa / bb)}[self.rule]
        return jnp.where(jnp.isfinite(length), length, 1)

    def _judge(self, state: SQUAREMState, point: Any, context: Context, ends: Array) -> Triple:
        """Whether the proposal just mapped is rejected, the next merit, and the objective calls."""
        judging = state.phase == PROPOSAL
        if not context.has_objective:
            allowed = point.size + max_abs(point.image)
            return judging & (point.size > state.merit), allowed, jnp.int32(0)

        value = cond(ends, context.objective, lambda _: state.merit, point.image)
        fall = jnp.fmax(state.first_merit - state.merit, 0)
        allowance = RELATIVE_ALLOWANCE * fall if self.allowance is None else self.allowance
        rejected = judging & (jnp.isinf(value) | (value > state.merit + allowance))
        return rejected, jnp.where(rejected, state.merit, value), ends.astype(jnp.int32)


def _squared(x: Array, point: Evaluation, s: Array) -> Array:
    """x + 2sr + s²v, given the map at F(x)."""
    r = point.x - x
    return x + 2 * s * r + s * s * (point.residual - r)
