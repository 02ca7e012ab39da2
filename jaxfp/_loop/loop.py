"""The one loop. It owns the counts, the bounds, stopping and recovery, for every solver."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._arrays.vector import largest_of_each
from .._runtime.batching import Iteration, iterate
from .._runtime.closure import Closure, default_promotion
from .._runtime.control import cond, select, update_if
from .._solution import History, Solution, Status
from ..solvers._base import AbstractSolver, Evaluation
from .goals import Goal
from .record import Record, Sample, Seen, blank_history, remember
from .recovery import LAST_RESORT, NOISE, PLAIN_FROM_START, Level, Recovery, Watch
from .stopping import Progress, Rule
from .task import Output, Task

RUNNING = -1


class Carry(NamedTuple):
    x: Array
    state: PyTree
    recovery: Recovery
    watch: Watch
    gauge: PyTree
    record: Record


class Outcome(NamedTuple):
    """What one evaluation means for the run."""

    ok: Array
    improved: Array
    status: Array
    best: Sample


class Move(NamedTuple):
    x: Array
    state: PyTree
    recovery: Recovery
    n_objectives: Array
    ends_step: Array
    stuck: Array  # whether the solver can find no better point


class Loop(eqx.Module):
    """A solve, cut at the call of the map so that compiled and host drivers can share it."""

    task: Task
    goal: Goal
    solver: AbstractSolver
    rule: Rule
    x0: Array
    max_maps: int = eqx.field(static=True)
    history: int = eqx.field(default=0, static=True)
    keep_iterates: bool = eqx.field(default=False, static=True)

    def run(self, evaluate: Closure, progress: bool = False) -> Solution:
        """The compiled loop, on the scheduler under `vmap`."""

        def watch(carry: Carry) -> tuple[Array, Array]:
            return carry.record.n_maps, carry.record.best.residual

        iteration = Iteration(
            start=lambda: self.start(evaluate.result),
            step=lambda carry: self.advance(carry, evaluate(carry.x)),
            running=lambda carry: carry.record.status == RUNNING,
            result=lambda carry: carry.record,
            watch=watch if progress else None,
        )
        return self.conclude(iterate(iteration))

    @default_promotion()
    def start(self, output: Output) -> Carry:
        """The carry before the first map, whose output has the shapes of `output`."""
        x, zero, inf = self.x0, jnp.int32(0), jnp.full((), jnp.inf, self.x0.dtype)
        value = None if output.value is None else inf
        sample = Sample(x, inf, inf, jax.tree.map(jnp.zeros_like, output.aux), value)
        last = sample if self.task.has_objective and value is None else None
        history = blank_history(self.history, x, self.task.has_objective, self.keep_iterates)
        record = Record(jnp.int32(RUNNING), zero, zero, zero, sample, last, history)
        state = jax.tree.map(jnp.asarray, self.solver.init(x, self.task))
        state = _cast_like(state, state)
        watch = Watch(Level(inf, inf, inf), zero, inf, value)
        return Carry(x, state, Recovery.start(x), watch, self.goal.gauge(x, self.task), record)

    @default_promotion()
    def advance(self, carry: Carry, output: Output) -> Carry:
        """Take in the output at `carry.x`, and choose the next point."""
        seen, watch, n_objectives = self._examine(carry, output)
        outcome = self._judge(carry, seen, watch)
        move = self._move(carry, seen, outcome)
        outcome = self._notice_stall(carry, seen, outcome, move)
        record = self._record(carry.record, seen, outcome, move, n_objectives)
        watch, gauge = (
            _follow(watch, seen, outcome, move),
            select(outcome.ok, seen.gauge, carry.gauge),
        )
        return Carry(move.x, move.state, move.recovery, watch, gauge, record)

    @default_promotion()
    def resume(self, carry: Carry, output: Output) -> Carry:
        """`advance` from `x0`, for a caller that moves the point itself and never stops.

        Such a caller has no start to return to, so the last resort gives way to acceleration again.
        """
        record = carry.record._replace(status=jnp.int32(RUNNING))
        path = jnp.where(carry.recovery.path == LAST_RESORT, PLAIN_FROM_START, carry.recovery.path)
        return self.advance(
            carry._replace(x=self.x0, record=record, recovery=carry.recovery._replace(path=path)),
            output,
        )

    @default_promotion()
    def conclude(self, record: Record) -> Solution:
        """The solution, with `x` still flat."""
        sample, status, n_objectives = record.best, record.status, record.n_objectives
        value: Any = sample.value
        if record.last is not None:
            objective = self.task.functions.objective
            value = objective(sample.x)
            failed = status != Status.CONVERGED
            rival = cond(failed, objective, lambda _: value, record.last.x)
            better = jnp.isfinite(rival) & ~(value <= rival)
            sample, value = select(better, (record.last, rival), (sample, value))
            status = jnp.where(failed | jnp.isfinite(value), status, jnp.int32(Status.NONFINITE))
            n_objectives = n_objectives + 1 + failed
        status = self.rule._certify(sample.x, status, self.task)
        history = record.history
        if history is not None and self.keep_iterates:
            iterates = self.task.space.unflatten(history.x)
            history = History(history.residual, history.objective, iterates, history.length)
        return Solution(
            x=sample.x,
            converged=status == Status.CONVERGED,
            status=status,
            residual=sample.residual,
            objective=value,
            aux=sample.aux,
            n_maps=record.n_maps,
            n_objectives=n_objectives,
            n_steps=record.n_steps,
            history=history,
            error=sample.error,
        )

    def _examine(self, carry: Carry, output: Output) -> tuple[Seen, Watch, ArrayLike]:
        """Measure the point, and ask the stopping rule. A size is infinite if anything is NaN."""
        x, watch, task = carry.x, carry.watch, self.task
        image, residual, gradient = self.goal.read(x, output, task.box)
        size, magnitude = largest_of_each(task.space.modulus(residual), jnp.abs(x))
        if output.value is not None:
            size = jnp.where(jnp.isfinite(output.value), size, jnp.inf)
        point = Evaluation(x, image, residual, size, gradient, output.value)
        first = watch._replace(first_magnitude=magnitude, first_value=output.value)
        watch = select(carry.record.n_maps == 0, first, watch)
        scale = jnp.maximum(magnitude, watch.first_magnitude)
        n_maps, stuck = carry.record.n_maps, watch.idle > _patience(carry)
        last = n_maps + 1 >= self.max_maps
        progress = Progress(
            scale, stuck, watch.idle, n_maps, last, self.solver, carry.state, carry.gauge
        )
        gauge, error = self.goal.measure(point, task, progress)
        verdict = self.rule._judge(point, task, progress._replace(gauge=gauge))
        sample = Sample(x, verdict.residual, error, output.aux, output.value)
        stalled = jnp.asarray(verdict.stalled, bool)
        seen = Seen(point, magnitude, sample, carry.record.best, verdict.met, stalled, gauge)
        return seen, watch, verdict.n_objectives

    def _judge(self, carry: Carry, seen: Seen, watch: Watch) -> Outcome:
        """Whether the point is sound, whether it is the best so far, and whether the run ends."""
        record = carry.record
        running, first = record.status == RUNNING, record.n_maps == 0
        ok = jnp.isfinite(seen.point.size) & jnp.isfinite(seen.magnitude)
        ok &= ~self.goal.has_failed(seen, watch, carry.recovery, self.task)
        converged, improved = ok & seen.met, ok & seen.sample.beats(record.best)
        best = select(running & (improved | converged | first), seen.sample, record.best)

        hopeless = ~ok & (first | self.goal.is_hopeless(carry.recovery))
        status = jnp.where(record.n_maps + 1 >= self.max_maps, Status.MAX_MAPS, RUNNING)
        status = jnp.where(ok & seen.stalled, Status.STALLED, status)
        status = jnp.where(hopeless, Status.NONFINITE, status)
        status = jnp.where(converged, Status.CONVERGED, status)
        status = jnp.where(running, status, record.status).astype(jnp.int32)
        return Outcome(ok, improved, status, best)

    def _move(self, carry: Carry, seen: Seen, outcome: Outcome) -> Move:
        """Onward from a sound point, or back from a failed one."""
        running, no = outcome.status == RUNNING, jnp.bool_(False)
        move = Move(carry.x, carry.state, carry.recovery, jnp.int32(0), no, no)
        move = update_if(
            running & outcome.ok,
            lambda m: self._proceed(m, seen.point._replace(x=m.x), outcome.improved),
            move,
        )
        return update_if(running & ~outcome.ok, lambda m: self._retreat(m, outcome.best.x), move)

    def _proceed(self, move: Move, point: Evaluation, improved: Array) -> Move:
        proposal = self.solver.step(move.state, point, self.task)
        proposal = proposal._replace(
            x=jnp.asarray(proposal.x, point.x.dtype),
            extrapolated=jnp.asarray(proposal.extrapolated, bool),
        )
        recovery = move.recovery._replace(damping=jnp.where(improved, 1, move.recovery.damping))
        x, recovery, stuck = self.goal.follow(proposal, point, recovery, self.task, self.x0)
        return Move(
            x,
            _cast_like(proposal.state, move.state),
            recovery,
            jnp.asarray(proposal.n_objectives, jnp.int32),
            jnp.asarray(proposal.ends_step, bool),
            stuck,
        )

    def _retreat(self, move: Move, best: Array) -> Move:
        x, recovery = self.goal.retreat(move.recovery, best, self.x0)
        state = _cast_like(self.solver.restart(move.state, x, self.task), move.state)
        return move._replace(x=x, state=state, recovery=recovery)

    def _notice_stall(self, carry: Carry, seen: Seen, outcome: Outcome, move: Move) -> Outcome:
        """End a run that has long stopped improving, and whose steps are down to rounding."""
        idle = (outcome.status == RUNNING) & outcome.ok & ~outcome.improved
        idle &= carry.watch.idle > 2 * _patience(carry)
        reach = self.goal.reach(seen.point, move.x, idle)
        stalled = idle & (reach <= NOISE * self.task.space.eps * seen.magnitude)
        return outcome._replace(
            status=jnp.where(stalled, jnp.int32(Status.STALLED), outcome.status)
        )

    def _record(
        self, record: Record, seen: Seen, outcome: Outcome, move: Move, n_objectives: ArrayLike
    ) -> Record:
        running, first = record.status == RUNNING, record.n_maps == 0
        n_objectives = jnp.where(running, n_objectives, 0) + move.n_objectives
        return Record(
            status=outcome.status,
            n_maps=record.n_maps + running,
            n_objectives=record.n_objectives + n_objectives.astype(jnp.int32),
            n_steps=record.n_steps + move.ends_step,
            best=outcome.best,
            last=record.last and select(running & (outcome.ok | first), seen.sample, record.last),
            history=remember(record.history, seen.sample, running, self.task),
        )


def _patience(carry: Carry) -> Array:
    """How many maps without a better point are no cause for concern."""
    return 16 + ((carry.record.n_maps + 1) >> 3)


def _follow(watch: Watch, seen: Seen, outcome: Outcome, move: Move) -> Watch:
    idle = jnp.where(move.stuck, 2**30, jnp.where(outcome.improved, 0, watch.idle + 1))
    level = watch.level.follow(seen.point.size, seen.magnitude, outcome.ok)
    return watch._replace(level=level, idle=idle)


def _cast_like(tree: PyTree, like: PyTree) -> PyTree:
    """Hold a solver's state to fixed, strong dtypes."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, like)
