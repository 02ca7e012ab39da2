"""Columns of labels, and standard errors clustered by them, with fixest's corrections."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._checks import is_traced
from ..._floats import encode, is_pandas
from ..._types import Array


def label_columns(groups: Any, name: str, rows: int) -> dict[str, Any]:
    """One column of labels or several, under the distinct names that messages use."""
    if is_traced(groups):
        raise TypeError(f"{name} must be concrete: the labels fix the shapes. Close over them.")
    titled = _titled_columns(groups, name, rows)
    if not titled:
        raise ValueError(f"{name} is empty: give at least one column of labels.")
    titles = [title for title, _ in titled]
    keys = [repr(t) if t is not None and titles.count(t) == 1 else i for i, t in enumerate(titles)]
    if len(set(map(str, keys))) < len(keys):  # a title such as 0 is another column's position
        keys = list(range(len(keys)))
    return {f"{name}[{key}]": column for key, (_, column) in zip(keys, titled, strict=True)}


def _titled_columns(groups: Any, name: str, rows: int) -> list[tuple[Any, Any]]:
    if hasattr(groups, "levels"):  # a MultiIndex
        groups = groups.to_frame(allow_duplicates=True)
    if isinstance(groups, dict) or (is_pandas(groups) and groups.ndim == 2):
        return list(groups.items())
    if hasattr(groups, "columns"):
        return [(title, groups[title]) for title in groups.columns]
    if isinstance(groups, str) or not hasattr(groups, "__len__"):
        raise TypeError(f"{name} must hold the labels, one for each row, not {groups!r}.")
    if getattr(groups, "ndim", 1) == 2:
        groups = list(np.asanyarray(groups).T)
    elif len(groups) and _is_label(next(iter(groups)), rows):
        groups = [groups]
    return [(getattr(column, "name", None), column) for column in groups]


def _is_label(item: Any, rows: int) -> bool:
    """A tuple is one label, unless it is as long as a column."""
    return len(item) != rows if isinstance(item, tuple) else np.ndim(item) == 0


class Clusters(NamedTuple):
    """The terms of Cameron, Gelbach and Miller's sum: each way, and each intersection of ways."""

    codes: list[np.ndarray]
    signs: list[int]
    counts: list[int]

    @classmethod
    def of(cls, ways: list[np.ndarray]) -> "Clusters":
        subsets = [s for k in range(len(ways)) for s in itertools.combinations(ways, k + 1)]
        codes = [functools.reduce(_intersection, subset) for subset in subsets]
        signs = [1 if len(subset) % 2 else -1 for subset in subsets]
        return cls(codes, signs, [int(code.max()) + 1 for code in codes])

    def variances(self, influence: Array) -> Any:
        """From each row's influence on the estimates."""
        ways = zip(self.codes, self.counts, strict=True)
        sums = (jax.ops.segment_sum(influence, *way) for way in ways)
        return sum(sign * jnp.sum(next(sums) ** 2, axis=0) for sign in self.signs)


def correction(ways: list[np.ndarray], effects: list[np.ndarray], regressors: int) -> float:
    """G / (G − 1) · (n − 1) / (n − k), where G is the least number of clusters.

    Singletons are left out. k counts the regressors, a constant, and all levels but one of each
    effect that is not nested in the clusters, whether or not some are redundant.
    """
    rows = _without_singletons(effects)
    if len(rows) < len(effects[0]):
        ways, effects = ([encode(c[rows], "cluster") for c in codes] for codes in (ways, effects))
    count = min(int(way.max(initial=0)) + 1 for way in ways)
    if count < 2:
        raise ValueError("cluster must have at least two different labels, singletons aside.")
    counted = [effect for effect in effects if not any(_is_nested(effect, way) for way in ways)]
    free = len(rows) - regressors - 1 - sum(int(effect.max()) for effect in counted)
    return count / (count - 1) * (len(rows) - 1) / free if free > 0 else np.nan


def _intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return encode(first.astype(np.int64) * (int(second.max()) + 1) + second, "cluster")


def _is_nested(codes: np.ndarray, outer: np.ndarray) -> bool:
    """Whether each label of `codes` lies within one label of `outer`."""
    home = np.zeros(codes.max() + 1, outer.dtype)
    home[codes] = outer
    return bool((home[codes] == outer).all())


def _without_singletons(codes: list[np.ndarray]) -> np.ndarray:
    """The rows that are left once none is alone with its label, in any effect."""
    rows = np.arange(len(codes[0]))
    while not (shared := np.all([np.bincount(code)[code] > 1 for code in codes], axis=0)).all():
        rows, codes = rows[shared], [code[shared] for code in codes]
    return rows
