"""Logistic regression by Böhning and Lindsay's quadratic bound."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analysis.covariance import standard_errors
from .._arrays.small import matmul
from .._report import Report
from .._runtime.batching import batch_max
from .._runtime.control import cond, fori_loop
from .._solution import Solution, Status
from ..solvers._auto import Auto
from ..solvers._base import accelerates
from ..solvers._support.metric import Preconditioned
from ._base import by_precision, compiled
from ._regression import Regression, runs_off, weighted_gram
from ._support.data import (
    column_names,
    is_traced,
    on_device,
    read,
    read_design,
    require_full_rank,
    same_rows,
)

BLOCK_ENTRIES = 200_000


class Logistic(Regression):
    """Logistic regression. No intercept is added.

    The objective is the summed negative log-likelihood, plus `ridge / 2 * sum(coef**2)`. `update`
    is the MM step under Böhning's bound X′X / 4, and `tol` applies to the gradient. Separated data
    end as `Status.NO_ESTIMATE`. The report has `coef`, `se`, `loglik` and `separated`.

    Args:
        x: The covariates, one row an observation.
        y: Outcomes in {0, 1}, or proportions.
        ridge: A penalty on every coefficient.
        weights: The observations' frequency weights.
    """

    weights: Array
    ridge: Array
    bound: Array
    inverse: Array

    def __init__(self, x: Any, y: Any, ridge: float = 0.0, weights: Any = None) -> None:
        self.x, self.y = read_design(x, y)
        if not is_traced(y) and not np.all(np.abs(np.asarray(y, float) - 0.5) <= 0.5):
            raise ValueError("y must be between 0 and 1. For labels ±1, pass (y + 1) / 2.")
        if weights is not None:
            weights = read(weights, "weights", 1, nonnegative=True)
            same_rows(y=self.y, weights=weights)
            weights = on_device(weights, dtype=self.x.dtype)
        self.names = column_names(x)
        self.ridge = jnp.asarray(read(ridge, "ridge", 0, nonnegative=True), self.x.dtype)
        self.weights, self.bound, self.inverse, self.norms = _prepare(
            self.x, self.y, weights, self.ridge
        )
        require_full_rank(self.bound, "x", self.names)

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
        if blocks < 16 or jax.default_backend() != "cpu" or jax.device_count() > 1:
            return over(*data) + self.ridge * x

        # Data beyond the cache are read once: a block serves both products while it is still there.
        def add(block: Array, total: Array) -> Array:
            return total + over(
                *(jax.lax.dynamic_slice_in_dim(a, block * rows, rows) for a in data)
            )

        return fori_loop(blocks, add, over(*(a[blocks * rows :] for a in data)) + self.ridge * x)

    def update(self, x: Array) -> Array:
        return x - self._divide(self.gradient(x))

    @property
    def solver(self) -> Auto:
        # The likelihood is convex, and its value would cost another pass over the data.
        return Auto(use_objective=False)

    @property
    def tol(self) -> Any:
        """A gradient of 1e-8; for large data, and in float32, one that rounding lets it reach."""
        rounding = jnp.finfo(self.x.dtype).eps * self.weights.sum() * self.norms.max()
        return jnp.maximum(
            by_precision(self.x, 1e-8, 0) * jnp.minimum(self.norms.min(), 1), 2 * rounding
        )

    @compiled
    def report(self, sol: Solution) -> Report:
        penalty = self.ridge * jnp.eye(len(sol.x), dtype=sol.x.dtype)
        se = standard_errors(weighted_gram(self.x, self._curvatures(sol.x)) + penalty)
        separated = sol.status == Status.NO_ESTIMATE
        loglik = self.ridge * jnp.sum(sol.x**2) / 2 - self.objective(sol.x)
        se = jnp.where(separated, jnp.nan, se)
        return self._report(sol, self.names, separated=separated, loglik=loglik, coef=sol.x, se=se)

    @property
    def _unit(self) -> Array:
        return 1 / jnp.sqrt(jnp.asarray(len(self.norms), self.x.dtype))

    def _adapt(self, solver: Any, options: dict[str, Any]) -> Any:
        """Without bounds the MM step is a preconditioned gradient, on which `tol` then applies."""
        solver = super()._adapt(solver, options)
        unbounded = accelerates(solver) and options["bounds"] is None
        return Preconditioned(solver, self._divide) if unbounded else solver

    def _divide(self, gradient: Array) -> Array:
        return matmul(self.inverse, gradient)

    def _curvatures(self, coef: Array) -> Array:
        eta = matmul(self.x, coef)
        return self.weights * jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)

    def _lacks_estimate(self, x: Array, converged: Array) -> Array:
        """The Hessian costs more than the fit, so two cheaper proofs of existence come first.

        If the Hessian exceeds c·B, Newton's step moves no predictor by more than 2√(g′B⁻¹g) / c.
        """
        gradient, curvatures = self.gradient(x), self._curvatures(x)
        used, (rows, columns) = self.weights > 0, self.x.shape
        lightest = jnp.min(jnp.where(used, self.weights, jnp.inf))
        c = 4 * jnp.sqrt(jnp.abs(jnp.sum(gradient * self._divide(gradient))) / lightest)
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
        return cond(batch_max(~proven), in_full, lambda: ~proven)


@jax.jit
def _prepare(x: Array, y: Array, weights: Array | None, ridge: Array) -> tuple[Array, ...]:
    """The weights, the bound B on the Hessian, its inverse, and the columns' norms."""
    x = jax.lax.stop_gradient(x)
    gram = matmul(x.T, x) if weights is None else weighted_gram(x, weights)
    weights = jnp.ones_like(y) if weights is None else weights
    identity = jnp.eye(len(gram), dtype=x.dtype)
    bound = gram / 4 + ridge * identity
    inverse = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(bound), identity)
    return weights, bound, inverse, jnp.sqrt(4 * jnp.diagonal(bound) / weights.sum())
