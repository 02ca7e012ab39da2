"""Maps that slow down without end, against their limits in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import each, slow
from scipy.stats import binom

import jaxfp


def meta_analysis(theta, effects, variances):
    """EM for the mean and the variance of the true effects."""
    mean, between = theta
    share = between / (between + variances)
    posterior = mean + share * (effects - mean)
    return posterior.mean(), posterior.var() + (share * variances).mean()


def studies(rng):
    """Effects that differ less than chance would have it, so that the variance's estimate is 0."""
    unit, variances, noise = 10 ** rng.uniform(-2, 2), rng.uniform(0.5, 3, 12), rng.normal(size=12)
    effects = 3 + 0.6 * noise / noise.std()
    return unit**2, unit * effects, unit**2 * variances


@pytest.mark.parametrize("pack", [tuple, slow(jnp.array)])
def test_a_variance_whose_estimate_is_zero_ends_early_and_is_never_falsely_converged(pack):
    def fit(x0, *data):
        return jaxfp.fixed_point(lambda theta: pack(meta_analysis(theta, *data)), pack([0.0, x0]))

    rng = np.random.default_rng(0)
    x0, effects, variances = map(np.array, zip(*(studies(rng) for _ in range(200)), strict=True))
    sol = each(fit, x0, effects, variances)
    mean, between = np.array(sol.x if pack is tuple else sol.x.T)
    error = np.maximum(abs(mean / np.average(effects, 1, 1 / variances) - 1), between / mean)
    assert (between > 0).all() and (error[np.array(sol.converged)] <= 1e-6).all()
    assert not (pack is tuple and sol.converged.any())  # no leaf is within 1e-6 of zero's size
    assert np.median(between / x0) < 1e-7 and np.quantile(sol.n_maps, 0.9) < 500


def test_a_slow_descent_from_a_distant_start_is_not_taken_for_one_to_zero():
    def step(x, rates, limit):
        return tuple(jnp.stack(x) + rates * (limit - jnp.stack(x)))

    rng = np.random.default_rng(0)
    for _ in range(300):
        rates, limit = 10 ** rng.uniform([-6, -7], [-1, -5]), 10 ** rng.uniform(-10, 3, 2)
        x0 = limit * 10 ** rng.uniform([-1, 7], [2, 11])
        sol = jaxfp.fixed_point(step, tuple(x0), (rates, limit))
        assert sol.converged and np.allclose(sol.x, limit, rtol=1e-6, atol=0)


@pytest.mark.slow
def test_nor_is_one_whose_modes_show_themselves_in_turn():
    def solve(rates, x0, limit):
        def step(x):
            return tuple(jnp.stack(x) + rates @ (limit - jnp.stack(x)))

        return jaxfp.fixed_point(step, tuple(x0), max_maps=500)

    rng = np.random.default_rng(0)
    modes = np.linalg.qr(rng.normal(size=(1500, 5, 5)))[0]
    spectra = np.geomspace(10 ** rng.uniform(-7, -5, (1500, 1)), 0.5, 5, axis=2)
    limit = rng.uniform(1, 3, (1500, 5))
    x0 = 10 ** rng.uniform(7, 10, (1500, 1)) * rng.uniform(1, 3, (1500, 5))
    sol = each(solve, (modes * spectra) @ modes.mT, x0, limit)
    converged = np.array(sol.converged)
    assert converged.sum() >= binom.ppf(1e-4, 1500, 0.97)  # the rest run out of maps
    # An entry that has faded is off by a sixteenth of itself at least.
    np.testing.assert_allclose(np.array(sol.x).T[converged], limit[converged], rtol=1e-3)


def test_states_that_empty_beside_others_in_tiny_units_are_not_taken_for_sublinear():
    rng, n, unit = np.random.default_rng(0), 200, np.repeat([1, 1e-6], [3, 4])
    leaves = 10 ** rng.uniform(-3, -1, (n, 7, 1))
    chains = (1 - leaves) * np.eye(7) + leaves * rng.dirichlet(np.full(7, 0.5), (n, 7))
    chains[:, 5:], x0 = np.eye(7)[5:], rng.dirichlet(np.ones(7), n)
    sol = each(lambda x, p: jaxfp.fixed_point(lambda z: z / unit @ p * unit, x * unit), x0, chains)
    limit = (x0[:, None] @ np.linalg.matrix_power(chains, 2**22))[:, 0]
    assert sol.converged.sum() >= binom.ppf(1e-4, n, 0.995)  # the rest end as STALLED
    np.testing.assert_allclose(sol.x / unit, limit, atol=1e-6)
