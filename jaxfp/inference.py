"""Standard errors and bootstrap tests."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ._api.covariance import covariance
from ._report import Report
from ._solution import Solution
from ._studies.monte_carlo import monte_carlo
from .problems import CointegratedVAR
from .problems._solve import solve

__all__ = ["bootstrap_test", "covariance"]


def bootstrap_test(
    problem: CointegratedVAR, sol: Solution, key: Array, n: int = 999, **options: Any
) -> Report:
    """The parametric bootstrap of a restricted model's likelihood-ratio test.

    It simulates `n` samples from the fit `sol`, and fits each under the same restrictions. The
    options are those of `monte_carlo`.

    Returns:
        A report with `lr`, the bootstrap `p_value`, the `asymptotic_p_value`, the simulated
        `statistics`, and the number of fits that did not converge, `failures`. Those have NaN
        for their statistics, and are left out of the p-value.
    """
    if not sol.converged:
        raise ValueError(
            f"sol has not converged, so there is no model to simulate from. {sol.message}"
        )

    def replicate(key: Array) -> tuple[Array, Array]:
        sample = problem.simulate(key, sol)
        fit = solve(sample)
        return sample.report(fit).lr, fit.converged

    statistics, converged = monte_carlo(replicate, key, n, **options)
    statistics = np.where(converged, statistics, np.nan)
    observed, known = jax.device_get(problem.report(sol)), statistics[~np.isnan(statistics)]
    return Report(
        "Bootstrap likelihood-ratio test",
        lr=observed.lr,
        p_value=(1 + np.sum(known >= observed.lr)) / (1 + len(known)),
        asymptotic_p_value=observed.p_value,
        failures=np.sum(np.isnan(statistics)),
        statistics=statistics,
    )
