"""The regression models against statsmodels and SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm
from helpers import MAY_FAIL, slow

import jaxfp
from jaxfp.problems import (
    AsymmetricLeastSquares,
    LeastAbsoluteDeviation,
    LinearRegression,
    Logistic,
    PoissonRegression,
)


def load(name):
    data = getattr(sm.datasets, name).load_pandas()
    return sm.add_constant(data.exog), data.endog


def fit(problem, **options):
    return problem.report(jaxfp.solve(problem, **options))


def assert_matches(report, expected):
    np.testing.assert_allclose(report.coef, expected.params, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(report.se, expected.bse, rtol=1e-5)


@pytest.mark.parametrize(
    "solver",
    [None, jaxfp.Plain(), slow(jaxfp.BHHH()), slow(jaxfp.SR1()), slow(jaxfp.Newton())],
    ids=str,
)
def test_logit(solver):
    x, y = load("spector")
    report, expected = fit(Logistic(x, y), solver=solver), sm.Logit(y, x).fit(disp=0)
    assert_matches(report, expected)
    assert (
        report.loglik == pytest.approx(expected.llf)
        and not report.separated
        and "TUCE" in repr(report)
    )


def test_logit_with_weights_and_a_ridge():
    x, y = (np.asarray(part) for part in load("spector"))
    weights = np.arange(32) % 3
    assert_matches(
        fit(Logistic(x, y, weights=weights)),
        sm.Logit(y.repeat(weights), x.repeat(weights, 0)).fit(disp=0),
    )
    coef = fit(Logistic(x, y, ridge=2.0)).coef
    np.testing.assert_allclose(x.T @ (y - 1 / (1 + np.exp(-x @ coef))), 2 * coef, atol=1e-7)
    assert "log" not in str(jax.make_jaxpr(Logistic(x, y).gradient)(coef)).replace("logistic", "")


def test_a_large_logit_reads_every_row_once():
    rng = np.random.default_rng(0)
    x, coef = rng.normal(size=(400_123, 10)), rng.normal(size=10)
    y, weights = rng.uniform(size=(2, len(x)))
    gradient = Logistic(x, y, ridge=2.0, weights=weights).gradient
    assert "dynamic_slice" in str(jax.make_jaxpr(gradient)(coef))
    expected = x.T @ (weights * (1 / (1 + np.exp(-x @ coef)) - y)) + 2 * coef
    np.testing.assert_allclose(jax.jit(gradient)(coef), expected, rtol=1e-10)


@MAY_FAIL
def test_separation_is_no_success():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(200), rng.normal(size=200), np.arange(200) < 5]
    for y, separated in (
        (x[:, 1] > 0, True),
        ((rng.random(200) < 0.5) | (x[:, 2] > 0), True),
        (np.arange(200) % 2, False),
    ):
        sol = jaxfp.solve(Logistic(x, y))
        assert (sol.status == jaxfp.Status.NO_ESTIMATE) == separated == (not sol.converged)
        assert jaxfp.solve(Logistic(x, y, ridge=0.1)).converged
    assert (
        jaxfp.solve(PoissonRegression(x, (1 - x[:, 2]) * rng.poisson(3, 200))).status
        == jaxfp.Status.NO_ESTIMATE
    )


@pytest.mark.slow
def test_the_order_of_langes_logistic_counts():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 30)) / 30**0.5
    problem = Logistic(x, rng.random(1000) < 1 / (1 + np.exp(-x @ rng.normal(0, 2, 30))))

    def surrogate(b, anchor):
        return problem.gradient(anchor) @ b + ((x @ (b - anchor)) ** 2).sum() / 8

    def count(fn, solver):
        return jaxfp.fixed_point(
            fn,
            np.zeros(30),
            solver=solver,
            objective=problem.objective,
            tol=jaxfp.Residual(1e-8, norm=2),
        ).n_maps

    corrected = count(jaxfp.mm.schultz_hotelling_map(problem.objective, surrogate), jaxfp.Plain())
    newton = jaxfp.solve(problem, solver=jaxfp.Newton()).n_maps
    assert (
        newton
        < count(problem.update, jaxfp.SR1())
        < corrected
        < count(problem.update, jaxfp.Plain())
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cpunish", "randhie"])
def test_poisson_regression(name):
    x, y = load(name)
    report, expected = (
        fit(PoissonRegression(x, y)),
        sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-13),
    )
    assert_matches(report, expected)
    assert report.loglik == pytest.approx(expected.llf)


def test_poisson_regression_with_exposure_from_a_far_start():
    x, y = np.c_[np.ones(6), [0, 0, 1, 1, 2, 2]], np.array([900, 1100, 0, 3000, 8000, 7000])
    report = fit(PoissonRegression(x, y, exposure=[1, 2, 1, 2, 1, 2]), x0=[-20, 0])
    assert_matches(
        report, sm.GLM(y, x, sm.families.Poisson(), exposure=[1, 2, 1, 2, 1, 2]).fit(tol=1e-13)
    )


def test_linear_regression_with_badly_scaled_columns_and_zero_entries():
    x, y = load("stackloss")
    x = x.assign(rare=np.arange(21) < 3) * [1, 1e6, 1e-6, 1, 1]
    expected = sm.OLS(y, x.astype(float)).fit(method="qr")
    assert_matches(fit(LinearRegression(x, y)), expected)


def test_least_absolute_deviation_against_a_linear_program():
    x, y = (np.asarray(part) for part in load("stackloss"))
    outliers = np.where(np.arange(21) == 3, 1e6, y)
    for response, start in (
        (y, None),
        (outliers, None),
        (y, np.linalg.solve(x[::6], y[::6])),
        (x @ [1, 2, 3, 4], None),
    ):
        cost, equations = np.r_[np.zeros(4), np.ones(42)], np.c_[x, np.eye(21), -np.eye(21)]
        best = scipy.optimize.linprog(
            cost, A_eq=equations, b_eq=response, bounds=[(None, None)] * 4 + [(0, None)] * 42
        )
        report = fit(LeastAbsoluteDeviation(x, response), x0=start)
        assert report.objective == pytest.approx(best.fun, abs=1e-5)
        np.testing.assert_allclose(report.coef, best.x[:4], atol=1e-4)


@pytest.mark.slow
def test_a_median_regression_on_a_year_and_its_square():
    rng = np.random.default_rng(1)
    year = rng.integers(2000, 2021, 201) * 1.0
    x, centred = np.vander(year, 3, True), np.vander(year - 2010, 3, True)
    y = centred @ [3, 0.5, 0.2] + rng.laplace(size=201)
    dual = scipy.optimize.linprog(-y, A_eq=centred.T, b_eq=np.zeros(3), bounds=(-1, 1))
    sol = jaxfp.solve(LeastAbsoluteDeviation(x, y))
    assert sol.converged
    np.testing.assert_allclose(x @ sol.x, centred @ -dual.eqlin.marginals, atol=1e-5)


@pytest.mark.parametrize("weight", [0.2, 9.0])
def test_asymmetric_least_squares_is_its_own_weighted_fit(weight):
    x, y = load("engel")
    report = fit(AsymmetricLeastSquares(x, y, weight))
    assert_matches(
        report,
        sm.WLS(y, x, np.where(y > x @ np.asarray(report.coef), weight, 1)).fit(cov_type="HC0"),
    )


FRAME = pd.DataFrame({"a": [1.0, 2, 3, 5], "b": [1.0, 0, 1, 0]})


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (
            FRAME.assign(b=[1, None, 1, 0]),
            [0, 1, 0, 1],
            "column 'b' of x has a missing value in row 1",
        ),
        (
            FRAME.assign(b=pd.array([1, pd.NA, 1, 0])),
            [0, 1, 0, 1],
            "column 'b' of x has a missing value",
        ),
        (FRAME.assign(c=FRAME.a - FRAME.b), [0, 1, 0, 1], "column 'c' of x is zero or collinear"),
        (FRAME.assign(c=list("wxyz")), [0, 1, 0, 1], "real numbers"),
        (FRAME, [0, 1, 0], "x has 4, y has 3"),
        (FRAME, [0, 1, np.inf, 1], "infinite"),
        (FRAME, [-1, 1, -1, 1], "between 0 and 1|negative"),
        ([], [], "empty"),
    ],
)
def test_bad_data(x, y, message):
    for model in (Logistic, PoissonRegression):
        with pytest.raises((ValueError, TypeError), match=message):
            model(x, y)


def test_logistic_from_far_starts_needs_few_gradients_and_no_objective():
    """Far out the likelihood is piecewise linear, and slopes alone could mislead a line search."""
    x, y = (np.asarray(part) for part in load("spector"))
    problem, expected = Logistic(x, y), sm.Logit(y, x).fit(disp=0).params
    for size, most in ((0, 20), (1, 200), (100, 200)):
        sol = jaxfp.solve(problem, size * np.array([1.0, -1, 1, -1]))
        np.testing.assert_allclose(sol.x, expected, rtol=1e-6)
        assert sol.n_maps <= most
        assert sol.n_objectives == 1


@MAY_FAIL
def test_separation_is_seen_from_a_start_where_the_curvature_underflows():
    x, _ = (np.asarray(part) for part in load("spector"))
    sol = jaxfp.solve(Logistic(x, x[:, 1] > 3), np.array([-3e6, 1e6, 0, 0]))
    assert sol.status == jaxfp.Status.NO_ESTIMATE


def test_longleys_certified_coefficients():
    x, y = load("longley")
    report = fit(LinearRegression(x, y))
    np.testing.assert_allclose(report.coef[:2], [-3482258.63459582, 15.0618722713733], rtol=1e-8)
    np.testing.assert_allclose(report.se[:2], [890420.383607373, 84.9149257747669], rtol=1e-8)


@pytest.mark.parametrize(
    ("model", "degree", "double", "rtol"),
    [
        slow(Logistic, 2, True, 1e-6),
        slow(PoissonRegression, 2, True, 1e-6),
        (LinearRegression, 1, False, 3e-3),
    ],
)
def test_calendar_years(model, degree, double, rtol):
    """Against the fit on centred years, carried back to the raw ones."""
    rng = np.random.default_rng(0)
    year = rng.integers(2012, 2021, 300) * 1.0
    y = 1.0 * (rng.random(300) < 0.2 + (year - 2012) ** 2 / 100)
    peer = {LinearRegression: sm.OLS, Logistic: sm.Logit, PoissonRegression: sm.Poisson}[model]
    centred = peer(y, np.vander(year - 2016, degree + 1, True)).fit(disp=0)
    back = np.array([[1, -2016, 2016**2], [0, 1, -4032], [0, 0, 1]])[: degree + 1, : degree + 1]
    with jax.enable_x64(double):
        report = fit(model(np.vander(year, degree + 1, True), y))
    np.testing.assert_allclose(report.coef, back @ centred.params, rtol=rtol)
    np.testing.assert_allclose(
        report.se**2, np.diag(back @ centred.cov_params() @ back.T), rtol=rtol
    )


@MAY_FAIL
def test_a_design_beyond_the_precision_is_reported(float32):
    x = np.vander(np.arange(25.0), 6)
    assert jaxfp.solve(LinearRegression(x, x.sum(1))).status == jaxfp.Status.STALLED
    with pytest.raises(ValueError, match="float64"):
        LinearRegression(np.vander(np.arange(2000, 2025.0), 3), np.ones(25))


def test_de_pierros_update_still_runs_when_a_solver_is_named():
    problem = LinearRegression.simulate(jax.random.key(0), 50, 3)
    sol = jaxfp.solve(problem, solver=jaxfp.Plain(), history=2, keep_iterates=True)
    np.testing.assert_allclose(sol.history.x[1], problem.update(problem.init()))
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(problem.x, problem.y)[0], rtol=1e-7)
