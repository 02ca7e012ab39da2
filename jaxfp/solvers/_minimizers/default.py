"""The default of `minimize`: the most curvature that the problem's size makes affordable."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..._runtime.control import select, update_if
from .._base import AbstractMinimizer, Evaluation, Finding, Proposal
from .landscape import Landscape
from .limited import LimitedMemory, LimitedState
from .trust import ScaledNewton, TrustState

# Up to these sizes Newton's method runs from the start, and as a second stage.
EXACT_SIZES = 64, 300
# The same for a Hessian by differences, which takes two gradients for each parameter.
DIFFERENCED_SIZES = 12, 100
# A second stage that takes longer is no better than the first, and far dearer.
NEWTON_STEPS = 200


def default_minimizer(x: Array, context: Landscape) -> AbstractMinimizer:
    if not 0 < x.size <= EXACT_SIZES[1]:
        return LimitedMemory()
    exact = x.size <= DIFFERENCED_SIZES[0] or context.has_hessian(x)
    at_once, at_last = EXACT_SIZES if exact else DIFFERENCED_SIZES
    if x.size <= at_once:
        return ScaledNewton()
    if x.size > at_last:
        return LimitedMemory()
    return Relay(patience=20 + x.size // 2 if exact else 10 * x.size)


class RelayState(NamedTuple):
    first: LimitedState
    second: TrustState
    left: Array  # gradients until the second stage; after that, minus its steps


class Relay(AbstractMinimizer):
    """L-BFGS, until it has cost about what a few Hessians would; then Newton's method."""

    honours_bounds: ClassVar[bool] = True

    patience: int = eqx.field(static=True)

    def init(self, x: Array, context: Any) -> RelayState:
        first, second = LimitedMemory().init(x, context), ScaledNewton().init(x, context)
        return RelayState(first, second, jnp.int32(self.patience))

    def restart(self, state: RelayState, x: Array, context: Any) -> RelayState:
        first = LimitedMemory().restart(state.first, x, context)
        return state._replace(first=first, second=ScaledNewton().restart(state.second, x, context))

    def step(self, state: RelayState, point: Evaluation, context: Any) -> Proposal:
        def run(solver: AbstractMinimizer, own: PyTree, due: Array) -> Proposal:
            def step(idle: Proposal) -> Proposal:
                new = solver.step(idle.state, point, context)
                calls, ends = jnp.int32(new.n_objectives), jnp.asarray(new.ends_step)
                return Proposal(new.x, new.state, due, calls, ends, None, new.stalled)

            return update_if(due, step, Proposal(point.x, own, due, jnp.int32(0), ~due, None, ~due))

        early = state.left > 0
        first, second = (
            run(LimitedMemory(), state.first, early),
            run(ScaledNewton(), state.second, ~early),
        )
        left = jnp.where(early & first.stalled, 0, state.left - 1)
        # The second stage begins at a point that the line search accepted.
        x = jnp.where(left > 0, first.x, jnp.where(early, first.state.base.x, second.x))
        back = left < -NEWTON_STEPS
        resumed = select(back, LimitedMemory().init(x, context), first.state)
        return Proposal(
            x,
            RelayState(resumed, second.state, jnp.where(back, 2**30, left)),
            n_objectives=first.n_objectives + second.n_objectives,
            ends_step=first.ends_step | ~early,
            stalled=~early & second.stalled,
        )

    def _finding(self, state: RelayState, point: Evaluation, context: Any) -> Finding:
        finding = ScaledNewton()._finding(state.second, point, context)
        return finding._replace(decisive=state.left < 0)


class DefaultMinimizer(AbstractMinimizer):
    """Stands for the default until the objective has been traced, and the choice can be made."""

    honours_bounds: ClassVar[bool] = True

    def init(self, x: Array, context: Any) -> PyTree:
        return default_minimizer(x, context).init(x, context)

    def restart(self, state: Any, x: Array, context: Any) -> PyTree:
        return self._chosen(state).restart(state, x, context)

    def step(self, state: Any, point: Evaluation, context: Any) -> Proposal:
        return self._chosen(state).step(state, point, context)

    def _finding(self, state: Any, point: Evaluation, context: Any) -> Any:
        return self._chosen(state)._finding(state, point, context)

    def _chosen(self, state: PyTree) -> AbstractMinimizer:
        """The state shows the choice, which spares tracing the Hessian again."""
        if isinstance(state, RelayState):
            return Relay(patience=0)
        return ScaledNewton() if isinstance(state, TrustState) else LimitedMemory()
