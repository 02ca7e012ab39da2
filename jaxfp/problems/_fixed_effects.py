"""Linear regression with high-dimensional fixed effects, by alternating projections."""

import operator
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.small import matmul
from .._arrays.vector import or_one
from .._checks import by_precision, is_traced
from .._floats import column_label, column_names, encode
from .._loop.stopping import Accurate
from .._report import Report
from .._solution import Solution
from .._types import Array, Pair
from ..solvers._auto import Auto
from ..solvers._plain import Plain
from ._base import Problem
from ._projections import Projections
from ._support.clusters import Clusters, correction, label_columns
from ._support.data import first_dependent, read, same_rows
from ._support.matching import hashed_index, in_hashed_order, matched
from ._support.ranks import dummy_rank


class FixedEffects(Problem):
    """Regress `y` on `x` and on a dummy for every label of every column of `groups`.

    The unknowns are the effects in each standardised column of `y` and `x`, less the effect with
    the most levels, which is concentrated out. The objective is those columns' sum of squares. The
    report has `coef`, `se`, `rss` and the residual degrees of freedom `df`, as in OLS on dummies.

    Args:
        y: The outcome, or a matrix of several.
        x: The regressors, without a constant; or `None`, to demean only.
        groups: A list of columns of labels of any type, a DataFrame of them, or a MultiIndex.
        weights: Positive analytic weights.
        precondition: Solve for all the smaller effects at once in each sweep, by a Cholesky factor.
            By default that is done if they have at most 5,000 levels and plain sweeps are slow.

    Example:
        >>> x, firm = np.array([1.0, 2, 4, 3, 7, 5]), np.array([0, 0, 0, 1, 1, 1])
        >>> problem = jaxfp.problems.FixedEffects(2 * x + 10 * firm, x, [firm])
        >>> print(f"{problem.report(jaxfp.solve(problem)).coef[0]:.2f}")
        2.00
    """

    columns: Array  # y and x by rows, scaled, and demeaned by the first effect
    scales: Array
    weights: Array
    codes: list[Array]
    sums: Array  # of those columns, by each level of the other effects
    squares: Array
    projections: Projections
    levels: tuple[int, ...] = eqx.field(static=True)
    y_shape: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    # The levels that the others span, beyond the one of each effect that the constant does.
    redundant: int = eqx.field(default=0, static=True)
    index: Any = None  # hashes of the rows' labels, by which clusters are matched

    # The columns are standardised, and effects that are all next to zero need no digits.
    tol = Accurate(scale=0.01)

    def __init__(
        self, y: Any, x: Any, groups: Any, weights: Any = None, precondition: Any = None
    ) -> None:
        labels = label_columns(groups, "groups", operator.length_hint(y))
        self.index = hashed_index(y, x, weights, *labels.values())
        y, x, weights, *ordered = matched(y=y, x=x, weights=weights, **labels)
        labels = dict(zip(labels, ordered, strict=True))
        outcomes, self.y_shape = read(y, "y", 2, allow="offset"), np.shape(y)[1:]
        regressors = outcomes[:, :0] if x is None else read(x, "x", 2, allow="offset")
        self.names = column_names(x)
        weights = np.ones(len(outcomes)) if weights is None else read(weights, "weights", 1)
        if is_traced(weights) or not (weights > 0).all():
            raise ValueError("weights must be concrete and positive. Drop the rows of weight zero.")
        same_rows(y=outcomes, x=regressors, weights=weights, **labels)
        codes = sorted((encode(c, name) for name, c in labels.items()), key=lambda c: -c.max())

        xp = jnp if is_traced(outcomes, regressors) else np
        columns = xp.concatenate([outcomes.T, regressors.T])
        # Centring before any rounding to float32 keeps the digits that matter.
        columns = columns - (columns @ weights / weights.sum())[:, None].astype(columns.dtype)
        dtype, self.levels = jnp.result_type(columns), tuple(int(code.max()) + 1 for code in codes)
        with jax.ensure_compile_time_eval():  # a clustered report reads the codes, even under jit
            self.weights, self.codes = jax.device_put((weights.astype(dtype), codes))
        parts = _standardized(columns.astype(dtype), self.weights, self.codes, self.levels)
        self.columns, self.scales, self.sums, self.squares, left = parts
        self.projections = Projections(codes, weights.astype(float), dtype, precondition)
        kept = self.projections.kept
        rank = dummy_rank(codes) if kept is None else self.levels[0] + len(kept)
        self.redundant = sum(self.levels) - len(codes) + 1 - rank
        if not is_traced(left):
            left = np.asarray(left) * np.ptp(columns, axis=1).astype(bool)
            least = by_precision(dtype, 1e-12, 1e-6)
            self._require_variation(np.diag(left[self._outcomes :]), least)

    @classmethod
    def simulate(
        cls,
        key: Array,
        workers: int = 30_000,
        firms: int = 1500,
        years: int = 10,
        mobility: float = 0.05,
        **options: Any,
    ) -> Self:
        """A panel in which a share `mobility` of workers moves each year, at most 5 firms away.

        The two coefficients are 1 and −0.5. The key must be concrete.
        """
        rng = np.random.default_rng(np.asarray(jax.random.bits(key, (2,))))
        hops = rng.choice([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5], (workers, years))
        hops *= rng.random((workers, years)) < mobility
        firm = ((rng.integers(firms, size=(workers, 1)) + hops.cumsum(1)) % firms).ravel()
        groups = [np.repeat(np.arange(workers), years), firm, np.tile(np.arange(years), workers)]
        effects = sum(rng.normal(size=group.max() + 1)[group] for group in groups)
        x = rng.normal(size=(len(firm), 2)) + 0.5 * np.asarray(effects)[:, None]
        return cls(x @ [1, -0.5] + effects + rng.normal(size=len(firm)), x, groups, **options)

    def init(self, key: Array | None = None) -> Array:
        if key is None:
            return self.projections.start(self.sums)
        return jax.random.normal(key, self.sums.shape, self.sums.dtype)

    def update(self, x: Array) -> Array:
        return self.projections.sweep(x, self.sums)

    def objective(self, x: Array) -> Array:
        return self.squares + jnp.sum(x * (self.projections.times(x) - 2 * self.sums))

    @property
    def solver(self) -> Auto | Plain:
        # The map is linear, and the objective or any spacing would only cost further sweeps.
        return Auto(use_objective=False, spacing=1) if len(self.levels) > 1 else Plain()

    def demeaned(self, sol: Solution) -> Array:
        """The columns of `y`, then those of `x`, with the effects removed."""
        return (_moments(self, sol.x)[0] * self.scales[:, None]).T

    def report(self, sol: Solution, cluster: Any = None) -> Report:
        """`cluster` is one column of labels or several, for clustered errors in place of iid."""
        within, gram = _moments(self, sol.x)
        m, n = self._outcomes, len(self.weights)
        if not is_traced(gram):
            regressors = np.asarray(gram)[m:, m:] / np.sum(np.asarray(self.weights))
            self._require_variation(regressors, by_precision(gram, 1e-11, 1e-5))
        df = n - (len(gram) - m) - (sum(self.levels) - len(self.levels) + 1 - self.redundant)
        clusters, factor = None, 1 / df if df > 0 else np.nan
        if cluster is not None:
            ways = self._read_clusters(cluster)
            clusters = Clusters.of(ways)
            effects = [np.asarray(code) for code in self.codes]
            factor = correction(ways, effects, len(gram) - m) if df > 0 else np.nan
        coef, se, rss = _estimates(self, within, gram, clusters, factor)
        coef, se = (array.reshape(len(coef), *self.y_shape) for array in (coef, se))
        return self._report(sol, self.names, rss=rss.reshape(self.y_shape), df=df, coef=coef, se=se)

    @property
    def _outcomes(self) -> int:
        return self.y_shape[0] if self.y_shape else 1

    def _read_clusters(self, cluster: Any) -> list[np.ndarray]:
        labels = label_columns(cluster, "cluster", len(self.weights))
        same_rows(y=self.weights, **labels)
        return [encode(in_hashed_order(c, self.index, k, "y"), k) for k, c in labels.items()]

    def _require_variation(self, gram: np.ndarray, threshold: float) -> None:
        if len(absorbed := np.flatnonzero(np.diagonal(gram) <= threshold)):
            index, cause = absorbed[0], "absorbed by the fixed effects: no variation is left"
        else:
            index = first_dependent(gram, threshold) if len(gram) else None
            cause = "collinear with the fixed effects and the columns before it"
        if index is not None:
            raise ValueError(f"{column_label('x', self.names, index)} is {cause}. Drop it.")


