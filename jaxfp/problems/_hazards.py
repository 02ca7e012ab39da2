"""Proportional hazards for interval-censored times, by the EM of Wang et al. (2016)."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._analysis.covariance import standard_errors
from .._arrays.small import matmul, solve_gram
from .._arrays.vector import max_abs
from .._checks import whole_number
from .._report import Report
from .._solution import Solution
from ._base import Parameters, Problem, compiled
from ._support.data import column_names, is_traced, read, require_full_rank, same_rows


def i_splines(times: Any, knots: Any, degree: int) -> Array:
    """The I-spline basis, one column a function: each rises from 0 to 1 between the outer knots.

    Each is the sum of the B-splines of this degree from one of them onwards.
    """
    knots = jnp.asarray(knots)
    t = jnp.clip(jnp.asarray(times), knots[0], knots[-1])[..., None]
    knots = jnp.pad(knots, degree, mode="edge")
    # The recursion of Cox and de Boor, for the sums themselves; it starts from steps.
    sums = (t >= knots[1:-1]).astype(t.dtype)
    for k in range(1, degree + 1):
        low, width = knots[1 : -1 - k], knots[1 + k : -1] - knots[1 : -1 - k]
        share = jnp.clip((t - low) / jnp.where(width > 0, width, 1), 0, 1)
        sums = share * sums[..., :-1] + (1 - share) * sums[..., 1:]
    return sums


class IntervalCensoredHazards(Problem):
    """A failure time with cumulative hazard Λ₀(t)·exp(x′β), known only to lie in (left, right].

    Λ₀ is a nonnegative combination of I-splines. `x` has `beta`, and the spline coefficients
    `gamma` for covariates at their means. The objective is the negative log-likelihood. The report
    has `coef`, `se`, `hazard_ratio`, `loglik`, and `gamma` for covariates at zero.

    Args:
        left: The last time seen without failure; 0 for a left-censored row.
        right: The first time seen with it; `inf` for a right-censored row.
        x: The covariates, without a constant.
        knots: The number of interior knots, at quantiles of the observed times; or all the knots,
            the two outer ones included.
        degree: The degree of the splines.
    """

    covariates: Array  # centred, which makes beta and gamma far less dependent
    means: Array
    before: Array  # I(left)
    during: Array  # I(right) − I(left), or 0 if right-censored
    knots: Array
    degree: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, left: Any, right: Any, x: Any, knots: Any = 3, degree: int = 3) -> None:
        left = read(left, "left", 1, nonnegative=True)
        right = read(right, "right", 1, allow="inf", nonnegative=True)
        covariates, self.names = read(x, "x", 2), column_names(x)
        same_rows(left=left, right=right, x=covariates)
        self.degree = whole_number(degree, "degree", 1)
        if not is_traced(left, right):
            _check_intervals(left, right)
        self.means = jnp.asarray(covariates.mean(0))
        self.covariates = jnp.asarray(covariates - covariates.mean(0))
        require_full_rank(
            matmul(self.covariates.T, self.covariates), "x, less its mean,", self.names
        )

        dtype = self.covariates.dtype
        self.knots = _choose_knots(knots, jnp.asarray(left, dtype), jnp.asarray(right, dtype))
        self.before = i_splines(jnp.asarray(left, dtype), self.knots, self.degree)
        rise = i_splines(jnp.asarray(right, dtype), self.knots, self.degree) - self.before
        self.during = jnp.where(jnp.isfinite(right)[:, None], jnp.maximum(rise, 0), 0)
        if not is_traced(self.during) and np.any(np.isfinite(right) & ~np.any(self.during, axis=1)):
            raise ValueError("knots must span every interval in which a failure happened.")

    @classmethod
    def simulate(
        cls, key: Array, n: int = 2000, beta: Any = (0.5, 0.5, 0.5, 0.5)
    ) -> "IntervalCensoredHazards":
        """The ACX paper's design: Λ₀ = log(1 + t) + √t, inspected once, at a random time."""
        keys = jax.random.split(key, 4)
        x = jnp.hstack(
            [jax.random.normal(keys[0], (n, 2)) / 2, jax.random.bernoulli(keys[1], shape=(n, 2))]
        )
        t = jax.random.exponential(keys[2], (n,))
        hazard = (jnp.log1p(t) + jnp.sqrt(t)) * jnp.exp(x @ jnp.asarray(beta))
        failed = jax.random.exponential(keys[3], (n,)) < hazard
        return cls(jnp.where(failed, 0, t), jnp.where(failed, t, jnp.inf), x)

    def init(self, key: Array | None = None) -> Parameters:
        gamma = jnp.ones_like(self.before[0]) / self.before.shape[1]
        if key is not None:
            gamma *= jax.random.uniform(key, gamma.shape, gamma.dtype, 0.1, 3)
        return Parameters(beta=jnp.zeros_like(self.means), gamma=gamma)

    def update(self, x: Parameters) -> Parameters:
        z, risk = self.covariates, jnp.exp(matmul(self.covariates, x["beta"]))
        ratio = risk / -jnp.expm1(-self._interval_hazard(x["gamma"], risk))
        by_row, by_spline = (
            ratio * matmul(self.during, x["gamma"]),
            x["gamma"] * matmul(ratio, self.during),
        )
        exposure = self.before + self.during

        def totals(beta: Array) -> tuple[Array, Array]:
            risk = jnp.exp(matmul(z, beta))
            total = matmul(risk, exposure)
            return risk, jnp.where(total > 0, total, 1)

        # One Newton step in β, with γ concentrated out.
        risk, total = totals(x["beta"])
        fitted = risk * matmul(exposure, by_spline / total)
        centres = matmul(z.T * risk, exposure) / total
        hessian = matmul(z.T * fitted, z) - matmul(centres * by_spline, centres.T)
        step = solve_gram(hessian, matmul(by_row - fitted, z))[0]
        beta = x["beta"] + step / jnp.maximum(max_abs(matmul(z, step)), 1)
        return type(x)(beta=beta, gamma=by_spline / totals(beta)[1])

    def terms(self, x: Parameters) -> Array:
        risk = jnp.exp(matmul(self.covariates, x["beta"]))
        failure = jnp.log(-jnp.expm1(-self._interval_hazard(x["gamma"], risk)))
        return risk * matmul(self.before, x["gamma"]) - jnp.where(self.during.any(1), failure, 0)

    def objective(self, x: Parameters) -> Array:
        return self.terms(x).sum()

    @property
    def bounds(self) -> tuple[Parameters, None]:
        return Parameters(beta=None, gamma=0.0), None

    def cumulative_hazard(self, sol: Solution, times: Any) -> Array:
        """Λ₀ at these times, for covariates at zero."""
        return matmul(
            i_splines(read(times, "times", None), self.knots, self.degree), self._baseline(sol.x)
        )

    @compiled
    def report(self, sol: Solution) -> Report:
        beta, gamma = sol.x["beta"], sol.x["gamma"]
        free = gamma > 1e-6 * jnp.minimum(gamma.max(), 1)  # the others are held at their bound

        def objective(v: Array) -> Array:
            return self.objective(
                Parameters(beta=v[: len(beta)], gamma=jnp.where(free, v[len(beta) :], gamma))
            )

        se = standard_errors(jax.hessian(objective)(jnp.concatenate([beta, gamma])))[: len(beta)]
        return self._report(
            sol,
            self.names,
            loglik=-self.objective(sol.x),
            coef=beta,
            se=se,
            hazard_ratio=jnp.exp(beta),
            gamma=self._baseline(sol.x),
        )

    def _baseline(self, x: Parameters) -> Array:
        return x["gamma"] * jnp.exp(-jnp.sum(self.means * x["beta"]))

    def _interval_hazard(self, gamma: Array, risk: Array) -> Array:
        """The hazard between left and right; 1, a placeholder, for a right-censored row."""
        return jnp.where(self.during.any(1), risk * matmul(self.during, gamma), 1)


def _check_intervals(left: np.ndarray, right: np.ndarray) -> None:
    empty = np.flatnonzero(right <= left)
    if len(empty):
        raise ValueError(
            f"right must exceed left, but row {empty[0]} has "
            f"({left[empty[0]]}, {right[empty[0]]}]. Mark a right-censored row with right = inf."
        )
    if np.isinf(right).all() or not left.any():
        raise ValueError(
            "No estimate exists: the rows are all right-censored, or all left-censored."
        )


def _choose_knots(knots: Any, left: Array, right: Array) -> Array:
    if np.ndim(knots) == 0:
        times = jnp.concatenate([left, right])
        times = jnp.where((times > 0) & jnp.isfinite(times), times, jnp.nan)
        levels = jnp.linspace(0, 1, whole_number(knots, "knots", 0) + 2, dtype=left.dtype)
        return jnp.nanquantile(times, levels).at[0].set(0)
    knots = read(knots, "knots", 1)
    if len(knots) < 2 or (not is_traced(knots) and np.any(np.diff(knots) <= 0)):
        raise ValueError("knots must be a count, or at least two increasing times.")
    return jnp.asarray(knots, left.dtype)
