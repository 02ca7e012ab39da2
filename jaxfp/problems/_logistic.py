"""Logistic regression by Böhning and Lindsay's quadratic bound."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.small import matmul
from .._report import Report
from .._runtime.batching import batch_max
from .._runtime.control import cond, fori_loop
from .._solution import Solution, Status
from ..solvers._auto import Auto
from ..solvers._base import Evaluation, Finding, accelerates
from ..solvers._minimizers.quasi_newton import PreconditionedLBFGS
from ..solvers._support.metric import Preconditioned
from ._base import compiled
from ._regression import Regression, SmoothRegression, runs_off
from ._support.data import (
    column_names,
    is_traced,
    on_device,
    read,
    read_design,
    same_rows,
)
from ._support.matching import matched
from ._support.whitening import divide_by, regression_errors, weighted_gram, whitener

BLOCK_ENTRIES = 100_000  # Within a core's own cache of 1 MB.


class Logistic(SmoothRegression):
    """Logistic regression. No intercept is added.

    The objective is the summed negative log-likelihood, plus `ridge / 2 * sum(coef**2)`. `update`
    is the MM step under Böhning's bound X′X / 4, and a `tol` applies to the gradient. Separated
    data end as `Status.NO_ESTIMATE`. The report has `coef`, `se`, `loglik` and `separated`.

    Args:
        x: The covariates, one row an observation.
        y: Outcomes in {0, 1}, or proportions.
        ridge: A penalty on every coefficient.
        weights: The observations' frequency weights.
    """

    weights: Array
    ridge: Array
    bound: Array

    def __init__(self, x: Any, y: Any, ridge: float = 0.0, weights: Any = None) -> None:
        x, y, weights = matched(x=x, y=y, weights=weights)
        self.x, self.y = read_design(x, y)
        if not is_traced(y) and not np.all(np.abs(np.asarray(y, float) - 0.5) <= 0.5):
            raise ValueError("y must be between 0 and 1. For labels ±1, pass (y + 1) / 2.")
        if weights is not None:
            weights = read(weights, "weights", 1, nonnegative=True)
            same_rows(y=self.y, weights=weights)
            weights = on_device(weights, dtype=self.x.dtype)
        self.names = column_names(x)
        self.ridge = jnp.asarray(read(ridge, "ridge", 0, nonnegative=True), self.x.dtype)
        self.weights, self.bound, self.basis, self.norms = _prepare(
            self.x, self.y, weights, self.ridge
        )
        self._require_full_rank(self._total_weight)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: value for name, value in state.items() if name != "inverse"})

    @property
    def inverse(self) -> Array:
        """That of `bound`."""
        return 4 * matmul(self.basis, self.basis.T)

    @classmethod
    def simulate(cls, key: Array, n: int = 2000, p: int = 100) -> "Logistic":
        """The ACX paper's design: a constant, with covariates and coefficients from U[−1, 1]."""
        first, second, third = jax.random.split(key, 3)
        x = jax.random.uniform(first, (n, p), minval=-1).at[:, 0].set(1)
        chance = jax.nn.sigmoid(x @ jax.random.uniform(second, (p,), minval=-1))
        return cls(x, jax.random.bernoulli(third, chance))

    def init(self, key: Array | None = None) -> Array:
        return self._around(jnp.zeros_like(self.norms), key)

    def terms(self, x: Array) -> Array:
        eta = matmul(self.x, x)
        losses = self.y * jax.nn.softplus(-eta) + (1 - self.y) * jax.nn.softplus(eta)
        return self.weights * losses + self.ridge * jnp.sum(x * x) / (2 * len(eta))

    def gradient(self, x: Array) -> Array:
        def over(rows: Array, y: Array, weights: Array) -> Array:
            return matmul(weights * (jax.nn.sigmoid(matmul(rows, x)) - y), rows)

        data, rows = (self.x, self.y, self.weights), max(BLOCK_ENTRIES // len(x), 1)
        blocks = len(self.y) // rows
        if blocks < 32 or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return over(*data) + self.ridge * x

        # Data beyond the cache are read once: a block serves both products while it is still there.
        def add(block: Array, total: Array) -> Array:
            return total + over(
                *(jax.lax.dynamic_slice_in_dim(a, block * rows, rows) for a in data)
            )

        return fori_loop(blocks, add, over(*(a[blocks * rows :] for a in data)) + self.ridge * x)

    def update(self, x: Array) -> Array:
        return x - self._divide(self.gradient(x), x)

    @compiled
    def report(self, sol: Solution) -> Report:
        se = regression_errors(self.x, self._curvatures(sol.x), self.ridge)
        separated = sol.status == Status.NO_ESTIMATE
        loglik = self.ridge * jnp.sum(sol.x**2) / 2 - self.objective(sol.x)
        return self._report(sol, self.names, separated=separated, loglik=loglik, coef=sol.x, se=se)

    @property
    def _unit(self) -> Array:
        return 1 / jnp.sqrt(jnp.asarray(len(self.norms), self.x.dtype))

    def _adapt(self, solver: Any, options: dict[str, Any]) -> Any:
        """Without bounds the MM step is a preconditioned gradient, on which `tol` then applies."""
        # The likelihood is convex, and its value would cost another pass over the data.
        if solver is None and self._is_unchanged:
            return PreconditionedLBFGS(divide=self._divide, judge=self._judge, uses_values=False)
        solver = Regression._adapt(self, solver or Auto(use_objective=False), options)
        unbounded = accelerates(solver) and options["bounds"] is None
        return Preconditioned(solver, self._divide, self._judge) if unbounded else solver

    def _judge(self, point: Evaluation) -> Finding:
        return SmoothRegression._judge(self, point)._replace(step=None)

    @property
    def _total_weight(self) -> Array:
        return self.weights.sum()

    @property
    def _curvature(self) -> Array:
        share = (jnp.sum(self.weights * self.y) + 1) / (self._total_weight + 2)
        return share * (1 - share)

    def _divide(self, gradient: Array, coef: Array) -> Array:
        return 4 * divide_by(self.basis, gradient)

    def _curvatures(self, coef: Array) -> Array:
        eta = matmul(self.x, coef)
        return self.weights * jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)

    def _lacks_estimate(self, x: Array, converged: Array) -> Array:
        """The Hessian costs more than the fit, so two cheaper proofs of existence come first.

        If the Hessian exceeds c·B, Newton's step moves no predictor by more than 2√(g′B⁻¹g) / c.
        """
        # `gradient` rounds a near-certain success to no slope, which would hide its running off.
        eta, curvatures = matmul(self.x, x), self._curvatures(x)
        misses = (1 - self.y) * jax.nn.sigmoid(eta) - self.y * jax.nn.sigmoid(-eta)
        gradient = matmul(self.weights * misses, self.x) + self.ridge * x
        used, (rows, columns) = self.weights > 0, self.x.shape
        lightest = jnp.min(jnp.where(used, self.weights, jnp.inf))
        c = 4 * jnp.sqrt(jnp.abs(jnp.sum(gradient * self._divide(gradient, x))) / lightest)
        flattest = jnp.min(jnp.where(used, curvatures / self.weights, jnp.inf))
        exists = (self.ridge > 0) | (4 * flattest > c)

        def by_a_few_rows() -> Array:
            few = slice(None, None, rows // (4 * columns))
            margin = weighted_gram(self.x[few], curvatures[few]) - c * self.bound
            return exists | jnp.isfinite(jnp.linalg.cholesky(margin)[-1, -1])

        def in_full() -> Array:
            return ~proven & runs_off(self.x * used[:, None], curvatures, gradient, converged)

        proven = exists
        if rows >= 8 * columns and jax.device_count() == 1:
            proven = cond(batch_max(~exists), by_a_few_rows, lambda: exists)
        # Predictors that get every outcome right settle it, even where the curvatures underflow.
        right = jnp.where(eta > 0, self.y == 1, (eta < 0) & (self.y == 0))
        separated = (right | ~used).all() & (self.ridge == 0)
        return separated | cond(batch_max(~proven), in_full, lambda: ~proven)


@jax.jit
def _prepare(x: Array, y: Array, weights: Array | None, ridge: Array) -> tuple[Array, ...]:
    """The weights, the bound on the Hessian, a basis that whitens it, and the columns' norms."""
    x = jax.lax.stop_gradient(x)
    gram = matmul(x.T, x) if weights is None else weighted_gram(x, weights)
    weights = jnp.ones_like(y) if weights is None else weights
    identity = jnp.eye(len(gram), dtype=x.dtype)
    bound = gram / 4 + ridge * identity
    return (
        weights,
        bound,
        whitener(x, weights, 4 * ridge, 4 * bound),
        jnp.sqrt(4 * jnp.diagonal(bound) / weights.sum()),
    )
