"""The loop that every solver runs in. It owns the map, the counts, the best point and the history.

`FixedPoint` and `Minimum` each bring their own `advance`, which judges a point and picks the next.
A compiled solve calls `run`. `jit=False`, `Accelerator` and optax call `advance`, map by map.
"""

import abc
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.bounds import Box
from .._arrays.trips import line, write
from .._arrays.vector import ROUNDOFF
from .._runtime.batching import Iteration, iterate
from .._runtime.closure import Closure, default_promotion
from .._runtime.control import cond, select, update_if
from .._solution import History, Solution, Status
from .._types import Array, ArrayLike, Function, Pair, PyTree
from ..solvers._base import AbstractSolver, Context, Evaluation, Proposal
from .functions import Output
from .stopping import Accurate, Rule

# In place of a status: the run goes on; or its extrapolations have done no good, so it restarts.
RUNNING, IN_VAIN = -1, -2


class Sample(NamedTuple):
    x: Array
    residual: Array
    error: Array
    aux: PyTree
    value: Array | None  # the objective, where it comes with the gradient

    def beats(self, other: "Sample") -> Array:
        """By objective if that is known and the difference is no rounding; else by residual."""
        closer = self.residual < other.residual
        if self.value is None or other.value is None:
            return closer
        noise = ROUNDOFF * jnp.finfo(self.x.dtype).eps * jnp.abs(self.value)
        return jnp.where(abs(self.value - other.value) <= noise, closer, self.value < other.value)


class Record(NamedTuple):
    """What a solve hands back. Once the status is set, further steps leave it as it is."""

    status: Array
    n_maps: Array
    n_objectives: Array
    n_steps: Array
    best: Sample
    last: Sample | None  # kept if there is an objective, by which it may be the better one
    history: History | None

    def counted(self, sample: Sample, task: Context, due: Array) -> "Record":
        """The record with one more map, and its row in the history, if that is `due`."""
        history = self.history and _with_row(self.history, sample, due, task)
        return self._replace(n_maps=self.n_maps + due, history=history)

    def judged(self, sample: Sample, ok: Any, status: Any, counts: Any, task: Context) -> "Record":
        """The record after a point has been judged. The first is kept even if it is not `ok`.

        `counts` are the calls of the objective, and whether the solver ended a step.
        """
        running, first = self.status == RUNNING, self.n_maps == 0
        better = (ok & sample.beats(self.best)) | (status == Status.CONVERGED) | first
        calls = self.n_objectives
        if task.has_objective:
            calls += running * jnp.asarray(counts[0], jnp.int32)
        return self.counted(sample, task, running)._replace(
            status=jnp.where(running, status, self.status),
            n_objectives=calls,
            n_steps=self.n_steps + (running & (status == RUNNING) & ok & counts[1]),
            best=select(running & better, sample, self.best),
            last=self.last and select(running & (ok | first), sample, self.last),
        )


def _with_row(history: History, sample: Sample, running: Array, task: Context) -> History:
    """The history with one more row, if the solve is running and there is room."""
    row = history.length
    room = running & (row < len(history.residual))

    def put(column: Any, new: Any) -> Any:
        return None if column is None else write(column, select(room, new, line(column, row)), row)

    value = sample.value
    if task.has_objective and value is None:
        value = cond(room, task.objective, lambda _: sample.residual, sample.x)
    residuals, values = put(history.residual, sample.residual), put(history.objective, value)
    return History(residuals, values, put(history.x, sample.x), row + room)


class Recovery(NamedTuple):
    """The way back from a failed extrapolation, after §4.1 of the ACX paper.

    It gives way to the plain step that it replaced, and later ones are halved until the run has
    found a better point.
    """

    fallback: Array
    extrapolated: Array  # whether the current point is an extrapolation
    damping: Array

    def damp(self, x: Array) -> Array:
        """An extrapolation from `fallback`, shortened for the failures."""
        return self.damping * x + (1 - self.damping) * self.fallback


class Carry(NamedTuple):
    x: Array  # the point to evaluate next
    state: PyTree  # the solver's
    recovery: Recovery
    record: Record
    monitor: Any  # what the kind of problem needs to judge a point


