"""Median regression by reweighted least squares: Lange, Hunter and Yang (2000), Example 2.2."""

from typing import Any, Self

import jax
import jax.numpy as jnp

from .._arrays.small import matmul, solve_gram
from .._checks import by_precision
from .._report import Report
from .._runtime.control import fori_loop
from .._solution import Solution
from .._types import Array, Triple
from ._regression import Regression, normal_design
from ._support.data import centre_and_spread
from ._support.whitening import weighted_gram

# A response this many typical gaps from the median is held there, for the start and the scales.
GROSS = 1e3


class LeastAbsoluteDeviation(Regression):
    """Regression that minimises the sum of absolute residuals. No intercept is added.

    The weights are 1 / max(|r|, ε), not Lange's 1 / |r|, so that a residual can leave zero again;
    ε is 1e-7 of the typical residual, or 1e-3 in float32. The report has `coef` and `objective`.

    `x` has a row of covariates for each entry of `y`. See Lange, Hunter and Yang (2000).

    Example:
        >>> problem = jaxfp.problems.LeastAbsoluteDeviation(np.ones((3, 1)), [1, 2, 9])
        >>> print(f"{problem.report(jaxfp.solve(problem)).coef[0]:.2f}")
        2.00
    """

    q: Array
    back: Array  # from coordinates in q to coefficients
    floor: Array

    def __init__(self, x: Any, y: Any) -> None:
        self._read(x, y)
        self.q, self.back, self.floor = _prepare(self.x, self.y)

    @classmethod
    def simulate(cls, key: Array, n: int = 1000, p: int = 10) -> Self:
        """Normal covariates and Laplace errors."""
        x, mean, key = normal_design(key, n, p)
        return cls(x, mean + jax.random.laplace(key, (n,)))

    def _start(self) -> Array:
        """Least squares, with any gross outlier drawn in."""
        return matmul(self.back, matmul(_drawn_in(self.y), self.q))

    def update(self, x: Array) -> Array:
        return x + matmul(self.back, _reweighted_step(self.q, self._residuals(x), self.floor))

    def terms(self, x: Array) -> Array:
        return jnp.abs(self._residuals(x))

    def report(self, sol: Solution) -> Report:
        return self._report(sol, self.names, objective=self.objective(sol.x), coef=sol.x)

    @property
    def _unit(self) -> Array:
        return jnp.abs(_drawn_in(self.y)).mean()


def _drawn_in(y: Array) -> Array:
    centre, spread = centre_and_spread(jax.lax.stop_gradient(y))
    return jnp.clip(y, centre - GROSS * spread, centre + GROSS * spread)


def _reweighted_step(q: Array, residuals: Array, floor: Array) -> Array:
    weights = 1 / jnp.maximum(jnp.abs(residuals), floor)
    return solve_gram(weighted_gram(q, weights), matmul(weights * residuals, q))[0]


@jax.jit
def _prepare(x: Array, y: Array) -> Triple:
    """The fields `q`, `back` and `floor`."""
    (q, r), (centre, spread), info = jnp.linalg.qr(x), centre_and_spread(y), jnp.finfo(x.dtype)

    def typical(e: Array) -> Array:
        return jnp.minimum(jnp.quantile(abs(e), 0.75), jnp.where(spread > 0, spread, abs(centre)))

    def reweight(_: int, e: Array) -> Array:
        floor = 0.1 * typical(e) / len(e) ** 0.5 + info.tiny**0.25
        return e - matmul(q, _reweighted_step(q, e, floor))

    # Outliers inflate the residuals of least squares, so reweight a few times first.
    size = typical(fori_loop(5, reweight, y - matmul(q, matmul(_drawn_in(y), q))))
    rounding = info.eps * 256 * jnp.median(abs(y)) + info.tiny**0.25
    floor = jax.lax.stop_gradient(jnp.maximum(by_precision(r, 1e-7, 1e-3) * size, rounding))
    return q, jax.scipy.linalg.solve_triangular(r, jnp.eye(len(r), dtype=r.dtype)), floor
