"""What the loop keeps for its caller: the counts, the best point and the history."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._arrays.small import line, write
from .._runtime.control import cond, select
from .._solution import History, Status
from .task import Task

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

    def counted(self, sample: Sample, task: Task, due: Array) -> "Record":
        """The record with one more map, and its row in the history, if that is `due`."""
        history = self.history and _with_row(self.history, sample, due, task)
        return self._replace(n_maps=self.n_maps + due, history=history)

    def judged(
        self,
        sample: Sample,
        ok: Array,
        status: Array,
        calls: ArrayLike,
        stepped: ArrayLike,
        task: Task,
    ) -> "Record":
        """The record after a point has been judged. The first is kept even if it is not `ok`."""
        running, first = self.status == RUNNING, self.n_maps == 0
        better = (ok & sample.beats(self.best)) | (status == Status.CONVERGED) | first
        return self.counted(sample, task, running)._replace(
            status=jnp.where(running, status, self.status),
            n_objectives=self.n_objectives + running * jnp.asarray(calls, jnp.int32)
            if task.has_objective
            else self.n_objectives,
            n_steps=self.n_steps + (running & (status == RUNNING) & ok & stepped),
            best=select(running & better, sample, self.best),
            last=self.last and select(running & (ok | first), sample, self.last),
        )


def blank_history(
    length: int, x: Array, has_objective: bool, keep_iterates: bool
) -> History | None:
    if not length:
        return None
    column = jnp.full(length, jnp.nan, x.dtype)
    iterates = column[:, None] + x[None] if keep_iterates else None
    return History(column, column if has_objective else None, iterates, jnp.int32(0))


def _with_row(history: History, sample: Sample, running: Array, task: Task) -> History:
    """The history with one more row, if the solve is running and there is room."""
    row = history.length
    room = running & (row < len(history.residual))

    def put(column: Any, new: Any) -> Any:
        return (
            None if column is None else write(column, jnp.where(room, new, line(column, row)), row)
        )

    value = sample.value
    if task.has_objective and value is None:
        value = cond(room, task.objective, lambda _: sample.residual, sample.x)
    residuals, values = put(history.residual, sample.residual), put(history.objective, value)
    return History(residuals, values, put(history.x, sample.x), row + room)
