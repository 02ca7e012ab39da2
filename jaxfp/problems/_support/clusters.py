"""Standard errors clustered one way or several, with fixest's corrections for small samples."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays.labels import encode
from .ranks import is_nested, without_singletons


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

    def variances(self, influence: Array) -> Array:
        """From each row's influence on the estimates."""
        terms = [
            sign * jnp.sum(jax.ops.segment_sum(influence, code, count) ** 2, axis=0)
            for code, sign, count in zip(*self, strict=True)
        ]
        return functools.reduce(jnp.add, terms)


def correction(ways: list[np.ndarray], effects: list[np.ndarray], regressors: int) -> float:
    """G / (G − 1) · (n − 1) / (n − k), where G is the least number of clusters.

    Singletons are left out. k counts the regressors, a constant, and all levels but one of each
    effect that is not nested in the clusters, whether or not some are redundant.
    """
    rows = without_singletons(effects)
    if len(rows) < len(effects[0]):
        ways, effects = ([encode(c[rows], "cluster") for c in codes] for codes in (ways, effects))
    count = min(int(way.max(initial=0)) + 1 for way in ways)
    if count < 2:
        raise ValueError("cluster must have at least two different labels, singletons aside.")
    counted = [effect for effect in effects if not any(is_nested(effect, way) for way in ways)]
    free = len(rows) - regressors - 1 - sum(int(effect.max()) for effect in counted)
    return count / (count - 1) * (len(rows) - 1) / free if free > 0 else np.nan


def _intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return encode(first.astype(np.int64) * (int(second.max()) + 1) + second, "cluster")
