"""Squared extrapolation: Varadhan and Roland (2008)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._arrays.vector import dot, max_abs
from .._runtime.control import cond
from ._base import AbstractSolver, Context, Evaluation, Proposal

FIRST_MAP, SECOND_MAP, PROPOSAL = range(3)
CAP_FACTOR = 4
RELATIVE_ALLOWANCE = 0.1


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
    It falls back to F(F(x)) if the objective rose too much or, without one, if the residual did.

    Attributes:
        rule: The step length s: 1 is −⟨r,v⟩/⟨v,v⟩, 2 is −⟨r,r⟩/⟨r,v⟩, and 3 is ‖r‖/‖v‖.
        allowance: How far a proposal may raise the objective; 0 makes the method monotone.
            The default is a tenth of the fall since the first cycle, which is free of scale.
    """

    rule: int = eqx.field(default=3, static=True)
    allowance: float | None = None

    def __check_init__(self) -> None:
        if self.rule not in (1, 2, 3):
            raise ValueError(f"SQUAREM: rule must be 1, 2 or 3, not {self.rule!r}.")
        if isinstance(self.allowance, int | float) and not self.allowance >= 0:
            raise ValueError(f"SQUAREM: allowance must be at least 0, not {self.allowance}.")

    def init(self, x: Array, context: Context) -> SQUAREMState:
        one, inf = jnp.ones((), x.dtype), jnp.full((), jnp.inf, x.dtype)
        return SQUAREMState(jnp.int32(FIRST_MAP), x, one, jnp.bool_(False), inf, inf)

    def restart(self, state: SQUAREMState, x: Array, context: Context) -> SQUAREMState:
        cap = jnp.where(state.at_cap, jnp.maximum(state.cap / CAP_FACTOR, 1), state.cap)
        return self.init(x, context)._replace(cap=cap, first_merit=state.first_merit)

    def step(self, state: SQUAREMState, point: Evaluation, context: Context) -> Proposal:
        proposing = state.phase == SECOND_MAP
        x, length = cond(
            proposing,
            lambda: self._extrapolate(state, point),
            lambda: (point.image, jnp.ones_like(point.size)),
        )
        s = jnp.clip(length, 1, state.cap)
        at_cap = jnp.where(proposing, s == state.cap, state.at_cap)
        extrapolated = proposing & (s > 1.01)
        # A step of 1 lands on F(F(x)), which needs neither another map nor judging.
        ends = (state.phase == PROPOSAL) | (proposing & ~extrapolated)

        rejected, merit, n_objectives = self._judge(state, point, context, ends)
        factor = jnp.where(rejected, 1 / CAP_FACTOR, CAP_FACTOR)
        x = jnp.where(extrapolated, x, jnp.where(rejected, state.anchor, point.image))
        state = SQUAREMState(
            phase=jnp.where(ends, FIRST_MAP, state.phase + 1),
            anchor=jnp.where(proposing, point.image, point.x),
            cap=jnp.where(ends & at_cap, jnp.maximum(state.cap * factor, 1), state.cap),
            at_cap=at_cap,
            merit=merit,
            first_merit=jnp.where(jnp.isinf(state.first_merit), merit, state.first_merit),
        )
        return Proposal(x, state, extrapolated, n_objectives, ends)

    def _extrapolate(self, state: SQUAREMState, point: Evaluation) -> tuple[Array, Array]:
        r = point.x - state.anchor
        v = point.residual - r
        a, b = r / point.size, v / point.size
        if self.rule == 1:
            length = -dot(a, b) / dot(b, b)
        elif self.rule == 2:
            length = -dot(a, a) / dot(a, b)
        else:
            length = jnp.sqrt(dot(a, a) / dot(b, b))
        length = jnp.where(jnp.isfinite(length), length, 1)
        s = jnp.clip(length, 1, state.cap)
        return state.anchor + 2 * s * r + s * s * v, length

    def _judge(
        self, state: SQUAREMState, point: Evaluation, context: Context, ends: Array
    ) -> tuple[Array, Array, Array]:
        """Whether the proposal just mapped is rejected, the next merit, and the objective calls."""
        judging = state.phase == PROPOSAL
        if not context.has_objective:
            allowed = point.size + max_abs(point.image)
            return judging & (point.size > state.merit), allowed, jnp.int32(0)

        value = cond(ends, context.objective, lambda _: state.merit, point.image)
        allowance: Array | float | None = self.allowance
        if allowance is None:
            allowance = RELATIVE_ALLOWANCE * jnp.fmax(state.first_merit - state.merit, 0)
        rejected = judging & (jnp.isinf(value) | (value > state.merit + allowance))
        return rejected, jnp.where(rejected, state.merit, value), ends.astype(jnp.int32)
