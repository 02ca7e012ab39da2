import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from danish import I5, I6
from danish import danish as danish_model
from helpers import named, slow
from statsmodels.tsa.vector_ar.vecm import VECM

import jaxfp
from jaxfp import L1Step, LQStep, Plain, RelativeChange
from jaxfp.problems import CointegratedVAR

CHECKED = {
    "Aa": (2215.56460, 3),
    "Ab": (2205.25877, 6),
    "Bb": (2203.49724, 9),
    "Cb": (2200.21521, 9),
    "Ac": (2206.85629, 5),
    "Dc": (2204.38666, 8),
}


@pytest.fixture
def danish(data):
    return danish_model


@pytest.fixture(scope="module")
def y():
    return sm.datasets.danish_data.load_pandas().data[["lrm", "lry", "ibo", "ide"]].to_numpy()


@pytest.mark.parametrize("case", named(CHECKED, ["Dc"]))
def test_doorniks_six_restrictions(danish, case):
    problem = danish(case)
    # The default start and solver compile slowly, and have a test of their own.
    start = jax.jit(CointegratedVAR.unrestricted_start)(problem)
    solver = L1Step(1, concentrate=problem.concentrate)
    sol = jaxfp.solve(problem, start, solver=solver, tol=RelativeChange(1e-14, problem.identified))
    report = jax.jit(CointegratedVAR.report)(problem, sol)
    assert (
        report.loglik == pytest.approx(CHECKED[case][0], abs=1e-4) and report.df == CHECKED[case][1]
    )
    assert report.unrestricted_loglik == pytest.approx(2219.254451, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("switching", "case", "printed"),
    [("alpha_beta", "Dc", 122), ("beta", "Bb", 268)],
)
def test_plain_switching_takes_the_printed_counts(danish, switching, case, printed):
    problem = danish(case, switching=switching)
    start, tol = (
        jax.jit(CointegratedVAR.unrestricted_start)(problem),
        RelativeChange(1e-12, problem.identified),
    )
    assert jaxfp.solve(problem, start, solver=Plain(), tol=tol).n_maps == printed


@pytest.mark.slow
def test_the_default_crosses_ridges_and_finds_the_highest_maximum(danish):
    model = danish("Dc")

    def fits(key):
        problem = model.simulate(key, short_run=False)
        starts = jax.vmap(problem.init)(jax.random.split(key, 8))
        starts = jax.tree.map(lambda a, b: jnp.vstack([a, b]), problem.init(), starts)
        sols = jax.vmap(lambda x0: jaxfp.solve(problem, x0, max_maps=500))(starts)
        return sols.converged, -119 / 2 * sols.objective

    converged, loglik = jax.jit(jax.vmap(fits))(jax.random.split(jax.random.key(0), 25))
    assert converged.mean() >= 0.98
    assert np.mean(loglik[:, 0] < loglik.max(1) - 0.01) <= 0.04


def test_restrictions_are_matched_to_the_series_by_label(y):
    frame = pd.DataFrame(y, columns=["m", "y", "bond", "deposit"])
    h = pd.Series({"trend": 0, "deposit": -1, "bond": 1, "m": 0, "y": 0})
    columns = CointegratedVAR(frame, 1, beta=[h]).restrictions[1].columns
    np.testing.assert_allclose(columns[:, 0] / columns[2, 0], [0, 0, 1, -1, 0])


@pytest.mark.parametrize("switching", ["alpha_beta", "beta"])
@pytest.mark.slow
def test_the_line_searches_beat_plain_switching(danish, switching):
    problem = danish("Bb", switching=switching)

    def count(solver):
        sol = jaxfp.solve(
            problem,
            problem.unrestricted_start(),
            solver=solver,
            tol=RelativeChange(1e-12, problem.identified),
        )
        assert problem.report(sol).loglik == pytest.approx(CHECKED["Bb"][0], abs=1e-4)
        return sol.n_maps

    solvers = [LQStep(concentrate=problem.concentrate)]
    if switching == "alpha_beta":
        solvers += [L1Step(), jaxfp.LExact(length=problem.least_squares_length)]
    assert 3 * max(map(count, solvers)) < count(Plain())


@pytest.mark.parametrize(
    ("deterministic", "code", "lags"),
    [
        slow("none", "n", 1),
        slow("restricted_constant", "ci", 2),
        slow("constant", "co", 3),
        ("restricted_trend", "coli", 2),
        slow("trend", "colo", 2),
    ],
)
def test_the_unrestricted_model_against_statsmodels(y, deterministic, code, lags):
    inside, outside = np.random.default_rng(0).normal(size=(2, len(y), 1))
    extra = {} if lags == 1 else {"restricted": inside, "unrestricted": outside}
    expected = VECM(
        y,
        extra.get("unrestricted"),
        extra.get("restricted"),
        k_ar_diff=lags - 1,
        coint_rank=2,
        deterministic=code,
    ).fit()
    problem = CointegratedVAR(y, 2, lags, deterministic, **extra)
    report = jax.jit(CointegratedVAR.report)(
        problem, jaxfp.solve(problem, solver=Plain(), tol=1e-9)
    )
    if lags == 1:  # statsmodels pairs the wrong rows when there are no lagged differences
        residuals = np.diff(y, axis=0) - y[:-1] @ report.beta @ report.alpha.T
        np.testing.assert_allclose(
            report.omega, residuals.T @ residuals / len(residuals), rtol=1e-7
        )
        return
    assert report.loglik == pytest.approx(expected.llf) and report.df == 0
    np.testing.assert_allclose(report.beta[:4], expected.beta, atol=1e-6)
    np.testing.assert_allclose(report.alpha, expected.alpha, atol=1e-6)
    np.testing.assert_allclose(np.hstack(report.gamma), expected.gamma, atol=1e-6)
    np.testing.assert_allclose(report.omega, expected.sigma_u, atol=1e-10)
    np.testing.assert_allclose(report.phi[:, -1], expected.det_coef[:, -1], atol=1e-7)


