"""The defaults of `minimize` and `least_squares`, on data in any units."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
import scipy.optimize
import scipy.sparse.linalg
import statsmodels.api as sm
from helpers import MAY_FAIL, slow
from numpy.testing import assert_allclose

import jaxfp
from jaxfp import Status

T = np.linspace(0, 5, 30)
NOISE = np.random.default_rng(0).normal(size=30)


def decay(p, y, units=1.0):
    amplitude, rate = p / units
    return amplitude * jnp.exp(-rate * T) - y


def by_least_squares(x0, y, units):
    return jaxfp.least_squares(decay, x0 * units, (y, units))


def by_minimize(x0, y, units, shift=0.0):
    def objective(p, y, units, shift):
        return jnp.sum(decay(p, y, units) ** 2) / 2 + shift

    return jaxfp.minimize(objective, x0 * units, (y, units, shift))


def by_scipy(residuals, x0, **options):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
    return scipy.optimize.least_squares(residuals, x0, **tight, **options)


Y = 2 * np.exp(-0.7 * T) + 0.05 * NOISE
FIT = by_scipy(lambda p: p[0] * np.exp(-p[1] * T) - Y, [2, 0.7]).x
FITTERS = pytest.mark.parametrize("fit", [by_least_squares, by_minimize])
ONES = np.ones(2)


@FITTERS
def test_units_change_neither_the_answer_nor_the_cost(fit):
    counts = []
    for size, units in ((1, [1, 1]), (1e-9, [1, 1]), (1e7, [1e-6, 1e5]), (1e-3, [1e8, 1e-8])):
        sol = fit(np.array([5.0 * size, 2]), size * Y, np.array(units, float))
        assert_allclose(sol.x / np.array(units), FIT * [size, 1], rtol=1e-7)
        counts.append(int(sol.n_maps))
    assert max(counts) - min(counts) <= 1


def test_a_constant_changes_nothing():
    for shift in (1e9, -1e5, -np.sum(decay(FIT, Y) ** 2) / 2):
        assert_allclose(by_minimize(np.array([5.0, 2]), Y, ONES, float(shift)).x, FIT, rtol=1e-7)


@FITTERS
def test_tiny_zero_and_distant_starts(fit):
    for x0 in ([1e-6, 1e-6], [1e-12, 1e-12], [0, 0], [1e6, 1], [1, -5], [100, 20]):
        assert_allclose(fit(np.array(x0, float), Y, ONES).x, FIT, rtol=1e-7, err_msg=str(x0))


@MAY_FAIL
@FITTERS
def test_a_plateau_is_left_or_reported(fit):
    """At these rates the curve has vanished after the first point, to rounding or exactly."""
    for rate in (300, 1e5):
        sol = fit(np.array([1, rate], float), Y, ONES)
        assert sol.converged and np.allclose(sol.x, FIT), rate
    sol = fit(np.array([1, 1e3]), Y, ONES)
    assert not sol.converged or np.allclose(sol.x, FIT)
    assert fit(np.array([1, 1e12]), Y, ONES).status == Status.STALLED


@MAY_FAIL
@pytest.mark.slow
def test_a_peak_that_runs_off_or_narrows_to_one_point_is_not_called_converged():
    t = np.arange(30.0)
    y = 5 * np.exp(-t / 20) + 3 * np.exp(-(((t - 12) / 3) ** 2)) + 0.2 * NOISE

    def residuals(p):
        return p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.exp(-(((t - p[3]) / p[4]) ** 2)) - y

    solve, jacobian = (
        jax.jit(partial(jaxfp.least_squares, residuals, max_maps=1000)),
        jax.jit(jax.jacfwd(residuals)),
    )
    starts = [5, 20, 3, 12, 3] * np.random.default_rng(0).lognormal(0, 1, (100, 5))
    ends = [sol.x for sol in map(solve, starts) if sol.converged]
    assert len(ends) > 50
    assert all(np.linalg.cond(jacobian(x) * x) < 1e12 for x in ends)


def test_float32(float32):
    for size in (1e-9, 1e6):
        sol = by_least_squares(np.array([5.0 * size, 2]), size * Y, ONES)
        assert_allclose(sol.x, FIT * [size, 1], rtol=1e-5)
        assert sol.error < 1e-5 * max(size, 1)


def test_least_squares_does_not_square_the_condition_number():
    design = np.vander(np.linspace(0, 1, 40), 13)
    assert np.linalg.cond(design) > 1e8
    sol = jaxfp.least_squares(lambda p: design @ (p - 1), np.zeros(13))
    assert_allclose(sol.x, 1, rtol=1e-6)


def test_large_residuals_with_a_singular_jacobian():
    """Jennrich and Sampson's function, whose two parameters meet at the minimum."""
    i = np.arange(1, 11.0)
    sol = jaxfp.least_squares(lambda p: 2 + 2 * i - jnp.exp(i[:, None] * p).sum(1), np.r_[0.3, 0.4])
    assert_allclose([*sol.x, 2 * sol.objective], [0.2578252, 0.2578252, 124.362182], rtol=1e-6)


