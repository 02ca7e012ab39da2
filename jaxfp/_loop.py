"""The one loop. It owns the counts, the bounds, stopping and recovery, for every solver."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ._batching import Iteration, iterate
from ._closure import Closure
from ._recovery import ACCELERATED, LAST_RESORT, PLAIN_FROM_START, Level, Recovery, is_plateau
from ._solution import History, Solution, Status
from ._stopping import Progress, Rule
from ._task import Output, Task
from ._vector import max_abs, select
from .solvers._base import AbstractSolver, Evaluation, Proposal

RUNNING = -1
# A step of fewer rounding units of x than this may be noise.
NOISE = 256


class Sample(NamedTuple):
    x: Array
    residual: Array
    aux: PyTree
    value: Array | None  # the objective, where it comes with the gradient

    def beats(self, other: "Sample") -> Array:
        """By objective if that is known and the difference is no rounding; else by residual."""
        closer = self.residual < other.residual
        if self.value is None or other.value is None:
            return closer
        noise = 16 * jnp.finfo(self.x.dtype).eps * jnp.abs(self.value)
        return jnp.where(
            jnp.abs(self.value - other.value) <= noise, closer, self.value < other.value
        )


class Record(NamedTuple):
    """What a solve hands back. Once the status is set, further steps leave it as it is."""

    status: Array
    n_maps: Array
    n_objectives: Array
    n_steps: Array
    best: Sample
    last: Sample | None  # kept if there is an objective, by which it may be the better one
    history: History | None


class Carry(NamedTuple):
    x: Array
    state: PyTree
    recovery: Recovery
    level: Level
    idle: Array  # maps since the best point was found
    first_value: Array | None
    record: Record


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

    def start(self, output: Output) -> Carry:
        """The carry before the first map, whose output has the shapes of `output`."""
        x, zero, inf = self.x0, jnp.int32(0), jnp.full((), jnp.inf, self.x0.dtype)
        value = None if output.value is None else inf
        sample = Sample(x, inf, jax.tree.map(jnp.zeros_like, output.aux), value)
        last = sample if self.task.has_objective and value is None else None
        record = Record(jnp.int32(RUNNING), zero, zero, zero, sample, last, self._blank_history())
        state = jax.tree.map(jnp.asarray, self.solver.init(x, self.task))
        state = _cast_like(state, state)
        return Carry(x, state, Recovery.start(x), Level(inf, inf), zero, value, record)

    def advance(self, carry: Carry, output: Output) -> Carry:
        """Take in the output at `carry.x`, and choose the next point."""
        task, record = self.task, carry.record
        running = record.status == RUNNING
        point = task.examine(carry.x, output)
        magnitude = max_abs(point.x)
        ok = jnp.isfinite(point.size) & jnp.isfinite(magnitude)
        if not task.minimizing:
            ok &= ~carry.level.is_outrun(magnitude, float(jnp.finfo(task.space.dtype).eps))

        n_maps = record.n_maps + running
        patience = 16 + n_maps // 8
        scale = jnp.maximum(magnitude, max_abs(self.x0))
        verdict = self.rule._judge(point, task, Progress(scale, carry.idle > patience))
        sample = Sample(point.x, verdict.residual, output.aux, output.value)
        first = n_maps == 1
        first_value = select(first, output.value, carry.first_value)
        if first_value is not None:
            ok &= ~(verdict.met & is_plateau(sample.value, record.best.value, first_value))
        converged = ok & verdict.met
        improved = ok & sample.beats(record.best)
        hopeless = ~ok & (carry.recovery.is_hopeless(task.minimizing) | first)
        spent = n_maps >= self.max_maps

        stepping = running & ok & ~converged & ~spent
        failed = carry.recovery.fail(record.best.x, self.x0, task.minimizing)
        proposal = self._propose(carry.state, point, stepping, failed.fallback)
        recovery = carry.recovery.succeed(point, proposal.extrapolated, improved, task.minimizing)
        x = jnp.where(stepping, self._restrain(proposal, point, recovery), point.x)
        idle = jnp.where(improved, 0, carry.idle + 1)
        if task.minimizing:
            idle = jnp.where(proposal.stalled, 2**30, idle)
        else:
            abandoned = proposal.stalled & (recovery.path == ACCELERATED)
            x = jnp.where(abandoned, self.x0, x)
            recovery = select(
                abandoned, recovery._replace(extrapolated=False, path=LAST_RESORT), recovery
            )

        reach = max_abs(x - point.x) if task.minimizing else point.size
        noisy = reach <= NOISE * task.space.eps * magnitude
        stalled = stepping & ~improved & noisy & (carry.idle > 2 * patience)
        status = jnp.where(stalled, Status.STALLED, RUNNING)
        status = jnp.where(spent, Status.MAX_MAPS, status)
        status = jnp.where(hopeless, Status.NONFINITE, status)
        status = jnp.where(converged, Status.CONVERGED, status)

        record = Record(
            status=jnp.where(running, status, record.status).astype(jnp.int32),
            n_maps=n_maps,
            n_objectives=record.n_objectives
            + jnp.where(running, verdict.n_objectives + proposal.n_objectives, 0).astype(jnp.int32),
            n_steps=record.n_steps + proposal.ends_step,
            best=select(running & (improved | converged | first), sample, record.best),
            last=record.last and select(running & (ok | first), sample, record.last),
            history=self._remember(record, sample, running),
        )
        return Carry(
            x=jnp.where(running & ~ok & ~hopeless, failed.fallback, x),
            state=proposal.state,
            recovery=select(ok, recovery, failed),
            level=carry.level.follow(point.size, magnitude, ok),
            idle=idle,
            first_value=first_value,
            record=record,
        )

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

    def conclude(self, record: Record) -> Solution:
        """The solution, with `x` still flat."""
        sample, status, n_objectives = record.best, record.status, record.n_objectives
        value = sample.value
        if record.last is not None:
            objective = self.task.functions.objective
            value = objective(sample.x)
            failed = status != Status.CONVERGED
            rival = jax.lax.cond(failed, lambda x: objective(x), lambda _: value, record.last.x)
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

    def _propose(
        self, state: PyTree, point: Evaluation, stepping: Array, resume: Array
    ) -> Proposal:
        def settle(proposal: Proposal) -> Proposal:
            return Proposal(
                jnp.asarray(proposal.x, point.x.dtype),
                _cast_like(proposal.state, state),
                jnp.asarray(proposal.extrapolated, bool),
                jnp.asarray(proposal.n_objectives, jnp.int32),
                jnp.asarray(proposal.ends_step, bool),
                stalled=jnp.asarray(proposal.stalled, bool),
            )

        def step() -> Proposal:
            return settle(self.solver.step(state, point, self.task))

        def restart() -> Proposal:
            fresh = self.solver.restart(state, resume, self.task)
            return settle(Proposal(resume, fresh, extrapolated=False, ends_step=False))

        return jax.lax.cond(stepping, step, restart)

    def _restrain(self, proposal: Proposal, point: Evaluation, recovery: Recovery) -> Array:
        """The proposal, damped after failures and held inside the box."""
        x, image = proposal.x, point.image
        damped = jnp.where(recovery.damping == 1, x, image + recovery.damping * (x - image))
        if self.task.minimizing:
            x = jnp.where(proposal.extrapolated, damped, x)
            return self.task.space.snap(self.task.clip(jnp.where(jnp.isnan(x), image, x)))
        plain = jnp.where(proposal.extrapolated | (recovery.path == LAST_RESORT), image, x)
        return jnp.where(
            recovery.extrapolated, self.task.limit(image, damped), self.task.clip(plain)
        )

    def _blank_history(self) -> History | None:
        if not self.history:
            return None
        column = jnp.full(self.history, jnp.nan, self.x0.dtype)
        iterates = column[:, None] + self.x0[None] if self.keep_iterates else None
        return History(column, column if self.task.has_objective else None, iterates, jnp.int32(0))

    def _remember(self, record: Record, sample: Sample, running: Array) -> History | None:
        history = record.history
        if history is None:
            return None
        room = running & (record.n_maps < self.history)

        def write(column: Any, value: Any) -> Any:
            if column is None:
                return None
            old = jax.lax.dynamic_index_in_dim(column, record.n_maps, keepdims=False)
            new = jnp.where(room, value, old)
            return jax.lax.dynamic_update_index_in_dim(column, new, record.n_maps, 0)

        value = sample.value
        if self.task.has_objective and value is None:
            value = jax.lax.cond(room, self.task.objective, lambda _: sample.residual, sample.x)
        return History(
            write(history.residual, sample.residual),
            write(history.objective, value),
            write(history.x, sample.x),
            history.length + room,
        )


def _cast_like(tree: PyTree, like: PyTree) -> PyTree:
    """Hold a solver's state to fixed, strong dtypes."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, like)