@pytest.fixture(scope="module")
def restricted(y):
    beta = [np.c_[[1, -1, 0, 0, 0], [0, 0, 1, -1, 0], I5[4]]]
    problem = CointegratedVAR(y, 1, deterministic="restricted_constant", beta=beta)
    return problem, jaxfp.solve(problem, problem.unrestricted_start(), solver=Plain())


def test_simulation_recovers_the_model(y, restricted):
    problem, sol = restricted
    report, sample = problem.report(sol), problem.simulate(jax.random.key(0), sol)
    np.testing.assert_allclose(report.beta[:2, 0], [1, -1])
    np.testing.assert_array_equal(sample.y[:2], y[:2])

    changes, levels = np.diff(sample.y, axis=0), np.c_[sample.y[1:-1], np.ones(len(y) - 2)]
    shocks = changes[1:] - levels @ report.beta @ report.alpha.T - changes[:-1] @ report.gamma[0].T
    np.testing.assert_allclose(
        shocks,
        jax.random.normal(jax.random.key(0), shocks.shape) @ np.linalg.cholesky(report.omega).T,
        atol=1e-10,
    )


def test_the_bootstrap_is_near_the_asymptotic_test(restricted):
    (problem, sol), report = restricted, restricted[0].report(restricted[1])
    test = jaxfp.inference.bootstrap_test(problem, sol, jax.random.key(1), 199)
    assert test.failures == 0 and report.p_value - 0.1 < test.p_value < report.p_value + 0.3


@pytest.mark.slow
def test_random_starts_keep_their_scale(danish):
    result = jaxfp.multistart(danish("Aa"), 30)
    assert np.abs(result.solutions.x["phi"]).max() < 2 and result.counts.sum() >= 20
    assert danish("Aa").report(result.best).loglik == pytest.approx(CHECKED["Aa"][0], abs=1e-4)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: np.where(y == y[5, 2], np.nan, y), {}, "column 2 of y has a missing value"),
        (lambda y: y[:12], {}, "too few rows"),
        (lambda y: np.c_[y, y[:, 0] - y[:, 1]], {}, "collinear: column 4 of y"),
        (np.copy, {"rank": 5}, "at most"),
        (np.copy, {"beta": [I5]}, "list of 2 matrices"),
        (np.copy, {"beta": [I5, I6]}, r"beta\[1\] must have 5 rows"),
        (np.copy, {"beta": [I5[0], 2 * I5[0]]}, "cannot have rank 2"),
        (np.copy, {"alpha": [None, np.eye(4)[0]], "switching": "beta"}, "same matrix"),
        (np.copy, {"deterministic": "drift"}, "must be one of"),
    ],
)
def test_bad_input(y, change, options, message):
    with pytest.raises(ValueError, match=message):
        CointegratedVAR(change(y), **{"rank": 2} | options)


def test_both_switching_algorithms_reach_one_maximum_and_llsq_finds_its_line_minimum(y):
    @jax.jit
    def climb(problem):
        start = problem.unrestricted_start()
        end = jax.lax.fori_loop(0, 2000, lambda _, x: problem.update(x), start)
        return problem.objective(end), start, problem.update(start)

    beta = [I5[:, :3], np.c_[I5[2] - I5[3], I5[4]]]
    models = [CointegratedVAR(y, 2, beta=beta, switching=way) for way in ("beta", "alpha_beta")]
    (first, *_), (second, origin, candidate) = map(climb, models)
    assert first == pytest.approx(float(second), abs=1e-8)

    @jax.jit
    def along(share):
        t = share * models[1].least_squares_length(origin, candidate)
        return models[1].objective(jax.tree.map(lambda a, b: a + t * (b - a), origin, candidate))

    assert along(1.0) < min(along(0.8), along(1.2))


def test_nearly_collinear_columns_are_moved_downhill_and_others_are_left(danish):
    problem = danish("Dc")

    @jax.jit
    def gain(key):
        x = jax.lax.fori_loop(0, 10, lambda _, x: problem.update(x), problem.init(key))
        least = jnp.linalg.svd(problem.steps.h.matrix(x["phi"]), compute_uv=False)[-1]
        return least, problem.objective(x) - problem.objective(problem.solver.cross(x))

    least, gains = np.array([gain(key) for key in jax.random.split(jax.random.key(0), 200)]).T
    assert (gains >= 0).all() and (gains[least > 0.06] == 0).all()
    assert np.mean(gains[least < 0.04] > 0) > 0.5
