"""The normal equations of many fixed effects, on the cross-tabulations of their labels."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array

from ._sparse import SparseMatrix

# Beside the largest effect, up to this many levels are few enough to factorise.
MAX_FACTORED, ALWAYS_FACTORED = 5000, 100
SLOW_RATE = 0.8


class Projections(eqx.Module):
    """Effect 0 has the most levels and is concentrated out; the unknowns are the other effects.

    Each pair of effects has a table of summed weights, so a sweep visits a combination of labels
    once, however many rows share it.
    """

    counts: list[Array]
    tables: dict[tuple[int, int], SparseMatrix]
    root: Array | None  # of the concentrated normal equations, for the levels in `kept`
    kept: Array | None

    def __init__(
        self, codes: list[np.ndarray], weights: np.ndarray, dtype: Any, precondition: bool | None
    ) -> None:
        counts = [np.bincount(code, weights) for code in codes]
        counts = [np.where(count > 0, count, 1) for count in counts]
        tables = {}
        for i, j in itertools.combinations(range(len(codes)), 2):
            tables[i, j] = _cross_tabulate(
                codes[i], codes[j], weights, (len(counts[i]), len(counts[j]))
            )
            tables[j, i] = tables[i, j].T.tocsr()
        self.counts = [jnp.asarray(count[:, None], dtype) for count in counts]
        self.tables = {pair: SparseMatrix.of(table, dtype) for pair, table in tables.items()}
        self.root = self.kept = None

        levels = sum(map(len, counts[1:]))
        if precondition is None:
            precondition = levels <= ALWAYS_FACTORED or (
                levels <= MAX_FACTORED and _is_slow(counts, tables)
            )
        if precondition and levels:
            root, kept = _factorise(counts, tables)
            self.root, self.kept = jnp.asarray(root, dtype), jnp.asarray(kept)

    def completed(self, sums: list[Array], rest: tuple[Array, ...]) -> list[Array]:
        """All the effects, with the first at its best values given the rest."""
        effects = [sums[0], *rest]
        return [self._best(sums, effects, 0), *rest]

    def sweep(self, sums: list[Array], rest: tuple[Array, ...]) -> tuple[Array, ...]:
        """Demean by each effect in turn; or, with the factorisation, by all the rest at once."""
        effects = self.completed(sums, rest)
        others = range(1, len(effects))
        if self.root is None or self.kept is None:
            for k in others:
                effects[k] = self._best(sums, effects, k)
            return tuple(effects[1:])
        gaps = jnp.concatenate(
            [self.counts[k] * (self._best(sums, effects, k) - effects[k]) for k in others]
        )
        steps = (
            jnp.zeros_like(gaps)
            .at[self.kept]
            .set(jax.scipy.linalg.cho_solve((self.root, True), gaps[self.kept]))
        )
        parts = jnp.split(steps, np.cumsum([len(effect) for effect in rest[:-1]]))
        return tuple(effect + part for effect, part in zip(rest, parts, strict=True))

    def explained(self, sums: list[Array], rest: tuple[Array, ...]) -> Array:
        """The fall in the sum of squares."""
        effects = self.completed(sums, rest)
        best = [self._best(sums, effects, k) if k else effects[0] for k in range(len(effects))]
        parts = zip(effects, sums, self.counts, best, strict=True)
        return sum(
            (jnp.sum(a * (s + n * (b - a))) for a, s, n, b in parts), jnp.zeros((), sums[0].dtype)
        )

    def _best(self, sums: list[Array], effects: list[Array], k: int) -> Array:
        others = sum(self.tables[k, j] @ effect for j, effect in enumerate(effects) if j != k)
        return (sums[k] - others) / self.counts[k]


def _cross_tabulate(
    a: np.ndarray, b: np.ndarray, weights: np.ndarray, shape: tuple[int, int]
) -> Any:
    if shape[0] * shape[1] <= 2 * len(a):
        cells = np.bincount(a.astype(np.int64) * shape[1] + b, weights, shape[0] * shape[1])
        return scipy.sparse.csr_array(cells.reshape(shape))
    return scipy.sparse.csr_array((weights, (a, b)), shape)


def _is_slow(counts: list[np.ndarray], tables: dict[tuple[int, int], Any]) -> bool:
    """Whether a few sweeps from a random start leave the steps shrinking slowly."""
    effects = [np.random.default_rng(0).normal(size=len(count)) for count in counts]
    sizes = []
    for _ in range(8):
        before = effects[1]
        for k, count in enumerate(counts):
            effects[k] = -sum(tables[k, j] @ e for j, e in enumerate(effects) if j != k) / count
        sizes.append(np.linalg.norm(effects[1] - before))
        if sizes[-1] < 1e-3 * sizes[0]:
            return False
    return bool(sizes[-1] > SLOW_RATE * sizes[-2])


def _factorise(
    counts: list[np.ndarray], tables: dict[tuple[int, int], Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor of the concentrated equations, pivoted to leave out redundant levels."""
    others = range(1, len(counts))
    first = scipy.sparse.vstack([tables[k, 0] for k in others], format="csr")
    matrix = np.block(
        [[np.diag(counts[i]) if i == j else tables[i, j].toarray() for j in others] for i in others]
    )
    scale = np.sqrt(np.diagonal(matrix))
    matrix = matrix - (first.multiply(1 / counts[0]).tocsr() @ first.T).toarray()
    root, order, rank, _ = scipy.linalg.lapack.dpstrf(
        (matrix / scale / scale[:, None]).T, tol=1e-11, lower=True
    )
    kept = order[:rank] - 1
    return np.tril(root[:rank, :rank]) * scale[kept, None], kept
