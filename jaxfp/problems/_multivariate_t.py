"""The multivariate t distribution, by EM or parameter-expanded EM."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln

from .._arrays.small import matmul
from .._arrays.vector import or_one
from .._checks import by_precision, choice, is_traced
from .._floats import column_names
from .._report import Report
from .._runtime.control import fori_loop
from .._solution import Solution
from .._types import Array, Pair
from ._base import Parameters, Problem, compiled
from ._support.data import centre_and_spread, on_device, read, read_positive, require_full_rank


class MultivariateT(Problem):
    """The location and scatter of a t distribution with known degrees of freedom.

    `x` has `location` and `factor`, the scatter's Cholesky factor, so that any extrapolation is a
    valid scatter. The objective is the negative log-likelihood. The report has `location`, its
    standard errors `se` from the expected information, `scatter`, the rows' `weights` and `loglik`.

    If a share (df + q) / (df + p) of the rows lies in q < p dimensions, as ties do for q = 0, the
    scatter collapses onto them (Kent and Tyler 1991), and the status is `NO_ESTIMATE`.

    Args:
        data: One row an observation.
        df: The degrees of freedom.
        method: `"px-em"`, which divides the scatter by the sum of the weights, or `"em"`.

    Example:
        >>> problem = jaxfp.problems.MultivariateT([[1.0], [2], [3], [4], [5]], df=4)
        >>> print(f"{problem.report(jaxfp.solve(problem)).location[0]:.2f}")
        3.00
    """

    data: Array
    df: Array
    method: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, data: Any, df: float = 1.0, method: str = "px-em") -> None:
        rows, self.names = read(data, "data", 2), column_names(data)
        if len(rows) <= rows.shape[1]:
            raise ValueError(f"data needs more rows than columns, but has shape {rows.shape}.")
        if not is_traced(rows):
            weights = np.asarray(_tempered(rows), float)
            centred = rows - np.average(rows, 0, weights)
            gram = (centred.T * weights) @ centred
            require_full_rank(gram.astype(rows.dtype), "data", self.names)
        self.data, self.method = on_device(rows), choice(method, "method", ("px-em", "em"))
        self.df = jnp.asarray(read_positive(df, "df", 0), self.data.dtype)

    @classmethod
    def simulate(cls, key: Array, n: int = 100, p: int = 50, method: str = "px-em") -> Self:
        """A Cauchy model for standard normal data, as Doornik describes his experiment."""
        return cls(jax.random.normal(key, (n, p)), 1.0, method)

    def init(self, key: Array | None = None) -> Parameters:
        """The sample's mean and covariance, with a key under random weights."""
        weights = _tempered(self.data)
        if key is not None:
            weights *= jax.random.exponential(key, weights.shape, weights.dtype)
        return Parameters(self._moments(weights, weights.sum()))

    def update(self, x: Parameters) -> Parameters:
        weights = self._weights(x)
        divisor = weights.sum() if self.method == "px-em" else len(weights)
        return type(x)(self._moments(weights, divisor))

    def terms(self, x: Parameters) -> Array:
        p, df = self.data.shape[1], self.df
        constant = gammaln(df / 2) - gammaln((df + p) / 2) + p / 2 * jnp.log(df * jnp.pi)
        log_root = jnp.log(jnp.abs(jnp.diagonal(x["factor"]))).sum()
        return constant + log_root + (df + p) / 2 * jnp.log1p(self._distances(x) / df)

    @compiled
    def report(self, sol: Solution) -> Report:
        (n, p), factor = self.data.shape, jnp.tril(sol.x["factor"])
        scatter = matmul(factor, factor.T)
        se = jnp.sqrt(jnp.diagonal(scatter) * (self.df + p + 2) / (self.df + p) / n)
        rest = {"se": se, "scatter": scatter, "weights": self._weights(sol.x)}
        return self._likelihood_report(sol, location=sol.x["location"], **rest)

    def _lacks_estimate(self, x: Parameters, converged: Array) -> Array:
        """Whether too many of the rows nearest to the fit lie in too few dimensions."""
        (n, p), spread = self.data.shape, centre_and_spread(self.data)[1]
        rows = self.data[jnp.argsort(self._distances(x))] / or_one(spread)
        rounding = 4 * jnp.finfo(rows.dtype).eps * jnp.abs(rows).max(1)
        rows -= rows[0]
        rounding += by_precision(rows, 1e-10, 2e-6) * jnp.abs(rows).max(1)

        def widen(q: Array, carry: Pair) -> Pair:
            """`rest` is the part of each row outside the q dimensions found so far."""
            rest, crowded = carry
            nearest = jnp.arange(n) * (self.df + p) < n * (self.df + q)
            sizes = jnp.where(nearest, jnp.abs(rest).max(1), 0)
            crowded |= (sizes <= rounding).all()
            unit = rest[jnp.argmax(sizes)] / jnp.linalg.norm(rest[jnp.argmax(sizes)])
            return rest - matmul(rest, unit)[:, None] * unit, crowded

        return fori_loop(p, widen, (rows, jnp.bool_(False)))[1]

    def _distances(self, x: Parameters) -> Array:
        centred = (self.data - x["location"]).T
        return jnp.sum(solve_triangular(x["factor"], centred, lower=True) ** 2, axis=0)

    def _weights(self, x: Parameters) -> Array:
        return (self.df + self.data.shape[1]) / (self.df + self._distances(x))

    def _moments(self, weights: Array, divisor: Array | int) -> dict[str, Array]:
        location = matmul(weights, self.data) / weights.sum()
        centred = self.data - location
        scatter = matmul(centred.T * weights, centred) / divisor
        return {"location": location, "factor": jnp.linalg.cholesky(scatter)}


@jax.jit
def _tempered(data: Array) -> Array:
    """Weights of 1, except for an outlier so gross that it would leave the covariance singular."""
    data = jax.lax.stop_gradient(data)
    centre, spread = centre_and_spread(data)
    reach = jnp.abs((data - centre) / jnp.where(spread > 0, spread, jnp.inf)).max(1)
    return jnp.minimum(by_precision(data, 1e5, 100) / reach, 1) ** 2
