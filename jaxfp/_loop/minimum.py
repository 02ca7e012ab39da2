"""One pass of `minimize` or `least_squares`. No step is safe, so failures shorten the next ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._arrays.bounds import Box
from .._arrays.vector import in_one_pass, max_abs
from .._runtime.closure import default_promotion
from .._runtime.control import cond, select, update_if
from .._solution import Status
from ..solvers._base import Evaluation, Proposal
from ..solvers._minimizers.descent import Descent
from .loop import Carry, Loop, Recovery, cast_like, first_status
from .nearness import GIVEN_UP, Nearness, Progress
from .record import RUNNING, Sample
from .stopping import Verdict
from .task import Output

# Below this damping the solve gives up.
LEAST_DAMPING = 2.0**-60
# A step of fewer rounding units of x than this may be noise.
NOISE = 256


class Watch(NamedTuple):
    """How the run is going."""

    nearness: Nearness | None
    idle: Array  # maps since the best point was found
    first_value: Array | None  # the objective at the start, if it is known


class Minimum(Loop):
    """A vanishing projected gradient."""

    @staticmethod
    def residual(x: Array, vector: Array, box: Box, length: Any = 1.0) -> Array:
        # Clipping the step, not the point, keeps a small gradient from rounding away.
        return box.around(x).clip(-length * vector)

    @staticmethod
    def step_length(curvature: Callable[[], Array]) -> Array:
        largest = curvature()
        return jnp.where(largest > 0, 1 / largest, 1)

    @property
    def _is_unguarded(self) -> bool:
        """Whether the solver extrapolates without looking at the objective, and may run uphill."""
        return isinstance(self.solver, Descent) and self.task.has_objective

    def _monitor(self, output: Output) -> Watch:
        nearness = None if self.rule is None else Nearness.start(self.x0, self._is_default)
        known = output.value is not None or self._is_unguarded
        return Watch(
            nearness, jnp.int32(0), jnp.full((), jnp.inf, self.x0.dtype) if known else None
        )

    @default_promotion()
    def advance(self, carry: Carry, output: Output) -> Carry:
        x, record, recovery, watch = carry.x, carry.record, carry.recovery, carry.monitor
        by_values = self._is_default and getattr(self.solver, "_derivative_free", False)
        gradient = jnp.zeros_like(x) if by_values else output.vector
        residual = self.residual(x, gradient, self.task.box)
        size, magnitude = in_one_pass([self.task.space.modulus(residual), x])
        finite = jnp.isfinite(size) & (output.value is None or jnp.isfinite(output.value))
        size = select(finite, size, jnp.inf)
        point = Evaluation(x, x, residual, size, gradient, output.value)

        # Judge the point.
        patience, last = 16 + ((record.n_maps + 1) >> 3), record.n_maps + 1 >= self.max_maps
        nearness, verdict = watch.nearness, Verdict(jnp.bool_(False), size)
        error, stalled, hopeful = jnp.full_like(size, jnp.inf), jnp.bool_(False), jnp.bool_(False)
        if self.rule is not None:
            progress = Progress(record.n_maps, watch.idle, watch.idle > patience, last)
            nearness = nearness.measure(point, self, carry.state, progress)
            error, verdict = nearness.error, self.rule._core._judge(point, self.task)
        if self._is_default:
            verdict = Verdict(nearness.met, error if by_values else size, nearness.calls)
            stalled, hopeful = nearness.stalled, nearness.hopeful
        sample = Sample(x, verdict.residual, error, output.aux, output.value)
        first_value, plateau, checks = self._check_objective(carry, sample, verdict.met, magnitude)
        ok = jnp.isfinite(size) & jnp.isfinite(magnitude) & ~plateau
        improved = ok & sample.beats(record.best)
        status = first_status(
            (ok & verdict.met, Status.CONVERGED),
            (~ok & ((record.n_maps == 0) | (recovery.damping < LEAST_DAMPING)), Status.NONFINITE),
            (ok & stalled, Status.STALLED),
            (last, Status.MAX_MAPS),
        )

        # Go on from a sound point, or back from a failed one.
        def proceed(stay: Proposal) -> Proposal:
            new = self.solver.step(stay.state, point._replace(x=stay.x), self.task)
            return cast_like(new._replace(step_length=None), stay)

        def retreat(stay: Proposal) -> Proposal:
            x = jnp.where(recovery.extrapolated, recovery.fallback, record.best.x)
            state = self.solver.restart(stay.state, x, self.task)
            return stay._replace(x=x, state=cast_like(state, stay.state))

        running, no = (record.status == RUNNING) & (status == RUNNING), jnp.bool_(False)
        proposal = Proposal(x, carry.state, no, jnp.int32(0), no, None, no, jnp.ones_like(size))
        if getattr(self.solver, "_searches", True):
            proposal = update_if(running & ~ok, retreat, update_if(running & ok, proceed, proposal))
        else:
            proposal = select(ok, proceed(proposal), retreat(proposal))
        damping = jnp.where(ok, jnp.where(improved, 1, recovery.damping), recovery.damping / 2)
        onward = Recovery(x, jnp.asarray(proposal.extrapolated), damping)
        x = jnp.where(proposal.extrapolated, onward.damp(proposal.x), proposal.x)
        x = self.task.space.snap(self.task.clip(jnp.where(jnp.isnan(x), point.x, x)))

        # End a run that has long stopped improving, and whose steps are down to rounding.
        idle = running & ok & ~improved & (watch.idle > 2 * patience) & ~hopeful
        idle &= max_abs(x - point.x) <= NOISE * self.task.space.eps * magnitude
        status = jnp.where(idle, jnp.int32(Status.STALLED), status)
        calls = verdict.n_objectives + checks + proposal.n_objectives
        record = record.judged(sample, ok, status, calls, proposal.ends_step, self.task)
        idle = jnp.where(proposal.stalled, GIVEN_UP, jnp.where(improved, 0, watch.idle + 1))
        watch = Watch(select(ok, nearness, watch.nearness), idle, first_value)
        return Carry(x, proposal.state, onward, record, watch)

    def _check_objective(
        self, carry: Carry, sample: Sample, met: Array, magnitude: Array
    ) -> tuple[Array | None, Array, ArrayLike]:
        """The objective at the start, whether this point is a plateau, and the calls made.

        A stationary point that lies clearly above one already seen is a plateau. So, if nothing
        guards against it, is one above the start that is flatter than the best.
        """
        first, value, best = carry.monitor.first_value, sample.value, carry.record.best
        begins, eps = carry.record.n_maps == 0, self.task.space.eps
        if first is None:
            return None, jnp.bool_(False), 0
        if value is None or best.value is None:  # the user's gradient comes without it
            due = jnp.isfinite(sample.residual) & (begins | met)
            value = cond(due, self.task.objective, lambda _: first, sample.x)
            worse = value > first + eps**0.5 * jnp.abs(first)
            return jnp.where(begins, value, first), worse, due.astype(jnp.int32)
        first = jnp.where(begins, value, first)
        above = value - best.value > 1e-3 * (first - best.value) + NOISE * eps * jnp.abs(best.value)
        if self._is_unguarded:
            met |= (value > first) & (sample.residual < best.residual)

        # Between two points that are as good as the same, any difference is noise.
        def elsewhere() -> Array:
            return max_abs(sample.x - best.x) > eps**0.25 * magnitude

        return first, cond(met & above, elsewhere, lambda: jnp.bool_(False)), 0
