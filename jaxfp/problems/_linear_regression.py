"""Least squares without a matrix inversion: Lange, Hunter and Yang (2000), Example 2.7."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from .._arrays.small import matmul
from .._report import Report
from .._solution import Solution
from .._types import Array
from ._base import compiled
from ._regression import SmoothRegression, normal_design
from ._support.whitening import regression_errors


class LinearRegression(SmoothRegression):
    """Least squares. No intercept is added.

    By default `solve` refines an orthogonal factorisation, and ends as `STALLED` if the design is
    too ill-conditioned for the dtype. `update`, which runs if a solver is given, is De
    Pierro's separated update; unlike his, its weights are taken on columns of equal scale.

    The objective is the residual sum of squares. The report has `coef`, `se` and `sigma`.

    `x` has a row of covariates for each entry of `y`. See Lange, Hunter and Yang (2000).

    Example:
        >>> problem = jaxfp.problems.LinearRegression(np.ones((3, 1)), [1, 2, 9])
        >>> print(f"{problem.report(jaxfp.solve(problem)).coef[0]:.2f}")
        4.00
    """

    curvatures: Array

    def __init__(self, x: Any, y: Any) -> None:
        self._read(x, y)
        self.curvatures = self._spread().sum(0)

    @classmethod
    def simulate(cls, key: Array, n: int = 1000, p: int = 10) -> Self:
        """Normal covariates and errors."""
        x, mean, key = normal_design(key, n, p)
        return cls(x, mean + jax.random.normal(key, (n,)))

    def update(self, x: Array) -> Array:
        return x + matmul(self._residuals(x), self.x) / self.curvatures

    def terms(self, x: Array) -> Array:
        return self._residuals(x) ** 2

    @compiled
    def report(self, sol: Solution) -> Report:
        sigma = jnp.sqrt(self.objective(sol.x) / (len(self.y) - len(sol.x)))
        se = sigma * regression_errors(self.x, None)
        return self._report(sol, self.names, sigma=sigma, coef=sol.x, se=se)

    _curvature = 2.0

    def _dispersion(self, coef: Array, value: Array | None) -> Array:
        return jnp.sqrt((self.objective(coef) if value is None else value) / len(self.y))
