"""Textbook likelihoods on raw data, from naive starts and with no options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from helpers import slow
from jax.scipy.stats import norm

import jaxfp

N, RNG = 400, np.random.default_rng(0)
# A constant, an income in dollars, a calendar year and an age.
X = np.c_[np.ones(N), RNG.lognormal(10.5, 0.5, N), RNG.integers([1990, 20], [2020, 70], (N, 2))]
INDEX = (X - X.mean(0)) @ [0, 2e-5, 0.03, 0.01]
SIGN, COUNT = np.sign(INDEX + RNG.normal(size=N)), RNG.poisson(np.exp(1 + INDEX / 2))
SPENT = np.maximum(1000 * (INDEX + RNG.normal(size=N)), 0)
DAYS = np.minimum(300 * np.exp(INDEX / 2) * RNG.weibull(1.5, N), 500)


def daily_returns():
    variance, shock = 1e-4, 0
    for z in RNG.normal(size=1000):
        variance = 5e-6 + 0.15 * shock**2 + 0.8 * variance
        yield 5e-4 + (shock := variance**0.5 * z)


RETURNS = np.fromiter(daily_returns(), float)


def probit(p):
    return -norm.logcdf(SIGN * (X @ p)).sum()


def poisson(p):
    return (jnp.exp(X @ p) - COUNT * (X @ p)).sum()


def tobit(p):
    z = (SPENT - X[:, :3] @ p[:3]) / p[3]
    return -jnp.where(SPENT > 0, norm.logpdf(z) - jnp.log(p[3]), norm.logcdf(z)).sum()


def weibull(p):
    z = p[3] * (np.log(DAYS) - X[:, :3] @ p[:3])
    return (jnp.exp(z) - (DAYS < 500) * (z + jnp.log(p[3]))).sum()


def garch(p):
    def day(variance, square):
        return p[1] + p[2] * square + p[3] * variance, jnp.log(variance) + square / variance

    return jax.lax.scan(day, jnp.var(RETURNS), (RETURNS - p[0]) ** 2)[1].sum() / 2


STARTS = {
    probit: [0, 0, 0, 0],
    poisson: [0, 0, 0, 0],
    tobit: [0, 0, 0, SPENT.std()],
    weibull: [np.log(DAYS.mean()), 0, 0, 1],
    garch: [0, RETURNS.var() / 10, 0.1, 0.8],
}


def any_of_them(p, index):
    """All five in one program, which is compiled once."""
    return jax.lax.switch(index, list(STARTS), p)


@pytest.fixture(scope="module")
def estimates():
    """By SciPy, on regressors that are centred and parameters that are of order one."""
    centred = np.linalg.inv(np.linalg.qr(X / N**0.5)[1])
    three = scipy.linalg.block_diag(centred[:3, :3], 1)
    bases = centred, centred, 1000 * three, three, np.diag([1e-3, 1e-5, 0.1, 0.1])
    found = []
    for (objective, start), basis in zip(STARTS.items(), bases, strict=True):
        value = jax.jit(objective)
        result = scipy.optimize.minimize(
            lambda z, value, start, basis: np.nan_to_num(value(start + basis @ z), nan=1e9),
            np.zeros(4),
            (value, start, basis),
            "Nelder-Mead",
            options={"xatol": 1e-9, "initial_simplex": np.eye(5, 4) / 10, "maxiter": 5000},
        )
        found.append(start + basis @ result.x)
    return found


@pytest.mark.parametrize(("x64", "rtol"), [slow(True, 1e-5), (False, 3e-3)])
def test_each_converges_within_a_hundred_gradients(estimates, x64, rtol):
    jax.clear_caches()  # JAX keeps NumPy constants in the precision of their first use
    with jax.enable_x64(x64):
        for index, start in enumerate(STARTS.values()):
            sol = jaxfp.minimize(any_of_them, jnp.array(start, float), (jnp.int32(index),))
            assert sol.converged and sol.n_maps <= 100
            np.testing.assert_allclose(sol.x, estimates[index], rtol=rtol)
