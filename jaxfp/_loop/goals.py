"""What differs between iterating a map and minimising. An entry point chooses one of the two."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._arrays.bounds import Box
from .._arrays.vector import max_abs
from .._runtime.control import cond, select
from ..solvers._base import Evaluation, Proposal
from .accuracy import Accurate, read_by_entry
from .gauge import Gauge, Reading
from .record import Seen
from .recovery import ACCELERATED, LAST_RESORT, PLAIN_FROM_BEST, PLAIN_FROM_START, Recovery, Watch
from .stopping import Endless, Progress, Residual, Rule
from .task import Output, Task

# Below this damping a map is iterated plainly.
LEAST_DAMPING = 2.0**-8


class Goal(eqx.Module):
    """The kind of problem, as far as the loop and the derivatives need to know it."""

    # Whether the counted function's value is the next plain point, with no solver's help.
    coasts: ClassVar[bool] = False

    @abc.abstractmethod
    def default_rule(self) -> Rule:
        """The rule that `tol=None` stands for."""

    def gauge(self, x: Array, task: Task, rule: Rule) -> PyTree:
        """What `measure` remembers, before the first map."""
        return None

    def measure(self, point: Evaluation, task: Task, progress: Progress) -> tuple[PyTree, Array]:
        """`progress.gauge` after this point, and the point's error. Failed points are forgotten."""
        return None, jnp.full_like(point.size, jnp.inf)

    def tolerance(self, rule: Rule) -> ArrayLike | None:
        """The residual that the rule accepts, if that is a number in the units of x."""
        return None

    def void(self, x: Array) -> Any:
        """Which entries of a point are at −∞ by right."""
        return False

    def is_noise(self, gauge: PyTree) -> ArrayLike:
        """Whether the gauge shows a residual that is all noise, though far above rounding."""
        return False

    def audit(
        self, seen: Seen, watch: Watch, recovery: Recovery, first: Array, task: Task
    ) -> tuple[ArrayLike, Watch, ArrayLike]:
        """Whether the objective disowns a point that meets the rule; the watch; the calls made."""
        return False, watch, 0

    @abc.abstractmethod
    def residual(self, x: Array, vector: Array, box: Box, length: Any = 1.0) -> Array:
        """A plain step of this length from `x`, where the counted function returned `vector`."""

    @abc.abstractmethod
    def step_length(self, curvature: Callable[[], Array]) -> Any:
        """The length at which plain steps contract, given the norm of the residual's Jacobian."""

    @abc.abstractmethod
    def read(self, x: Array, output: Output, box: Box) -> tuple[Array, Array, Array | None]:
        """The image, the residual and the gradient of an `Evaluation`."""

    @abc.abstractmethod
    def has_failed(self, seen: Seen, watch: Watch, recovery: Recovery, task: Task) -> Array:
        """Whether a point counts as a failure although it is finite."""

    @abc.abstractmethod
    def is_hopeless(self, recovery: Recovery) -> Array:
        """Whether a failure at the current point ends the solve."""

    @abc.abstractmethod
    def follow(
        self, proposal: Proposal, point: Evaluation, recovery: Recovery, task: Task, x0: Array
    ) -> tuple[Array, Recovery, Array]:
        """Hold a proposal to the box and the damping. Also tells whether the solver is stuck."""

    @abc.abstractmethod
    def retreat(self, recovery: Recovery, best: Array, x0: Array) -> tuple[Array, Recovery]:
        """Where to resume after a failure."""

    @abc.abstractmethod
    def reach(self, point: Evaluation, x: Array, needed: Array) -> Array:
        """The size of the step by which a run that no longer improves is judged to have stalled."""


