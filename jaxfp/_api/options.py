"""A call of an entry point, checked, as the drivers receive it."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from .._arrays.bounds import Bounds, Box
from .._checks import MOST_ENTRIES, instantiated, whole_number
from .._derivatives.adjoint import Adjoint, Implicit
from .._loop.functions import UserFunctions
from .._loop.loop import Loop
from .._loop.stopping import Rule, as_rule
from .._loop.task import Task
from .._runtime.bundle import Bundle
from .._solution import Solution
from ..solvers._base import AbstractSolver


@functools.cache
def shared(module: Any, *args: Any, **kwargs: Any) -> Any:
    """One instance for all calls: building a module takes as long as a small solve."""
    return module(*args, **kwargs)


class Options(Bundle):
    kind: type[Loop] = eqx.field(static=True)
    solver: AbstractSolver
    rule: Rule
    adjoint: Adjoint
    max_maps: int = eqx.field(static=True)
    history: int = eqx.field(static=True)
    keep_iterates: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    warm: bool = eqx.field(static=True)
    past: dict[str, Any] | None

    def __init__(
        self,
        kind: type[Loop],
        solver: AbstractSolver,
        tol: Any,
        adjoint: Adjoint | None,
        *,
        max_maps: int,
        history: int = 0,
        keep_iterates: bool = False,
        progress: bool = False,
        warm_start: bool | Solution = False,
    ) -> None:
        self.kind, self.solver, self.rule = kind, solver, as_rule(tol)
        self.adjoint = shared(Implicit) if adjoint is None else instantiated(adjoint, "adjoint")
        if not isinstance(self.adjoint, Adjoint):
            raise TypeError(
                f"adjoint must be Implicit(), Unrolled() or OneStep(), not {adjoint!r}."
            )
        self.max_maps = min(whole_number(max_maps, "max_maps", 1, math.inf), 2**30)
        self.history = whole_number(history, "history", 0)
        if keep_iterates and not self.history:
            raise ValueError("keep_iterates=True needs history=n, the number of points to keep.")
        self.keep_iterates, self.progress = bool(keep_iterates), bool(progress)
        is_solution = isinstance(warm_start, Solution)
        self.warm, self.past = is_solution or bool(warm_start), getattr(warm_start, "state", None)
        if self.past is not None and "isolated" not in self.past:  # from an earlier release
            self.past = None

    def loop(self, task: Task, x0: Array) -> Loop:
        if self.keep_iterates and self.history * x0.size > MOST_ENTRIES:
            raise ValueError(
                f"history must be at most {MOST_ENTRIES // x0.size:,} with keep_iterates=True and "
                f"{x0.size:,} unknowns, not {self.history:,}."
            )
        return self.kind(
            dataclasses.replace(task, is_warm=self.warm),
            self.solver,
            self.rule,
            x0,
            self.max_maps,
            self.history,
            self.keep_iterates,
            self.past,
        )


class Request(NamedTuple):
    user: UserFunctions
    x0: list[Any]  # its numbers; `user.space` has the rest
    bounds: Bounds
    options: Options

    def flatten(self) -> tuple[Array, Box]:
        """`x0` and the bounds as flat vectors, the form that they keep from here on."""
        space = self.user.space
        box = Box.of(self.bounds, space)
        return box.clip(space.flatten(space.assemble(self.x0))), box
