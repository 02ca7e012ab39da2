"""How well an estimator did in a simulation (Morris, White and Crowther 2019, Table 6)."""

import statistics
from typing import Any

import jax
import numpy as np

from .._report import Grid, Report
from .._solution import Solution
from .._types import PyTree


def summarize(
    estimates: PyTree,
    truth: PyTree,
    *,
    se: PyTree = None,
    converged: Any = None,
    level: float = 0.95,
) -> Report:
    """The bias, spread and coverage of the estimates from `monte_carlo`.

    A fit has failed if it did not converge, or has an estimate that is not finite. Failures are
    counted in `failed`, and left out of the rest.

    See Morris, White and Crowther (2019).

    Args:
        estimates: A PyTree with the replications on the first axis of each leaf. A `Solution`
            stands for its `x` and its `converged`. It may also be the results of a grid.
        truth: The true values. For a grid it may be a dict by cell, or a function of the cell's
            keyword arguments.
        se: The standard errors, as `estimates`, for the coverage. One that is NaN does not cover.
        converged: A flag for each replication.
        level: That of the normal intervals.

    Returns:
        A report with `bias`, `sd`, `rmse`, `coverage` and the share `failed`, each with its Monte
        Carlo standard error, as in `bias_mcse`. For a grid each is a dict by cell.

    Example:
        >>> summary = jaxfp.summarize(np.array([1.0, 2.0, np.nan, 3.0]), 1.5)
        >>> float(summary.bias), float(summary.failed)
        (0.5, 0.25)
    """
    z = statistics.NormalDist().inv_cdf((1 + level) / 2)
    has_cells = isinstance(estimates, dict) and all(isinstance(key, tuple) for key in estimates)
    if not has_cells and not isinstance(estimates, Grid):
        return Report("Simulation", **_measures(estimates, z, truth, se, converged))
    names, given = getattr(estimates, "names", ()), (truth, se, converged)

    def of(cell: Any, given: Any) -> Any:
        if callable(given):
            return given(**dict(zip(names, cell if len(names) > 1 else [cell], strict=True)))
        return given[cell] if isinstance(given, dict) and cell in given else given

    cells = {c: _measures(estimates[c], z, *(of(c, v) for v in given)) for c in estimates}
    fields = {f: {c: m[f] for c, m in cells.items()} for f in next(iter(cells.values()))}
    return Report("Simulation", **{f: Grid(names, by_cell) for f, by_cell in fields.items()})


def answers(fits: PyTree) -> tuple[PyTree, Any]:
    """Stacked fits with each `Solution` as its `x`, and which fits succeeded."""

    def is_solution(node: Any) -> bool:
        return isinstance(node, Solution)

    values = jax.tree.map(lambda v: v.x if is_solution(v) else v, fits, is_leaf=is_solution)
    values = jax.tree.map(np.asarray, values)
    flags = [v.converged for v in jax.tree.leaves(fits, is_solution) if is_solution(v)]
    flags += map(np.isfinite, jax.tree.leaves(values))
    if len({np.shape(flag)[:1] for flag in flags} | {np.shape(flags[0])[:1] or None}) > 1:
        raise ValueError("estimates must be arrays with the replications on their first axis.")
    return values, np.all([np.reshape(flag, (len(flag), -1)).all(1) for flag in flags], axis=0)


def _measures(fits: PyTree, z: float, truth: PyTree, se: PyTree, converged: Any) -> dict[str, Any]:
    values, ok = answers(fits)
    if converged is not None:
        if np.shape(converged) != ok.shape:
            raise ValueError(f"converged must have shape {ok.shape}, not {np.shape(converged)}.")
        ok &= np.asarray(converged, bool)
    treedef: Any = jax.tree.structure(values)
    count = ok.sum()

    def like_values(given: PyTree) -> list[Any]:
        if isinstance(values, dict) and isinstance(given, dict):
            given = type(values)(given)
        return [given] * treedef.num_leaves if np.isscalar(given) else treedef.flatten_up_to(given)

    def measure(value: np.ndarray, true: Any, spread: Any) -> dict[str, Any]:
        error = value[ok] - np.broadcast_to(np.asarray(true, float), value.shape)[ok]
        (bias, sd), (square, scatter) = _moments(error), _moments(error**2)
        found = {"bias": bias, "bias_mcse": sd / count**0.5, "sd": sd}
        found |= {"sd_mcse": _moments((error - bias) ** 2)[1] / (2 * sd * count**0.5)}
        found |= {"rmse": square**0.5, "rmse_mcse": scatter / (2 * (square * count) ** 0.5)}
        if se is not None:
            found |= _share("coverage", abs(error) <= z * np.broadcast_to(spread, value.shape)[ok])
        return found

    with np.errstate(all="ignore"):
        given = like_values(truth), like_values(0 if se is None else se)
        leaves = list(map(measure, jax.tree.leaves(values), *given))
    fields = {name: treedef.unflatten(leaf[name] for leaf in leaves) for name in leaves[0]}
    return fields | _share("failed", ~ok)


def _moments(rows: np.ndarray) -> tuple[Any, Any]:
    """The mean and the standard deviation, which are NaN with too few rows."""
    mean = rows.sum(0) / len(rows)
    return mean, np.sqrt(((rows - mean) ** 2).sum(0) / max(len(rows) - 1, 0))


def _share(name: str, flags: np.ndarray) -> dict[str, Any]:
    share = flags.sum(0) / np.float64(len(flags))
    return {name: share, f"{name}_mcse": np.sqrt(share * (1 - share) / len(flags))}
