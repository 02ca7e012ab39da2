"""The one loop. It owns the counts, the bounds, stopping and recovery, for every solver."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._arrays.vector import max_abs, select
from .._runtime.batching import Iteration, iterate
from .._runtime.closure import Closure, default_promotion
from .._runtime.control import cond, update_if
from .._solution import History, Solution, Status
from ..solvers._base import AbstractSolver, Evaluation
from .record import Record, Sample, blank_history, remember
from .recovery import (
    ACCELERATED,
    LAST_RESORT,
    NOISE,
    PLAIN_FROM_START,
    Level,
    Recovery,
    is_plateau,
)
from .stopping import Progress, Rule
from .task import Output, Task

RUNNING = -1


class Origin(NamedTuple):
    """The size of the start, and the objective there if it comes with the gradient."""

    magnitude: Array
    value: Array | None


class Carry(NamedTuple):
    x: Array
    state: PyTree
    recovery: Recovery
    level: Level
    idle: Array  # maps since the best point was found
    origin: Origin
    record: Record


class Move(NamedTuple):
    x: Array
    state: PyTree
    recovery: Recovery
    n_objectives: Array
    ends_step: Array
    stalled: Array


class Loop(eqx.Module):
    """A solve, cut at the call of the map so that compiled and host drivers can share it."""

    task: Task
    solver: AbstractSolver
    rule: Rule
    x0: Array
    max_maps: int = eqx.field(static=True)
    history: int = eqx.field(static=True)
    keep_iterates: bool = eqx.field(static=True)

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
        sample = Sample(x, inf, jax.tree.map(jnp.zeros_like, output.aux), value)
        last = sample if self.task.has_objective and value is None else None
        history = blank_history(self.history, x, self.task.has_objective, self.keep_iterates)
        record = Record(jnp.int32(RUNNING), zero, zero, zero, sample, last, history)
        state = jax.tree.map(jnp.asarray, self.solver.init(x, self.task))
        state = _cast_like(state, state)
        return Carry(
            x, state, Recovery.start(x), Level(inf, inf, inf), zero, Origin(inf, value), record
        )

    @default_promotion()
    def advance(self, carry: Carry, output: Output) -> Carry:
        """Take in the output at `carry.x`, and choose the next point."""
        task, record = self.task, carry.record
        running, first = record.status == RUNNING, record.n_maps == 0
        n_maps = record.n_maps + running
        patience = 16 + (n_maps >> 3)

        point, magnitude = task.examine(carry.x, output)
        origin = select(first, Origin(magnitude, output.value), carry.origin)
        progress = Progress(jnp.maximum(magnitude, origin.magnitude), carry.idle > patience)
        verdict = self.rule._judge(point, task, progress)
        sample = Sample(point.x, verdict.residual, output.aux, output.value)

        ok = jnp.isfinite(point.size) & jnp.isfinite(magnitude)
        if not task.minimizing:
            ok &= ~carry.level.is_outrun(magnitude, task.space.eps)
            ok &= ~(carry.recovery.extrapolated & carry.level.is_blown_up(point.size))
        elif origin.value is not None:
            ok &= ~(verdict.met & is_plateau(sample.value, record.best.value, origin.value))
        converged, improved = ok & verdict.met, ok & sample.beats(record.best)
        best = select(running & (improved | converged | first), sample, record.best)

        hopeless = ~ok & (first | carry.recovery.is_hopeless(task.minimizing))
        status = jnp.where(n_maps >= self.max_maps, Status.MAX_MAPS, RUNNING)
        status = jnp.where(hopeless, Status.NONFINITE, status)
        status = jnp.where(converged, Status.CONVERGED, status)
        status = jnp.where(running, status, record.status).astype(jnp.int32)
        no = jnp.bool_(False)
        move = Move(carry.x, carry.state, carry.recovery, jnp.int32(0), no, no)
        move = update_if(
            ok & (status == RUNNING),
            lambda m: self._proceed(m, point._replace(x=m.x), improved),
            move,
        )
        move = update_if(~ok & (status == RUNNING), lambda m: self._retreat(m, best.x), move)

        stalled = (status == RUNNING) & ok & ~improved & (carry.idle > 2 * patience)
        reach = point.size
        if task.minimizing:
            reach = cond(stalled, lambda: max_abs(move.x - point.x), lambda: reach)
        stalled &= reach <= NOISE * task.space.eps * magnitude
        n_objectives = jnp.where(running, verdict.n_objectives, 0) + move.n_objectives
        record = Record(
            status=jnp.where(stalled, jnp.int32(Status.STALLED), status),
            n_maps=n_maps,
            n_objectives=record.n_objectives + n_objectives.astype(jnp.int32),
            n_steps=record.n_steps + move.ends_step,
            best=best,
            last=record.last and select(running & (ok | first), sample, record.last),
            history=remember(record.history, sample, running, task),
        )
        idle = jnp.where(move.stalled, 2**30, jnp.where(improved, 0, carry.idle + 1))
        level = carry.level.follow(point.size, magnitude, ok)
        return Carry(move.x, move.state, move.recovery, level, idle, origin, record)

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
        )

    def _proceed(self, carry: Move, point: Evaluation, improved: Array) -> Move:
        """Ask the solver, and hold its proposal to the box and to the damping after failures."""
        task, image = self.task, point.image
        proposal = self.solver.step(carry.state, point, task)
        x, stalled = jnp.asarray(proposal.x, image.dtype), jnp.asarray(proposal.stalled, bool)
        jumps = jnp.asarray(proposal.extrapolated, bool)
        recovery = carry.recovery.succeed(point, jumps, improved, task.minimizing)
        damped = jnp.where(recovery.damping == 1, x, image + recovery.damping * (x - image))

        if task.minimizing:
            x = jnp.where(jumps, damped, x)
            x = task.space.snap(task.clip(jnp.where(jnp.isnan(x), image, x)))
        else:
            plain = jnp.where(jumps | (recovery.path == LAST_RESORT), image, x)
            x = jnp.where(recovery.extrapolated, task.limit(image, damped), task.clip(plain))
            if proposal.stalled is not False:
                abandoned = stalled & (recovery.path == ACCELERATED)
                x, recovery = select(abandoned, (self.x0, recovery.abandon()), (x, recovery))
        return Move(
            x,
            _cast_like(proposal.state, carry.state),
            recovery,
            jnp.asarray(proposal.n_objectives, jnp.int32),
            jnp.asarray(proposal.ends_step, bool),
            stalled & task.minimizing,
        )

    def _retreat(self, carry: Move, best: Array) -> Move:
        """Go back to a safer point after a failure."""
        x, recovery = carry.recovery.fail(best, self.x0, self.task.minimizing)
        state = _cast_like(self.solver.restart(carry.state, x, self.task), carry.state)
        no = jnp.bool_(False)
        return Move(x, state, recovery, jnp.int32(0), no, no)


def _cast_like(tree: PyTree, like: PyTree) -> PyTree:
    """Hold a solver's state to fixed, strong dtypes."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, like)
