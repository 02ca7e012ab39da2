import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from helpers import MAY_FAIL, poisson_objective, slow
from scipy.interpolate import BSpline
from scipy.spatial.distance import pdist, squareform

import jaxfp
from jaxfp import SR1, Plain, Residual
from jaxfp.problems import (
    MDS,
    BradleyTerry,
    IntervalCensoredHazards,
    LowRank,
    MultivariateT,
    PoissonMixture,
    Tomography,
)

KEY, LANGE = jax.random.key(0), Residual(1e-8, norm=2)


def fit(problem, **options):
    return jax.jit(type(problem).report)(problem, jaxfp.solve(problem, **options))


def test_the_london_times_mixture():
    report = fit(PoissonMixture.london_times(), x0={"weights": [1, 1], "rates": [900, 300]})
    estimate = np.array([report.weights[0], *report.rates])
    np.testing.assert_allclose(
        [*estimate, report.loglik], [0.3598854, 1.2560951, 2.6634044, -1989.945860], atol=1e-6
    )
    se = np.sqrt(np.diag(np.linalg.inv(jax.jit(jax.hessian(poisson_objective))(estimate))))
    np.testing.assert_allclose([*report.weights_se, *report.rates_se], [se[0], *se], rtol=1e-6)


@pytest.mark.slow
def test_three_components_and_one():
    problem = PoissonMixture.simulate(KEY, 100_000, (0.2, 0.3, 0.5), (1, 8, 25), largest=70)
    np.testing.assert_allclose(fit(problem).rates, [1, 8, 25], rtol=0.03)
    assert fit(PoissonMixture([1, 0, 3], 1), solver=Plain(), tol=1e-9).rates[0] == pytest.approx(
        1.5
    )
    with pytest.raises(ValueError, match="negative"):
        PoissonMixture([3, -1])


def test_langes_table_1(data):
    games = pd.read_csv(data / "nfl_1997.csv").query("score1 != score2")
    home = games.score1 > games.score2
    wins = pd.crosstab(games.team1.where(home, games.team2), games.team2.where(home, games.team1))
    problem = BradleyTerry(wins, "WSH")
    plain, quasi_newton = (
        jaxfp.solve(problem, solver=solver, tol=LANGE) for solver in (Plain(), SR1())
    )
    assert plain.n_maps == 1234 and quasi_newton.n_maps == 30
    np.testing.assert_allclose([plain.objective, quasi_newton.objective], 133.3066647, atol=1e-7)


def test_bradley_terry_is_a_logit():
    wins = np.random.default_rng(0).integers(1, 5, (5, 5)) * (1 - np.eye(5))
    i, j = np.triu_indices(5, 1)
    expected = sm.GLM(
        np.c_[wins[i, j], wins[j, i]], (np.eye(5)[i] - np.eye(5)[j])[:, 1:], sm.families.Binomial()
    ).fit(tol=1e-12)
    report = fit(BradleyTerry(wins))
    np.testing.assert_allclose(
        [report.log_strengths[1:], report.log_se[1:]], [expected.params, expected.bse], atol=1e-7
    )


def test_the_weakest_team_is_as_accurate_as_the_strongest():
    sol = jaxfp.solve(BradleyTerry(3 * np.eye(12, k=1) + np.eye(12, k=-1)))
    np.testing.assert_allclose(sol.x, 3.0 ** -np.arange(12), rtol=1e-6)


@MAY_FAIL
def test_leagues_with_no_estimate():
    unbeaten, split = (
        np.array([[0, 1, 1.0], [0, 0, 1], [0, 1, 0]]),
        np.kron(np.eye(2), 1 - np.eye(2)),
    )
    with pytest.raises(ValueError, match=r"No estimate exists.*team Ajax is unbeaten"):
        BradleyTerry(pd.DataFrame(unbeaten, columns=["Ajax", "B", "C"]))
    with pytest.raises(ValueError, match=r"No estimate exists.*teams 2, 3 is not connected"):
        BradleyTerry(split)
    assert (
        jax.jit(lambda wins: jaxfp.solve(BradleyTerry(wins), solver=Plain(), tol=1e-6).status)(
            split
        )
        == jaxfp.Status.NO_ESTIMATE
    )


@pytest.mark.parametrize("method", ["de_leeuw_heiser", slow("separated")])
def test_mds_recovers_distances_with_coincident_points_and_missing_pairs(method):
    points = np.random.default_rng(0).normal(size=(12, 2))[[0, *range(12)]]
    given = squareform(pdist(points))
    given[3, 7] = given[7, 3] = np.nan
    np.testing.assert_allclose(
        pdist(fit(MDS(given, method=method)).positions), pdist(points), atol=1e-6
    )
    with pytest.raises(ValueError, match="symmetric"):
        MDS(np.triu(given))


