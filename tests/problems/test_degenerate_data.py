"""Data that have no estimate, and data that only look as if they had none."""

import jax
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from helpers import MAY_FAIL, slow
from numpy.testing import assert_allclose

import jaxfp
from jaxfp import Status
from jaxfp.problems import (
    IntervalCensoredHazards,
    LeastAbsoluteDeviation,
    MultivariateT,
    Parafac,
    PowerIteration,
)

pytestmark = MAY_FAIL


@pytest.mark.slow
def test_gross_outliers_do_not_move_a_median_regression():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(51), rng.normal(size=(51, 2))]
    y = np.r_[100, -100, x[2:] @ [1, 2, 3] + rng.normal(size=49)]
    programme = scipy.optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(3), bounds=(-1, 1))
    for size in (1, 1e10, 1e34):
        sol = jaxfp.solve(LeastAbsoluteDeviation(x, np.r_[size * y[:2], y[2:]]))
        assert sol.converged
        assert_allclose(sol.x, -programme.eqlin.marginals, atol=2e-6)


def test_a_hazard_ratio_exists_only_while_a_group_has_events_and_survivors():
    rng = np.random.default_rng(0)
    t, z, group = rng.exponential(size=200), rng.normal(size=200), np.arange(200) < 20

    def status(left, right):
        left = np.r_[left, np.floor(4 * t[len(left) :]) / 4]
        right = np.r_[right, np.ceil(4 * t[len(right) :]) / 4]
        return jaxfp.solve(IntervalCensoredHazards(left, right, np.c_[group, z])).status

    assert status([2] * 20, [np.inf] * 20) == Status.NO_ESTIMATE
    assert status([2] * 20, [3] + [np.inf] * 19) == Status.CONVERGED
    assert status([0] * 20, [1] * 20) == Status.NO_ESTIMATE
    assert status(np.where(z > 0, 0, t), np.where(z > 0, t, np.inf)) == Status.NO_ESTIMATE


def test_exact_times_with_a_constant_hazard_are_a_poisson_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    t = np.minimum(rng.exponential(np.exp(-x)), 2)
    problem = IntervalCensoredHazards(t, np.where(t < 2, t, np.inf), x, knots=0, degree=1)
    report = problem.report(sol := jaxfp.solve(problem))
    glm = sm.GLM(1.0 * (t < 2), sm.add_constant(x), sm.families.Poisson(), exposure=t).fit()
    assert_allclose([*report.coef, *report.se], [glm.params[1], glm.bse[1]], rtol=1e-5)
    assert_allclose(problem.cumulative_hazard(sol, 1.0), np.exp(glm.params[0]), rtol=1e-5)
    assert report.loglik == pytest.approx(glm.llf - np.log(t[t < 2]).sum())


def test_an_exact_time_is_the_limit_of_a_short_interval():
    t, x, knots = np.array([0, 0.3, 1, 1.7, 3]), np.arange(5.0), [0, 1, 2, 3]
    exact = IntervalCensoredHazards(t, t, x, knots)
    short = IntervalCensoredHazards(t - 1e-7 * (t > 0), t + 1e-7 * (t == 0), x, knots)
    point = {"beta": np.array([0.2]), "gamma": np.arange(1, 6) / 9}
    terms = jax.jit(IntervalCensoredHazards.terms)
    assert_allclose(terms(exact, point), terms(short, point) + np.log(1e-7), atol=1e-5)


@pytest.mark.parametrize("dimensions", [0, 1, 2])
def test_a_t_fit_exists_up_to_kent_and_tylers_share(dimensions):
    rng, limit = np.random.default_rng(0), 25 * (1 + dimensions)
    for count, status in ((limit - 3, Status.CONVERGED), (limit + 3, Status.NO_ESTIMATE)):
        rows = rng.normal(size=(100, 3))
        rows[:count] = 1 + rng.normal(size=(count, dimensions)) @ rng.normal(size=(dimensions, 3))
        assert jaxfp.solve(MultivariateT(rows)).status == status


def test_a_t_fit_is_the_same_however_gross_an_outlier_is():
    rows = np.random.default_rng(0).normal(size=(100, 3))
    far, farther = (jaxfp.solve(MultivariateT(np.r_[[[v] * 3], rows[1:]])) for v in (1e7, 1e20))
    assert farther.converged
    assert_allclose(farther.x.location, far.x.location, atol=1e-6)
    with pytest.raises(ValueError, match="collinear"):
        MultivariateT(np.c_[rows, rows.sum(1) + 5])


def test_an_eigenvalue_is_reported_only_if_it_is_dominant():
    for seed in range(20):
        matrix = np.random.default_rng(seed).normal(size=(30, 30))
        top = max(np.linalg.eigvals(matrix), key=abs)
        sol = jaxfp.solve(PowerIteration(matrix))
        assert (sol.status == Status.NO_ESTIMATE) == bool(top.imag)
        # Where another eigenvalue is within 0.1% in modulus, the budget may run out.
        if np.sum(np.abs(np.linalg.eigvals(matrix)) > 0.999 * abs(top)) == 1:
            assert sol.converged
            assert_allclose(matrix @ sol.x, top.real * sol.x, atol=1e-5)


@pytest.mark.parametrize("tol", [None, slow(1e-2)])
def test_diverging_components_are_named(tol):
    """A pencil with complex eigenvalues has no best approximation of rank 2."""
    problem = Parafac([np.eye(2), [[0.3, -1], [2, 0]]], 2)
    with pytest.warns(jaxfp.ConvergenceWarning, match=r"Components \[0, 1\].*diverging"):
        report = problem.report(jaxfp.solve(problem, tol=tol))
    assert report.diverging.all() and not report.converged
    problem = Parafac([np.eye(2), [[0.3, 1], [2, 0]]], 2)
    assert not problem.report(jaxfp.solve(problem)).diverging.any()
