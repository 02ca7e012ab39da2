"""Linear regression with high-dimensional fixed effects, by alternating projections."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._report import Report
from .._small import matmul
from .._solution import Solution
from .._stopping import Residual
from ..solvers._auto import Auto
from ._base import Problem, by_precision
from ._data import column_label, column_names, first_dependent, is_traced, read, same_rows
from ._labels import encode, label_columns
from ._projections import Projections

Effects = tuple[Array, ...]


class FixedEffects(Problem):
    """Regress `y` on `x` and on a dummy for every label of every column of `groups`.

    The unknowns are the effects in each standardised column of `y` and `x`, less the effect with
    the most levels, which is concentrated out. The objective is those columns' sum of squares. The
    report has `coef`, `se`, `rss` and the residual degrees of freedom `df`, counted as in fixest.

    Args:
        y: The outcome, or a matrix of several.
        x: The regressors, without a constant; or `None`, to demean only.
        groups: A list of columns of labels of any type, or a DataFrame of them.
        weights: Positive analytic weights.
        precondition: Solve for all the smaller effects at once in each sweep, by a Cholesky factor.
            By default that is done if they have at most 5,000 levels and plain sweeps are slow.
    """

    columns: Array  # y and x, centred and scaled
    scales: Array
    weights: Array
    codes: list[Array]
    sums: list[Array]
    projections: Projections
    y_shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self, y: Any, x: Any, groups: Any, weights: Any = None, precondition: bool | None = None
    ) -> None:
        outcomes, self.y_shape = read(y, "y", 2), np.shape(y)[1:]
        regressors = outcomes[:, :0] if x is None else read(x, "x", 2)
        self.names, labels = column_names(x), label_columns(groups, "groups")
        if not labels:
            raise ValueError("groups is empty: give at least one column of labels.")
        weights = np.ones(len(outcomes)) if weights is None else read(weights, "weights", 1)
        if is_traced(weights) or not (weights > 0).all():
            raise ValueError("weights must be concrete and positive. Drop the rows of weight zero.")
        same_rows(y=outcomes, x=regressors, weights=weights, **labels)
        codes = sorted((encode(c, name) for name, c in labels.items()), key=lambda c: -c.max())

        xp = jnp if is_traced(outcomes, regressors) else np
        columns = xp.concatenate([outcomes.T, regressors.T])
        # Centring before any rounding to float32 keeps the digits that matter.
        columns = columns - (columns @ weights / weights.sum())[:, None].astype(columns.dtype)
        self.columns, self.weights = (
            jnp.asarray(columns),
            jnp.asarray(weights, jnp.result_type(columns)),
        )
        self.codes = [jnp.asarray(code) for code in codes]
        self.projections = Projections(
            codes, weights.astype(float), self.columns.dtype, precondition
        )
        self.columns, self.scales, self.sums = _standardized(
            self.columns, self.weights, self.codes, self.projections.counts
        )
        if not is_traced(self.columns):
            parts = zip(self.sums, self.projections.counts, strict=True)
            between = np.max(
                [(np.asarray(s) ** 2 / np.asarray(n)).sum(0) for s, n in parts], axis=0
            )
            left = (1 - between / weights.sum()) * np.ptp(columns, axis=1).astype(bool)
            self._require_variation(
                np.diag(left[self._outcomes :]), by_precision(self.columns, 1e-12, 1e-6)
            )

    @classmethod
    def simulate(
        cls,
        key: Array,
        workers: int = 30_000,
        firms: int = 1500,
        years: int = 10,
        mobility: float = 0.05,
        **options: Any,
    ) -> "FixedEffects":
        """A panel in which a share `mobility` of workers moves each year, at most 5 firms away.

        The two coefficients are 1 and −0.5. The key must be concrete.
        """
        rng = np.random.default_rng(np.asarray(jax.random.bits(key, (2,))))
        hops = rng.choice([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5], (workers, years)) * (
            rng.random((workers, years)) < mobility
        )
        firm = ((rng.integers(firms, size=(workers, 1)) + hops.cumsum(1)) % firms).ravel()
        groups = [np.repeat(np.arange(workers), years), firm, np.tile(np.arange(years), workers)]
        effects = sum(rng.normal(size=group.max() + 1)[group] for group in groups)
        x = rng.normal(size=(len(firm), 2)) + 0.5 * np.asarray(effects)[:, None]
        return cls(x @ [1, -0.5] + effects + rng.normal(size=len(firm)), x, groups, **options)

    def init(self, key: Array | None = None) -> Effects:
        shapes = [total.shape for total in self.sums[1:]] or [(0, len(self.columns))]
        if key is None:
            return tuple(jnp.zeros(shape, self.columns.dtype) for shape in shapes)
        keys = jax.random.split(key, len(shapes))
        return tuple(
            jax.random.normal(k, s, self.columns.dtype) for k, s in zip(keys, shapes, strict=True)
        )

    def update(self, x: Effects) -> Effects:
        return self.projections.sweep(self.sums, x) if len(self.sums) > 1 else x

    def objective(self, x: Effects) -> Array:
        explained = self.projections.explained(self.sums, x[: len(self.sums) - 1])
        return len(self.columns) * self.weights.sum() - explained

    @property
    def solver(self) -> Auto:
        # The map is linear, and the objective would cost another sweep.
        return Auto(use_objective=False)

    @property
    def tol(self) -> Residual:
        # With the factorisation a step is the whole error, whose square reaches the coefficients.
        tolerances = (1e-9, 2e-6) if self.projections.root is None else (1e-7, 1e-3)
        return Residual(by_precision(self.columns, *tolerances))

    def demeaned(self, sol: Solution) -> Array:
        """The columns of `y`, then those of `x`, with the effects removed."""
        return (_moments(self, sol.x)[0] * self.scales[:, None]).T

    def report(self, sol: Solution, cluster: Any = None) -> Report:
        """`cluster` is a column of labels, for clustered standard errors in place of iid ones."""
        within, gram = _moments(self, sol.x)
        m, n = self._outcomes, len(self.weights)
        if not is_traced(gram):
            regressors = np.asarray(gram)[m:, m:] / float(self.weights.sum())
            self._require_variation(regressors, by_precision(gram, 1e-11, 1e-5))
        levels = [len(total) for total in self.sums]
        df = n - (len(gram) - m) - (sum(levels) - len(levels) + 1)
        codes, factor, count = None, 1 / df if df > 0 else np.nan, 0
        if cluster is not None:
            same_rows(y=self.weights, cluster=cluster)
            codes = encode(cluster, "cluster")
            count = int(codes.max()) + 1
            if count < 2:
                raise ValueError("cluster must have at least two different labels.")
            # Effects that lie within the clusters cost no degrees of freedom.
            nested = sum(
                size - 1
                for size, code in zip(levels, self.codes, strict=True)
                if _is_nested(np.asarray(code), codes)
            )
            factor = count / (count - 1) * (n - 1) / (df + nested)
        coef, se, rss = _estimates(within, gram, self.weights, self.scales, codes, factor, m, count)
        coef, se = (array.reshape(len(coef), *self.y_shape) for array in (coef, se))
        return self._report(sol, self.names, rss=rss.reshape(self.y_shape), df=df, coef=coef, se=se)

    @property
    def _outcomes(self) -> int:
        return self.y_shape[0] if self.y_shape else 1

    def _require_variation(self, gram: np.ndarray, threshold: float) -> None:
        absorbed = np.flatnonzero(np.diagonal(gram) <= threshold)
        if len(absorbed):
            label = column_label("x", self.names, absorbed[0])
            raise ValueError(
                f"{label} is absorbed by the fixed effects: no variation is left. Drop it."
            )
        index = first_dependent(gram, threshold) if len(gram) else None
        if index is not None:
            label = column_label("x", self.names, index)
            raise ValueError(
                f"{label} is collinear with the fixed effects and the columns before it. Drop it."
            )


@jax.jit
def _standardized(
    columns: Array, weights: Array, codes: list[Array], counts: list[Array]
) -> tuple[Array, Array, list[Array]]:
    """The columns at unit variance, their scales, and their weighted sums by each effect."""
    variances = jax.lax.stop_gradient(matmul(columns**2, weights) / weights.sum())
    scales = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    columns = columns / scales[:, None]
    rows = (columns * weights).T
    return (
        columns,
        scales,
        [jax.ops.segment_sum(rows, c, len(n)) for c, n in zip(codes, counts, strict=True)],
    )


@jax.jit
def _moments(problem: FixedEffects, x: Effects) -> tuple[Array, Array]:
    """The demeaned columns, by rows, and their weighted inner products."""
    effects = problem.projections.completed(problem.sums, x[: len(problem.sums) - 1])
    within = problem.columns - sum(
        e.T[:, code] for e, code in zip(effects, problem.codes, strict=True)
    )
    return within, matmul(within * problem.weights, within.T)


@eqx.filter_jit
def _estimates(
    within: Array,
    gram: Array,
    weights: Array,
    scales: Array,
    clusters: Any,
    factor: float,
    m: int,
    count: int,
) -> tuple[Array, Array, Array]:
    bread = jnp.linalg.inv(gram[m:, m:])
    coef = matmul(bread, gram[m:, :m])
    residuals = within[:m] - matmul(coef.T, within[m:])
    rss = matmul(residuals**2, weights)
    if clusters is None:
        variances = jnp.diagonal(bread)[:, None] * rss
    else:
        influence = matmul(bread, within[m:]).T[:, :, None] * (residuals * weights).T[:, None]
        variances = jnp.sum(jax.ops.segment_sum(influence, clusters, count) ** 2, axis=0)
    units = scales[:m] / scales[m:, None]
    return coef * units, jnp.sqrt(factor * variances) * units, rss * scales[:m] ** 2


def _is_nested(codes: np.ndarray, clusters: np.ndarray) -> bool:
    home = np.zeros(codes.max() + 1, clusters.dtype)
    home[codes] = clusters
    return bool((home[codes] == clusters).all())
