"""Standard errors and bootstrap tests."""

from typing import Any

import jax
import numpy as np

from ._api.covariance import covariance
from ._report import Report
from ._solution import Solution
from ._studies.monte_carlo import monte_carlo
from ._types import Array, Pair
from .problems._solve import solve

__all__ = ["bootstrap_test", "covariance"]


def bootstrap_test(problem: Any, sol: Solution, key: Array, n: int = 999, **options: Any) -> Report:
    """The parametric bootstrap of a restricted `CointegratedVAR`'s likelihood-ratio test.

    It simulates `n` samples from the fit `sol`, and fits each under the same restrictions. The
    options are those of `monte_carlo`.

    Returns:
        A report with `lr`, the bootstrap `p_value`, the `asymptotic_p_value`, the simulated
        `statistics`, and the number of fits that did not converge, `failures`. Those have NaN
        for their statistics, and are left out of the p-value.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=(3, 100))
        >>> y, false = (noise[0].cumsum() + noise[1:]).T, [np.array([1.0, 1, 0])]
        >>> problem = jaxfp.problems.CointegratedVAR(y, rank=1, lags=1, beta=false)
        >>> sol = jaxfp.solve(problem)
        >>> test = jaxfp.inference.bootstrap_test(problem, sol, jax.random.key(0), 39)
        >>> print(test.p_value < 0.05)
        True
    """
    if not sol.converged:
        raise ValueError(f"sol has not converged, so it gives no model to simulate. {sol.message}")

    def replicate(key: Array) -> Pair:
        sample = problem.simulate(key, sol)
        fit = solve(sample)
        return sample.report(fit).lr, fit.converged

    statistics, converged = monte_carlo(replicate, key, n, **options)
    statistics = np.where(converged, statistics, np.nan)
    observed, known = jax.device_get(problem.report(sol)), statistics[~np.isnan(statistics)]
    p_value = (1 + np.sum(known >= observed.lr)) / (1 + len(known))
    fields = {"lr": observed.lr, "p_value": p_value, "asymptotic_p_value": observed.p_value}
    fields |= {"failures": np.sum(np.isnan(statistics)), "statistics": statistics}
    return Report("Bootstrap likelihood-ratio test", **fields)
