"""Data as people have them: labelled, shuffled, masked, rounded."""

from collections import Counter

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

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


def test_a_plain_index_stands_for_position_and_warns_of_a_shuffle():
    plain = FRAME.reset_index(drop=True)
    y = shuffled(plain.c)
    with pytest.warns(UserWarning, match="matched by position") as caught:
        assert_array_equal(problems.LinearRegression(plain.a, y).y, y)
    assert caught[0].filename == __file__
    assert_array_equal(problems.LinearRegression(FRAME.a, y).y, y)
    assert_array_equal(problems.LinearRegression(plain.a[:-1], plain.c[1:]).y, plain.c[1:])
    x = shuffled(plain.a, 1)
    assert_array_equal(problems.LinearRegression(x, y).y, plain.c[x.index])


def test_repeated_labels_in_another_order_warn():
    frame = FRAME.set_index("group")
    with pytest.warns(UserWarning, match="labels repeat"):
        problems.LinearRegression(frame.a, frame.c.sort_index())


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


def test_weights_follow_their_table_and_a_stray_label_is_named():
    both = TABLE + TABLE.T
    assert_array_equal(problems.MDS(both, 1, both.iloc[::-1, [1, 0, 3, 2]]).weights, both)
    with pytest.raises(ValueError, match="'v' is in only one"):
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
    assert_array_equal(problems.PoissonMixture(pd.Series({"none": 4, "one": 2})).counts, [4, 2])
    with pytest.raises(ValueError, match=r"whole numbers.*but it has 2\.5"):
        problems.PoissonMixture((values / 2).value_counts())


@pytest.mark.parametrize(
    "y",
    [
        pd.Series(pd.to_timedelta([1, None, 3], unit="D")),
        pd.Series(pd.to_datetime(["2020-01-01", None, "2021-01-01"], utc=True)),
        np.array([1, "NaT", 3], "timedelta64[s]"),
        np.ma.masked_equal([1, 2, 3], 2),
        pd.Series([1, None, 3], dtype="Int64"),
        [1, None, 3],
    ],
)
def test_every_kind_of_gap_is_missing(y):
    with pytest.raises(ValueError, match="missing value at index 1"):
        problems.LinearRegression(np.ones(3), y)
    with pytest.raises(ValueError, match="missing value in row 1"):
        problems.FixedEffects(np.arange(3), None, [y])


def test_categories_and_times_are_not_silently_amounts():
    with pytest.warns(UserWarning, match="column 'group' of x is categorical"):
        problems.LinearRegression(FRAME[["a", "group"]].astype({"group": "category"}), FRAME.c)
    with pytest.raises(TypeError, match=r"column 'kind' of x.*get_dummies"):
        problems.LinearRegression(FRAME.assign(kind=pd.Categorical(list("pq") * 12)), FRAME.c)
    with pytest.warns(UserWarning, match="counts of the unit 'D'"):
        problems.LinearRegression(np.ones(2), np.array([1, 2], "timedelta64[D]"))


def test_an_offset_beyond_float32_warns_unless_the_model_removes_it(float32):
    with pytest.warns(UserWarning, match="column 'a' of data varies too little.*float32"):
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