@MAY_FAIL
def test_degenerate_objectives():
    cases = [
        lambda x: jnp.sum((x - jnp.array([0, 1])) ** 4),
        lambda x: (x[0] * x[1] - 2) ** 2,
        lambda x: (x[0] - 3) ** 2 + 1,
        lambda x: jnp.sum(jnp.maximum(1 - x, 0) ** 2),
        lambda x: jnp.sum((x[0] - NOISE + NOISE.mean()) ** 2) + x[1] ** 2,
        lambda x: jnp.sum(jnp.exp(-x)) + 1,
        lambda x: x[0] + x[1] ** 2,
    ]
    solve = jax.jit(lambda k, x0: jaxfp.minimize(lambda x: jax.lax.switch(k, cases, x), x0))
    flat, saddle, unused, hinge, zero, *endless = (
        solve(k, np.array([2.0, 3]) if k == 0 else np.zeros(2)) for k in range(len(cases))
    )
    assert all(sol.converged for sol in (flat, saddle, unused, hinge, zero))
    assert_allclose(
        [*flat.x, saddle.x.prod(), *unused.x, *zero.x], [0, 1, 2, 3, 0, 0, 0], atol=1e-8
    )
    assert 0.1 < flat.error / np.abs(flat.x - np.array([0, 1])).max() < 10
    assert hinge.objective == 0 and not any(sol.converged for sol in endless)


@pytest.fixture(scope="module")
def survey():
    """Votes, with an income in dollars and a calendar year."""
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(500), rng.lognormal(10.5, 0.6, 500), rng.integers(2000, 2021, 500)]
    y = 1.0 * (x @ [-100.5, 1e-5, 0.05] > rng.normal(size=500))
    return x, y, sm.Probit(y, x).fit(disp=0, tol=1e-12)


def probit(b, x, y):
    return -jax.scipy.special.log_ndtr((2 * y - 1) * (x @ b))


@pytest.mark.slow
def test_a_probit_on_raw_data_in_float32_with_its_standard_errors(survey, float32):
    *data, expected = survey
    sol = jaxfp.minimize(lambda b, *data: probit(b, *data).sum(), np.zeros(3), tuple(data))
    se = jaxfp.covariance(probit, sol.x, tuple(data)).se
    assert sol.n_maps < 25
    assert_allclose([sol.x, se], [expected.params, expected.bse], rtol=2e-3)


def test_an_objective_with_only_first_derivatives():
    def on_host(fn, x, shape):
        return jax.pure_callback(fn, jax.ShapeDtypeStruct(shape, x.dtype), x)

    units = np.array([1e-5, 1e4])
    sol = jaxfp.minimize(
        lambda x: on_host(lambda x: scipy.optimize.rosen(np.asarray(x)), x / units, ()),
        np.array([-1.2, 1]) * units,
        gradient=lambda x: (
            on_host(lambda x: scipy.optimize.rosen_der(np.asarray(x)), x / units, (2,)) / units
        ),
    )
    assert_allclose(sol.x, units, rtol=1e-8)


def test_a_long_run_on_a_quadratic_costs_little_more_than_conjugate_gradients():
    curvatures, steps = np.geomspace(1e-4, 1, 400), []
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(400, 400)))[0]
    a, b = turn * curvatures @ turn.T, turn.sum(1)
    scipy.sparse.linalg.cg(a, b, rtol=0, atol=1e-6, callback=steps.append)
    sol = jaxfp.minimize(
        lambda x: x @ a @ x / 2 - b @ x, np.zeros(400), tol=jaxfp.Residual(1e-6, norm=2)
    )
    assert_allclose(sol.x, turn @ (1 / curvatures), atol=1e-2)
    assert sol.n_maps < 1.5 * len(steps)


@pytest.mark.parametrize(
    ("size", "over"), [(66, jax.vmap), slow(301, lambda f: partial(jax.lax.map, f))]
)
def test_larger_bounded_problems(size, over):
    rng = np.random.default_rng(size)
    units = 10 ** rng.uniform(-2, 2, size)
    a, targets = rng.normal(size=(size + 9, size)) / units, rng.normal(size=(2, size + 9))

    def solve(y):
        return jaxfp.minimize(
            lambda x: jnp.sum((a @ x - y) ** 2), np.ones(size), bounds=(0, None), max_maps=1000
        )

    sols = over(solve)(targets)
    expected = np.array([scipy.optimize.nnls(a, y)[0] for y in targets])
    assert sols.converged.all()
    assert_allclose(sols.x / units, expected / units, atol=1e-7)


def test_the_error_of_descent_lies_between_the_true_one_and_the_worst_possible():
    curvatures, solver = np.logspace(-3, 0, 5), jaxfp.ACX((3, 3, 2))
    sol = jaxfp.minimize(
        lambda x: curvatures @ jnp.cosh(x - 1),
        np.full(5, -2.0),
        gradient=lambda x: curvatures * jnp.sinh(x - 1),
        solver=solver,
        tol=1e-6,
    )
    assert np.abs(sol.x - 1).max() / 10 < sol.error < sol.residual / curvatures[0]


