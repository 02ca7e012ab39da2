"""Several solvers side by side on the user's own map."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._api.entry import fixed_point
from .._report import table
from .._solution import Solution
from .._types import Args, Array, Function, PyTree
from ..problems._base import Problem
from ..solvers import ACX, SQUAREM, Anderson, Auto, L1Step, LQStep, Plain
from .starts import agree, element, over_starts, signatures, solving, stacked_starts


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`, by solver name. It prints as a table.

    Attributes:
        solutions: Each solver's solution, a batch if there were several starts.
        seconds: The time of a warm run over all starts.
        compile_seconds: How much longer the first run took.
        agreement: The share of starts from which it converged to the reference answer: that of
            the first solver in the table that converged from there.

    Example:
        >>> result = jaxfp.compare(jnp.cos, 1.0, solvers={"ACX": jaxfp.ACX()}, show=False)
        >>> print(f"{result.agreement['ACX']:.0%}")
        100%
    """

    __module__ = "jaxfp"

    solutions: dict[str, Solution]
    seconds: dict[str, float]
    compile_seconds: dict[str, float]
    agreement: dict[str, float]

    def __repr__(self) -> str:
        rows = [["solver", "maps", "objectives", "time (ms)", "compile (s)", "converged", "agree"]]
        for name, sol in self.solutions.items():
            counts = [f"{np.mean(sol.n_maps):.1f}", f"{np.mean(sol.n_objectives):.1f}"]
            times = [f"{1e3 * self.seconds[name]:.2f}", f"{self.compile_seconds[name]:.2f}"]
            shares = [f"{np.mean(sol.converged):.1%}", f"{self.agreement[name]:.1%}"]
            rows.append([name, *counts, *times, *shares])
        return table(rows)


def compare(
    fn_or_problem: Any,
    x0: PyTree = None,
    args: Args = (),
    *,
    starts: PyTree = None,
    key: Array | None = None,
    solvers: Sequence[Any] | Mapping[str, Any] | None = None,
    using: Function = fixed_point,
    identified: Function | None = None,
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

    Example:
        >>> result = jaxfp.compare(jnp.cos, 1.0, solvers={"ACX": jaxfp.ACX()}, show=False)
        >>> print(result.solutions["ACX"].converged)
        True
    """
    is_problem, compiled = isinstance(fn_or_problem, Problem), options.get("jit", True)
    if (x0 is None) == (starts is None) and not (x0 is None and is_problem):
        raise ValueError("Give either x0, for one start, or starts, for many.")
    if solvers is None:
        solvers = [Plain(), Auto(), Anderson(), ACX(), SQUAREM()]
        if fn_or_problem._has("objective") if is_problem else options.get("objective") is not None:
            solvers += [L1Step(), LQStep()]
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
    found = [signatures(fn_or_problem, batch, identified) for batch in batches]
    rows, by_objective = np.stack([own for own, _ in found]), found[0][1]
    converged = np.stack([batch.converged for batch in batches])
    reference = rows[converged.argmax(0), np.arange(rows.shape[1])]
    shares = (converged & agree(rows, reference, same_within, by_objective)).mean(1)
    agreement = dict(zip(solutions, shares.tolist(), strict=True))
    comparison = Comparison(solutions, seconds, compile_seconds, agreement)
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


def _timed(run: Function, start: PyTree) -> tuple[Solution, float]:
    began = time.perf_counter()
    return jax.block_until_ready(run(start)), time.perf_counter() - began