@pytest.mark.slow
def test_the_order_of_langes_mds_counts(data):
    distances = squareform(pdist(pd.read_csv(data / "places_rated.csv")[["long", "lat"]]))
    starts = np.random.default_rng(0).uniform(size=(3, 329, 2))

    def count(method, solver):
        problem = MDS(distances, method=method)
        sols = [jaxfp.solve(problem, start, solver=solver, tol=LANGE) for start in starts]
        return np.mean([sol.n_maps for sol in sols])

    assert (
        count("separated", SR1()) < count("de_leeuw_heiser", Plain()) < count("separated", Plain())
    )


def test_tomography_against_scipy():
    lengths = np.c_[np.random.default_rng(0).uniform(size=(40, 5)) ** 4, np.zeros(40)]
    counts = np.random.default_rng(1).poisson(30 * np.exp(-lengths @ [1, 0, 6, 0.5, 0, 0]))

    def objective(x):
        return -scipy.stats.poisson.logpmf(counts, 30 * np.exp(-lengths @ x)).sum()

    expected = scipy.optimize.minimize(objective, np.zeros(6), bounds=[(0, None)] * 6, tol=1e-14)
    report = fit(Tomography(lengths, counts, 30))
    assert (
        -report.loglik == pytest.approx(expected.fun)
        and np.isnan(report.se[-1])
        and np.isfinite(report.se[0])
    )
    np.testing.assert_allclose(report.attenuation, expected.x, atol=1e-5)


def test_em_and_px_em_maximise_scipys_likelihood():
    rows = np.random.default_rng(0).standard_t(3, (60, 3)) @ np.triu(np.ones((3, 3)))
    em, expanded = (
        jaxfp.solve(MultivariateT(rows, 3, method), solver=Plain(), tol=1e-10)
        for method in ("em", "px-em")
    )
    problem = MultivariateT(rows, 3)
    report = problem.report(expanded)
    assert expanded.n_maps < em.n_maps and em.objective == pytest.approx(expanded.objective)
    assert report.loglik == pytest.approx(
        scipy.stats.multivariate_t(report.location, report.scatter, df=3).logpdf(rows).sum()
    )
    assert max(np.abs(leaf).max() for leaf in jax.jit(problem.gradient)(expanded.x).values()) < 1e-6


def test_low_rank_is_the_truncated_svd_for_an_identity_design():
    matrix = np.random.default_rng(0).normal(size=(4, 3))
    problem, (u, s, vt) = LowRank(np.eye(12), matrix.ravel("F"), 2, (4, 3)), np.linalg.svd(matrix)
    report = fit(problem, x0=problem.init(KEY))
    np.testing.assert_allclose(report.matrix, u[:, :2] * s[:2] @ vt[:2], atol=1e-6)
    assert report.rss == pytest.approx(s[2] ** 2)


@pytest.mark.slow
def test_hazards_on_the_hemophilia_data_against_a_direct_maximisation(data):
    frame = pd.read_csv(data / "hemophilia.csv")
    x, knots = frame[["Low", "Medium", "High"]].to_numpy(), np.linspace(0, 57, 6)
    left, right = frame.L.where(frame.d1 == 0, 0), frame.R.where(frame.d3 == 0, np.inf)
    m_splines = BSpline(np.pad(knots, 2, "edge"), np.eye(7), 2).antiderivative()

    def objective(v):
        def survival(t):
            return np.exp(
                -(m_splines(np.minimum(t, 57)) / m_splines(57)) @ v[3:] * np.exp(x @ v[:3])
            ) * np.isfinite(t)

        return -np.log(survival(left) - survival(right) + 1e-300).sum()

    expected = scipy.optimize.minimize(
        objective,
        np.full(10, 0.1),
        bounds=[(None, None)] * 3 + [(0, None)] * 7,
        jac="3-point",
        tol=1e-15,
    )
    report = fit(IntervalCensoredHazards(left, right, x, knots))
    assert -report.loglik == pytest.approx(expected.fun, abs=1e-6) and np.isfinite(report.se).all()
    np.testing.assert_allclose(np.r_[report.coef, report.gamma], expected.x, atol=1e-4)
    with pytest.raises(ValueError, match="right = inf"):
        IntervalCensoredHazards(frame.L, frame.R, x)


@pytest.mark.slow
def test_a_low_rank_fit_that_starts_at_its_exact_answer_converges():
    for seed in range(100):
        sensors = np.random.default_rng(seed).normal(size=(60, 4, 5))
        problem = jaxfp.problems.LowRank(sensors, sensors.sum(axis=(1, 2)), rank=1)
        sol = jaxfp.solve(problem)
        assert sol.converged
        np.testing.assert_allclose(problem.identified(sol.x), 1, rtol=1e-12)
