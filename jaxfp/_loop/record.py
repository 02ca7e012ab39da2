"""What the loop keeps for its caller: the counts, the best point and the history."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._runtime.control import cond
from .._solution import History
from ..solvers._base import Evaluation
from .stopping import Verdict
from .task import Task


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


class Seen(NamedTuple):
    """The point just evaluated, as the stages of a step see it."""

    point: Evaluation
    magnitude: Array  # its largest entry
    sample: Sample
    best: Sample  # before it
    verdict: Verdict
    gauge: PyTree
    void: ArrayLike  # the entries that stay at −∞, and that `point` hides

    @property
    def met(self) -> Array:
        """Whether the stopping rule holds there."""
        return self.verdict.met


class Record(NamedTuple):
    """What a solve hands back. Once the status is set, further steps leave it as it is."""

    status: Array
    n_maps: Array
    n_objectives: Array
    n_steps: Array
    best: Sample
    last: Sample | None  # kept if there is an objective, by which it may be the better one
    history: History | None


def blank_history(
    length: int, x: Array, has_objective: bool, keep_iterates: bool
) -> History | None:
    if not length:
        return None
    column = jnp.full(length, jnp.nan, x.dtype)
    iterates = column[:, None] + x[None] if keep_iterates else None
    return History(column, column if has_objective else None, iterates, jnp.int32(0))


def remember(history: History | None, sample: Sample, running: Array, task: Task) -> History | None:
    """The history with one more row, if the solve is running and there is room."""
    if history is None:
        return None
    row = history.length
    room = running & (row < len(history.residual))

    def write(column: Any, value: Any) -> Any:
        if column is None:
            return None
        new = jnp.where(room, value, jax.lax.dynamic_index_in_dim(column, row, keepdims=False))
        return jax.lax.dynamic_update_index_in_dim(column, new, row, 0)

    value = sample.value
    if task.has_objective and value is None:
        value = cond(room, task.objective, lambda _: sample.residual, sample.x)
    residuals, values = write(history.residual, sample.residual), write(history.objective, value)
    return History(residuals, values, write(history.x, sample.x), row + room)
