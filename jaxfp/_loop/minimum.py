"""The goal of `minimize` and `least_squares`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._arrays.bounds import Box
from .._arrays.vector import max_abs
from .._runtime.control import cond
from ..solvers._base import Evaluation, Proposal
from .goals import Goal
from .nearness import NearMinimum, Nearness
from .record import Seen
from .recovery import PLAIN_FROM_BEST, Recovery, Watch
from .stopping import Endless, Progress, Rule
from .task import Output, Task

# Below this damping a minimiser, which has no safe step, gives up.
LEAST_DESCENT_DAMPING = 2.0**-60


class Minimum(Goal):
    """A vanishing projected gradient. No step is safe, so failures only shorten the next ones."""

    # Whether the solver and the rule do without the gradient, which then reads as zero.
    derivative_free: bool = eqx.field(default=False, static=True)
    # Whether the solver jumps without looking at the objective, and so may run uphill.
    unguarded: bool = eqx.field(default=False, static=True)

    def default_rule(self) -> Rule:
        return NearMinimum(self.derivative_free)

    def gauge(self, x: Array, task: Task, rule: Rule) -> Nearness | None:
        if isinstance(rule._core, Endless):
            return None
        return Nearness.start(x, checked=isinstance(rule._core, NearMinimum))

    def measure(self, point: Evaluation, task: Task, progress: Progress) -> tuple[PyTree, Array]:
        if progress.gauge is None:
            return super().measure(point, task, progress)
        gauge = progress.gauge.measure(point, task, progress)
        return gauge, gauge.error

    def residual(self, x: Array, vector: Array, box: Box, length: Any = 1.0) -> Array:
        # Clipping the step, not the point, keeps a small gradient from rounding away.
        return box.around(x).clip(-length * vector)

    def step_length(self, curvature: Callable[[], Array]) -> Array:
        largest = curvature()
        return jnp.where(largest > 0, 1 / largest, 1)

    def read(self, x: Array, output: Output, box: Box) -> tuple[Array, Array, Array]:
        gradient = jnp.zeros_like(x) if self.derivative_free else output.vector
        return x, self.residual(x, gradient, box), gradient

    def has_failed(self, seen: Seen, watch: Watch, recovery: Recovery, task: Task) -> Array:
        """A stationary point that lies clearly above one already seen is a plateau.

        So, if nothing guards against it, is one above the start that is flatter than the best.
        """
        value, lowest, first = seen.point.value, seen.best.value, watch.first_value
        if value is None or lowest is None or first is None:
            return jnp.bool_(False)
        eps = task.space.eps
        above = value - lowest > 1e-3 * (first - lowest) + 256 * eps * jnp.abs(lowest)

        # Between two points that are as good as the same, any difference is noise.
        def elsewhere() -> Array:
            return max_abs(seen.point.x - seen.best.x) > eps**0.25 * seen.magnitude

        flat = seen.met
        if self.unguarded:
            flat |= (value > first) & (seen.sample.residual < seen.best.residual)
        return cond(flat & above, elsewhere, lambda: jnp.bool_(False))

    def audit(
        self, seen: Seen, watch: Watch, recovery: Recovery, first: Array, task: Task
    ) -> tuple[ArrayLike, Watch, ArrayLike]:
        """With the user's own gradient the objective is unseen, so the end is held to the start."""
        ceiling = watch.ceiling
        if ceiling is None or not self.unguarded:
            return super().audit(seen, watch, recovery, first, task)
        due = jnp.isfinite(seen.point.size) & (first | seen.met)
        value = cond(due, task.objective, lambda _: ceiling, seen.point.x)
        worse = value > ceiling + task.space.eps**0.5 * jnp.abs(ceiling)
        return worse, watch._replace(ceiling=jnp.where(first, value, ceiling)), due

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
