"""The best of many starts, and a grid to draw them from."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._api.entry import fixed_point
from .._arrays.tree import leaf_names
from .._checks import as_args, whole_number
from .._report import table
from .._runtime.staging import run_compiled
from .._solution import ConvergenceWarning, Solution
from .._types import Args, Array, Function, PyTree
from .starts import agree, element, over_starts, signatures, solving, stacked_starts

MAX_GRID = 10**8


@dataclass(frozen=True, repr=False)
class Multistart:
    """The result of `multistart`. It prints the distinct optima.

    Attributes:
        best: The converged solve with the lowest objective; without one, the commonest answer.
            If none converged, the failed solve with the smallest residual.
        optima: The distinct optima as a batch of solutions, best first.
        counts: How many starts reached each.
        labels: For each start, the index of its optimum, or −1 if it did not converge.
        solutions: Every solve.

    Example:
        >>> found = jaxfp.multistart(lambda x: jnp.tanh(2 * x), jnp.array([-1.0, 0.5, 1.0]))
        >>> print(f"{found.best.x:.2f}")
        0.96
    """

    __module__ = "jaxfp"

    best: Solution
    optima: Solution
    counts: np.ndarray
    labels: np.ndarray
    solutions: Solution

    def __repr__(self) -> str:
        values = self.optima.objective
        texts = ("" if values is None else f"{values[i]:.10g}" for i in range(len(self.counts)))
        rows = [[str(i), str(count), next(texts)] for i, count in enumerate(self.counts[:20])]
        header = ["optimum", "starts", "" if values is None else "objective"]
        share = f"{self.counts.sum()} of {len(self.labels)} starts"
        found = f"{len(self.counts)} distinct {'optimum' if len(self.counts) == 1 else 'optima'}"
        return f"Multistart: {share} converged, to {found}\n{table([header, *rows])}"


def multistart(
    fn_or_problem: Any,
    starts: PyTree,
    args: Args = (),
    *,
    key: Array | None = None,
    using: Function = fixed_point,
    identified: Function | None = None,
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

    Example:
        >>> found = jaxfp.multistart(lambda x: jnp.tanh(2 * x), jnp.array([-1.0, 0.5, 1.0]))
        >>> print(found.counts)
        [2 1]
    """
    run = over_starts(solving(fn_or_problem, args, using, options), options.get("jit", True))
    solutions = jax.device_get(run(stacked_starts(fn_or_problem, starts, key)))
    rows, by_objective = signatures(fn_or_problem, solutions, identified)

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

    labels, (leaders, counts) = np.full(len(rows), -1), np.zeros((2, len(groups)), int)
    for label, group in enumerate(groups):
        labels[group], leaders[label], counts[label] = label, group[0], len(group)
    if not groups:
        warnings.warn(f"No start converged. {solutions.message}", ConvergenceWarning, stacklevel=2)
    best = element(solutions, leaders[0] if groups else np.argmin(solutions.residual))
    return Multistart(best, element(solutions, leaders), counts, labels, solutions)


def grid_search(objective: Function, axes: PyTree, args: Args = (), *, keep: int = 10) -> PyTree:
    """The `keep` best points of a grid, best first, stacked as `multistart` takes them.

    Args:
        objective: `objective(x, *args)`. Points where it is not finite are left out.
        axes: A PyTree like `x`, each leaf with an extra last axis of the values to try: for a
            scalar a vector of values, and for a vector one row of values for each entry.
        args: Further arguments.
        keep: How many points to return, at most.

    Example:
        >>> jaxfp.grid_search(lambda x: (x - 2.2) ** 2, jnp.arange(5), keep=2).tolist()
        [2.0, 3.0]
    """
    args, keep = as_args(args), whole_number(keep, "keep", 1, math.inf)
    axes = jax.tree.map(lambda v: jnp.asarray(v, float), axes, is_leaf=lambda v: type(v) is list)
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


def _on_grid(args: Args, settings: tuple[Function, PyTree]) -> Array:
    objective, axes = settings
    rows = jnp.arange(math.prod(_sizes(axes)))
    return jax.lax.map(lambda i: jnp.sum(objective(_point(axes, i), *args)), rows, batch_size=1024)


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
