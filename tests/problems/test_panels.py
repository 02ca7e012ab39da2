"""The degrees of freedom and the clustered errors of fixed effects."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import statsmodels.api as sm
from helpers import slow
from numpy.testing import assert_allclose

import jaxfp
from jaxfp.problems import FixedEffects, _projections
from jaxfp.problems._support import ranks


def draw_panel():
    rng = np.random.default_rng(0)
    sizes = {"worker": 90, "firm": 12, "town": 9, "year": 6}
    frame = pd.DataFrame({name: rng.integers(size, size=200) for name, size in sizes.items()})
    frame["x"] = rng.normal(size=200) + frame.town / 3
    frame["y"] = frame.x + rng.normal(size=200) + np.sin(frame.town)
    return frame.set_axis([f"row {i}" for i in range(200)])


PANEL = draw_panel()


def all_dummies(codes):
    return np.hstack([np.eye(code.max() + 1)[code] for code in codes])


@pytest.fixture(scope="module")
def fitted():
    problem = FixedEffects(PANEL.y, PANEL.x, PANEL[["worker", "firm"]])
    return problem, jaxfp.solve(problem, solver=jaxfp.Plain())


@pytest.mark.parametrize(
    ("cluster", "se"),
    [
        (["town"], 0.189122271),
        (["worker"], 0.108837626),
        (["town", "year"], 0.196352547),
        (["worker", "firm"], 0.089083156),
        (["firm", "year"], 0.099998005),
    ],
)
def test_clustered_errors_with_singletons_are_those_of_pyfixest(fitted, cluster, se):
    """The values are from `feols("y ~ x | worker + firm")` in pyfixest 0.60."""
    problem, sol = fitted
    assert_allclose(problem.report(sol, PANEL[cluster].sample(frac=1, random_state=0)).se, se, 1e-6)


def test_groups_and_clusters_in_any_form(fitted):
    problem, sol = fitted
    indexed = PANEL.set_index(["worker", "firm"])
    for other in (
        FixedEffects(indexed.y, indexed.x, indexed.index),
        FixedEffects(PANEL.y, PANEL.x, [PANEL.worker, PANEL.firm.rename("worker")]),
        FixedEffects(PANEL.y, PANEL.x, PANEL[["worker", "firm"]].set_axis(["id", "id"], axis=1)),
    ):
        assert other.levels == problem.levels
        assert_allclose(other.sums, problem.sums)
    expected = problem.report(sol, PANEL[["town", "year"]]).se
    for cluster in ([PANEL.town, PANEL.year], PANEL[["town", "year"]].to_numpy()):
        assert_allclose(problem.report(sol, cluster).se, expected)


def test_a_clustered_report_compiles(fitted):
    def se(y):
        problem = FixedEffects(y, PANEL.x, PANEL[["worker", "firm"]])
        return problem.report(fitted[1], PANEL.town).se

    assert_allclose(jax.jit(se)(PANEL.y.to_numpy()), fitted[0].report(fitted[1], PANEL.town).se)


@pytest.mark.parametrize("precondition", [False, slow(True)])
def test_age_period_and_cohort_cost_what_they_do_in_ols(precondition):
    groups = [np.asarray(c) for c in (PANEL.town, PANEL.year, PANEL.town + PANEL.year)]
    problem = FixedEffects(PANEL.y, PANEL.x, groups, precondition=precondition)
    report = problem.report(jaxfp.solve(problem, solver=jaxfp.ACX()))
    effects = scipy.linalg.orth(all_dummies(groups), rcond=1e-10)
    expected = sm.OLS(PANEL.y.to_numpy(), np.c_[PANEL.x, effects]).fit()
    assert report.df == expected.df_resid
    assert_allclose(report.se, expected.bse[0], rtol=1e-7)


@pytest.mark.parametrize("effects", [1, 2, 3, 4])
def test_the_rank_of_sparse_designs(effects, monkeypatch):
    rng = np.random.default_rng(effects)
    for _ in range(30):
        island = rng.integers(3, size=40)
        draws = [100 * island + rng.integers(rng.integers(1, 9), size=40) for _ in range(effects)]
        codes = [np.unique(draw, return_inverse=True)[1] for draw in draws]
        rank = np.linalg.matrix_rank(all_dummies(codes))
        assert ranks.dummy_rank(codes) == rank
        with monkeypatch.context() as large:
            large.setattr(ranks, "MAX_ELIMINATED", 0)
            most = sum(code.max() + 1 for code in codes) - 3 * (effects - 1)
            assert rank <= ranks.dummy_rank(codes) <= most


def test_an_effect_that_is_nested_in_another_changes_nothing():
    rng, firm = np.random.default_rng(0), np.arange(300) // 3
    x, noise = rng.normal(size=(2, 300))
    expected = sm.OLS(x + noise, np.c_[x, np.eye(100)[firm]]).fit()
    problem = FixedEffects(x + noise, x, [firm, firm // 2])
    report = problem.report(jaxfp.solve(problem))
    assert_allclose(np.r_[report.coef, report.se], [expected.params[0], expected.bse[0]])


def test_a_thinly_linked_panel_needs_no_factorisation():
    """From zero its sweeps take thousands of maps. Unless centred, they drift by rounding."""
    key = jax.random.key(2)
    swept, factored = (FixedEffects.simulate(key, 6000, 600, precondition=p) for p in (False, True))
    sol = jaxfp.solve(swept)
    assert sol.converged and sol.n_maps < 100
    exact = jaxfp.solve(factored, solver=jaxfp.Plain())
    assert_allclose(swept.demeaned(sol), factored.demeaned(exact), atol=1e-8)


def test_sweeps_that_never_form_the_concentrated_matrix(monkeypatch):
    data = PANEL.y, PANEL.x, PANEL[["worker", "firm", "year"]]
    formed = FixedEffects(*data, precondition=False)
    monkeypatch.setattr(_projections, "MAX_FILL", 0)
    linked, sweep = FixedEffects(*data, precondition=False), jax.jit(FixedEffects.update)
    assert formed.projections.links is None and linked.projections.links is not None
    assert_allclose(sweep(linked, formed.sums), sweep(formed, formed.sums), atol=1e-12)