class Loop(eqx.Module):
    """A solve on flat vectors. Without a `rule` it goes on until its caller ends it."""

    task: Context
    solver: AbstractSolver
    rule: Rule | None
    x0: Array
    max_maps: int = eqx.field(static=True)
    history: int = eqx.field(default=0, static=True)
    keep_iterates: bool = eqx.field(default=False, static=True)
    past: dict[str, Any] | None = None  # an earlier `Solution.state`

    @staticmethod
    @abc.abstractmethod
    def residual(x: Array, vector: Array, box: Box, length: Any = 1.0) -> Array:
        """A plain step of this length from `x`, where the counted function returned `vector`."""

    @staticmethod
    @abc.abstractmethod
    def step_length(curvature: Function) -> Any:
        """The length at which plain steps contract, given the norm of the residual's Jacobian."""

    @abc.abstractmethod
    def advance(self, carry: Carry, output: Output) -> Carry:
        """Take in the output at `carry.x`. Once the status is set, the record stays as it is."""

    @abc.abstractmethod
    def _monitor(self, output: Output) -> Any:
        """`Carry.monitor` before the first map."""

    def prepared(self) -> "Loop":
        """The loop with whatever it must measure before the first map."""
        return self

    def equation(self, evaluate: Closure, x: Array) -> tuple[Closure, type["Loop"]]:
        """The function, and its kind of problem, by which the answer `x` is differentiated."""
        return evaluate, type(self)

    @abc.abstractmethod
    def _evaluate(self, carry: Carry, evaluate: Closure) -> tuple[Carry, Output]:
        """The calls of the user's function in one pass of a compiled solve."""

    def _propose(self, state: PyTree, point: Evaluation, task: Context, due: Any) -> Proposal:
        """The solver's step, in fixed dtypes. It stays put unless `due`, if that is given."""
        if due is None:
            proposal = self.solver.step(state, point, task)
            return proposal._replace(state=cast_like(proposal.state, state))

        def step(stay: Proposal) -> Proposal:
            new = self.solver.step(stay.state, point, task)
            return cast_like(new._replace(step_length=None), stay)

        no, one = jnp.bool_(False), jnp.ones_like(point.size)
        return update_if(due, step, Proposal(point.x, state, no, jnp.int32(0), no, None, no, one))

    def run(self, evaluate: Closure, progress: bool = False) -> Solution:
        """The compiled loop."""

        def watch(carry: Carry) -> Pair:
            return carry.record.n_maps, carry.record.best.residual

        def step(carry: Carry) -> Carry:
            return self.advance(*self._evaluate(carry, evaluate))

        parts = lambda: self.start(evaluate.result), step, lambda c: c.record.status == RUNNING
        return self.conclude(*iterate(Iteration(*parts, self.harvest, watch if progress else None)))

    @default_promotion()
    def start(self, output: Output) -> Carry:
        """The carry before the first map, whose output has the shapes of `output`."""
        x, zero, inf = self.x0, jnp.int32(0), jnp.full((), jnp.inf, self.x0.dtype)
        value = None if output.value is None else inf
        sample = Sample(x, inf, inf, jax.tree.map(jnp.zeros_like, output.aux), value)
        last = sample if self.task.has_objective and value is None else None
        column = jnp.full(self.history, jnp.nan, x.dtype)
        values = column if self.task.has_objective else None
        points = column[:, None] + x[None] if self.keep_iterates else None
        kept = History(column, values, points, zero) if self.history else None
        record = Record(jnp.int32(RUNNING), zero, zero, zero, sample, last, kept)
        state = jax.tree.map(jnp.asarray, self.solver.init(self._visible(x), self.task))
        if self.past is not None:
            _check_past(self.past["solver"], self.solver._name, self.solver.warm_state(state))
        recovery = Recovery(x, jnp.bool_(False), jnp.ones_like(inf))
        return Carry(x, cast_like(state, state), recovery, record, self._monitor(output))

    def resume(self, carry: Carry, output: Output) -> Carry:
        """`advance` from `x0`, for a caller that moves the point itself and never stops."""
        record = carry.record._replace(status=jnp.int32(RUNNING))
        return self.advance(carry._replace(x=self.x0, record=record), output)

    def harvest(self, carry: Carry) -> tuple[Record, dict[str, Any] | None]:
        """What `conclude` needs of the carry: the record, and `Solution.state`."""
        if not self.task.is_warm:
            return carry.record, None
        isolated = jnp.bool_(False) if self.past is None else self.past["isolated"]
        kept = self.solver.warm_state(carry.state)
        return carry.record, {"solver": {self.solver._name: kept}, "isolated": isolated}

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
        if self.rule is not None:
            status = self.rule._certify(sample.x, status, self.task)
        history = record.history
        if history is not None and self.keep_iterates:
            history = replace(history, x=self.task.space.unflatten(history.x))
        verdict = status == Status.CONVERGED, status, sample.residual, value, sample.aux
        counts = record.n_maps, n_objectives, record.n_steps
        return Solution(sample.x, *verdict, *counts, history, sample.error, state)

    @property
    def _rule(self) -> Any:
        """The rule that judges each point."""
        return (self.rule or Rule())._core

    @property
    def _is_default(self) -> bool:
        return isinstance(self._rule, Accurate)

    def _visible(self, x: Array) -> Array:
        """`x` as the solver sees it."""
        return x


def _check_past(past: dict[str, Any], name: str, kept: dict[str, Any]) -> None:
    """Raise unless an earlier solve's state can serve the solver of this name."""
    if name not in past:
        cause = f"warm_start is a solution by {next(iter(past))}, but this solve uses {name}."
        raise ValueError(f"{cause} Start a new sequence with warm_start=True.")
    given, needed = (jax.tree.map(lambda a: (a.shape, a.dtype), own) for own in (past[name], kept))
    if given != needed:
        cause = f"warm_start holds the memory of a {name} with other settings or another precision."
        raise ValueError(f"{cause} Start a new sequence with warm_start=True.")


def first_status(*cases: tuple[ArrayLike, int]) -> Array:
    """The status of the first case whose condition holds, or else `RUNNING`."""
    # XLA copies cheap work into each of its readers, but computes a root only once.
    square = jnp.float32((RUNNING + 2.5) ** 2)
    for condition, code in reversed(cases):
        square = select(condition, np.float32((code + 2.5) ** 2), square)
    return jnp.sqrt(square).astype(jnp.int32) - 2


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    """Hold a solver's state to fixed, strong dtypes."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, like)
