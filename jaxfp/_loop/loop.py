"""The one loop. It owns the counts, the bounds, stopping and recovery, for every solver."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._arrays.vector import in_one_pass
from .._runtime.batching import iterate
from .._runtime.closure import Closure, default_promotion
from .._runtime.control import cond, select, update_if
from .._runtime.iteration import Iteration
from .._solution import History, Solution, Status
from ..solvers._base import AbstractSolver, Evaluation
from . import warm
from .coasting import Coasted
from .goals import Goal
from .record import Record, Sample, Seen, blank_history, remember
from .recovery import LAST_RESORT, NOISE, PLAIN_FROM_START, Level, Recovery, Watch
from .stopping import Progress, Rule, is_overdue
from .task import Output, Task
from .void import has_reshaped, hide, restore, seeing
from .warm import Probation

RUNNING = -1


class Carry(NamedTuple):
    x: Array
    state: PyTree
    recovery: Recovery
    watch: Watch
    gauge: PyTree
    record: Record
    probation: Probation | None  # with a warm start
    coasted: Coasted | None  # if the solver may ask for that


class Outcome(NamedTuple):
    """What one evaluation means for the run."""

    ok: Array
    improved: Array
    status: Array
    best: Sample
    disowned: ArrayLike  # a fixed point, but one that is worse than the start
    reshaped: ArrayLike  # a sound map that changed which entries are void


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
    warm: bool = eqx.field(default=False, static=True)  # whether to keep what the solver learns
    past: dict[str, Any] | None = None  # an earlier `Solution.state`

    def run(self, evaluate: Closure, progress: bool = False) -> Solution:
        """The compiled loop, on the scheduler under `vmap`."""

        def watch(carry: Carry) -> tuple[Array, Array]:
            return carry.record.n_maps, carry.record.best.residual

        iteration = Iteration(
            start=lambda: self.start(evaluate.result),
            probe=lambda carry: evaluate(carry.x),
            skip=self.coast,
            step=self.advance,
            running=lambda carry: carry.record.status == RUNNING,
            result=self.harvest,
            watch=watch if progress else None,
        )
        return self.conclude(*iterate(iteration))

    @default_promotion()
    def start(self, output: Output) -> Carry:
        """The carry before the first map, whose output has the shapes of `output`."""
        x, zero, inf = self.x0, jnp.int32(0), jnp.full((), jnp.inf, self.x0.dtype)
        value = None if output.value is None else inf
        sample = Sample(x, inf, inf, jax.tree.map(jnp.zeros_like, output.aux), value)
        last = sample if self.task.has_objective and value is None else None
        history = blank_history(self.history, x, self.task.has_objective, self.keep_iterates)
        record = Record(jnp.int32(RUNNING), zero, zero, zero, sample, last, history)
        state = self._first_state()
        warm.check(self.past, self.solver, state, x)
        probation = Probation.start(self.past, self.solver, state, x) if self.warm else None
        audited = last is not None and self.solver._relaxation is None
        watch = Watch(Level(inf, inf, inf), zero, value, inf if audited else None)
        gauge = self.goal.gauge(self._hidden(x), self.task, self.rule)
        pace = self.solver._pace(state) if self.goal.coasts else None
        coasted = pace and Coasted.start(x, pace)
        return Carry(x, state, Recovery.start(x), watch, gauge, record, probation, coasted)

    @default_promotion()
    def coast(self, carry: Carry, output: Output) -> tuple[Carry, Array] | None:
        """An unexamined step in place of `advance`, if one is due, and whether it was taken."""
        record, coasted = carry.record, carry.coasted
        if coasted is None or (pace := self.solver._pace(carry.state)) is None:
            return None
        # Coasting may take more maps, so most of the budget is kept from it.
        wanted = (record.status == RUNNING) & (record.n_maps < self.max_maps // 4)
        swung = None if pace.swung is None else pace.swung * (wanted & carry.recovery.is_bold)
        pace = pace._replace(plain=pace.plain * wanted, swung=swung)
        coasted, x, record = coasted.glance(carry.x, output, record, pace, self.rule, self.task)
        return carry._replace(x=x, record=record, coasted=coasted), coasted.lately > 0

    @default_promotion()
    def advance(self, carry: Carry, output: Output) -> Carry:
        """Take in the output at `carry.x`, and choose the next point."""
        seen = self._examine(carry, output)
        outcome, watch, n_objectives = self._judge(carry, seen)
        move, probation = self._move(carry, seen, outcome)
        outcome = self._notice_stall(carry, seen, outcome, move)
        record = self._record(carry.record, seen, outcome, move, n_objectives)
        watch = _follow(watch, seen, outcome, move, self.goal.is_noise(seen.gauge))
        gauge = select(outcome.ok, seen.gauge, carry.gauge)
        return Carry(
            move.x, move.state, move.recovery, watch, gauge, record, probation, carry.coasted
        )

    @default_promotion()
    def resume(self, carry: Carry, output: Output) -> Carry:
        """`advance` from `x0`, for a caller that moves the point itself and never stops.

        Such a caller has no start to return to, so the last resort gives way to acceleration again.
        """
        record = carry.record._replace(status=jnp.int32(RUNNING))
        path = jnp.where(carry.recovery.path == LAST_RESORT, PLAIN_FROM_START, carry.recovery.path)
        recovery = carry.recovery._replace(path=path, resumed=jnp.zeros_like(path, bool))
        return self.advance(carry._replace(x=self.x0, record=record, recovery=recovery), output)

    @default_promotion()
    def harvest(self, carry: Carry) -> tuple[Record, dict[str, Any] | None]:
        """What `conclude` needs of the carry."""
        if carry.probation is None:
            return carry.record, None
        return carry.record, warm.bequest(self.past, carry.probation, self.solver, carry.state)

    @default_promotion()
    def conclude(self, record: Record, state: dict[str, Any] | None) -> Solution:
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
        if sample.x.size:
            status = jnp.where(
                jnp.all(self.goal.void(sample.x)), jnp.int32(Status.NONFINITE), status
            )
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
            state=state,
        )

    def _hidden(self, x: Array) -> Array:
        return hide(x, self.goal.void(x))

    def _first_state(self) -> PyTree:
        task = dataclasses.replace(self.task, tolerance=self.goal.tolerance(self.rule))
        init = self.solver._init_warm if self.warm else self.solver.init
        state = jax.tree.map(jnp.asarray, init(self._hidden(self.x0), task))
        return _cast_like(state, state)

    def _examine(self, carry: Carry, output: Output) -> Seen:
        """Measure the point, and ask the stopping rule. A size is infinite if anything is NaN."""
        image, residual, gradient = self.goal.read(carry.x, output, self.task.box)
        void = self.goal.void(carry.x) & self.goal.void(image)
        x, image, residual = (hide(v, void) for v in (carry.x, image, residual))
        task, n_maps, best = seeing(self.task, void), carry.record.n_maps, carry.record.best
        size, magnitude = in_one_pass([task.space.modulus(residual), x])
        if output.value is not None:
            size = jnp.where(jnp.isfinite(output.value), size, jnp.inf)
        point = Evaluation(x, image, residual, size, gradient, output.value)
        progress = Progress(
            x0=self.x0,
            magnitude=magnitude,
            recalled=jnp.where(size == best.residual, best.error, 0),
            idle=carry.watch.idle,
            patience=_patience(carry),
            n_maps=n_maps,
            n_seen=n_maps if carry.coasted is None else n_maps - carry.coasted.ever,
            last=n_maps + 1 >= self.max_maps,
            solver=self.solver,
            state=carry.state,
            gauge=carry.gauge,
        )
        gauge, error = self.goal.measure(point, task, progress)
        verdict = self.rule._judge(point, task, progress._replace(gauge=gauge))
        sample = Sample(carry.x, verdict.residual, error, output.aux, output.value)
        return Seen(point, magnitude, sample, best, verdict, gauge, void)

    def _judge(self, carry: Carry, seen: Seen) -> tuple[Outcome, Watch, ArrayLike]:
        """Whether the point is sound, whether it is the best so far, and whether the run ends."""
        record, recovery, goal = carry.record, carry.recovery, self.goal
        running, first = record.status == RUNNING, record.n_maps == 0
        watch = select(first, carry.watch._replace(first_value=seen.point.value), carry.watch)
        task = seeing(self.task, seen.void)
        disowned, watch, n_objectives = goal.audit(seen, watch, recovery, first & running, task)
        ok = jnp.isfinite(seen.point.size) & jnp.isfinite(seen.magnitude)
        ok &= ~(goal.has_failed(seen, watch, recovery, task) | disowned)
        converged, improved = ok & seen.met, ok & seen.sample.beats(record.best)
        best = select(running & (improved | converged | first), seen.sample, record.best)

        hopeless = ~ok & (first | goal.is_hopeless(recovery))
        reshaped = seen.void is not False and self._has_reshaped(carry, seen, hopeless)
        status = jnp.where(record.n_maps + 1 >= self.max_maps, Status.MAX_MAPS, RUNNING)
        status = jnp.where(ok & seen.verdict.stalled, Status.STALLED, status)
        status = jnp.where(hopeless & jnp.logical_not(reshaped), Status.NONFINITE, status)
        status = jnp.where(converged, Status.CONVERGED, status)
        status = jnp.where(running, status, record.status).astype(jnp.int32)
        outcome = Outcome(ok, improved, status, best, disowned, reshaped)
        return outcome, watch, n_objectives + jnp.asarray(seen.verdict.n_objectives, jnp.int32)

    def _has_reshaped(self, carry: Carry, seen: Seen, failed: Array) -> Array:
        """Entries may become void only at the outset: later, −∞ is an overflow."""
        outset = (carry.record.n_maps < 2) | jnp.isinf(carry.record.best.residual)
        return cond(
            failed,
            lambda: has_reshaped(carry.x, restore(seen.point.image, seen.void), outset),
            lambda: failed,
        )

    def _move(self, carry: Carry, seen: Seen, outcome: Outcome) -> tuple[Move, Probation | None]:
        """Onward from a sound point, or back from a failed one."""
        running, no = outcome.status == RUNNING, jnp.bool_(False)
        task = seeing(self.task, seen.void)
        probation, state, strayed = warm.review(
            carry.probation, self.past, self.solver, carry.state, seen.point, running
        )
        move = Move(seen.point.x, state, carry.recovery, jnp.int32(0), no, no)
        move = update_if(
            running & outcome.ok,
            lambda m: self._proceed(m, seen.point._replace(x=m.x), outcome.improved, task),
            move,
        )
        move = update_if(running & ~outcome.ok, lambda m: self._retreat(m, seen, outcome), move)
        move = move._replace(x=restore(move.x, seen.void))
        if strayed is not False:
            move = update_if(strayed, self._begin_again, move)
        return move, probation

    def _begin_again(self, move: Move) -> Move:
        return move._replace(x=self.x0, state=self._first_state(), recovery=Recovery.start(self.x0))

    def _proceed(self, move: Move, point: Evaluation, improved: Array, task: Task) -> Move:
        proposal = self.solver.step(move.state, point, task)
        proposal = proposal._replace(
            x=jnp.asarray(proposal.x, point.x.dtype),
            extrapolated=jnp.asarray(proposal.extrapolated, bool),
        )
        recovery = move.recovery.forgive(improved)
        x, recovery, stuck = self.goal.follow(proposal, point, recovery, task, self.x0)
        return Move(
            x,
            _cast_like(proposal.state, move.state),
            recovery,
            jnp.asarray(proposal.n_objectives, jnp.int32),
            jnp.asarray(proposal.ends_step, bool),
            stuck,
        )

    def _retreat(self, move: Move, seen: Seen, outcome: Outcome) -> Move:
        x, recovery = self.goal.retreat(move.recovery, outcome.best.x, self.x0)
        for needed, resumption in (
            (outcome.disowned, (self.x0, move.recovery.abandon())),
            (outcome.reshaped, (seen.point.image, move.recovery)),
        ):
            if needed is not False:
                x, recovery = select(needed, resumption, (x, recovery))
        state = self.solver.restart(move.state, self._hidden(x), self.task)
        return move._replace(x=x, state=_cast_like(state, move.state), recovery=recovery)

    def _notice_stall(self, carry: Carry, seen: Seen, outcome: Outcome, move: Move) -> Outcome:
        """End a run that has long stopped improving, and whose steps are down to its noise."""
        idle = (outcome.status == RUNNING) & outcome.ok & ~outcome.improved
        idle &= is_overdue(carry.watch.idle, _patience(carry))
        idle &= jnp.logical_not(seen.verdict.hopeful)
        reach = self.goal.reach(seen.point, move.x, idle)
        noise = (reach <= NOISE * self.task.space.eps * seen.magnitude) | self.goal.is_noise(
            seen.gauge
        )
        return outcome._replace(
            status=jnp.where(idle & noise, jnp.int32(Status.STALLED), outcome.status)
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


def _follow(watch: Watch, seen: Seen, outcome: Outcome, move: Move, is_noise: ArrayLike) -> Watch:
    gained = outcome.improved & jnp.logical_not(is_noise)  # a lucky dip is no progress
    idle = jnp.where(move.stuck, 2**30, jnp.where(gained, 0, watch.idle + 1))
    level = watch.level.follow(seen.point.size, seen.magnitude, outcome.ok)
    return watch._replace(level=level, idle=idle)


def _cast_like(tree: PyTree, like: PyTree) -> PyTree:
    """Hold a solver's state to fixed, strong dtypes."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, like)
