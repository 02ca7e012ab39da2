"""Poisson regression with separated parameters: Lange, Hunter and Yang (2000), Example 2.8."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from .._arrays.small import matmul
from .._report import Report
from .._solution import Solution
from .._types import Array
from ._base import compiled
from ._regression import SmoothRegression, normal_design, runs_off
from ._support.data import read_positive, same_rows
from ._support.matching import matched
from ._support.whitening import covariance_root, divide_by, regression_errors, whitener


class PoissonRegression(SmoothRegression):
    """Counts with mean `exposure * exp(x @ coef)`. No intercept is added.

    By default `solve` runs L-BFGS from Newton's step. `update`, which runs if a solver is
    given, is De Pierro's, with weights taken on columns of equal scale. Unlike Lange's, its Newton
    step is damped: one that would move a predictor by L > 1 moves it by 1 + log L.

    The objective is the negative log-likelihood. If it has no minimum, as when every count in some
    group is zero, the status is `NO_ESTIMATE`. The report has `coef`, `se` and `loglik`.

    See Lange, Hunter and Yang (2000).

    Example:
        >>> problem = jaxfp.problems.PoissonRegression(np.ones((3, 1)), [1, 2, 3])
        >>> print(f"{problem.report(jaxfp.solve(problem)).coef[0]:.3f}")
        0.693
    """

    offset: Array
    spread: Array
    reach: Array  # how far a unit step in each coefficient moves the surrogate's predictors
    log_factorials: Array

    _has_link = True

    def __init__(self, x: Any, y: Any, exposure: Any = None) -> None:
        x, y, exposure = matched(x=x, y=y, exposure=exposure)
        self._read(x, y, nonnegative=True)
        exposure = np.ones(len(self.y)) if exposure is None else exposure
        exposure = read_positive(exposure, "exposure", 1)
        same_rows(y=self.y, exposure=exposure)
        self.offset = jnp.log(jnp.asarray(exposure, self.x.dtype))
        self.spread, self.log_factorials = self._spread(), gammaln(self.y + 1)
        self.reach = jnp.max(self.spread / jnp.where(self.x == 0, 1, jnp.abs(self.x)), axis=0)

    @classmethod
    def simulate(cls, key: Array, n: int = 1000, p: int = 10) -> Self:
        """Normal covariates, and a predictor of variance about 1."""
        x, predictor, key = normal_design(key, n, p)
        return cls(x, jax.random.poisson(key, jnp.exp(predictor / 2)))

    def _start(self) -> Array:
        """Weighted least squares on the log counts."""
        means = (self.y + self.y.mean()) / 2 + 0.1
        target = matmul(means * (jnp.log(means) - self.offset), self.x)
        return divide_by(covariance_root(self.x, means), target)

    def update(self, x: Array) -> Array:
        means = self._means(x)
        step = matmul(self.y - means, self.x) / matmul(means, self.spread)
        # Newton's step on an exponential overshoots from far below; its logarithm does not.
        length = jnp.maximum(jnp.abs(step) * self.reach, 1)
        return x + step * (1 + jnp.log(length)) / length

    def terms(self, x: Array) -> Array:
        eta = self.offset + matmul(self.x, x)
        return jnp.exp(eta) - self.y * eta + self.log_factorials

    @compiled
    def report(self, sol: Solution) -> Report:
        se = regression_errors(self.x, self._means(sol.x))
        return self._likelihood_report(sol, coef=sol.x, se=se)

    @property
    def _curvature(self) -> Array:
        return (self.y.sum() + 1) / len(self.y)

    def _divide(self, gradient: Array, coef: Array) -> Array:
        return divide_by(whitener(self.x, self._means(coef)), gradient)

    def _means(self, coef: Array) -> Array:
        return jnp.exp(self.offset + matmul(self.x, coef))

    def _lacks_estimate(self, x: Array, converged: Array) -> Array:
        means = self._means(x)
        gradient = matmul(means - self.y, self.x)
        step = divide_by(whitener(self.x, means), gradient)
        return runs_off(matmul(self.x, step), step, gradient, converged)
