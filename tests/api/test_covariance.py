"""Standard errors on bounds, under constraints, by cluster, and without JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import each, slow
from numpy.testing import assert_allclose

import jaxfp

RNG = np.random.default_rng(0)
FIRM = RNG.integers(25, size=300)
X = pd.DataFrame({"one": 1.0, "year": RNG.integers(2000, 2021, 300), "z": RNG.normal(size=300)})
Y = X @ [-200, 0.1, 1] + RNG.normal(size=25)[FIRM] + RNG.logistic(size=300)
COUNTS = np.array([20.0, 30, 50])
SHARES, BINOMIAL = COUNTS / 100, np.sqrt(COUNTS * (100 - COUNTS)) / 1000
TRACED_OR_NOT = pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])


def logit(b, xp=jnp):
    return xp.logaddexp(0, np.where(Y > 0, -1, 1) * (X.to_numpy() @ b))


@pytest.mark.parametrize("xp", [jnp, slow(np)], ids=["jax", "numpy"])
def test_clusters_against_statsmodels(xp):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": FIRM}}
    fit, names = sm.Logit(Y > 0, X).fit(disp=0, **options), FIRM.astype(str)
    found = jaxfp.covariance(lambda b: logit(b, xp), fit.params, cluster=names, jit=xp is jnp)
    table, columns = (
        found.to_frame(),
        [fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()],
    )
    assert_allclose(table, pd.concat(columns, axis=1), rtol=1e-4, atol=1e-6)
    assert list(table.index) == ["one", "year", "z"]
    assert list(table) == ["estimate", "se", "z", "p", "lower", "upper"]

    fit = sm.OLS(Y, X).fit(**options)
    found = jaxfp.covariance(
        lambda b: X.to_numpy() @ b - Y.to_numpy(),
        fit.params,
        kind="least_squares",
        cluster=FIRM,
        jit=xp is jnp,
    )
    assert_allclose(found.se, fit.bse, rtol=1e-6)


@TRACED_OR_NOT
def test_shares_and_their_roots(xp):
    def run(x, power, **options):
        return jaxfp.covariance(lambda w: -power * COUNTS @ xp.log(w), x, jit=xp is jnp, **options)

    bare = run(SHARES, 1)
    assert (
        np.isnan(bare.se).all()
        and "gradient is not zero" in bare.reason
        and bare.reason in repr(bare)
    )
    assert_allclose(run(SHARES, 1, constraints=xp.sum).se, BINOMIAL, rtol=1e-5)
    # On the sphere the constraint's own curvature counts. One of the two is redundant.
    found = run(
        SHARES**0.5, 2, constraints=lambda r: (r @ r, 2 * r @ r), transform=lambda r: {"w": r**2}
    )
    assert_allclose(found.se["w"], BINOMIAL, rtol=1e-4)


@pytest.mark.parametrize("xp", [jnp, slow(np)], ids=["jax", "numpy"])
def test_an_estimate_on_its_bound(xp):
    def run(**options):
        def objective(p):
            return (p["a"] + 1) ** 2 + 2 * (p["b"] - p["a"] - 3) ** 2

        return jaxfp.covariance(
            objective, {"a": np.float64(1e-8), "b": 3.0}, jit=xp is jnp, **options
        ).se

    assert np.isnan([*run().values()]).all()
    for se in (run(bounds=(0, None)), run(fixed={"a": True})):
        assert_allclose([se["a"], se["b"]], [np.nan, 0.5], rtol=1e-5)


def test_an_identified_function_of_a_model_that_is_not():
    def run(x, **options):
        return jaxfp.covariance(lambda p: 2 * (p[0] * p[1] - 6) ** 2, x, **options)

    assert "not identified" in run(np.r_[2.0, 3]).reason
    found = jax.vmap(lambda x: run(x, transform=jnp.prod).se)(
        np.array([[2.0, 3], [1e3, 6e-3], [2, 4]])
    )
    assert_allclose(found, [0.5, 0.5, np.nan])


def test_a_models_table_and_its_failures():
    problem = jaxfp.problems.Logistic(X, Y > 0)
    table = problem.report(jaxfp.solve(problem)).to_frame()
    assert_allclose(table.se[["z", "one"]], sm.Logit(Y > 0, X).fit(disp=0).bse[["z", "one"]], 1e-6)
    with pytest.warns(jaxfp.ConvergenceWarning):
        report = problem.report(jaxfp.solve(problem, max_maps=2))
    assert np.isnan(report.se).all() and "did not converge" in report.reason


@pytest.mark.slow
def test_weights_that_sum_to_one_share_their_standard_error():
    def fit(key):
        problem = jaxfp.problems.PoissonMixture.simulate(key, 500, (0.5, 0.5), (3.0, 3.0))
        return problem.report(jaxfp.solve(problem)).weights_se

    se = each(fit, jax.random.split(jax.random.key(0), 60))
    assert_allclose(se[:, 0], se[:, 1], rtol=1e-6)
    assert np.isnan(se).any() and np.isfinite(se).any() and not (se > 1e4).any()
