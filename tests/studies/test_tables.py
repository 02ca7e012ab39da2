"""From simulations and resamples to a table."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxfp

KEY = jax.random.key(3)
GRID = {"size": [16, 64], "scale": [1.0, 2.0, 3.0]}


def sample_mean(key, size, scale):
    return {"mean": scale * jax.random.normal(key, (size,)).mean(), "se": scale / size**0.5}


def test_a_grid_shares_its_draws_its_code_and_its_checkpoint(tmp_path, caplog, capsys):
    def batches_compiled():
        return sum("Compiling" in r.message and "batch" in r.message for r in caplog.records)

    with jax.log_compiles():
        results = jaxfp.monte_carlo(
            sample_mean, KEY, 50, grid=GRID, checkpoint=tmp_path, progress=True
        )
        assert batches_compiled() == 2 and "300/300" in capsys.readouterr().err
        jaxfp.monte_carlo(sample_mean, jax.random.key(4), 50, grid=GRID)
        assert batches_compiled() == 2
    assert_allclose(results[64, 3.0]["mean"], 3 * results[64, 1.0]["mean"])
    wider = jaxfp.monte_carlo(
        sample_mean, KEY, 60, grid=GRID | {"size": [4, 16]}, checkpoint=tmp_path
    )
    assert_array_equal(wider["mean"][16, 2.0][:50], results[16, 2.0]["mean"])
    with pytest.raises(ValueError, match="another experiment"):
        jaxfp.monte_carlo(
            lambda key, size, scale: sample_mean(key, size, -scale),
            KEY,
            50,
            grid=GRID,
            checkpoint=tmp_path,
        )


def test_a_summary_by_cell_against_closed_forms():
    results = jaxfp.monte_carlo(sample_mean, KEY, 4000, grid=GRID)
    summary = jaxfp.summarize(
        results["mean"], lambda size, scale: -scale / size**0.5, se=results["se"]
    )
    table = summary.to_frame().droplevel("parameter")
    sd = table.index.get_level_values("scale") / table.index.get_level_values("size") ** 0.5
    coverage = scipy.stats.norm.cdf(0.96) - scipy.stats.norm.cdf(-2.96)
    for name, right in {"bias": sd, "sd": sd, "rmse": 2**0.5 * sd, "coverage": coverage}.items():
        assert (abs(table[name] - right) < 4 * table[f"{name}_mcse"]).all()
    assert_allclose(table.sd_mcse, sd / 8000**0.5, rtol=0.1)
    assert_allclose(table.rmse_mcse, sd * (0.75 / 4000) ** 0.5, rtol=0.1)
    assert "coverage" in repr(summary) and len(table) == 6


def test_failures_are_counted_and_left_out():
    def fit(t):
        return jaxfp.fixed_point(
            lambda x: {"a": t * x["a"] + 1}, {"a": jnp.zeros(2)}, solver=jaxfp.Plain()
        )

    summary = jaxfp.summarize(jax.vmap(fit)(jnp.array([0.5, 0.75, 1, 2])), {"a": [3, 2]})
    assert_allclose([*summary.bias["a"], summary.failed], [0, 1, 0.5], atol=1e-6)
    assert list(summary.to_frame().index) == ["a[0]", "a[1]"]


@pytest.mark.parametrize("method", ["percentile", "bca"])
def test_intervals_against_scipy(method):
    y = np.random.default_rng(0).lognormal(size=40)
    ours = jaxfp.bootstrap(jnp.mean, y, KEY, 40_000, method=method)
    theirs = scipy.stats.bootstrap((y,), np.mean, n_resamples=40_000, method=method, random_state=0)
    # The Monte Carlo error of each end is about 0.02 standard errors.
    assert_allclose([ours.lower, ours.upper], theirs.confidence_interval, atol=0.08 * ours.se)
    assert_allclose([ours.estimates, ours.se], [y.mean(), y.std() / 40**0.5], rtol=0.02)
    assert ours.to_frame().lower.item() == ours.lower


def test_clusters_of_unequal_size():
    rng = np.random.default_rng(0)
    firm = rng.permutation(np.repeat(np.arange(150), rng.integers(2, 5, 150)))
    y = pd.Series(rng.normal(size=150)[firm])
    right = np.sqrt(((y - y.mean()).groupby(firm).sum() ** 2).sum()) / len(y)
    report = jaxfp.bootstrap(
        lambda d: d["y"].mean(), {"y": y}, KEY, 4000, cluster=firm.astype(str), method="bca"
    )
    assert_allclose([report.se, (report.upper - report.lower) / 3.92], right, rtol=0.06)


def test_failed_resamples_are_counted():
    report = jaxfp.bootstrap(lambda y: jnp.log(y.mean()), [-1.0, 0.7, 1.5], KEY, 2000)
    assert report.failures == np.isnan(report.draws).sum() and np.isfinite(report.se)
    assert report.failures / 2000 == pytest.approx(7 / 27, abs=0.04)
    with pytest.raises(ValueError, match="numbers of rows differ"):
        jaxfp.bootstrap(sum, (np.ones(3), np.ones(4)), KEY, 10)


def test_counts_beyond_the_memory_are_refused():
    with pytest.raises(ValueError, match="beyond the memory"):
        jaxfp.monte_carlo(lambda key: jnp.zeros(10**6), KEY, 10**9)
    with pytest.raises(ValueError, match="beyond the memory"):
        jaxfp.multistart(jaxfp.problems.Rosenbrock(10**6), 10**8)


def test_a_grid_is_a_pytree_and_a_report_prints_anything():
    grid = jaxfp.monte_carlo(sample_mean, jax.random.PRNGKey(3), 50, grid=GRID)
    assert_array_equal(
        grid[16, 1.0]["mean"], jaxfp.monte_carlo(sample_mean, KEY, 50, grid=GRID)[16, 1.0]["mean"]
    )
    assert_allclose(jax.tree.map(np.mean, grid)["se"][64, 2.0], 0.25)
    with pytest.raises(KeyError, match="not among the cells"):
        grid[17, 1.0]
    summary = jaxfp.summarize(np.array([1.0, 3, 50]), 0, converged=[True, True, False])
    assert summary.bias == 2 and "bias" in dir(summary)
    shown = repr(
        jaxfp.Report("Odd", large=np.ones((99, 99)), empty=np.ones(0), parts=[np.ones(99)])
    )
    assert "(99, 99)" in shown and "(99,)" in shown
