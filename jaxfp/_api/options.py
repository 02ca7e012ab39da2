"""The options that `fixed_point` and `minimize` share, checked."""

import operator
from typing import Any

import equinox as eqx
from jax import Array

from .._derivatives.adjoint import Adjoint, Implicit
from .._loop.loop import Loop
from .._loop.stopping import Rule, as_rule
from .._loop.task import Task
from ..solvers._base import AbstractSolver


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int. A float such as 1e5 passes if it is whole."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(None if value is True else value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be a concrete integer, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    return number


def as_args(args: Any) -> tuple[Any, ...]:
    """Check the `args` argument."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, not {type(args).__name__}. For one, write args=(value,)."
        )
    return tuple(args)


def instantiated(value: Any, name: str) -> Any:
    """Refuse a class where an instance is meant."""
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance: write {value.__name__}(), with the brackets.")
    return value


class Options(eqx.Module):
    solver: AbstractSolver
    rule: Rule
    adjoint: Adjoint
    max_maps: int = eqx.field(static=True)
    history: int = eqx.field(static=True)
    keep_iterates: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def __init__(
        self,
        solver: AbstractSolver,
        tol: Any,
        adjoint: Adjoint | None,
        *,
        max_maps: int,
        history: int,
        keep_iterates: bool,
        progress: bool,
    ) -> None:
        self.solver, self.rule = solver, as_rule(instantiated(tol, "tol"))
        self.adjoint = Implicit() if adjoint is None else instantiated(adjoint, "adjoint")
        if not isinstance(self.adjoint, Adjoint):
            raise TypeError(
                f"adjoint must be Implicit(), Unrolled() or OneStep(), not {adjoint!r}."
            )
        self.max_maps = min(whole_number(max_maps, "max_maps", 1), 2**30)
        self.history = whole_number(history, "history", 0)
        if keep_iterates and not self.history:
            raise ValueError("keep_iterates=True needs history=n, the number of points to keep.")
        self.keep_iterates, self.progress = bool(keep_iterates), bool(progress)

    def loop(self, task: Task, x0: Array) -> Loop:
        return Loop(
            task, self.solver, self.rule, x0, self.max_maps, self.history, self.keep_iterates
        )
