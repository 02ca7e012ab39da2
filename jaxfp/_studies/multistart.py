"""The best of many starts, and a grid to draw them from."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._api.entry import fixed_point
from .._arrays.tree import leaf_names
from .._checks import as_args, whole_number
from .._names import publish
from .._report import table
from .._runtime.staging import run_compiled
from .._solution import ConvergenceWarning, Solution
from ..problems._base import Problem
from .starts import agree, element, over_starts, signatures, solving, stacked_starts

MAX_GRID = 10**8


@dataclasses.dataclass(frozen=True, repr=False)
class Multistart:
    """The result of `multistart`. It prints the distinct optima.

    Attributes:
        best: The converged solve with the lowest objective; without one, the commonest answer.
            If none converged, the failed solve with the smallest residual.
        optima: The distinct optima as a batch of solutions, best first.
        counts: How many starts reached each.
        labels: For each start, the index of its optimum, or −1 if it did not converge.
        solutions: Every solve.
    """

    best: Solution
    optima: Solution
    counts: np.ndarray
    labels: np.ndarray
    solutions: Solution

    def __repr__(self) -> str:
        values = self.optima.objective
        rows = [
            [str(i), str(count), "" if values is None else f"{values[i]:.10g}"]
            for i, count in enumerate(self.counts[:20])
        ]
        header = ["optimum", "starts", "" if values is None else "objective"]
        share = f"{self.counts.sum()} of {len(self.labels)} starts"
        title = f"Multistart: {share} converged, to {len(self.counts)} distinct"
        return (
            f"{title} {'optimum' if len(self.counts) == 1 else 'optima'}\n{table([header, *rows])}"
        )


def multistart(
    fn_or_problem: Any,
    starts: PyTree,
    args: tuple[Any, ...] = (),
    *,
    key: Array | None = None,
    using: Callable[..., Solution] = fixed_point,
    identified: Callable[[PyTree], PyTree] | None = None,
    same_within: float | None = None,
    **options: Any,
) -> Multistart:
    """Solve from many starts in one `vmap`, and group the answers.

    Args:
        fn_or_problem: A map, an objective if `using=jaxfp.minimize`, or a problem.
        starts: A list of starts, or a PyTree of them stacked on a leading axis. For a problem, it
            may be a number of random starts.
        args: Further arguments of the function.
        key: The key for random starts.
        using: The entry point for a function: `fixed_point`, `minimize` or `least_squares`.
        identified: `identified(x)` gives what tells optima apart. By default that is `x` for a
            function, and the objective for a problem, whose labels or scales may be arbitrary.
        same_within: The relative difference below which two answers are one.
        **options: Passed on to each solve.
    """
    run = solving(fn_or_problem, args, using, options)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        solutions = over_starts(run, options.get("jit", True))(
            stacked_starts(fn_or_problem, starts, key)
        )
    solutions = jax.device_get(solutions)
    by_objective = (
        identified is None
        and isinstance(fn_or_problem, Problem)
        and solutions.objective is not None
    )
    rows = signatures(solutions, identified, by_objective)

    merit = solutions.residual if solutions.objective is None else solutions.objective
    left = np.argsort(merit, kind="stable")
    left, groups = left[solutions.converged[left]], []
    while len(left):
        same = agree(rows[left], rows[left[0]], same_within, by_objective)
        same[0] = True
        groups.append(left[same])
        left = left[~same]
    if solutions.objective is None:
        groups.sort(key=len, reverse=True)

    labels = np.full(len(rows), -1)
    for label, group in enumerate(groups):
        labels[group] = label
    leaders = np.array([group[0] for group in groups], int)
    if not groups:
        warnings.warn(f"No start converged. {solutions.message}", ConvergenceWarning, stacklevel=2)
    best = element(solutions, leaders[0] if groups else np.argmin(solutions.residual))
    return Multistart(
        best,
        element(solutions, leaders),
        np.array([len(g) for g in groups], int),
        labels,
        solutions,
    )


def grid_search(
    objective: Callable[..., Any], axes: PyTree, args: tuple[Any, ...] = (), *, keep: int = 10
) -> PyTree:
    """The `keep` best points of a grid, best first, stacked as `multistart` takes them.

    Args:
        objective: `objective(x, *args)`. Points where it is not finite are left out.
        axes: A PyTree like `x`, each leaf with an extra last axis of the values to try: for a
            scalar a vector of values, and for a vector one row of values for each entry.
        args: Further arguments.
        keep: How many points to return, at most.

    Example:
        >>> import jax.numpy as jnp, jaxfp
        >>> jaxfp.grid_search(lambda x: (x - 2.2) ** 2, jnp.arange(5), keep=2).tolist()
        [2.0, 3.0]
    """
    args, keep = as_args(args), whole_number(keep, "keep", 1, math.inf)
    axes = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, float), axes, is_leaf=lambda node: isinstance(node, list)
    )
    for name, leaf in zip(leaf_names("axes", axes), jax.tree.leaves(axes), strict=True):
        if leaf.ndim == 0 or leaf.size == 0:
            raise ValueError(f"{name} needs a last axis with at least one value to try.")
    if (count := math.prod(_sizes(axes))) > MAX_GRID:
        raise ValueError(f"The grid has {count:,} points. Use fewer values, or random starts.")

    values = np.asarray(run_compiled(_on_grid, args, (objective, axes)))
    finite = np.flatnonzero(np.isfinite(values))
    if not len(finite):
        raise ValueError("objective is not finite at any point of the grid.")
    best = finite[np.argsort(values[finite], kind="stable")[:keep]]
    return jax.vmap(_point, (None, 0))(axes, best)


def _on_grid(args: tuple[Any, ...], settings: tuple[Callable[..., Any], PyTree]) -> Array:
    objective, axes = settings
    indices = jnp.arange(math.prod(_sizes(axes)))
    return jax.lax.map(
        lambda index: jnp.sum(objective(_point(axes, index), *args)), indices, batch_size=1024
    )


def _sizes(axes: PyTree) -> list[int]:
    """The number of values for each entry."""
    leaves = jax.tree.leaves(axes)
    return [leaf.shape[-1] for leaf in leaves for _ in range(leaf.size // leaf.shape[-1])]


def _point(axes: PyTree, index: Any) -> PyTree:
    digits = iter(jnp.unravel_index(index, _sizes(axes)))

    def pick(leaf: Array) -> Array:
        rows = leaf.reshape(-1, leaf.shape[-1])
        return jnp.stack([row[next(digits)] for row in rows]).reshape(leaf.shape[:-1])

    return jax.tree.map(pick, axes)


publish("jaxfp", [Multistart])
