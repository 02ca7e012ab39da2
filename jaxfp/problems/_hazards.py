"""Proportional hazards for interval-censored times, by the EM of Wang et al. (2016)."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._api.covariance import covariance
from .._arrays.small import matmul, solve_gram
from .._arrays.vector import max_abs, or_one
from .._checks import by_precision, is_traced, whole_number
from .._report import Report
from .._solution import Solution
from .._types import Array, Pair
from ._base import Parameters, Problem, compiled
from ._support.data import column_names, read, require_full_rank, same_rows
from ._support.matching import matched
from ._support.splines import i_splines, m_splines

# A likelihood has no peak if some predictor can move this far at no more than this cost.
FAR, FLAT = 5.0, 1e-2


class IntervalCensoredHazards(Problem):
    """A failure time with cumulative hazard Λ₀(t)·exp(x′β), known only to lie in (left, right].

    Λ₀ is a nonnegative combination of I-splines. `x` has `beta`, and the spline coefficients
    `gamma` for covariates at their means. The objective is the negative log-likelihood. The report
    has `coef`, `se`, `hazard_ratio`, `loglik`, and `gamma` for covariates at zero.

    Where a coefficient runs off to infinity, as for a group with no events, the status is
    `NO_ESTIMATE`. Unlike Wang et al. (2016), `update` centres the covariates, and takes one damped
    Newton step in β.

    Args:
        left: The last time seen without failure; 0 for a left-censored row.
        right: The first time seen with it; `inf` for a right-censored row, and `left` itself for a
            time that is known exactly.
        x: The covariates, without a constant.
        knots: The number of interior knots, at quantiles of the observed times; or all the knots,
            the two outer ones included.
        degree: The degree of the splines.

    Example:
        >>> x, left = np.repeat([0.0, 1], 4), np.array([0, 0, 1, 1, 0, 0, 0, 1])
        >>> right = np.where(left, np.inf, 1)  # by time 1, a half and three quarters have failed
        >>> problem = jaxfp.problems.IntervalCensoredHazards(left, right, x, [0, 1], degree=1)
        >>> print(f"{problem.report(jaxfp.solve(problem)).hazard_ratio[0]:.2f}")
        2.00
    """

    covariates: Array  # centred, which makes beta and gamma far less dependent
    means: Array
    before: Array  # I(left)
    during: Array  # I(right) − I(left); 0 if right-censored, and the slope of I at an exact time
    knots: Array
    degree: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)
    exact: Array | None = None  # which times are exact, if any can be

    bounds = Parameters(beta=None, gamma=0.0), None

    def __init__(self, left: Any, right: Any, x: Any, knots: Any = 3, degree: int = 3) -> None:
        left, right, x = matched(left=left, right=right, x=x)
        left = read(left, "left", 1, nonnegative=True)
        right = read(right, "right", 1, allow="inf", nonnegative=True)
        covariates, self.names = read(x, "x", 2, allow="offset"), column_names(x)
        same_rows(left=left, right=right, x=covariates)
        self.degree = whole_number(degree, "degree", 1)
        if not is_traced(left, right):
            _check_intervals(left, right)
        self.means = jnp.asarray(covariates.mean(0))
        self.covariates = jnp.asarray(covariates - covariates.mean(0))
        gram = matmul(self.covariates.T, self.covariates)
        require_full_rank(gram, "x, less its mean,", self.names)

        left, right = (jnp.asarray(times, self.covariates.dtype) for times in (left, right))
        self.knots = _choose_knots(knots, left, right)
        self.before = i_splines(left, self.knots, self.degree)
        rise = i_splines(right, self.knots, self.degree) - self.before
        self.during = jnp.where(jnp.isfinite(right)[:, None], jnp.maximum(rise, 0), 0)
        exact = left == right
        self.exact = exact if is_traced(exact) or exact.any() else None
        if self.exact is not None:
            slopes = m_splines(left, self.knots, self.degree)
            self.during = jnp.where(exact[:, None], slopes, self.during)
        if not is_traced(self.during) and np.any(np.isfinite(right) & ~np.any(self.during, axis=1)):
            raise ValueError("knots must span every interval in which a failure happened.")

    @classmethod
    def simulate(cls, key: Array, n: int = 2000, beta: Any = (0.5, 0.5, 0.5, 0.5)) -> Self:
        """As the ACX paper describes it: Λ₀ = log(1 + t) + √t, inspected once, at random."""
        keys = jax.random.split(key, 4)
        flags = jax.random.bernoulli(keys[1], shape=(n, 2))
        x = jnp.hstack([jax.random.normal(keys[0], (n, 2)) / 2, flags])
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
        ratio = risk / self._failure(x["gamma"], risk)
        by_row = ratio * matmul(self.during, x["gamma"])
        by_spline = x["gamma"] * matmul(ratio, self.during)
        exposure = self.before + self._if_exact(0, self.during)

        def totals(beta: Array) -> Pair:
            risk = jnp.exp(matmul(z, beta))
            return risk, or_one(matmul(risk, exposure))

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
        failure = jnp.log(self._failure(x["gamma"], risk))
        return risk * matmul(self.before, x["gamma"]) - jnp.where(self.during.any(1), failure, 0)

    def cumulative_hazard(self, sol: Solution, times: Any) -> Array:
        """Λ₀ at these times, for covariates at zero."""
        splines = i_splines(read(times, "times", None), self.knots, self.degree)
        return matmul(splines, self._baseline(sol.x))

    @compiled
    def report(self, sol: Solution) -> Report:
        beta, gamma = sol.x["beta"], sol.x["gamma"]
        on_bound = gamma <= 1e-6 * jnp.minimum(gamma.max(), 1)
        found = covariance(self.objective, sol.x, fixed={"gamma": on_bound})
        rest = {"fault": found.fault, "hazard_ratio": jnp.exp(beta), "gamma": self._baseline(sol.x)}
        return self._likelihood_report(sol, coef=beta, se=found.se["beta"], **rest)

    def _baseline(self, x: Parameters) -> Array:
        return x["gamma"] * jnp.exp(-jnp.sum(self.means * x["beta"]))

    def _failure(self, gamma: Array, risk: Array) -> Array:
        """The chance of failing by `right` for one who reaches `left`, or the hazard rate there."""
        # The 1 is a placeholder, for a right-censored row.
        hazard = jnp.where(self.during.any(1), risk * matmul(self.during, gamma), 1)
        return self._if_exact(hazard, -jnp.expm1(-hazard))

    def _if_exact(self, yes: Any, no: Array) -> Array:
        return no if self.exact is None else jnp.where(self.exact, yes, no.T).T

    def _lacks_estimate(self, x: Parameters, converged: Array) -> Array:
        z = self.covariates
        predictors = jnp.column_stack([z, -z, matmul(z, x["beta"])])
        return self._separates(predictors).any() | self._is_flat(x)

    def _separates(self, predictors: Array) -> Array:
        """For each column, whether no row seen to fail lies below one seen to survive."""
        lowest = predictors.min(0, where=self.during.any(1, keepdims=True), initial=jnp.inf)
        highest = predictors.max(0, where=self.before.any(1, keepdims=True), initial=-jnp.inf)
        return (highest <= lowest) & (jnp.ptp(predictors, axis=0) > 0)

    def _is_flat(self, x: Parameters) -> Array:
        """Whether the likelihood is still as high far along the direction that it least resists."""
        beta, gamma, z = x["beta"], x["gamma"], self.covariates
        risk = jnp.exp(matmul(z, beta))
        odds = risk / self._failure(gamma, risk) - self._if_exact(0, risk)
        by_spline = gamma * (risk[:, None] * self.before - odds[:, None] * self.during)
        by_row = by_spline.sum(1, keepdims=True)

        # The rows' scores in β, less what the baseline can make up for, by its level or its shape.
        baseline, scores = jnp.hstack([by_row, by_spline]), by_row * z
        gram = matmul(baseline.T, baseline)
        ridge = by_precision(z, 1e-9, 1e-5) * gram[0, 0] * (jnp.arange(len(gram)) > 0)
        offsets = solve_gram(gram + jnp.diag(ridge), matmul(baseline.T, scores))[0]
        whiten = jnp.linalg.inv(jnp.linalg.cholesky(matmul(z.T, z))).T
        left = matmul(scores - matmul(baseline, offsets), whiten)
        direction = matmul(whiten, jnp.linalg.eigh(matmul(left.T, left))[1][:, 0])
        direction *= FAR / jnp.ptp(matmul(z, direction))
        shift = matmul(offsets[0] + offsets[1:], direction)

        def at(t: Array) -> Array:
            moved = Parameters(beta=beta + t * direction, gamma=gamma * jnp.exp(-t * shift))
            return self.objective(moved)

        here = self.objective(x)
        near, far = jax.vmap(at)(jnp.array([1, -1, 10, -10], z.dtype)).reshape(2, 2) - here
        # A fit that was stopped early can gain much on the way, so it must gain further out too.
        return ((near < FLAT) & ((near > -1) | (far < near))).any()


def _check_intervals(left: np.ndarray, right: np.ndarray) -> None:
    if len(empty := np.flatnonzero(right < left)):
        cause = f"right must be at least left, but is not in row {empty[0]}."
        raise ValueError(f"{cause} Mark a right-censored row with right = inf.")
    if np.isinf(right).all() or not left.any():
        raise ValueError("No estimate exists: all rows are right-censored, or all left-censored.")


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
