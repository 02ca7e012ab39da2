"""Logistic regression by Böhning and Lindsay's quadratic bound."""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arrays.small import matmul
from .._arrays.vector import max_abs, two_norm
from .._checks import by_precision, is_traced
from .._floats import column_label
from .._report import Report
from .._runtime.batching import batch_max
from .._runtime.control import cond, fori_loop, select
from .._solution import Solution, Status
from .._types import Array, Function, PyTree
from ..solvers import AbstractSolver, Auto, Context, Evaluation, Proposal
from ..solvers._base import AbstractMinimizer, Convergence, accelerates
from ..solvers._minimizers.quasi_newton import PreconditionedLBFGS
from ._base import compiled
from ._regression import LEAST_EFFECT, Regression, SmoothRegression, runs_off
from ._support.data import column_names, on_device, read, same_rows
from ._support.matching import by_names, matched
from ._support.sparse import SparseMatrix, read_sparse
from ._support.whitening import divide_by, regression_errors, weighted_gram, whitener

BLOCK_ENTRIES = 100_000  # Within a core's own cache of 1 MB.
MAX_INVERTED = 2000


class Logistic(SmoothRegression):
    """Logistic regression. No intercept is added.

    The objective is the summed negative log-likelihood, plus `sum(ridge * coef**2) / 2`. `update`
    is the MM step under Böhning's bound X′X / 4, and a `tol` applies to the gradient. If `x` is
    sparse or has more columns than rows, no such matrix is formed, and the bound is De Pierro's
    diagonal one. Separated data end as `Status.NO_ESTIMATE`. The report has `coef`, `se`, `loglik`
    and `separated`; with no matrix and over 2,000 columns, `se` is NaN.

    See Lange, Hunter and Yang (2000).

    Args:
        x: The covariates, one row an observation. It may be a SciPy or JAX sparse matrix.
        y: Outcomes in {0, 1}, or proportions.
        ridge: The penalty: one number, or one for each column, with 0 for an intercept.
        weights: The observations' frequency weights.

    Example:
        >>> problem = jaxfp.problems.Logistic(np.ones((4, 1)), [1, 1, 1, 0])
        >>> print(f"{problem.report(jaxfp.solve(problem)).coef[0]:.3f}")
        1.099
    """

    x: Any  # a `SparseMatrix` where no matrix is formed
    basis: Any  # and then `None`
    weights: Array
    ridge: Array
    bound: Any
    # With no matrix, the Hessian's diagonal lower bound, if the ridge gives a useful one.
    floor: Array | None

    _has_link = True

    def __init__(self, x: Any, y: Any, ridge: Any = 0.0, weights: Any = None) -> None:
        x, y, weights = matched(x=x, y=y, weights=weights)
        design = read_sparse(x, "x") or on_device(read(x, "x", 2), x)
        (n, p), dtype, self.names = design.shape, design.dtype, column_names(x)
        self.y = on_device(_outcomes(y), y, dtype)
        if weights is not None:
            weights = on_device(read(weights, "weights", 1, nonnegative=True), dtype=dtype)
        same_rows(x=range(n), y=self.y, weights=weights)
        ridge = by_names(ridge, self.names or range(p), "ridge", "x")
        ridge = read(ridge, "ridge", None, nonnegative=True)
        if ridge.shape not in ((), (p,)):
            raise ValueError(f"ridge must be a number or {p} of them, not of shape {ridge.shape}.")
        ridge = ridge + np.zeros(p)
        self.ridge, self.floor = on_device(ridge, dtype=dtype), None
        if isinstance(design, Array) and p <= n:
            self.x, prepared = design, _prepare(design, self.y, weights, self.ridge)
            self.weights, self.bound, self.basis, self.norms = prepared
            self._require_full_rank(self._total_weight)
            return
        self.x = SparseMatrix(design, None, None, (n, p)) if isinstance(design, Array) else design
        self.weights, self.norms = _prepare_diagonal(self.x, self.y, weights, self.ridge)
        self.bound = self.basis = None
        if not is_traced(ridge, self.norms):
            if (free := np.sum(ridge == 0)) > n:
                raise ValueError(f"x has {n} rows for {free} unpenalised columns. Give a ridge.")
            if len(empty := np.flatnonzero(np.asarray(self.norms) == 0)):
                label = column_label("x", self.names, empty[0])
                raise ValueError(f"{label} is zero. Drop it, or give it a ridge.")
            self.floor = _floor(ridge, np.asarray(self.norms), np.sum(np.asarray(self.weights)))

    @property
    def inverse(self) -> Array:
        """That of Böhning's bound, for a dense `x` with no more columns than rows."""
        return 4 * matmul(self.basis, self.basis.T)

    @classmethod
    def simulate(cls, key: Array, n: int = 2000, p: int = 100) -> Self:
        """The ACX paper's design: a constant, with covariates and coefficients from U[−1, 1]."""
        first, second, third = jax.random.split(key, 3)
        x = jax.random.uniform(first, (n, p), minval=-1).at[:, 0].set(1)
        chance = jax.nn.sigmoid(x @ jax.random.uniform(second, (p,), minval=-1))
        return cls(x, jax.random.bernoulli(third, chance))

    def terms(self, x: Array) -> Array:
        eta = _times(self.x, x)
        losses = self.y * jax.nn.softplus(-eta) + (1 - self.y) * jax.nn.softplus(eta)
        return self.weights * losses + jnp.sum(self.ridge * x * x) / (2 * len(eta))

    def gradient(self, x: Array) -> Array:
        def over(rows: Any, y: Array, weights: Array) -> Array:
            return _times(weights * (jax.nn.sigmoid(_times(rows, x)) - y), rows)

        data, rows = (self.x, self.y, self.weights), max(BLOCK_ENTRIES // len(x), 1)
        blocks = len(self.y) // rows
        is_shared = jax.default_backend() != "cpu" or jax.device_count() > 1
        if blocks < 32 or is_shared or self.basis is None:
            return over(*data) + self.ridge * x

        # Data beyond the cache are read once: a block serves both products while it is still there.
        def add(block: Array, total: Array) -> Array:
            return total + over(*(lax.dynamic_slice_in_dim(a, block * rows, rows) for a in data))

        return fori_loop(blocks, add, over(*(a[blocks * rows :] for a in data)) + self.ridge * x)

    def update(self, x: Array) -> Array:
        if self.basis is not None:
            return x - self._divide(self.gradient(x), x)
        sizes = self.x.map(jnp.abs)
        spread = self.norms * _times(self.weights * (sizes @ (1 / self.norms)), sizes)
        return x - self.gradient(x) / (spread / 4 + self.ridge)

    @compiled
    def report(self, sol: Solution) -> Report:
        curvatures, se = self._curvatures(sol.x), jnp.full_like(sol.x, jnp.nan)
        if self.basis is not None:
            se = regression_errors(self.x, curvatures, self.ridge)
        elif len(se) <= MAX_INVERTED:
            hvp = partial(self._hvp, curvatures)
            root = jnp.linalg.cholesky(lax.map(hvp, jnp.diag(1 / self.norms)) / self.norms)
            inverse = jax.scipy.linalg.solve_triangular(root, jnp.diag(1 / self.norms), lower=True)
            least = 100 * jnp.finfo(se.dtype).eps * root.max() ** 2
            se = select(jnp.diag(root).min() ** 2 > least, jnp.linalg.norm(inverse, axis=0), se)
        separated = sol.status == Status.NO_ESTIMATE
        loglik = jnp.sum(self.ridge * sol.x**2) / 2 - self.objective(sol.x)
        return self._report(sol, self.names, separated=separated, loglik=loglik, coef=sol.x, se=se)

    def _adapt(self, solver: Any, options: dict[str, Any]) -> Any:
        """Without bounds the MM step is a preconditioned gradient, on which `tol` then applies."""
        if solver is None and self._is_unchanged and self.basis is None and self.floor is None:
            return PreconditionedLBFGS(divide=self._divide)
        # The likelihood is convex, and its value would cost another pass over the data.
        if solver is None and self._is_unchanged:
            return PreconditionedLBFGS(divide=self._divide, judge=self._judge, uses_values=False)
        solver = solver or Auto(use_objective=False)
        unbounded = accelerates(solver) and options["bounds"] is None and self.basis is not None
        return _Preconditioned(solver, self._divide, self._judge) if unbounded else solver

    def _judge(self, point: Evaluation) -> Convergence:
        if self.floor is None:
            return SmoothRegression._judge(self, point)._replace(step=None)
        error = two_norm(point.residual / self.floor**0.5) / self.floor.min() ** 0.5
        size = jnp.maximum(max_abs(point.x), LEAST_EFFECT * self._unit / self.norms.max())
        aim, limit = by_precision(size, 1e-6, 1e-4), by_precision(size, 1e-6, 5e-3)
        return Convergence(error, error <= aim * size, error <= limit * size, jnp.bool_(False))

    @property
    def _total_weight(self) -> Array:
        return self.weights.sum()

    @property
    def _curvature(self) -> Array:
        share = (jnp.sum(self.weights * self.y) + 1) / (self._total_weight + 2)
        return share * (1 - share)

    def _divide(self, gradient: Array, coef: Array) -> Array:
        diagonal = self._total_weight * self.norms**2 / 4
        if self.floor is not None and len(diagonal) > len(self.y):
            # Steps in the ridge's own metric stay in the span of the rows, where the answer lies.
            unpenalised = diagonal / jnp.sum(diagonal / self.floor) * len(self.y)
            shape = jnp.where(self.ridge > 0, self.ridge, unpenalised)
            return gradient / (shape * jnp.sum(diagonal / shape) / len(self.y))
        return gradient / diagonal if self.basis is None else 4 * divide_by(self.basis, gradient)

    def _curvatures(self, coef: Array) -> Array:
        eta = _times(self.x, coef)
        return self.weights * jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)

    def _hvp(self, curvatures: Array, v: Array) -> Array:
        return _times(curvatures * _times(self.x, v), self.x) + self.ridge * v

    def _lacks_estimate(self, x: Array, converged: Array) -> Array:
        """Only coefficients with no penalty can run off, so Newton's step is taken in those."""
        # `gradient` rounds a near-certain success to no slope, which would hide its running off.
        eta, curvatures, free = _times(self.x, x), self._curvatures(x), self.ridge == 0
        misses = (1 - self.y) * jax.nn.sigmoid(eta) - self.y * jax.nn.sigmoid(-eta)
        gradient = _times(self.weights * misses, self.x) + self.ridge * x
        used, exists = self.weights > 0, ~free.any()

        def in_full() -> Array:
            step = self._newton_step(curvatures, gradient)
            return ~exists & runs_off(used * _times(self.x, step), step, gradient, converged)

        if self.basis is not None:
            exists |= self._has_maximum_nearby(gradient, curvatures)
        # Predictors that get every outcome right settle it, even where the curvatures underflow.
        right = jnp.where(eta > 0, self.y == 1, (eta < 0) & (self.y == 0))
        separated = (right | ~used).all() & free.all()
        return separated | cond(batch_max(~exists), in_full, lambda: ~exists)

    def _newton_step(self, curvatures: Array, gradient: Array) -> Array:
        if self.basis is not None:
            return divide_by(whitener(self.x, curvatures, self.ridge), gradient)
        free, diagonal = self.ridge == 0, _times(curvatures, self.x.map(jnp.square))
        jacobi = jnp.where(diagonal > 0, 1 / diagonal, 0)
        cg = partial(jax.scipy.sparse.linalg.cg, tol=1e-6, maxiter=200, M=lambda v: jacobi * v)
        return cg(lambda v: free * self._hvp(curvatures, v), free * gradient)[0]

    def _has_maximum_nearby(self, gradient: Array, curvatures: Array) -> Array:
        """The Hessian costs more than the fit, so two cheaper proofs of existence come first.

        If the Hessian exceeds c·B, Newton's step moves no predictor by more than 2√(g′B⁻¹g) / c.
        """
        used, (rows, columns) = self.weights > 0, self.x.shape
        lightest = jnp.min(jnp.where(used, self.weights, jnp.inf))
        c = 4 * jnp.sqrt(jnp.abs(jnp.sum(gradient * self._divide(gradient, gradient))) / lightest)
        exists = 4 * jnp.min(jnp.where(used, curvatures / self.weights, jnp.inf)) > c
        if rows < 8 * columns or jax.device_count() > 1:
            return exists

        def by_a_few_rows() -> Array:
            few = slice(None, None, rows // (4 * columns))
            margin = weighted_gram(self.x[few], curvatures[few]) - c * self.bound
            return exists | jnp.isfinite(jnp.linalg.cholesky(margin)[-1, -1])

        return cond(batch_max(~exists), by_a_few_rows, lambda: exists)

    def _why_no_estimate(self, x: Array) -> str:
        """A single column is named if it separates the outcomes, about zero or a constant."""
        y, used = np.asarray(self.y), np.asarray(self.weights) > 0
        effects = np.abs(np.asarray(x * self.norms)) * (np.asarray(self.ridge) == 0)
        for j in np.argsort(-effects)[: min(np.count_nonzero(effects), 20)]:
            column = np.asarray(_times(self.x, jnp.zeros_like(x).at[j].set(jnp.sign(x[j]))))
            low, high = column[used & (y < 1)], column[used & (y > 0)]
            if np.ptp(column[used]) and len(low) and len(high) and low.max() <= high.min():
                label = column_label("x", self.names, j)
                return f"The outcomes are separated by {label}. Drop it, or give it a ridge."
        return f"The outcomes are separated. {Regression._why_no_estimate(self, x)} Give a ridge."


class _Preconditioned(AbstractMinimizer):
    """Presents the map x ↦ x − B⁻¹∇f(x) to `inner`, while the loop stops on the gradient."""

    inner: AbstractSolver
    divide: Function  # (g, x) ↦ B⁻¹g
    judge: Function

    def init(self, x: Array, context: Context) -> PyTree:
        return self.inner.init(x, context)

    def restart(self, state: PyTree, x: Array, context: Context) -> PyTree:
        return self.inner.restart(state, x, context)

    def step(self, state: PyTree, point: Evaluation, context: Context) -> Proposal:
        step = self.divide(point.residual, point.x)
        mapped = point._replace(image=point.x + step, residual=step, size=max_abs(step))
        return self.inner.step(state, mapped, context)

    def _convergence(self, state: PyTree, point: Evaluation) -> Convergence:
        return self.judge(point)


def _times(a: Any, b: Any) -> Array:
    if isinstance(b, SparseMatrix):
        return b.__rmatmul__(a)
    return a @ b if isinstance(a, SparseMatrix) else matmul(a, b)


def _outcomes(y: Any) -> Any:
    try:
        values = read(y, "y", 1)
        if is_traced(values) or np.all(np.abs(values - 0.5) <= 0.5):
            return values
    except TypeError:
        values = np.ravel(y)
    classes = sorted(set(values.tolist()), key=str)
    if 2 < len(classes) <= 20:
        raise ValueError(f"y has {len(classes)} classes, {classes}, and Logistic fits two.")
    raise ValueError(f"y must be between 0 and 1. For two classes, pass y == {classes[-1]!r}.")


def _floor(ridge: np.ndarray, norms: np.ndarray, total_weight: float) -> Array | None:
    """The ridge, with a share of it for one column that has none. `None` if rounding swamps it."""
    free = ridge == 0
    if free.sum() > 1 or free.all():
        return None
    floor = np.where(free, norms**2 / np.sum(norms[~free] ** 2 / ridge[~free]), ridge)
    is_firm = ridge >= np.finfo(norms.dtype).eps ** 0.5 * total_weight * norms**2
    return jax.device_put(floor.astype(norms.dtype)) if (is_firm | free).all() else None


@jax.jit
def _prepare_diagonal(x: Any, y: Array, weights: Array | None, ridge: Array) -> tuple[Array, ...]:
    """The weights, and the columns' norms."""
    weights = jnp.ones_like(y) if weights is None else weights
    squares = _times(weights, x.map(jnp.square)) + 4 * ridge
    return weights, lax.stop_gradient(jnp.sqrt(squares / weights.sum()))


@jax.jit
def _prepare(x: Array, y: Array, weights: Array | None, ridge: Array) -> tuple[Array, ...]:
    """The weights, the bound on the Hessian, a basis that whitens it, and the columns' norms."""
    x = lax.stop_gradient(x)
    gram = matmul(x.T, x) if weights is None else weighted_gram(x, weights)
    weights = jnp.ones_like(y) if weights is None else weights
    bound = gram / 4 + jnp.diag(ridge)
    norms = jnp.sqrt(4 * jnp.diagonal(bound) / weights.sum())
    return weights, bound, whitener(x, weights, 4 * ridge, 4 * bound), norms
