"""A call of an entry point, checked, as the drivers receive it."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
from jax import Array

from .._arrays.bounds import Bounds, Box
from .._checks import MOST_ENTRIES, instantiated, whole_number
from .._derivatives.adjoint import Adjoint, Implicit
from .._loop.functions import UserFunctions
from .._loop.loop import Loop
from .._loop.stopping import Rule, as_rule
from .._loop.task import Task
from .._solution import Solution
from ..solvers._base import AbstractSolver
from ..solvers._minimizers.default import default_minimizer


@functools.cache
def shared(module: Any, *args: Any, **kwargs: Any) -> Any:
    """One instance for all calls: building a module takes as long as a small solve."""
    return module(*args, **kwargs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Options:
    kind: type[Loop] = dataclasses.field(metadata={"static": True})
    solver: AbstractSolver | None  # the default minimiser is chosen once the objective is traced
    rule: Rule
    adjoint: Adjoint
    max_maps: int = dataclasses.field(metadata={"static": True})
    history: int = dataclasses.field(metadata={"static": True})
    keep_iterates: bool = dataclasses.field(metadata={"static": True})
    progress: bool = dataclasses.field(metadata={"static": True})
    warm: bool = dataclasses.field(metadata={"static": True})
    past: dict[str, Any] | None

    @classmethod
    def of(
        cls,
        kind: type[Loop],
        solver: AbstractSolver | None,
        tol: Any,
        adjoint: Adjoint | None,
        *,
        max_maps: int,
        history: int = 0,
        keep_iterates: bool = False,
        progress: bool = False,
        warm_start: bool | Solution = False,
    ) -> "Options":
        adjoint = shared(Implicit) if adjoint is None else instantiated(adjoint, "adjoint")
        if not isinstance(adjoint, Adjoint):
            raise TypeError(
                f"adjoint must be Implicit(), Unrolled() or OneStep(), not {adjoint!r}."
            )
        max_maps = min(whole_number(max_maps, "max_maps", 1, math.inf), 2**30)
        history = whole_number(history, "history", 0)
        if keep_iterates and not history:
            raise ValueError("keep_iterates=True needs history=n, the number of points to keep.")
        flags = bool(keep_iterates), bool(progress), warm_start is not False
        past = getattr(warm_start, "state", None) or {}
        usable = past if "isolated" in past else None  # an earlier release's is of another form
        return cls(kind, solver, as_rule(tol), adjoint, max_maps, history, *flags, usable)

    def loop(self, task: Task, x0: Array) -> Loop:
        if self.keep_iterates and self.history * x0.size > MOST_ENTRIES:
            raise ValueError(
                f"history must be at most {MOST_ENTRIES // x0.size:,} with keep_iterates=True and "
                f"{x0.size:,} unknowns, not {self.history:,}."
            )
        return self.kind(
            dataclasses.replace(task, is_warm=self.warm),
            self.solver or default_minimizer(x0, task),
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