def test_descent_does_not_run_off_uphill():
    sample = 5 + np.random.default_rng(1).normal(size=100)

    def objective(p):
        return jnp.sum(jnp.log(p[1]) + ((sample - p[0]) / p[1]) ** 2 / 2)

    for x0 in ([4.0, 2], [3.0, 3], [0.0, 5]):
        sol = jaxfp.minimize(objective, np.array(x0), solver=jaxfp.ACX((3, 3, 2)))
        assert_allclose(sol.x, [sample.mean(), sample.std()], rtol=1e-6)


def test_the_covariance_of_least_squares():
    year = np.arange(1990, 2020.0)
    x, centred = np.vander(year, 3), sm.OLS(NOISE, np.vander(year - 2005, 3)).fit()
    back = np.array([[1, 0, 0], [-4010, 1, 0], [2005**2, -2005, 1]])
    report = jaxfp.covariance(lambda b: x @ b - NOISE, back @ centred.params, kind="least_squares")
    assert_allclose(report.matrix, back @ centred.cov_params() @ back.T, rtol=1e-8)


@pytest.mark.parametrize("kind", ["hessian", "least_squares"])
def test_an_inexact_estimate_does_not_identify_a_product(kind):
    def residuals(p):
        return p[0] * p[1] * (T - T.mean()) + p[2] - NOISE

    terms = residuals if kind == "least_squares" else lambda p: residuals(p) ** 2 / 2
    line = sm.OLS(NOISE, np.c_[T - T.mean(), np.ones(30)]).fit()
    for error in (0, 1e-11, -1e-11):
        report = jaxfp.covariance(terms, np.r_[1 + error, line.params, 7], kind=kind)
        assert report.rank == 2 and np.isnan(report.se).tolist() == [True, True, False, True]
    assert report.se[2] == pytest.approx(line.bse[1] if kind == "least_squares" else 30**-0.5)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@MAY_FAIL
def test_nelder_mead_under_noise():
    """Munk-Nielsen's §4.4. Only a tolerance that the noise allows is reported as met."""
    rng = np.random.default_rng(0)
    for solver, met in ((optimistix.NelderMead(1e-3, 1e-3), True), (jaxfp.NelderMead(), False)):
        sol = jaxfp.minimize(
            lambda x: valley(x) + 1e-4 * rng.normal(), np.r_[-1.5, -4], solver=solver, jit=False
        )
        assert_allclose(sol.x, 1, atol=0.05)
        assert sol.status == (Status.CONVERGED if met else Status.STALLED)
        assert sol.n_objectives < 1500


def test_nelder_mead_with_kinks_and_a_bound():
    centre = np.array([1.0, -2, 3, 0])
    sol = jaxfp.minimize(
        lambda x: jnp.sqrt(jnp.abs(x - centre).sum()),
        np.zeros(4),
        solver=jaxfp.NelderMead(),
        bounds=(None, 2.5),
    )
    assert_allclose(sol.x, [1, -2, 2.5, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("bounds", "upper"),
    [
        ([(0, 10), (0, 10)], [10, 10]),
        ([(0, 5), (0, 10)], [5, 10]),
        ([(None, 1), (0, 3)], [1, 3]),
        (np.array([[0, 9], [1, 2]]), [9, 2]),
        ([(0, 1), (1, 2)], [1, 2]),
        (([0, 1], [2, 3]), [2, 3]),
        (([0, 5], [1, 5]), [1, 5]),
        (((0, 0), (10, 10)), [10, 10]),
        ([np.zeros(2), np.array([1.0, 2])], [1, 2]),
        (jaxfp.Bounds((0, 1), (2, 3)), [2, 3]),
        (scipy.optimize.Bounds([0, 1], [2, 3]), [2, 3]),
        ([(0, 4)], [4]),
        ([(0, 1), (None, 2), (-1, 3)], [1, 2, 3]),
    ],
)
def test_scipys_pairs_are_told_from_lower_and_upper(bounds, upper):
    sol = jaxfp.fixed_point(jnp.exp, np.zeros(len(upper)), bounds=bounds, solver=jaxfp.Plain())
    assert_allclose(sol.x, upper)


@pytest.mark.parametrize("bounds", [((0, 1), (2, 3)), [[0, 1], [2, 3]], ((0, 5), (1, 5))])
def test_bounds_with_two_readings_are_refused(bounds):
    with pytest.raises(ValueError, match=r"Pass jaxfp\.Bounds"):
        jaxfp.fixed_point(jnp.exp, np.zeros(2), bounds=bounds)


@pytest.mark.slow
def test_lbfgs_on_the_variably_dimensioned_function():
    """Moré, Garbow and Hillstrom's 25th, whose gradient falls by twenty orders of magnitude."""
    i = np.arange(1, 201)

    def objective(x):
        return jnp.sum((x - 1) ** 2) + (s := i @ x - i.sum()) ** 2 + s**4

    assert_allclose(jaxfp.minimize(objective, 1 - i / 200, tol=1e-5).x, 1, atol=1e-5)
