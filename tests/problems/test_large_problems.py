"""Tensors, fixed effects and eigenvectors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
import tensorly
from helpers import DEFAULT_FIRST, MAY_FAIL, each, for_solvers, slow
from jax.experimental import sparse

import jaxfp
from jaxfp.problems import FixedEffects, Parafac, PowerIteration


def fit(problem, **options):
    return problem.report(jaxfp.solve(problem, **options))


def exact_tensor(shape, rank=2):
    rng = np.random.default_rng(0)
    return tensorly.cp_to_tensor((None, [rng.uniform(size=(n, rank)) ** 2 for n in shape]))


@pytest.mark.slow
def test_the_amino_tensor(data):
    tensor = np.load(data / "amino.npz")["X"]
    report = fit(Parafac(tensor, 3))
    assert report.rss == pytest.approx(1_445_109.78, abs=0.01)
    loaded = tensorly.cp_tensor.CPTensor(jax.device_get((report.weights, report.factors)))
    assert np.sum((loaded.to_tensor() - tensor) ** 2) == pytest.approx(report.rss)


@pytest.mark.parametrize("shape", [slow((6, 5)), (2, 9, 3, 8)])
def test_an_exact_fit_in_any_number_of_modes(shape):
    tensor = exact_tensor(shape)
    sol = jaxfp.solve(Parafac(tensor, 2), tol=1e-11)
    rss = np.sum((tensorly.cp_to_tensor((None, list(jax.device_get(sol.x)))) - tensor) ** 2)
    assert rss < 1e-17 and sol.objective == pytest.approx(rss, rel=0.01, abs=1e-28)
    norms = [np.linalg.norm(factor, axis=0) for factor in sol.x]
    np.testing.assert_allclose(norms[0], norms[-1], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("nonnegative", [False, True])
def test_missing_entries_are_recovered(nonnegative):
    tensor = exact_tensor((7, 8, 6))
    holes = np.where(np.random.default_rng(1).random(tensor.shape) < 0.3, np.nan, tensor)
    sol = jaxfp.solve(Parafac(holes, 2, nonnegative))
    np.testing.assert_allclose(np.einsum("ir,jr,kr->ijk", *sol.x), tensor, atol=1e-6)


@pytest.mark.slow
def test_nonnegative_factors_satisfy_the_optimality_conditions():
    problem = Parafac(
        exact_tensor((7, 8, 6)) + 0.1 * np.random.default_rng(1).normal(size=(7, 8, 6)),
        2,
        nonnegative=True,
    )
    x = jaxfp.solve(problem).x
    x, gradient = (
        np.concatenate(parts) for parts in (x, jax.grad(lambda x: problem.objective(x))(x))
    )
    assert x.min() >= 0 and (x < 1e-7).any() and np.abs(np.minimum(x, gradient)).max() < 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfp.ConvergenceWarning")
def test_the_start_finds_weak_components():
    """At a true rate of 90%, under 23 successes in 30 have a chance below 1%."""
    found = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        factors = list(rng.normal(size=(3, 30, 8)))
        noise = 0.02 * rng.normal(size=(30, 30, 30))
        tensor = tensorly.cp_to_tensor((np.geomspace(1, 0.1, 8), factors)) + noise
        sol = jaxfp.solve(Parafac(tensor, 8), max_maps=50)
        found += bool(sol.converged and sol.objective < np.sum(noise**2))
    assert found >= 23


@pytest.mark.slow
def test_the_start_leaves_no_component_of_collinear_data_to_fit_noise():
    for seed in range(5):
        problem = Parafac.simulate(jax.random.key(seed), (60, 60, 60), 6)
        weights = problem.report(jaxfp.solve(problem)).weights
        np.testing.assert_allclose(weights, 1, atol=0.25)


def test_later_changes_to_the_callers_array_do_not_reach_the_problem():
    for offset in range(8):  # one of these is aligned so that JAX could share it
        tensor = np.ones(32)[offset:][:24].reshape(2, 3, 4)
        problem = Parafac(tensor, 1)
        tensor[:] = 0
        assert problem.data.min() == 1


def test_a_large_tensor_is_never_copied():
    problem = jax.eval_shape(lambda: Parafac(jnp.zeros((500, 500, 500)), 20, mask=True))
    assert (
        jax.jit(jaxfp.solve).lower(problem).compile().memory_analysis().temp_size_in_bytes
        < 0.5 * 8 * 500**3
    )


def test_bad_tensors():
    for tensor, message in (
        (np.ones(4), "two modes"),
        (np.zeros((2, 2)), "zero everywhere"),
        ([[1, np.nan], [2, np.nan]], "Index 1 of mode 1"),
    ):
        with pytest.raises(ValueError, match=message):
            Parafac(tensor, 1)


@pytest.mark.slow
def test_the_trade_regressions(data):
    trade = pd.read_csv(data / "trade_eu15.csv")
    y, x = np.log(trade.Euros), np.log(trade.dist_km)
    report = fit(FixedEffects(y, x, trade[["Origin", "Destination", "Product", "Year"]]))
    np.testing.assert_allclose([report.coef[0], report.se[0]], [-2.16987598, 0.02092752], atol=1e-8)
    groups = [
        list(zip(trade[side], trade.Year, trade.Product, strict=True))
        for side in ("Origin", "Destination")
    ]
    assert fit(FixedEffects(y, x, groups)).coef[0] == pytest.approx(-2.19434443, abs=1e-8)


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 4)), columns=["y", "z", "a", "b"])
    labels = {
        "firm": rng.choice(list("pqrstuv"), 300),
        "worker": rng.integers(40, size=300) * 10**9,
        "year": rng.integers(3, size=300) / 2,
    }
    return frame.assign(**labels, weight=rng.uniform(0.5, 2, 300), town=rng.integers(12, size=300))


@pytest.mark.parametrize(("effects", "precondition"), [slow(1, None), (3, False), (3, True)])
def test_fixed_effects_against_dummies(panel, effects, precondition):
    groups = panel[["firm", "worker", "year"][:effects]]
    problem = FixedEffects(panel[["y", "z"]], panel[["a", "b"]], groups, panel.weight, precondition)
    sol = jaxfp.solve(problem)
    design = np.c_[
        panel[["a", "b"]],
        sm.add_constant(pd.get_dummies(groups.astype(str), drop_first=True, dtype=float)),
    ]
    model = sm.WLS(panel.z, design, panel.weight)
    report, expected = problem.report(sol), model.fit()
    np.testing.assert_allclose(
        [report.coef[:, 1], report.se[:, 1]], [expected.params[:2], expected.bse[:2]], rtol=1e-7
    )
    clustered = model.fit(cov_type="cluster", cov_kwds={"groups": panel.town})
    np.testing.assert_allclose(
        problem.report(sol, panel.town).se[:, 1], clustered.bse[:2], rtol=1e-7
    )
    np.testing.assert_allclose(
        problem.demeaned(sol)[:, 0],
        sm.WLS(panel.y, design[:, 2:], panel.weight).fit().resid,
        atol=1e-7,
    )


def test_bad_panels_name_the_column(panel):
    groups = panel[["firm", "year"]]
    with pytest.raises(ValueError, match="column 'trend' of x is absorbed"):
        FixedEffects(panel.y, panel[["a"]].assign(trend=panel.year**2), groups)
    with pytest.raises(ValueError, match="column 'both' of x is absorbed"):
        fit(
            FixedEffects(
                panel.y, panel[["a"]].assign(both=panel.year + (panel.firm == "p")), groups
            )
        )
    with pytest.raises(ValueError, match="column 'c' of x is collinear"):
        fit(FixedEffects(panel.y, panel[["a"]].assign(c=panel.a + panel.year), groups))
    with pytest.raises(ValueError, match=r"groups\['firm'\] has a missing value in row 4"):
        FixedEffects(panel.y, panel.a, groups.assign(firm=groups.firm.mask(groups.index == 4)))


def with_spectrum(values):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values), len(values))))[0]
    return basis * values @ basis.T


@for_solvers(DEFAULT_FIRST)
def test_acceleration_lands_on_the_dominant_eigenvector(solver):
    problem = PowerIteration(with_spectrum(np.r_[-10, 9.9, -9.8, np.linspace(-9, 9, 9)]))
    starts = jax.vmap(lambda key: problem.init(key))(jax.random.split(jax.random.key(0), 100))
    reports = each(
        lambda x0: problem.report(jaxfp.solve(problem, x0, solver=solver, tol=1e-10)), starts
    )
    assert reports.converged.all()
    # A multisecant jump can cancel a dominant part that has not yet shown itself.
    dominant = np.linalg.eigh(problem.matrix.values)[1][:, 0]
    shown = abs(starts @ dominant) > (0.02 if isinstance(solver, jaxfp.Auto) else 0)
    assert shown.mean() > 0.9
    np.testing.assert_allclose(reports.eigenvalue[shown], -10)


@pytest.mark.parametrize(
    ("is_arrow", "form"),
    [
        slow(False, scipy.sparse.lil_array),
        slow(True, scipy.sparse.lil_array),
        (True, sparse.BCOO.fromdense),
    ],
)
def test_sparse_matrices(is_arrow, form):
    matrix = np.diag(np.arange(40.0)) + np.eye(40, k=1) + 0.3 * np.eye(40, k=-1)
    matrix[0] += is_arrow
    report = fit(PowerIteration(form(matrix)), tol=1e-10)
    assert report.eigenvalue == pytest.approx(np.linalg.eigvals(matrix).real.max())


def test_a_function_in_place_of_a_matrix():
    problem = PowerIteration(lambda v: -jnp.arange(5) * v, size=5)
    assert fit(problem, solver=jaxfp.Plain(), tol=1e-10).eigenvalue == pytest.approx(-4)


@MAY_FAIL
@pytest.mark.parametrize("matrix", [[[2, 0], [0, -2]], slow([[1, -2], [2, 1]])])
def test_no_dominant_eigenvalue_is_no_success(matrix):
    assert jaxfp.solve(PowerIteration(matrix)).status == jaxfp.Status.NO_ESTIMATE
