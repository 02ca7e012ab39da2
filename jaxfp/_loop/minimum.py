"""The goal of `minimize` and `least_squares`."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._arrays.bounds import Box
from .._arrays.tree import Space
from .._arrays.vector import largest, max_abs
from .._runtime.control import cond
from ..solvers._base import Evaluation, Proposal
from .goals import Goal
from .record import Seen
from .recovery import PLAIN_FROM_BEST, Recovery, Watch
from .stopping import Progress, Rule, Verdict
from .task import Output, Task

# Below this damping a minimiser, which has no safe step, gives up.
LEAST_DESCENT_DAMPING = 2.0**-60


class _EntryByEntry(Rule):
    """A tolerance for each entry that suits its dtype."""

    # A residual that has stopped falling is rounding noise, and may be this much larger.
    SLACK = 32

    @abc.abstractmethod
    def _allowed(self, point: Evaluation, space: Space, progress: Progress) -> Array | float: ...

    def _judge(self, point: Evaluation, task: Task, progress: Progress) -> Verdict:
        space = task.space
        slack = space.spread([self.SLACK if eps < 1e-6 else 1 for eps in _units(space)])
        slack = jnp.where(progress.stuck, slack, 1).astype(space.dtype)
        allowed = self._allowed(point, space, progress) * slack
        excess = jnp.maximum(space.modulus(point.residual) - allowed, 0)
        return Verdict(largest(excess) == 0, point.size)


def _units(space: Space) -> list[float]:
    return [float(jnp.finfo(dtype).eps) for dtype in space.dtypes]


def _by_dtype(space: Space, double: float, single: float) -> Array | float:
    return space.spread([double if eps < 1e-10 else max(single, eps) for eps in _units(space)])


class GradientRule(_EntryByEntry):
    def _allowed(self, point: Evaluation, space: Space, progress: Progress) -> Array | float:
        return _by_dtype(space, 1e-8, 1e-5)


class Minimum(Goal):
    """A vanishing projected gradient. No step is safe, so failures only shorten the next ones."""

    def default_rule(self) -> Rule:
        return GradientRule()

    def residual(self, x: Array, vector: Array, box: Box, length: Any = 1.0) -> Array:
        # Clipping the step, not the point, keeps a small gradient from rounding away.
        return box.around(x).clip(-length * vector)

    def step_length(self, curvature: Callable[[], Array]) -> Array:
        largest = curvature()
        return jnp.where(largest > 0, 1 / largest, 1)

    def read(self, x: Array, output: Output, box: Box) -> tuple[Array, Array, Array]:
        return x, self.residual(x, output.vector, box), output.vector

    def has_failed(self, seen: Seen, watch: Watch, recovery: Recovery, task: Task) -> Array:
        """A stationary point that lies clearly above one already seen is a plateau."""
        value, lowest, first = seen.point.value, seen.best.value, watch.first_value
        if value is None or lowest is None or first is None:
            return jnp.bool_(False)
        rounding = jnp.finfo(first.dtype).eps ** 0.5 * jnp.abs(lowest)
        return seen.met & (value - lowest > 1e-3 * (first - lowest) + rounding)

    def is_hopeless(self, recovery: Recovery) -> Array:
        return recovery.damping < LEAST_DESCENT_DAMPING

    def follow(
        self, proposal: Proposal, point: Evaluation, recovery: Recovery, task: Task, x0: Array
    ) -> tuple[Array, Recovery, Array]:
        recovery = recovery.leave(point.x, proposal.extrapolated)
        x = jnp.where(proposal.extrapolated, recovery.damp(proposal.x), proposal.x)
        x = task.space.snap(task.clip(jnp.where(jnp.isnan(x), point.x, x)))
        return x, recovery, jnp.asarray(proposal.stalled, bool)

    def retreat(self, recovery: Recovery, best: Array, x0: Array) -> tuple[Array, Recovery]:
        return recovery.fail(best, PLAIN_FROM_BEST)

    def reach(self, point: Evaluation, x: Array, needed: Array) -> Array:
        return cond(needed, lambda: max_abs(x - point.x), lambda: point.size)
