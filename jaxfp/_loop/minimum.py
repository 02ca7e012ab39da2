"""One pass of `minimize`, `least_squares` or a small `root`: a point, a step, and the verdict."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._arrays.bounds import Box
from .._arrays.vector import in_one_pass, max_abs, or_one
from .._runtime.closure import Closure, default_promotion
from .._runtime.control import cond, select, update_if
from .._solution import Status
from .._types import Array, Function, Pair
from ..solvers._base import AbstractMinimizer, Context, Evaluation
from ..solvers._minimizers.descent import Descent
from .arrival import Arrival, Decision, Progress
from .functions import Output
from .loop import RUNNING, Carry, Loop, Recovery, Sample, cast_like, first_status
from .stopping import Verdict

# Below this damping the solve gives up.
LEAST_DAMPING = 2.0**-60
# A step of fewer rounding units of x than this may be noise.
NOISE = 256


class MinimumMonitor(NamedTuple):
    """How the run is going."""

    arrival: Arrival | None
    inset: Array | None  # how far inside its bounds each entry must stay for a finite gradient
    first: Pair  # the objective and the size of the gradient at the start
    shortest: Array  # Newton's step, since the objective last fell
    idle: Array  # maps since either did


class Minimum(Loop):
    """A vanishing projected gradient."""

    solver: AbstractMinimizer

    @staticmethod
    def residual(x: Array, vector: Array, box: Box, length: Any = 1.0) -> Array:
        # Clipping the step, not the point, keeps a small gradient from rounding away.
        return box.around(x).clip(-length * vector)

    @staticmethod
    def step_length(curvature: Function) -> Array:
        return 1 / or_one(curvature())

    def _monitor(self, output: Output) -> MinimumMonitor:
        x, inf = self.x0, jnp.full((), jnp.inf, self.x0.dtype)
        arrival = Arrival.at(x) if self.rule and x.size and not self.solver._convergence else None
        inset = 0 * x if self.task.box.is_bounded else None
        return MinimumMonitor(arrival, inset, (inf, inf), inf, jnp.int32(0))

    def _evaluate(self, carry: Carry, evaluate: Closure) -> tuple[Carry, Output]:
        """A solver's Hessian comes from the same call as the gradient, so that is compiled once."""
        call = self.task.functions.linearized if self.solver._uses_hessian else evaluate
        return carry, call(carry.x)

    @default_promotion()
    def advance(self, carry: Carry, output: Output) -> Carry:
        x, record, solver = carry.x, carry.record, self.solver
        task, monitor, retry, inside = self._clear_of_bounds(carry, output)
        gradient = jnp.zeros_like(x) if solver._derivative_free else output.vector
        residual = self.residual(x, gradient, task.box)
        size, magnitude = in_one_pass([task.space.modulus(residual), x])
        ok = jnp.isfinite(size + magnitude) & (output.value is None or jnp.isfinite(output.value))
        size, value = select(ok, size, jnp.inf), output.value
        value = None if value is None else select(ok, value, jnp.inf)
        point = Evaluation(x, x, residual, size, gradient, value, None, False, *output[4:])

        # A solver that searches deals with a failed trial itself. Any other is sent back.
        convergence = solver._convergence and solver._convergence(carry.state, point)
        due = None if solver._searches else ok & (record.status == RUNNING)
        proposal = self._propose(carry.state, point, task, due)
        accepted = ok & (proposal.ends_step if solver._searches else True)
        state = select(retry, carry.state, proposal.state) if inside is not x else proposal.state

        # Is the run getting anywhere?
        sample, newton = Sample(x, size, size, output.aux, output.value), proposal.newton
        improved, begins = ok & sample.beats(record.best), jnp.isinf(monitor.first[1])
        quiet: Any = max_abs(proposal.x - x) <= NOISE * task.space.eps * magnitude
        if newton is not None:
            length, quiet = max_abs(newton.step * newton.diag_scale), True
            fell = sample._replace(residual=size + jnp.inf).beats(record.best)
            improved = accepted & (fell | (length < 0.9 * monitor.shortest))
            monitor = monitor._replace(shortest=select(improved, length, monitor.shortest))
        idle, patience = select(improved, 0, monitor.idle + 1), 16 + ((record.n_maps + 1) >> 3)
        stalled = proposal.stalled | (accepted & quiet & (idle > 2 * patience))
        stuck, last = idle > (patience if newton is None else 1), record.n_maps + 1 >= self.max_maps

        # Has it arrived?
        verdict = self._verdict(point, convergence, task)
        own = None if self._is_default or solver._derivative_free else verdict.met
        reading = Decision(size, jnp.bool_(x.size == 0), stalled)
        if convergence is not None:
            met = convergence.met | (convergence.tolerable & (stuck | stalled | last))
            met = accepted & (met if own is None else own)
            ends = convergence.stalled & accepted & (own is None or stuck)
            reading = Decision(convergence.error, met, stalled | ends)
        elif monitor.arrival is not None:
            stalled |= accepted & (size == 0) & (newton is None)
            progress = Progress(record.n_maps, accepted, own, stuck, stalled, last, monitor.first)
            reading, arrival = monitor.arrival.follow(point, newton, progress, task)
            reading = self._confirmed(reading, point, newton and newton.step, arrival)
            monitor, idle = monitor._replace(arrival=arrival), select(reading.scans, 0, idle)
        sample = sample._replace(residual=verdict.residual, error=reading.error)
        first, plateau, checks = self._check_objective(carry, sample, reading.met, magnitude)
        monitor = monitor._replace(first=select(begins, (first, size), monitor.first), idle=idle)
        ok &= ~plateau

        # Go on from a sound point, or back from a failed one, or along the line of a scan.
        recovery, y = carry.recovery, proposal.x
        if not solver._searches:
            back = select(recovery.extrapolated, recovery.fallback, record.best.x)
            damping = select(ok, select(improved, 1, recovery.damping), recovery.damping / 2)
            recovery = Recovery(x, ok & proposal.extrapolated, select(reading.scans, 1, damping))
            y = select(ok, select(recovery.extrapolated, recovery.damp(y), y), back)
            state = update_if(~ok, lambda s: cast_like(solver.restart(s, back, task), s), state)
        if monitor.arrival is not None:
            scan = monitor.arrival.scan

            def turn(pair: tuple[Array, Any]) -> tuple[Array, Any]:
                fresh = cast_like(solver.restart(pair[1], x, task), pair[1])
                state = select(reading.restarts, fresh, pair[1])
                return select(reading.scans, scan.point, x), state

            y, state = update_if(reading.scans | reading.restarts, turn, (y, state))
        status = first_status(
            (ok & reading.met, Status.CONVERGED),
            (~ok & ~retry & (begins | (recovery.damping < LEAST_DAMPING)), Status.NONFINITE),
            (ok & reading.stalled, Status.STALLED),
            (last, Status.MAX_MAPS),
        )
        calls = verdict.n_objectives + reading.calls + checks + proposal.n_objectives
        record = record.judged(sample, ok, status, (calls, proposal.ends_step), self.task)
        y = select(retry, inside, select(jnp.isnan(y), x, y))
        return Carry(task.space.snap(task.clip(y)), state, recovery, record, monitor)

    def _verdict(self, point: Evaluation, convergence: Any, task: Context) -> Verdict:
        """The rule's, on the gradient or on what the solver puts in its place."""
        if convergence is not None and self.solver._derivative_free:
            return Verdict(convergence.met, convergence.error)
        if convergence is not None and convergence.step is not None and not self._is_default:
            point = point._replace(residual=convergence.step, size=max_abs(convergence.step))
        return self._rule._judge(point, task)

    def _confirmed(self, reading: Decision, point: Any, step: Any, arrival: Arrival) -> Decision:
        """The reading, if any minimum will do."""
        return reading

    def _clear_of_bounds(self, carry: Carry, output: Output) -> tuple[Context, Any, Array, Array]:
        """An entry on a bound where its slope is not finite stays just inside from then on.

        Also returns whether to try this point again, and where. A start moves well inside.
        """
        x, box, monitor, eps = carry.x, self.task.box, carry.monitor, self.task.space.eps
        if monitor.inset is None or self.solver._derivative_free:
            return self.task, monitor, jnp.bool_(False), x
        size = or_one(jnp.maximum(abs(self.x0), abs(x)))
        inset = NOISE * eps * jnp.maximum(abs(x), eps * size)
        stuck = (box.inset(inset).clip(x) != x) & ~jnp.isfinite(output.vector)
        stuck &= monitor.inset == 0
        inside = box.inset(stuck * select(jnp.isinf(monitor.first[1]), 1e-3 * size, inset)).clip(x)
        monitor = monitor._replace(inset=select(stuck, inset, monitor.inset))
        return replace(self.task, box=box.inset(monitor.inset)), monitor, stuck.any(), inside

    def _check_objective(self, carry: Carry, sample: Sample, met: Array, magnitude: Array) -> Any:
        """The objective here if it is the start, whether this is a plateau, and the calls made.

        Without a search, a stationary point that lies clearly above one already seen is a plateau.
        So, if the solver never looks at the objective, is one above the start that is flatter than
        the best.
        """
        first, value, best = carry.monitor.first[0], sample.value, carry.record.best
        begins, eps = jnp.isinf(carry.monitor.first[1]), self.task.space.eps
        unguarded = isinstance(self.solver, Descent) and self.task.has_objective
        if self.solver._searches or (value is None and not unguarded):
            return first if value is None else value, jnp.bool_(False), 0
        if value is None or best.value is None:  # the user's gradient comes without it
            due = jnp.isfinite(sample.residual) & (begins | met)
            value = cond(due, self.task.objective, lambda _: first, sample.x)
            return value, value > first + eps**0.5 * jnp.abs(first), due.astype(jnp.int32)
        above = value - best.value > 1e-3 * (first - best.value) + NOISE * eps * jnp.abs(best.value)
        if unguarded:
            met |= (value > first) & (sample.residual < best.residual)
        # Between two points that are as good as the same, any difference is noise.
        return value, met & above & (max_abs(sample.x - best.x) > eps**0.25 * magnitude), 0
