"""A call of an entry point, checked, as the drivers receive it."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax

from .._arrays.bounds import Bounds, Box
from .._checks import MOST_ENTRIES, instantiated, whole_number
from .._derivatives.adjoint import Adjoint, Implicit
from .._loop.functions import UserFunctions
from .._loop.loop import Loop
from .._loop.stopping import Rule, as_rule
from .._types import Array
from ..solvers._base import AbstractSolver, Context
from ..solvers._minimizers.quasi_newton import LBFGS
from ..solvers._minimizers.trust import HillClimbing

# Newton's method runs up to this size; and with a Hessian by differences, which takes two
# gradients for each parameter, up to that.
EXACT, DIFFERENCED = 64, 12


@functools.cache
def shared(module: Any, *args: Any, **kwargs: Any) -> Any:
    """One instance for all calls: building a module takes as long as a small solve."""
    return module(*args, **kwargs)


@jax.tree_util.register_dataclass
@dataclass
class Options:
    solver: AbstractSolver | None  # the default minimiser is chosen once the objective is traced
    rule: Rule
    adjoint: Adjoint
    past: dict[str, Any] | None
    kind: type[Loop] = jax.tree.static()
    max_maps: int = jax.tree.static()
    history: int = jax.tree.static()
    keep_iterates: bool = jax.tree.static()
    progress: bool = jax.tree.static()
    warm: bool = jax.tree.static()

    @classmethod
    def of(cls, kind: type[Loop], solver: AbstractSolver | None, given: dict[str, Any]) -> Self:
        """From the keyword arguments of an entry point."""
        adjoint = instantiated(given.get("adjoint"), "adjoint") or shared(Implicit)
        if not isinstance(adjoint, Adjoint):
            raise TypeError(f"adjoint must be Implicit(), Unrolled() or OneStep(): {adjoint!r}.")
        max_maps = min(whole_number(given["max_maps"], "max_maps", 1, math.inf), 2**30)
        history, warm = whole_number(given.get("history", 0), "history", 0), given.get("warm_start")
        flags = bool(given.get("keep_iterates")), bool(given.get("progress")), bool(warm)
        if flags[0] and not history:
            raise ValueError("keep_iterates=True needs history=n, the number of points to keep.")
        past = getattr(warm, "state", None) or {}
        usable = past if "isolated" in past else None  # an earlier release's is of another form
        return cls(solver, as_rule(given["tol"]), adjoint, usable, kind, max_maps, history, *flags)

    def loop(self, task: Context, x0: Array) -> Loop:
        if self.keep_iterates and self.history * x0.size > MOST_ENTRIES:
            most = f"{MOST_ENTRIES // x0.size:,} with keep_iterates=True and {x0.size:,} unknowns"
            raise ValueError(f"history must be at most {most}, not {self.history:,}.")
        task, solver = replace(task, is_warm=self.warm), self.solver or _default_minimizer(x0, task)
        limits = self.max_maps, self.history, self.keep_iterates
        return self.kind(task, solver, self.rule, x0, *limits, self.past)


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


def _default_minimizer(x: Array, task: Context) -> AbstractSolver:
    """The most curvature that the problem's size makes affordable."""
    small = x.size <= DIFFERENCED or (x.size <= EXACT and task.functions.hvp(x) is not None)
    return HillClimbing() if x.size and small else LBFGS()
