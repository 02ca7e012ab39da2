"""Several solvers side by side on the user's own map."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._api.entry import fixed_point
from .._names import publish
from .._report import table
from .._solution import ConvergenceWarning, Solution
from ..problems._base import Problem
from ..solvers import ACX, SQUAREM, Anderson, Auto, L1Step, LQStep, Plain
from .starts import agree, element, over_starts, signatures, solving, stacked_starts


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`, by solver name. It prints as a table.

    Attributes:
        solutions: Each solver's solution, a batch if there were several starts.
        seconds: The time of a warm run over all starts.
        compile_seconds: How much longer the first run took.
        agreement: The share of starts from which it converged to the reference answer: that of
            the first solver in the table that converged from there.
    """

    solutions: dict[str, Solution]
    seconds: dict[str, float]
    compile_seconds: dict[str, float]
    agreement: dict[str, float]

    def __repr__(self) -> str:
        rows = [["solver", "maps", "objectives", "time (ms)", "compile (s)", "converged", "agree"]]
        for name, sol in self.solutions.items():
            counts = [f"{np.mean(sol.n_maps):.1f}", f"{np.mean(sol.n_objectives):.1f}"]
            times = [f"{1e3 * self.seconds[name]:.2f}", f"{self.compile_seconds[name]:.2f}"]
            rows.append(
                [
                    name,
                    *counts,
                    *times,
                    f"{np.mean(sol.converged):.1%}",
                    f"{self.agreement[name]:.1%}",
                ]
            )
        return table(rows)


def compare(
    fn_or_problem: Any,
    x0: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    starts: PyTree = None,
    key: Array | None = None,
    solvers: Sequence[Any] | Mapping[str, Any] | None = None,
    using: Callable[..., Solution] = fixed_point,
    identified: Callable[[PyTree], PyTree] | None = None,
    same_within: float | None = None,
    show: bool = True,
    **options: Any,
) -> Comparison:
    """Run several solvers on one map or problem, and print how they did.

    Args:
        fn_or_problem: A map, an objective if `using=jaxfp.minimize`, or a problem.
        x0: One start. A problem has its own by default.
        args: Further arguments of the function.
        starts: Many starts in place of `x0`, as in `multistart`.
        key: The key for random starts.
        solvers: A list of solvers, or a dict of them by name. By default `Plain` and one of each
            family that applies.
        using: The entry point for a function.
        identified: What tells answers apart, as in `multistart`.
        same_within: The relative difference below which two answers agree.
        show: Print the table.
        **options: Passed on to each solve.
    """
    is_problem, compiled = isinstance(fn_or_problem, Problem), options.get("jit", True)
    if (x0 is not None and starts is not None) or (
        x0 is None and starts is None and not is_problem
    ):
        raise ValueError("Give either x0, for one start, or starts, for many.")
    if solvers is None:
        has_objective = (
            fn_or_problem._has("objective") if is_problem else options.get("objective") is not None
        )
        solvers = [
            Plain(),
            Auto(),
            Anderson(),
            ACX(),
            SQUAREM(),
            *[L1Step(), LQStep()] * has_objective,
        ]
    start = x0 if starts is None else stacked_starts(fn_or_problem, starts, key)

    solutions, seconds, compile_seconds = {}, {}, {}
    for name, solver in _named(solvers).items():
        run = solving(fn_or_problem, args, using, options | {"solver": solver})
        if starts is not None:
            run = eqx.filter_jit(over_starts(run, True)) if compiled else over_starts(run, False)
        _, cold = _timed(run, start)
        solutions[name], seconds[name] = _timed(run, start)
        compile_seconds[name] = max(cold - seconds[name], 0)

    batches = [sol if starts is not None else element(sol, None) for sol in solutions.values()]
    by_objective = identified is None and is_problem and batches[0].objective is not None
    rows = np.stack([signatures(batch, identified, by_objective) for batch in batches])
    converged = np.stack([batch.converged for batch in batches])
    reference = rows[converged.argmax(0), np.arange(rows.shape[1])]
    shares = (converged & agree(rows, reference, same_within, by_objective)).mean(1)
    comparison = Comparison(
        solutions, seconds, compile_seconds, dict(zip(solutions, shares.tolist(), strict=True))
    )
    if show:
        print(comparison)
    return comparison


def _named(solvers: Sequence[Any] | Mapping[str, Any]) -> Mapping[str, Any]:
    if not solvers:
        raise ValueError("solvers is empty.")
    if isinstance(solvers, Mapping):
        return solvers
    named: dict[str, Any] = {}
    for solver in solvers:
        name = eqx.tree_pformat(solver, width=1000).removesuffix("()")
        name = name if len(name) <= 48 else type(solver).__name__
        named[f"{name} #{len(named) + 1}" if name in named else name] = solver
    return named


def _timed(run: Callable[[PyTree], Solution], start: PyTree) -> tuple[Solution, float]:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        began = time.perf_counter()
        solution = jax.block_until_ready(run(start))
        return solution, time.perf_counter() - began


publish("jaxfp", [Comparison])
