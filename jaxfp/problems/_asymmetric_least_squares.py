"""Efron's asymmetric least squares: Lange, Hunter and Yang (2000), Example 2.5."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from .._arrays.small import matmul
from .._report import Report
from .._solution import Solution
from .._types import Array
from ._base import compiled
from ._regression import SmoothRegression, normal_design
from ._support.data import read_positive
from ._support.whitening import covariance_root


class AsymmetricLeastSquares(SmoothRegression):
    """Expectile regression: positive residuals count `weight` times. No intercept is added.

    The expectile τ has `weight = τ / (1 - τ)`. The report has `coef`, `objective`, and sandwich
    standard errors `se`.

    `x` has a row of covariates for each entry of `y`. See Lange, Hunter and Yang (2000).

    Example:
        >>> problem = jaxfp.problems.AsymmetricLeastSquares(np.ones((2, 1)), [0, 1], weight=3)
        >>> print(f"{problem.report(jaxfp.solve(problem)).coef[0]:.2f}")
        0.75
    """

    weight: Array
    operator: Array  # (X′X)⁻¹X′

    def __init__(self, x: Any, y: Any, weight: float = 1.0) -> None:
        self._read(x, y)
        self.weight = jnp.asarray(read_positive(weight, "weight", 0), self.x.dtype)
        q, r = jnp.linalg.qr(self.x)
        self.operator = jax.scipy.linalg.solve_triangular(r, q.T)

    @classmethod
    def simulate(cls, key: Array, n: int = 1000, p: int = 10, weight: float = 9.0) -> Self:
        """Normal covariates and errors."""
        x, mean, key = normal_design(key, n, p)
        return cls(x, mean + jax.random.normal(key, (n,)), weight)

    def _start(self) -> Array:
        """Least squares."""
        return matmul(self.operator, self.y)

    def update(self, x: Array) -> Array:
        r = self._residuals(x)
        return x + matmul(self.operator, self._weights(r) * r) / jnp.maximum(self.weight, 1)

    def terms(self, x: Array) -> Array:
        r = self._residuals(x)
        return self._weights(r) * r**2

    @compiled
    def report(self, sol: Solution) -> Report:
        r = self._residuals(sol.x)
        weights = self._weights(r)
        root = covariance_root(self.x, weights)
        se = jnp.linalg.norm(matmul(root, matmul(self.x, root).T * weights * r), axis=1)
        return self._report(sol, self.names, objective=self.objective(sol.x), coef=sol.x, se=se)

    def _weights(self, residuals: Array) -> Array:
        return jnp.where(residuals > 0, self.weight, 1)

    @property
    def _curvature(self) -> Array:
        return 2 * jnp.sqrt(self.weight)

    def _dispersion(self, coef: Array, value: Array | None) -> Array:
        return jnp.sqrt(jnp.mean(self._residuals(coef) ** 2))

    def _adapt(self, solver: Any, options: dict[str, Any]) -> Any:
        """The update is already free of the design's conditioning."""
        return solver