@partial(jax.jit, static_argnums=3)
def _standardized(columns: Array, weights: Array, codes: Any, levels: Any) -> tuple[Array, ...]:
    """The fields `columns` to `squares`, and the least share of a column that an effect leaves."""
    scales = jnp.sqrt(or_one(jax.lax.stop_gradient(matmul(columns**2, weights) / weights.sum())))
    columns = columns / scales[:, None]
    effects = list(zip(codes, levels, strict=True))
    means = [_means(columns, weights, *effect) for effect in effects]
    left = [matmul((columns - mean) ** 2, weights) for mean in means]
    within = columns - means[0]
    sums = [jax.ops.segment_sum((within * weights).T, *effect) for effect in effects[1:]]
    stacked = jnp.concatenate([*sums, jnp.zeros((0, len(columns)), columns.dtype)])
    return within, scales, stacked, left[0].sum(), jnp.stack(left).min(0) / weights.sum()


def _means(columns: Array, weights: Array, codes: Array, count: int) -> Array:
    """For each observation, the weighted means of its group."""
    totals = jax.ops.segment_sum(jnp.vstack([columns * weights, weights]).T, codes, count)
    return (totals[:, :-1] / totals[:, -1:])[codes].T


@jax.jit
def _moments(problem: FixedEffects, x: Array) -> Pair:
    """The demeaned columns, by rows, and their weighted inner products."""
    (first, *rest), offsets = problem.codes, np.cumsum([0, *problem.levels[1:]]).tolist()
    pairs = zip(rest, offsets, strict=False)
    within = problem.columns - sum(x[code + offset].T for code, offset in pairs)
    within -= _means(within, problem.weights, first, problem.levels[0])
    return within, matmul(within * problem.weights, within.T)


@eqx.filter_jit
def _estimates(model: FixedEffects, within: Array, gram: Array, clusters: Any, factor: Any) -> Any:
    """The coefficients, their standard errors, and the residual sums of squares."""
    weights, scales, m = model.weights, model.scales, model._outcomes
    bread = jnp.linalg.inv(gram[m:, m:])
    coef = matmul(bread, gram[m:, :m])
    residuals = within[:m] - matmul(coef.T, within[m:])
    rss = matmul(residuals**2, weights)
    if clusters is None:
        variances = jnp.diagonal(bread)[:, None] * rss
    else:
        influence = matmul(bread, within[m:]).T[:, :, None] * (residuals * weights).T[:, None]
        variances = clusters.variances(influence)
    units = scales[:m] / scales[m:, None]
    return coef * units, jnp.sqrt(factor * variances) * units, rss * scales[:m] ** 2
