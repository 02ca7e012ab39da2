"""Finite differences find their own steps."""

import numpy as np
import pytest
from helpers import MAY_FAIL, slow
from numpy.testing import assert_allclose

import jaxfp
from jaxfp._api.differences import Differences
from jaxfp._arrays.bounds import Box

FREE = Box(None, None, 0.9)


@pytest.mark.parametrize("width", [1e-9, 1, 1e7])
@pytest.mark.parametrize("place", [0, 1e-12, 1, 1e5])
def test_the_step_suits_the_function_not_the_size_of_the_point(width, place):
    at = np.array([place * width], float)
    slope = Differences(lambda x: np.exp((x[0] - at[0]) / width), FREE)(at)
    assert_allclose(slope * width, 1, rtol=1e-7)


@pytest.mark.parametrize(
    ("spoil", "rtol"),
    [
        (lambda f: 0.3 * float(np.float32(f)) / 0.3, 1e-3),
        (lambda f: round(f, 6), 1e-3),
        (lambda f: f + 1e10, 1e-3),
        (lambda f, rng=np.random.default_rng(0): f + 1e-5 * rng.normal(), 1e-2),  # noqa: B008
    ],
)
def test_the_step_suits_the_real_precision(spoil, rtol):
    slopes = Differences(lambda x: spoil(np.sin(x).sum()), FREE)
    for x in np.linspace([0, -1], [1, 0.5], 7):
        assert_allclose(slopes(x), np.cos(x), atol=rtol)


def test_bounds_and_illegal_points_are_avoided():
    def fn(x):
        assert 0 <= x[0] <= 1e-7 and x[2] == 2
        return np.exp(1e7 * x[0]) + x[1] ** 2 if x[1] >= 1 else np.inf

    box = Box(np.array([0, -np.inf, 2]), np.array([1e-7, np.inf, 2]), 0.9)
    assert_allclose(Differences(fn, box)(np.array([0, 1.0, 2])), [1e7, 2, 0], rtol=1e-7)


def test_a_fit_with_a_small_parameter_counts_its_calls():
    t, calls = np.linspace(0, 5e-6, 20), []

    def residuals(p):
        calls.append(p)
        return p[0] * np.exp(-t / p[1]) - 2 * np.exp(-t / 1e-6)

    sol = jaxfp.least_squares(residuals, np.array([1, 3e-6]), jit=False)
    assert_allclose(sol.x, [2, 1e-6], rtol=1e-8)
    assert sol.n_objectives == len(calls) < 250


@pytest.mark.slow
@MAY_FAIL
def test_an_objective_that_is_float32_inside():
    def objective(x):
        return float(np.float32(100) + np.sum(np.cosh(np.float32(x - [3, -2]))))

    assert_allclose(jaxfp.minimize(objective, np.ones(2), jit=False).x, [3, -2], atol=5e-3)


@MAY_FAIL
@pytest.mark.parametrize("n", [1, slow(30)])
def test_noise_that_hides_the_minimum_is_not_convergence(n):
    def noisy(x, rng):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + rng.normal(0, 1e-8)

    for seed in range(n):
        sol = jaxfp.minimize(
            noisy, np.array([-1.5, -4]), (np.random.default_rng(seed),), jit=False, max_maps=100
        )
        assert not sol.converged or abs(sol.x - 1).max() < 1e-6
