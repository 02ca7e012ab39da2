"""Data as people have them: labelled, shuffled, masked, rounded."""

from collections import Counter

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfp
from jaxfp import problems

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.uniform(1, 2, (24, 4)), [f"row {i}" for i in range(24)], list("abcd"))
FRAME["group"] = RNG.integers(3, size=24)
TABLE = pd.DataFrame(RNG.uniform(1, 2, (4, 4)) * (1 - np.eye(4)), list("wxyz"), list("wxyz"))


def shuffled(value, seed=0):
    return value.sample(frac=1, random_state=seed)


def assert_same(first, second):
    jax.tree.map(assert_array_equal, jax.tree.leaves(first), jax.tree.leaves(second))


# Each takes the rows of its first input from `f`, and those of the others from `g`.
BY_ROWS = {
    "regression": lambda f, g: problems.LinearRegression(f[["a", "b"]], g.c),
    "effects": lambda f, g: problems.FixedEffects(f.a, g.b, [g.group], g.c),
    "hazards": lambda f, g: problems.IntervalCensoredHazards(f.a, g.a + g.b, g.c),
    "low rank": lambda f, g: problems.LowRank(f[list("abcd")], g.group, 1, (2, 2)),
    "tomography": lambda f, g: problems.Tomography(f[["a", "b"]], g.group, g.c),
    "series": lambda f, g: problems.CointegratedVAR(f[["a", "b"]], 1, unrestricted=g.c),
}


@pytest.mark.parametrize("make", BY_ROWS.values(), ids=BY_ROWS)
def test_rows_are_matched_by_label(make):
    assert_same(make(FRAME, shuffled(FRAME)), make(FRAME, FRAME))


def test_numbers_are_labels_too():
    plain = FRAME.reset_index(drop=True)
    assert_array_equal(problems.LinearRegression(plain.a, shuffled(plain.c)).y, plain.c)


DATES = pd.date_range("2000", periods=24)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (range(24), range(1, 25)),
        (FRAME.index, range(24)),
        (FRAME.group, FRAME.group.sort_values()),
        (DATES, DATES.to_period()[::-1]),
        (DATES, DATES.tz_localize("UTC")[::-1]),
        (DATES, pd.MultiIndex.from_arrays([DATES, DATES])),
    ],
)
def test_other_labels_are_refused_with_the_remedy(first, second):
    x, y = FRAME.a.set_axis(first), FRAME.c.set_axis(second)
    with pytest.raises(ValueError, match=r"to_numpy\(\)"):
        problems.LinearRegression(x, y)
    assert_array_equal(problems.LinearRegression(x, y.to_numpy()).y, y)


def test_an_array_cannot_follow_two_orders():
    with pytest.raises(ValueError, match="weights has none"):
        problems.FixedEffects(FRAME.a, shuffled(FRAME.b), FRAME.group, FRAME.c.to_numpy())


def test_clusters_are_matched_by_label():
    plain = FRAME.reset_index(drop=True)
    problem, ways = problems.FixedEffects(plain.a, plain.b, plain.group), plain.c > 1.5
    sol = jaxfp.solve(problem)
    expected = problem.report(sol, cluster=ways.to_numpy()).se
    assert_allclose(problem.report(sol, cluster=shuffled(ways)).se, expected)
    with pytest.raises(ValueError, match="different labels"):
        problem.report(sol, cluster=ways.set_axis(range(1, 25)))


@pytest.mark.parametrize("index", [DATES[::-1], DATES[::-1].astype(str), np.roll(DATES, 1)])
def test_a_var_refuses_rows_out_of_time_order(index):
    with pytest.raises(ValueError, match="sort_index"):
        problems.CointegratedVAR(FRAME[["a", "b"]].set_axis(index), 1)


def test_a_reference_team_is_a_label_before_it_is_a_position():
    numbered = TABLE.set_axis([1, 2, 3, 4]).set_axis([1, 2, 3, 4], axis=1)
    assert [problems.BradleyTerry(t, 2).reference for t in (numbered, TABLE)] == [1, 2]
    with pytest.raises(ValueError, match="no team is labelled 0"):
        problems.BradleyTerry(numbered, 0)


@pytest.mark.parametrize(
    "make",
    [
        lambda table, _: problems.BradleyTerry(table),
        lambda table, _: problems.PowerIteration(table),
        lambda _, both: problems.MDS(both, 1, (TABLE + TABLE.T).iloc[::-1, [1, 0, 3, 2]] ** 2),
    ],
)
def test_a_tables_rows_are_matched_to_its_columns(make):
    both = TABLE + TABLE.T
    assert_same(make(shuffled(TABLE), shuffled(both)), make(TABLE, both))


def test_weights_follow_their_table_and_a_stray_label_is_refused():
    both = TABLE + TABLE.T
    assert_array_equal(problems.MDS(both, 1, both.iloc[::-1, [1, 0, 3, 2]]).weights, both)
    with pytest.raises(ValueError, match="different labels"):
        problems.BradleyTerry(TABLE.set_axis(list("vwxy")))


