"""Pictures of solves. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from ._checks import choice
from ._solution import History, Solution
from ._studies.compare import Comparison
from ._types import Args, Function, PyTree

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter
except ImportError as error:
    raise ImportError('jaxfp.plot needs matplotlib: pip install ".[plot]".') from error

__all__ = ["convergence", "counts", "path", "profile"]

_Solutions = Solution | Comparison | Mapping[str, Solution]


def convergence(solutions: _Solutions, *, quantity: str = "residual", ax: Any = None) -> Axes:
    """The residual at each map, or with `quantity="objective"` its distance from the lowest seen.

    Args:
        solutions: A solve with `history=n`, a dict of them by name, or a `Comparison`.
        quantity: `"residual"` or `"objective"`.
        ax: The axes to draw on.

    Example:
        >>> ax = jaxfp.plot.convergence(jaxfp.fixed_point(jnp.cos, 1.0, history=20))
    """
    choice(quantity, "quantity", ("residual", "objective"))
    curves = {}
    for name, sol in _by_name(solutions).items():
        history = _history(sol)
        if getattr(history, quantity) is None:
            raise ValueError("quantity='objective' needs solves that were given an objective.")
        values = np.asarray(getattr(history, quantity))[: int(history.length)]
        curves[name] = np.where(np.isfinite(values), values, np.nan)
    floor = min(map(np.nanmin, curves.values())) if quantity == "objective" else 0
    ax = _axes(ax)
    for name, values in curves.items():
        heights = np.where(values > floor, values - floor, np.nan)
        ax.semilogy(np.arange(1, len(values) + 1), heights, label=name)
    lengths = [len(values) for values in curves.values()]
    if max(lengths) > 10 * min(lengths):
        _log_x(ax)
    return _finish(ax, "maps", quantity + " above the lowest" * (quantity == "objective"))


def counts(solutions: _Solutions, *, field: str = "n_maps", bins: int = 40, ax: Any = None) -> Axes:
    """Histograms of a count over each batch, on a logarithmic axis.

    Args:
        solutions: A batch of solves, a dict of them by name, or a `Comparison`.
        field: `"n_maps"`, `"n_objectives"` or `"n_steps"`.
        bins: The most bins to use.
        ax: The axes to draw on.

    Example:
        >>> sols = jax.vmap(lambda x: jaxfp.fixed_point(jnp.cos, x))(jnp.arange(9.0))
        >>> ax = jaxfp.plot.counts(sols)
    """
    choice(field, "field", ("n_maps", "n_objectives", "n_steps"))
    named = _by_name(solutions).items()
    samples = {name: np.maximum(np.ravel(getattr(sol, field)), 1) for name, sol in named}
    pooled, ax = np.concatenate(list(samples.values())), _axes(ax)
    edges = np.unique(np.round(np.geomspace(pooled.min(), pooled.max() + 1, bins + 1))) - 0.5
    for name, sample in samples.items():
        ax.hist(sample, edges.tolist(), histtype="stepfilled", alpha=0.55, label=name)
    _log_x(ax)
    return _finish(ax, field.removeprefix("n_"), "solves")


def profile(costs: Comparison | Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """Dolan–Moré profiles: the share of problems solved within each multiple of the best cost.

    Args:
        costs: For each solver, one cost a problem, `inf` or NaN if it failed; or a batch of solves,
            whose cost is their maps; or a `Comparison`.
        ax: The axes to draw on.

    Example:
        >>> ax = jaxfp.plot.profile({"first": [10, 30, np.inf], "second": [20, 15, 40]})
    """
    named = costs.solutions if isinstance(costs, Comparison) else costs
    solves = {n: c for n, c in named.items() if isinstance(c, Solution)}
    maps = {n: np.where(sol.converged, sol.n_maps, np.inf) for n, sol in solves.items()}
    rows: Any = [maps.get(name, cost) for name, cost in named.items()]
    if len({np.size(row) for row in rows}) != 1:
        raise ValueError("costs must have the same number of problems for every solver.")
    matrix = np.array([np.ravel(row) for row in rows], float)
    matrix[np.isnan(matrix)] = np.inf
    if (matrix <= 0).any():
        raise ValueError("costs must be positive.")
    best = matrix.min(0)
    ratios = matrix / np.where(np.isfinite(best), best, 1)
    end, ax = 1.2 * ratios[np.isfinite(ratios)].max(initial=2), _axes(ax)
    for name, row in zip(named, ratios, strict=True):
        steps = np.unique([1, *row[np.isfinite(row)], end])
        shares = np.searchsorted(np.sort(row), steps, "right") / len(row)
        ax.step(steps, shares, where="post", label=name)
    _log_x(ax)
    ax.set(xlim=(1, end), ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return _finish(ax, "multiple of the best cost", "problems solved")


def path(
    solutions: _Solutions,
    objective: Function | None = None,
    args: Args = (),
    *,
    coordinates: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """The iterates in a plane, over the objective's contours.

    Args:
        solutions: Solves with `history=n, keep_iterates=True`, as in `convergence`.
        objective: `objective(x, *args)`. Other entries of `x` stay at the first solve's answer.
        args: Further arguments.
        coordinates: Which two entries of `x` to show, counted over its flattened leaves.
        ax: The axes to draw on.

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, jnp.arange(2.0), history=20, keep_iterates=True)
        >>> ax = jaxfp.plot.path(sol, lambda x: jnp.sum(x**2 / 2 - jnp.sin(x)))
    """
    named, tracks = _by_name(solutions), {}
    for name, sol in named.items():
        history = _history(sol)
        if history.x is None:
            raise ValueError("path needs solves with history=n and keep_iterates=True.")
        points = np.hstack([np.reshape(v, (len(v), -1)) for v in jax.tree.leaves(history.x)])
        if max(coordinates) >= points.shape[1]:
            raise ValueError(f"coordinates must be below {points.shape[1]}, the size of x.")
        tracks[name] = points[: int(history.length), list(coordinates)]
    ax = _axes(ax)
    for name, track in tracks.items():
        (line,) = ax.plot(*track.T, marker=".", linewidth=1, label=name)
        ax.plot(*track[-1], marker="*", markersize=12, color=line.get_color())
    ax.plot(*next(iter(tracks.values()))[0], "ko", fillstyle="none")
    if objective is not None:
        _contours(ax, lambda x: objective(x, *args), next(iter(named.values())).x, coordinates)
    return _finish(ax, *(f"x[{index}]" for index in coordinates))


def _contours(ax: Axes, objective: Function, centre: PyTree, coordinates: tuple[int, int]) -> None:
    flat, unravel = ravel_pytree(centre)
    sides = (np.linspace(low, high, 150) for low, high in (ax.get_xlim(), ax.get_ylim()))
    grid = np.stack(np.meshgrid(*sides), -1)

    def at(pair: jax.Array) -> Any:
        return objective(unravel(flat.at[np.array(coordinates)].set(pair)))

    values = jax.lax.map(at, grid.reshape(-1, 2).astype(flat.dtype), batch_size=150)
    heights = np.ma.masked_invalid(np.reshape(values, grid.shape[:2]))
    # Levels at quantiles show a narrow valley as well as its walls.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0.05, 0.97, 12) ** 2))
    style: Any = {"colors": "0.75", "linewidths": 0.7, "linestyles": "solid", "zorder": 0}
    ax.contour(grid[..., 0], grid[..., 1], heights, levels, **style)


def _by_name(solutions: _Solutions) -> Mapping[str, Solution]:
    if isinstance(solutions, Comparison):
        return solutions.solutions
    return {"": solutions} if isinstance(solutions, Solution) else solutions


def _history(sol: Solution) -> History:
    if sol.history is None or np.ndim(sol.status):
        raise ValueError("This plot needs single solves, not batches, made with history=n.")
    return sol.history


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax


def _log_x(ax: Axes) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def _finish(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    if any(ax.get_legend_handles_labels()[1]):
        ax.legend(frameon=False)
    return ax