class FixedPoint(Goal):
    """x = clip(fn(x)). A plain step is always at hand, and is the last resort."""

    coasts: ClassVar[bool] = True

    def default_rule(self) -> Rule:
        return Accurate()

    def gauge(self, x: Array, task: Task, rule: Rule) -> Gauge | None:
        if isinstance(rule._core, Endless):
            return None
        return Gauge.start(x, by_entry=isinstance(rule._core, Accurate))

    def measure(self, point: Evaluation, task: Task, progress: Progress) -> tuple[PyTree, Array]:
        gauge, space = progress.gauge, task.space
        if gauge is None:
            return super().measure(point, task, progress)
        distance, magnitude = max_abs(space.modulus(point.x - gauge.anchor)), progress.magnitude
        readings = [Reading(point.size, distance, magnitude, space.eps * magnitude)]
        if gauge.units is not None:
            units, reading = read_by_entry(point, gauge, space, magnitude)
            gauge, readings = gauge._replace(units=units), [*readings, reading]
        now = Reading(*map(jnp.stack, zip(*readings, strict=True)))
        return gauge.follow(point.x, now, progress.recalled)

    def tolerance(self, rule: Rule) -> ArrayLike | None:
        core = rule._core
        return core.atol if isinstance(core, Residual) and not callable(core.norm) else None

    def void(self, x: Array) -> Array:
        return jnp.isneginf(x)

    def is_noise(self, gauge: Gauge | None) -> ArrayLike:
        return gauge is not None and gauge.is_noise

    def audit(
        self, seen: Seen, watch: Watch, recovery: Recovery, first: Array, task: Task
    ) -> tuple[ArrayLike, Watch, ArrayLike]:
        """A jump may land on a fixed point that is worse than where the map began.

        The first image stands for the start, which need not be feasible. Plain iteration is taken
        at its word, for not every map lowers its objective.
        """
        ceiling, point = watch.ceiling, seen.point
        if ceiling is None:
            return False, watch, 0
        ends = seen.met & ~self.is_hopeless(recovery)
        due = jnp.isfinite(point.size) & (first | ends)
        value = cond(
            due, lambda: task.objective(jnp.where(first, point.image, point.x)), lambda: ceiling
        )
        worse = due & ends & (value > ceiling + task.space.eps**0.5 * jnp.abs(ceiling))
        return worse, watch._replace(ceiling=jnp.where(first, value, ceiling)), due

    def residual(self, x: Array, vector: Array, box: Box, length: Any = 1.0) -> Array:
        return length * (box.clip(vector) - x)

    def step_length(self, curvature: Callable[[], Array]) -> float:
        return 1.0

    def read(self, x: Array, output: Output, box: Box) -> tuple[Array, Array, None]:
        image = box.clip(output.vector)
        return image, image - x, None

    def has_failed(self, seen: Seen, watch: Watch, recovery: Recovery, task: Task) -> Array:
        size, jumped = seen.point.size, recovery.extrapolated
        outrun = watch.level.is_outrun(size, seen.magnitude, task.space.eps, jumped)
        return outrun | (jumped & watch.level.is_blown_up(size))

    def is_hopeless(self, recovery: Recovery) -> Array:
        return (recovery.path == PLAIN_FROM_START) | (recovery.path == LAST_RESORT)

    def follow(
        self, proposal: Proposal, point: Evaluation, recovery: Recovery, task: Task, x0: Array
    ) -> tuple[Array, Recovery, Array]:
        image, last_resort = point.image, recovery.path == LAST_RESORT
        jumps = proposal.extrapolated & (recovery.damping >= LEAST_DAMPING) & ~last_resort
        recovery = recovery.leave(image, jumps)
        plain = jnp.where(proposal.extrapolated | last_resort, image, proposal.x)
        x = jnp.where(jumps, task.limit(image, recovery.damp(proposal.x)), task.clip(plain))
        if proposal.stalled is not False:
            abandoned = proposal.stalled & (recovery.path == ACCELERATED)
            x, recovery = select(abandoned, (x0, recovery.abandon()), (x, recovery))
        return x, recovery, jnp.bool_(False)

    def retreat(self, recovery: Recovery, best: Array, x0: Array) -> tuple[Array, Recovery]:
        exhausted = recovery.path == PLAIN_FROM_BEST
        path = jnp.where(exhausted, LAST_RESORT, PLAIN_FROM_BEST)
        return recovery.fail(jnp.where(exhausted | recovery.resumed, x0, best), path)

    def reach(self, point: Evaluation, x: Array, needed: Array) -> Array:
        return point.size
