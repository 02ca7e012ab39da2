"""The nonparametric bootstrap (Efron and Tibshirani 1993, chapters 6, 13 and 14)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri

from .._analysis.summary import answers
from .._checks import choice, whole_number
from .._floats import as_array, encode
from .._report import Report
from .._types import Array, Function, PyTree
from ..problems._support.data import same_rows
from ..problems._support.matching import matched
from .monte_carlo import monte_carlo, typed_key

_QUANTILES = np.vectorize(np.quantile, signature="(n),()->()")


def bootstrap(
    fit: Function,
    data: PyTree,
    key: Array,
    n: int,
    *,
    cluster: Any = None,
    method: str = "percentile",
    level: float = 0.95,
    **options: Any,
) -> Report:
    """Standard errors and intervals from `n` fits to rows drawn with replacement.

    See Efron and Tibshirani (1993).

    Args:
        fit: `fit(data)`, in JAX, gives a PyTree of estimates or a `Solution`.
        data: A PyTree of arrays with the observations on their first axis. Tables become arrays.
        key: A JAX random key.
        n: The number of resamples.
        cluster: A label for each row. Whole clusters are then drawn until the resample has as many
            rows as the data, so where their sizes differ the last is cut short.
        method: `"percentile"`, or `"bca"` for bias-corrected and accelerated intervals, which take
            up to `n` more fits for the jackknife.
        level: That of the intervals.
        **options: Those of `monte_carlo`.

    Returns:
        A report with `estimates`, `se`, `lower`, `upper` and the `draws`. Fits that failed are
        counted in `failures`, have NaN for their draws, and are left out of the rest.

    Example:
        >>> report = jaxfp.bootstrap(jnp.mean, jnp.arange(12.0), jax.random.key(0), 2000)
        >>> round(float(report.se), 1)
        1.0
    """
    n, key = whole_number(n, "n", 2), typed_key(key)
    method = choice(str(method).lower(), "method", ("percentile", "bca"))
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, not {level}.")
    refit, codes = _on_rows(fit, data, cluster)
    order, sizes = jnp.argsort(codes, stable=True), np.bincount(codes)
    own, ends = jax.random.key_data(jax.random.fold_in(key, 0)), np.cumsum(sizes)

    def replicate(key: Array) -> PyTree:
        """The first replication is the sample itself, so that one compilation serves both."""
        rows = jnp.arange(len(codes))
        drawn = jax.random.randint(key, (-(-len(codes) // sizes.min()),), 0, len(sizes))
        if cluster is not None:
            filled = jnp.cumsum(jnp.asarray(sizes)[drawn])
            slot = jnp.searchsorted(filled, rows, side="right")
            drawn = order[jnp.asarray(ends)[drawn[slot]] - filled[slot] + rows]
        return refit(jnp.where((jax.random.key_data(key) == own).all(), rows, drawn))

    fits, ok = answers(monte_carlo(replicate, key, n + 1, **options))
    if not ok[0] or ok.sum() < 3:
        where = "nearly every resample" if ok[0] else "the data themselves"
        raise ValueError(f"fit failed on {where}.")
    skews = _accelerations(refit, codes, n) if method == "bca" else jax.tree.map(np.ndim, fits)

    def measure(values: np.ndarray, skew: Any) -> tuple[Any, ...]:
        estimate, draws = values[0], values[ok][1:].astype(float)
        z = np.multiply.outer(ndtri([(1 - level) / 2, (1 + level) / 2]), np.ones(estimate.shape))
        if method == "bca":
            below = ((draws < estimate).mean(0) + (draws <= estimate).mean(0)) / 2
            bias = ndtri(np.clip(below, 0.5 / len(draws), 1 - 0.5 / len(draws)))
            z = bias + (bias + z) / (1 - skew * (bias + z))
        quantiles = _QUANTILES(np.moveaxis(draws, 0, -1), ndtr(z))
        return estimate, draws.std(0, ddof=1), *quantiles, np.where(ok, values.T, np.nan).T[1:]

    columns = zip(*map(measure, *map(jax.tree.leaves, (fits, skews))), strict=True)
    trees = (jax.tree.unflatten(jax.tree.structure(fits), column) for column in columns)
    fields = dict(zip(("estimates", "se", "lower", "upper", "draws"), trees, strict=True))
    return Report(f"Bootstrap ({method}, {level:.0%})", **fields, failures=np.sum(~ok))


def _on_rows(fit: Function, data: PyTree, cluster: Any) -> tuple[Any, np.ndarray]:
    """`fit` as a function of the rows to use, and each row's cluster."""

    def is_column(node: Any) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, node))

    pairs, treedef = jax.tree.flatten_with_path(data, is_column)
    named = {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in pairs}
    *leaves, cluster = matched(**named, cluster=cluster)
    given = zip(named, leaves, strict=True)
    leaves = [jnp.asarray(as_array(leaf, name)) if np.ndim(leaf) else leaf for name, leaf in given]
    arrays = {name: leaf for name, leaf in zip(named, leaves, strict=True) if np.ndim(leaf)}
    same_rows(**arrays, cluster=cluster)
    count = max(map(len, arrays.values()), default=0)
    codes = np.arange(count) if cluster is None else encode(cluster, "cluster")
    if not codes.any():
        raise ValueError("data must hold arrays of at least two rows, in at least two clusters.")
    data = jax.tree.unflatten(treedef, leaves)
    return lambda rows: fit(jax.tree.map(lambda v: v[rows] if np.ndim(v) else v, data)), codes


def _accelerations(refit: Any, codes: np.ndarray, most: int) -> PyTree:
    """Their (14.15), from a jackknife that leaves out one of at most `most` groups at a time."""
    groups = np.random.default_rng(0).permutation(codes.max() + 1)[codes] % most
    sizes, parts = np.bincount(groups), []
    for size in np.unique(sizes):

        def without(group: Array, kept: int = len(codes) - size) -> PyTree:
            return refit(jnp.flatnonzero(groups != group, size=kept))

        parts.append(jax.lax.map(without, np.flatnonzero(sizes == size)))
    fits, ok = answers(jax.tree.map(lambda *rows: np.concatenate(rows), *parts))

    def skew(values: np.ndarray) -> Any:
        gaps = values[ok].mean(0, dtype=float) - values[ok]
        squares = (gaps**2).sum(0)
        return (gaps**3).sum(0) / (6 * np.where(squares > 0, squares, 1) ** 1.5)

    return jax.tree.map(skew, fits)
