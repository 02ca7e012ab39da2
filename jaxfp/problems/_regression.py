"""What the regression models share."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.small import matmul
from .._arrays.vector import max_abs
from .._checks import by_precision, is_traced
from .._floats import column_label
from .._loop.stopping import Accurate, Rule
from .._solution import Solution, Status
from .._types import Array, Pair, Triple
from ..solvers._base import Convergence, Evaluation
from ..solvers._minimizers.quasi_newton import PreconditionedLBFGS
from ._base import Problem
from ._support.data import column_names, on_device, read, require_full_rank, same_rows
from ._support.matching import matched
from ._support.whitening import divide_by, weighted_gram, whitener

# A column is lost once it differs from a combination of the others by so few rounding units.
LOST = 100
# The least effect on the predictor, for its scale, to which a coefficient is held.
LEAST_EFFECT = 1e-3


class Regression(Problem):
    """A model of `y` on the columns of `x`, whose parameter is the vector of coefficients."""

    x: Array
    y: Array
    norms: Array  # each column's root mean square
    basis: Array  # B, for which the columns of XB are orthonormal under the model's weights
    names: tuple[str, ...] | None = eqx.field(static=True)

    _has_link = False  # whether the predictor is a logarithm, and not in the units of y

    def _read(self, x: Any, y: Any, nonnegative: bool = False) -> None:
        x, y = matched(x=x, y=y)
        self.x, self.names = on_device(read(x, "x", 2), x), column_names(x)
        self.y = on_device(read(y, "y", 1, nonnegative=nonnegative), y, self.x.dtype)
        same_rows(x=self.x, y=self.y)
        self.norms, self.basis = _measure(self.x)
        self._require_full_rank(len(self.y))

    def init(self, key: Array | None = None) -> Array:
        """The model's own start, or with a key a random one about it."""
        coef = self._start()
        if key is None:
            return coef
        return coef + self._unit * jax.random.normal(key, coef.shape, coef.dtype) / self.norms

    def _start(self) -> Array:
        return jnp.zeros_like(self.norms)

    def _require_full_rank(self, total_weight: Any) -> None:
        if not is_traced(self.basis):
            basis, norms = np.asarray(self.basis), np.asarray(self.norms)
            gains = np.abs(basis * norms[:, None]).max(0) * float(total_weight) ** 0.5
            kept = (gains * LOST * np.finfo(basis.dtype).eps < 1) & (norms > 0)
            require_full_rank(np.diag(kept.astype(basis.dtype)), "x", self.names)

    @property
    def tol(self) -> Rule:
        """A coefficient counts as large enough to move the predictor by a share of its scale."""
        return Accurate(scale=LEAST_EFFECT * self._unit / self.norms)

    @property
    def _unit(self) -> Any:
        """The scale of the linear predictor."""
        return len(self.norms) ** -0.5 if self._has_link else jnp.abs(self.y).mean()

    def _diagnosis(self, sol: Solution) -> str | None:
        return self._why_no_estimate(sol.x) if sol.status == Status.NO_ESTIMATE else None

    def _why_no_estimate(self, x: Array) -> str:
        effects = np.abs(np.asarray(x * self.norms))
        columns = [j for j in np.argsort(-effects)[:4] if effects[j] >= effects.max() / 4]
        where = ", ".join(column_label("x", self.names, j) for j in columns)
        return f"The likelihood has no maximum: the coefficients run off, most of all for {where}."

    def _residuals(self, coef: Array) -> Array:
        return self.y - matmul(self.x, coef)

    def _spread(self) -> Array:
        """x²ᵢⱼ / αᵢⱼ in De Pierro's inequality, with αᵢⱼ ∝ |xᵢⱼ| on columns of equal scale."""
        return jnp.abs(self.x) * self.norms * (jnp.abs(self.x) / self.norms).sum(1, keepdims=True)


class SmoothRegression(Regression):
    """One whose Hessian is near a multiple of X′X, so that the gradient shows the error."""

    @property
    def _curvature(self) -> Array | float:
        """About the c for which the inverse Hessian is BB′ / c."""
        raise NotImplementedError

    def _dispersion(self, coef: Array, value: Array | None) -> Array:
        """About the standard deviation of one observation, as a linear predictor."""
        return jax.lax.rsqrt(jnp.asarray(self._curvature))

    @property
    def _total_weight(self) -> Array | int:
        return len(self.y)

    def _judge(self, point: Evaluation) -> Convergence:
        """By about Newton's step, at no cost that grows with the data.

        The run goes on while that is above rounding, for the coefficients or their standard errors.
        """
        coef, levers = abs(point.x), jnp.linalg.norm(self.basis, axis=1)
        dispersion = self._dispersion(point.x, point.value)
        # Rounding disturbs each predictor, and through the sums of the gradient each residual.
        condition = max_abs(levers * self.norms) * self._total_weight**0.5
        roundoff = coef + levers * (jnp.sum(coef * self.norms) + condition * dispersion)
        roundoff *= jnp.finfo(coef.dtype).eps
        free = (point.residual != 0) | (point.gradient == 0)
        step = free * divide_by(self.basis, point.residual) / self._curvature
        size = jnp.maximum(coef, levers * dispersion)
        largest = jnp.minimum(max_abs(coef), max_abs(coef * self.norms) / (100 * self.norms))
        aim = jnp.maximum(by_precision(coef, 1e-9, 4e-6) * size, 2 * roundoff)
        limit = by_precision(coef, 1e-6, 5e-3) * jnp.maximum(size, largest)
        ends, right = (abs(step) <= aim).all(), (jnp.maximum(abs(step), roundoff) <= limit).all()
        tolerable = right & (abs(step) <= 100 * aim).all()
        return Convergence(max_abs(step), ends & right, tolerable, ends, step)

    def _divide(self, gradient: Array, coef: Array) -> Array:
        """The default solver's first step."""
        return divide_by(self.basis, gradient) / self._curvature

    def _adapt(self, solver: Any, options: dict[str, Any]) -> Any:
        """Preconditioned L-BFGS, unless a solver or an objective asks for the model's update."""
        if solver is not None or not self._is_unchanged or "objective" in options:
            return solver
        # On the host, `minimize` would otherwise settle for differences.
        if not options.get("jit", True):
            options.setdefault("gradient", lambda coef, model: model.gradient(coef))
        return PreconditionedLBFGS(divide=self._divide, judge=self._judge)

    @property
    def _is_unchanged(self) -> bool:
        """False for a user's subclass with an update or an objective of its own."""
        methods = type(self).update, type(self).terms, type(self).objective
        return all(method.__module__.startswith(__package__) for method in methods)


@jax.jit
def _measure(x: Array) -> Pair:
    gram = weighted_gram(jax.lax.stop_gradient(x), None)
    return jnp.sqrt(jnp.diagonal(gram) / len(x)), whitener(x, None, gram=gram)


def runs_off(move: Array, step: Array, gradient: Array, converged: Array) -> Array:
    """Whether a generalised linear model's likelihood peaks at infinity.

    At a true maximum Newton's `step` vanishes. Where the likelihood only flattens out, it goes on
    to `move` some linear predictor by about 1, however small the gradient is.
    """
    return (converged | (jnp.sum(step * gradient) < 1e-2)) & (max_abs(move) > 0.5)


def normal_design(key: Array, n: int, p: int) -> Triple:
    """Covariates from N(0, 1/p), their predictor for coefficients from N(0, 4), and a spare key."""
    first, second, spare = jax.random.split(key, 3)
    x = jax.random.normal(first, (n, p)) / p**0.5
    return x, x @ (2 * jax.random.normal(second, (p,))), spare
