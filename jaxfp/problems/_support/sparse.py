"""A sparse matrix in whichever layout XLA multiplies fastest."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..._arrays.small import matmul
from ..._runtime.control import fori_loop
from ..._types import Array, Function, Operator
from .data import read

# A dense product does this many entries in the time of one gathered entry.
DENSE_GAIN = 4
MAX_PADDING = 2
CLIPPED: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}


class SparseMatrix(eqx.Module):
    """Dense if it is full enough; else in padded rows if they are of like length; else triplets.

    Padded rows are stored by place: every row's first entry, then every row's second.
    """

    values: Array
    columns: Any
    rows: Array | None
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, matrix: Any, dtype: Any = None) -> "SparseMatrix":
        """From a SciPy CSR matrix."""
        (n, m), lengths = matrix.shape, np.diff(matrix.indptr)
        dtype = jnp.result_type(dtype or (matrix.dtype if matrix.dtype.kind == "f" else float))
        if n * m <= DENSE_GAIN * matrix.nnz:
            return jax.device_put(cls(matrix.toarray().astype(dtype), None, None, (n, m)))
        if 0 < n * lengths.max() <= MAX_PADDING * matrix.nnz:
            used = np.arange(lengths.max()) < lengths[:, None]
            values, columns = np.zeros(used.shape, dtype), np.zeros(used.shape, np.int32)
            values[used], columns[used] = matrix.data, matrix.indices
            return cls(jnp.asarray(values).T, jnp.asarray(columns).T, None, (n, m))
        rows = np.repeat(np.arange(n, dtype=np.int32), lengths)
        indices = jnp.asarray(matrix.indices, np.int32), jnp.asarray(rows)
        return cls(jnp.asarray(matrix.data, dtype), *indices, (n, m))

    def map(self, fn: Operator) -> "SparseMatrix":
        """With `fn` of each entry; `fn(0)` must be 0."""
        return SparseMatrix(fn(self.values), self.columns, self.rows, self.shape)

    def __rmatmul__(self, x: Array) -> Array:
        if self.columns is None:
            return matmul(x, self.values)
        total = jnp.zeros(self.shape[1], jnp.result_type(x, self.values))
        if self.rows is not None:
            terms = self.values * x.at[self.rows].get(**CLIPPED)
            return total.at[self.columns].add(terms, **CLIPPED)
        return self._by_place(lambda t, values, at: t.at[at].add(values * x, **CLIPPED), total)

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def __matmul__(self, x: Any) -> Array:
        if self.columns is None:
            return matmul(self.values, x)
        if x.ndim == 2 and x.shape[1] <= 4:
            return jnp.stack([self @ column for column in x.T], 1)
        if x.ndim == 2:
            return jax.vmap(lambda column: self @ column, 1, 1)(x)
        x = jnp.asarray(x)
        if self.rows is not None:
            terms = self.values * x.at[self.columns].get(**CLIPPED)
            return jax.ops.segment_sum(terms, self.rows, self.shape[0])
        total = jnp.zeros(self.shape[0], jnp.result_type(x, self.values))
        return self._by_place(lambda t, values, at: t + values * x.at[at].get(**CLIPPED), total)

    def _by_place(self, add: Function, total: Array) -> Array:
        """One place at a time, since an array of all the terms would not fit in the cache."""
        values, columns = self.values, self.columns
        return fori_loop(len(values), lambda k, t: add(t, values[k], columns[k]), total)


def read_sparse(matrix: Any, name: str) -> SparseMatrix | None:
    """A SciPy or JAX sparse matrix, checked; `None` for anything else."""
    if hasattr(matrix, "nse"):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix  # it may be traced
        values = matrix.data.astype(jnp.result_type(matrix.data, float))
        return SparseMatrix(values, matrix.indices[:, 1], matrix.indices[:, 0], matrix.shape)
    if not scipy.sparse.issparse(matrix):
        return None
    matrix = matrix.tocsr()
    read(matrix.data, name, 1)
    return SparseMatrix.of(matrix)
