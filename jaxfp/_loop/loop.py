"""The loop that every solver runs in. It owns the map, the counts and the best point.

`FixedPoint` and `Minimum` each bring their own `advance`, which judges a point and picks the next.
A compiled solve calls `run`. `jit=False`, `Accelerator` and optax call `advance`, map by map.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._arrays.bounds import Box
from .._runtime.batching import Iteration, iterate
from .._runtime.closure import Closure, default_promotion
from .._runtime.control import cond, select
from .._solution import History, Solution, Status
from ..solvers._base import AbstractSolver
from .record import RUNNING, Record, Sample, blank_history
from .stopping import Accurate, Rule
from .task import Output, Task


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

    task: Task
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
    def step_length(curvature: Callable[[], Array]) -> Any:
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

    def _evaluate(self, carry: Carry, evaluate: Closure) -> tuple[Carry, Output]:
        """The calls of the user's function in one pass of a compiled solve."""
        return carry, evaluate(carry.x)

    def run(self, evaluate: Closure, progress: bool = False) -> Solution:
        """The compiled loop."""

        def watch(carry: Carry) -> tuple[Array, Array]:
            return carry.record.n_maps, carry.record.best.residual

        iteration = Iteration(
            start=lambda: self.start(evaluate.result),
            step=lambda carry: self.advance(*self._evaluate(carry, evaluate)),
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

    @property
    def _is_default(self) -> bool:
        return self.rule is not None and isinstance(self.rule._core, Accurate)

    def _visible(self, x: Array) -> Array:
        """`x` as the solver sees it."""
        return x


def _check_past(past: dict[str, Any], name: str, kept: dict[str, Any]) -> None:
    """Raise unless an earlier solve's state can serve the solver of this name."""
    if name not in past:
        raise ValueError(
            f"warm_start is a solution by {next(iter(past))}, but this solve uses {name}. Use one "
            "solver throughout a sequence, or start a new one with warm_start=True."
        )
    given, needed = (jax.tree.map(lambda a: (a.shape, a.dtype), own) for own in (past[name], kept))
    if given != needed:
        raise ValueError(
            f"warm_start holds the memory of a {name} with other settings or another precision. "
            "Start a new sequence with warm_start=True."
        )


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