def test_a_frequency_table_is_read_by_its_labels():
    values = pd.Series([5, 1, 5, 2, 5, 1])
    for table in (
        values.value_counts(),
        values.astype(float).value_counts().sort_index(),
        values.to_frame().value_counts(),
        Counter(values),
    ):
        assert_array_equal(problems.PoissonMixture(table).counts, [0, 2, 1, 0, 0, 3])
    with pytest.raises(TypeError, match=r"index of counts.*3\+"):
        problems.PoissonMixture(pd.Series(["0", "1", "1", "3+"]).value_counts())
    with pytest.raises(ValueError, match=r"whole numbers.*but it has 2\.5"):
        problems.PoissonMixture((values / 2).value_counts())
    with pytest.raises(ValueError, match="several columns"):
        problems.PoissonMixture(pd.DataFrame({"a": values, "b": values}).value_counts())


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal([1, 2, 3], 2),
        pd.Series([1, None, 3], dtype="Int64"),
        [1, None, 3],
        pd.Series(pd.to_timedelta([1, None, 3], unit="D")),
    ],
)
def test_every_kind_of_gap_is_missing(y):
    with pytest.raises(ValueError, match="missing value at index 1"):
        problems.LinearRegression(np.ones(3), y)
    with pytest.raises(ValueError, match="missing value in row 1"):
        problems.FixedEffects(np.arange(3), None, [y])


def test_observations_are_told_from_their_frequencies():
    rng = np.random.default_rng(0)
    for n, rates in [(500, [3, 3]), (100, [0.5, 4]), (300, [10, 30]), (200, [20, 100])]:
        draws = rng.poisson(rng.choice(rates, n))
        for raw in (draws, np.sort(draws), pd.Series(draws[:9], name="visits")):
            with pytest.raises(ValueError, match="value_counts"):
                problems.PoissonMixture(raw)
        assert problems.PoissonMixture(np.bincount(draws)).counts.sum() == n


def test_categories_and_times_are_not_amounts():
    with pytest.raises(TypeError, match=r"column 'group' of x is categorical.*get_dummies"):
        problems.LinearRegression(FRAME[["a", "group"]].astype({"group": "category"}), FRAME.c)
    for times in (DATES, DATES - DATES[0], DATES.tz_localize("UTC")):
        with pytest.raises(TypeError, match="column 'when' of x holds dates"):
            problems.LinearRegression(FRAME[["a"]].assign(when=times), FRAME.c)


def test_a_table_in_args_may_mix_types_but_not_exceed_float32(float32):
    def step(x, table):
        return x / 2 + table[0].sum()

    table = pd.DataFrame({"a": [1.0, 2.0], "b": [True, False]})
    assert jaxfp.fixed_point(step, 0.0, (table,)).x == pytest.approx(4)
    for column in ([1.7e9, 1.7e9 + 1], [1e40, 1.0]):
        with pytest.raises(ValueError, match=r"column 'time' of args.*jax_enable_x64"):
            jaxfp.fixed_point(step, 0.0, (table.assign(time=column),))


def test_the_integers_of_a_model_are_settings():
    class Model(eqx.Module):
        weight: float
        power: int
        rows: jax.Array

    def loss(model):
        return (model.weight**model.power - jax.numpy.arange(9.0)[model.rows].sum()) ** 2

    fitted = jaxfp.minimize(loss, Model(1.0, 3, jax.numpy.array([3, 5]))).x
    assert (fitted.weight, fitted.power, fitted.rows.dtype.kind) == (pytest.approx(2), 3, "i")
    with pytest.raises(TypeError, match=r"x0\.power.*float"):
        jaxfp.fixed_point(lambda m: Model(m.weight, m.weight / 2, m.rows), fitted)


def test_an_offset_beyond_float32_is_refused_unless_the_model_removes_it(float32):
    with pytest.raises(ValueError, match=r"column 'a' of data.*float32.*jax_enable_x64"):
        problems.MultivariateT(FRAME[["a", "b"]] + [1e9, 0])
    far, near = (problems.FixedEffects(FRAME.a + c, FRAME.b, FRAME.group) for c in (1e9, 0))
    assert_allclose(far.columns, near.columns, atol=1e-5)


def test_distances_may_have_rounding_errors():
    rows = RNG.normal(size=(6, 9)).astype(np.float32)[[0, *range(6)]]
    exact = 1 - np.corrcoef(rows)
    noisy = exact + 1e-7 * RNG.normal(size=exact.shape)
    read = problems.MDS(noisy).dissimilarities
    assert noisy.min() < 0 <= read.min()
    assert_allclose(read, exact, atol=1e-6)
    with pytest.raises(ValueError, match="negative"):
        problems.MDS(exact - 1e-3)
