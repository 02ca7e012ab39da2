"""The normal equations of many fixed effects, with the largest effect concentrated out."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import by_precision
from .._types import Array
from ._support.ranks import dummies, factorise
from ._support.sparse import SparseMatrix

# Beside the largest effect, up to this many levels are few enough to factorise.
MAX_FACTORED, FEW = 5000, 100
SLOW_RATE = 0.8
# The concentrated matrix is formed unless that takes more products than this for each row of data.
MAX_FILL = 30


class Projections(eqx.Module):
    """S = R − FN⁻¹F′, by blocks of rows, one block for each effect but the first.

    R tabulates those effects against each other, F against the first, and N holds the first's
    counts. So a sweep visits a combination of labels once, however many rows share it.
    """

    counts: Array
    blocks: list[SparseMatrix]  # of S; or of R, if S would be too full
    links: list[SparseMatrix] | None  # in that case, of F
    back: Any  # and N⁻¹F′
    root: Array | None  # the Cholesky factor of S, for the levels in `kept`
    kept: Any
    is_slow: bool = eqx.field(static=True)  # whether plain sweeps are

    def __init__(self, codes: list[Any], weights: Any, dtype: Any, precondition: Any) -> None:
        edges = np.cumsum([0, *(code.max() + 1 for code in codes[1:])])
        parts = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.links = self.back = self.root = self.kept = None
        if not parts:
            self.counts, self.blocks, self.is_slow = jnp.zeros((0, 1), dtype), [], False
            return
        weighted = dummies(codes[1:], weights).T.tocsr()
        r, f = weighted @ dummies(codes[1:]), weighted @ dummies(codes[:1])
        back = f.T.tocsr()
        lengths = np.diff(back.indptr)
        back.data /= np.repeat(np.bincount(codes[0], weights), lengths)

        def by_blocks(matrix: Any) -> list[SparseMatrix]:
            return [SparseMatrix.of(matrix[part], dtype) for part in parts]

        counts, n = r.diagonal(), r.shape[0]
        self.is_slow = not precondition and n > FEW and _is_slow(r, f, back, parts)
        if precondition is None:
            precondition = n <= FEW or (n <= MAX_FACTORED and self.is_slow)
        self.counts = jax.device_put(counts[:, None].astype(dtype))
        if precondition or np.sum(lengths**2.0) <= MAX_FILL * len(weights):
            s = r - f @ back
            self.blocks = by_blocks(s)
            if precondition:
                root, kept = factorise(s.toarray(), counts)
                self.root, self.kept = jax.device_put((root.astype(dtype), kept))
        else:
            self.blocks, self.links = by_blocks(r), by_blocks(f)
            self.back = SparseMatrix.of(back, dtype)

    def times(self, x: Array) -> Array:
        """S x."""
        return jnp.concatenate([x[:0], *(self._block_times(k, x) for k in range(len(self.blocks)))])

    def start(self, sums: Array) -> Array:
        """Zero or, where sweeps are slow, conjugate gradients stopped short of rounding."""
        if self.root is not None or not self.is_slow:
            return jnp.zeros_like(sums)
        tol, jacobi = by_precision(sums, 1e-12, 1e-5), lambda v: v / self.counts
        return jax.scipy.sparse.linalg.cg(self.times, sums, tol=tol, maxiter=len(sums), M=jacobi)[0]

    def sweep(self, x: Array, sums: Array) -> Array:
        """Demean by each effect in turn; or, with the factorisation, by all of them at once."""
        if self.root is not None:
            gaps = (sums - self.times(x))[self.kept]
            return x.at[self.kept].add(jax.scipy.linalg.cho_solve((self.root, True), gaps))
        start = 0
        for k, block in enumerate(self.blocks):
            part = slice(start, start + block.shape[0])
            new = x[part] + (sums[part] - self._block_times(k, x)) / self.counts[part]
            # The first effect absorbs any constant, along which rounding error would drift.
            x = x.at[part].set(new - new.mean(0))
            start = part.stop
        return x

    def _block_times(self, k: int, x: Array) -> Array:
        return self.blocks[k] @ x - (self.links[k] @ (self.back @ x) if self.links else 0)


def _is_slow(r: Any, f: Any, back: Any, parts: list[slice]) -> bool:
    """Whether a few sweeps from a random start leave the steps shrinking slowly."""
    x, counts, sizes = np.random.default_rng(0).normal(size=r.shape[0]), r.diagonal(), []
    for _ in range(8):
        before = x.copy()
        for part in parts:
            x[part] -= ((r @ x - f @ (back @ x)) / counts)[part]
        sizes.append(np.abs(x - before).sum())
        if sizes[-1] <= 1e-3 * sizes[0]:
            return False
    return bool(sizes[-1] > SLOW_RATE * sizes[-2])
