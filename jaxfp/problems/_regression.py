"""What the regression models share."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.small import matmul
from .._arrays.vector import max_abs
from .._loop.stopping import Residual
from ..solvers._auto import Auto
from ..solvers._base import accelerates
from ..solvers._support.metric import Rescaled
from ._base import Problem, by_precision
from ._support.data import column_names, read_design, require_full_rank


class Regression(Problem):
    """A model of `y` on the columns of `x`, whose parameter is the vector of coefficients."""

    x: Array
    y: Array
    norms: Array  # each column's root mean square
    names: tuple[str, ...] | None = eqx.field(static=True)

    def _read(self, x: Any, y: Any, **checks: Any) -> None:
        self.x, self.y = read_design(x, y, **checks)
        self.names, gram = column_names(x), matmul(self.x.T, self.x)
        require_full_rank(gram, "x", self.names)
        self.norms = jax.lax.stop_gradient(jnp.sqrt(jnp.diagonal(gram) / len(self.y)))

    def objective(self, x: Array) -> Array:
        return self.terms(x).sum()

    @property
    def tol(self) -> Residual:
        """Relative to the largest coefficient, each in the units of its column."""
        rtol = by_precision(self.x, 1e-12, 5e-7)
        return Residual(rtol * self._unit, rtol, norm=self._size)

    @property
    def _unit(self) -> Array:
        """The scale of the linear predictor."""
        return jnp.abs(self.y).mean()

    def _adapt(self, solver: Any, options: dict[str, Any]) -> Any:
        """Each coefficient in the units of its column. Powers of 2 rescale without rounding."""
        if not accelerates(solver) or options.get("objective", True) is None:
            return solver
        scale = jnp.ldexp(jnp.ones_like(self.norms), jnp.frexp(self.norms)[1])
        return Rescaled(solver or Auto(), scale)

    def _size(self, coef: Array) -> Array:
        return max_abs(coef * self.norms)

    def _residuals(self, coef: Array) -> Array:
        return self.y - matmul(self.x, coef)

    def _around(self, coef: Array, key: Array | None) -> Array:
        """`coef`, or with a key a random start about it."""
        if key is None:
            return coef
        return coef + self._unit * jax.random.normal(key, coef.shape, coef.dtype) / self.norms

    def _spread(self) -> Array:
        """x²ᵢⱼ / αᵢⱼ in De Pierro's inequality, with αᵢⱼ ∝ |xᵢⱼ| on columns of equal scale."""
        return jnp.abs(self.x) * self.norms * (jnp.abs(self.x) / self.norms).sum(1, keepdims=True)


def weighted_gram(x: Array, weights: Array) -> Array:
    """X′WX."""
    return matmul(x.T * weights, x)


def least_squares_operator(x: Array) -> Array:
    """(X′X)⁻¹X′, by QR."""
    q, r = jnp.linalg.qr(x)
    return jax.scipy.linalg.solve_triangular(r, q.T)


def runs_off(x: Array, curvatures: Array, gradient: Array, converged: Array) -> Array:
    """Whether a generalised linear model's likelihood peaks at infinity.

    At a true maximum Newton's step vanishes. Where the likelihood only flattens out, it goes on
    moving some linear predictor by about 1, however small the gradient is.
    """
    step = jax.scipy.linalg.solve(weighted_gram(x, curvatures), gradient, assume_a="pos")
    flat = converged | (jnp.sum(step * gradient) < 1e-2)
    return flat & (max_abs(matmul(x, step)) > 0.5)


def normal_design(key: Array, n: int, p: int) -> tuple[Array, Array, Array]:
    """Covariates from N(0, 1/p), their predictor for coefficients from N(0, 4), and a spare key."""
    first, second, spare = jax.random.split(key, 3)
    x = jax.random.normal(first, (n, p)) / p**0.5
    return x, x @ (2 * jax.random.normal(second, (p,))), spare
