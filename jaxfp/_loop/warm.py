"""Warm starts: handing what a solver learned to the next solve, and dropping it if it misleads.

`Solution.state` is plain dictionaries of arrays, so that a stored one names no private class.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._runtime.control import select, update_if
from ..solvers._base import AbstractSolver, Evaluation

# A warm solve may fall behind the last cold one by this many maps, and this share of its length.
GRACE, GRACE_SHARE = 2, 0.15
# After 2, 3 and 4 misleading pasts in a row, so many solves do without: 1, 3 and then always 7.
MAX_MISSES = 4
# A short memory ends up holding only tiny steps, full of rounding. So its lesson is taken while the
# residual is still above this share of the first.
EARLY = 1e-3
# A past that is dropped may have led out of the map's domain, or into another basin. So the solve
# begins again, unless the residual is down to this share of the first, or no jump has yet stood.
STRAYED, FIRST_JUMP = 0.1, 3


class Form(NamedTuple):
    """How the sequence has gone."""

    pace: Array  # the fall of the residual's logarithm for each map, in the last cold solve
    length: Array  # the maps that it took
    misses: Array  # how many pasts in a row have misled
    rest: Array  # how many solves are still to do without one


class Probation(NamedTuple):
    """The past, on trial during one solve."""

    form: Form
    trusted: Array
    first: Array  # the residual at the start
    lowest: Array
    n_maps: Array
    lesson: dict[str, Any] | None  # unless the solver curates its own

    @classmethod
    def start(
        cls, past: dict[str, Any] | None, solver: AbstractSolver, state: PyTree, x: Array
    ) -> "Probation":
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        form = Form(zero, count, count, count + 1) if past is None else Form(**past["form"])
        lesson = None if solver._curates else solver._lesson(state)
        return cls(form, form.rest == 0, zero, zero + jnp.inf, count, lesson)

    def after(
        self, size: Array, past: dict[str, Any] | None, solver: AbstractSolver, state: PyTree
    ) -> tuple["Probation", PyTree]:
        """Take in one map, before the solver does. The past goes if the solve lags a cold one."""
        first, lowest = jnp.where(self.n_maps == 0, size, self.first), jnp.fmin(self.lowest, size)
        due = self.n_maps - GRACE - GRACE_SHARE * self.form.length
        lags = (due > 0) & ~(jnp.log(first / lowest) > self.form.pace * due)
        misled = self.trusted & (lags | solver._is_misled(state))
        if past is not None:
            lesson, joins = (
                past["solver"][solver._name],
                self.trusted & (self.n_maps == solver._recall_after),
            )
            state = update_if(joins, lambda s: solver._recall(s, lesson), state)
            state = update_if(misled, lambda s: solver._forget(s, self.n_maps - 1), state)
        early = self.lesson and select(
            self.lowest > EARLY * first, solver._lesson(state), self.lesson
        )
        trusted = self.trusted & ~misled
        return Probation(self.form, trusted, first, lowest, self.n_maps + 1, early), state

    def settled(self) -> Form:
        """The form with this solve counted."""
        form, cold = self.form, ~self.trusted & (self.n_maps > 4)
        helped = self.trusted & (self.n_maps <= jnp.maximum(form.length, 4))
        missed = (form.rest == 0) & ~helped
        misses = jnp.where(helped, 0, jnp.minimum(form.misses + missed, MAX_MISSES))
        rest = jnp.where(missed, (1 << misses >> 1) - 1, jnp.maximum(form.rest - 1, 0))
        pace = jnp.nan_to_num(jnp.log(self.first / self.lowest) / self.n_maps, posinf=0)
        measured = select(cold, (pace, self.n_maps), (form.pace, form.length))
        return Form(*measured, misses, rest)


def review(
    probation: Probation | None,
    past: dict[str, Any] | None,
    solver: AbstractSolver,
    state: PyTree,
    point: Evaluation,
    running: Array,
) -> tuple[Probation | None, PyTree, ArrayLike]:
    """The probation and the solver's state after one map, and whether to begin the solve again."""
    if probation is None:
        return None, state, False
    now, state = update_if(
        running, lambda pair: pair[0].after(point.size, past, solver, pair[1]), (probation, state)
    )
    # A minimiser's progress need not show in its gradient, and some solvers recall nothing.
    if point.value is not None or not jax.tree.leaves(past and past["solver"]):
        return now, state, False
    dropped = probation.trusted & ~now.trusted
    return now, state, dropped & (now.n_maps > FIRST_JUMP) & (point.size > STRAYED * now.first)


def bequest(
    past: dict[str, Any] | None, probation: Probation, solver: AbstractSolver, state: PyTree
) -> dict[str, Any]:
    """`Solution.state`. A past that halved the cost, or had no time to join, is handed on."""
    lesson = probation.lesson or solver._lesson(state)
    own = {"solver": {solver._name: lesson}, "form": probation.settled()._asdict()}
    if past is None:
        return own
    served = probation.trusted & (2 * probation.n_maps <= probation.form.length)
    keep = (probation.n_maps <= 1) | (served & (not solver._curates))
    return own | {"solver": select(keep, past["solver"], own["solver"])}


def check(past: dict[str, Any] | None, solver: AbstractSolver, state: PyTree, x: Array) -> None:
    """Raise unless `past` can serve this solver."""
    if past is None:
        return
    own = bequest(None, Probation.start(None, solver, state, x), solver, state)
    (given,), (needed,) = past["solver"], own["solver"]
    if given != needed:
        raise ValueError(
            f"warm_start is a solution by {given}, but this solve uses {needed}. Use one solver "
            "throughout a sequence, or start a new one with warm_start=True."
        )
    layouts = [jax.tree.map(lambda a: (a.shape, a.dtype), tree) for tree in (past, own)]
    if layouts[0] != layouts[1]:
        raise ValueError(
            f"warm_start holds the memory of a {given} with other settings, another precision or "
            "another release of jaxfp. Start a new sequence with warm_start=True."
        )
