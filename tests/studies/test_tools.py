"""`multistart`, `grid_search`, `compare` and the plots."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import linear, linear_objective

import jaxfp
from jaxfp import ACX, Plain


def tilted(x):
    return (x**2 - 1) ** 2 + 0.2 * x


def test_multistart_counts_the_distinct_optima():
    starts = np.array([-2, -0.5, 0.5, 1.5, 2, np.nan])
    result = jaxfp.multistart(
        lambda x: x - 0.02 * (4 * x * (x**2 - 1) + 0.2), starts, objective=tilted, solver=Plain()
    )
    assert result.counts.tolist() == [2, 3] and result.labels.tolist() == [0, 0, 1, 1, 1, -1]
    roots = np.sort(np.roots([4, 0, -4, 0.2]).real)
    np.testing.assert_allclose([result.best.x, *result.optima.x], roots[[0, 0, 2]], atol=1e-7)
    assert "5 of 6 starts converged, to 2 distinct optima" in repr(result)


def test_multistart_without_an_objective_and_without_success():
    result = jaxfp.multistart(np.cbrt, [[-3.0], [2.0], [5.0]], solver=Plain(), jit=False)
    assert result.counts.tolist() == [2, 1] and result.best.x == pytest.approx(1)
    with pytest.warns(jaxfp.ConvergenceWarning, match="No start"):
        assert not jaxfp.multistart(
            lambda x: x + 1, [0, 1], max_maps=5, solver=Plain()
        ).best.converged


def test_multistart_of_a_problem_ignores_label_switching():
    result = jaxfp.multistart(jaxfp.problems.PoissonMixture.london_times(), 40)
    assert result.counts.tolist() == [40] and result.best.objective == pytest.approx(
        1989.945860, abs=1e-6
    )


def test_a_grid_feeds_multistart():
    def objective(x):
        return (
            tilted(x["a"])
            + jnp.sum((x["b"] - jnp.array([1, 20])) ** 2)
            + jnp.where(x["a"] == 0, jnp.nan, 0)
        )

    starts = jaxfp.grid_search(objective, {"a": [-1, 0, 1], "b": [[0, 1], [10, 20]]}, keep=2)
    assert starts["a"].tolist() == [-1, 1] and starts["b"].tolist() == [[1, 20]] * 2
    assert jaxfp.multistart(objective, starts, using=jaxfp.minimize).counts.tolist() == [1, 1]


def test_compare_tells_when_answers_differ(capsys):
    class Contrary(jaxfp.AbstractSolver):
        def init(self, x, context):
            return None

        def step(self, state, point, context):
            return jaxfp.Proposal(jnp.abs(point.image), None)

    result = jaxfp.compare(
        jnp.cbrt, starts=np.array([-8.0, 2, 3, 4]), solvers=[Plain(), Contrary()]
    )
    assert list(result.agreement.values()) == [1, 0.75] and "75.0%" in capsys.readouterr().out
    with pytest.raises(ValueError, match="either x0"):
        jaxfp.compare(jnp.cos)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_convergence_and_path(ax):
    options = {"objective": linear_objective, "history": 50, "keep_iterates": True}
    result = jaxfp.compare(
        linear, np.array([0.0, 1]), solvers=[Plain(), ACX()], show=False, **options
    )
    assert jaxfp.plot.convergence(result, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata()[:3], [1, 0.5, 0.25])
    assert [text.get_text() for text in ax.get_legend().texts] == ["Plain", "ACX"]
    np.testing.assert_allclose(
        jaxfp.plot.convergence(result, quantity="objective").lines[0].get_ydata()[0], 1.25
    )
    drawn = jaxfp.plot.path(result.solutions["Plain"], linear_objective)
    np.testing.assert_allclose(drawn.lines[0].get_xydata()[:2], [[0, 1], [1, 1.5]])
    assert drawn.collections
    with pytest.raises(ValueError, match="history"):
        jaxfp.plot.convergence(jaxfp.fixed_point(linear, 0.0, solver=Plain()))


def test_counts_and_profile(ax):
    result = jaxfp.compare(linear, starts=np.array([2.0, 0, 0]), solvers=[Plain()], show=False)
    assert jaxfp.plot.counts(result, ax=ax).patches[0].get_xy()[:, 1].max() == 2
    line = jaxfp.plot.profile({"a": [1, 4, np.inf, np.nan], "b": [2, 1, 1, np.inf]}).lines[0]
    np.testing.assert_allclose(line.get_xydata()[:2], [[1, 0.25], [4, 0.5]])
