"""Dense linear algebra for tiny matrices, in plain array operations.

A LAPACK call costs microseconds for each element of a batch, and keeps a loop from being compiled
as one kernel. These routines hand over to LAPACK where the arithmetic outweighs that.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._runtime.control import fori_loop, select
from .._runtime.kernel import MAX_ENTRIES
from .trips import TINY, at_most

LAPACK_FROM = 25
# Up to this length a product is written out, so that it fuses with its neighbours.
UNROLLED = 3


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision; by default a GPU would round float32 to 10 bits."""
    return jnp.matmul(a, b, precision="highest")


def inner_products(rows: Array, v: Array) -> Array:
    """`rows @ v`."""
    if 0 < v.size <= UNROLLED:
        return sum((rows[:, i] * v[i] for i in range(1, v.size)), rows[:, 0] * v[0])
    return matmul(rows, v)


def combination(weights: Array, rows: Array) -> Array:
    """`weights @ rows`."""
    if len(rows) <= UNROLLED:
        return sum((weights[i] * rows[i] for i in range(1, len(rows))), weights[0] * rows[0])
    return matmul(weights, rows)


def tiny_matmul(a: Any, b: Any) -> Array:
    """A product of two matrices that needs no library call if they are small."""
    if a.size * b.shape[1] > MAX_ENTRIES:
        return matmul(a, b)
    return jnp.sum(a[:, :, None] * b[None], axis=1)


def solve_gram(gram: Array, rhs: Array, threshold: ArrayLike = 0.0) -> tuple[Array, Array]:
    """Solve normal equations by Gauss–Jordan elimination, leaving out dependent columns.

    A column is left out, with a coefficient of zero, if the squared sine of its angle to the
    columns kept before it is at most `threshold`. Returns the solution and the pivots, which are
    zero for those columns and otherwise multiply to the determinant.
    """
    n = len(gram)
    rows, least = jnp.arange(n), threshold * gram.reshape(-1)[:: n + 1]

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = carry
        row, column = line(table, k, 0), line(table, k, 1)
        pivot = line(row, k, 0)
        kept = pivot > line(least, k, 0)
        row = jnp.where(kept, row * (1 / pivot), 0)
        table = jnp.where((rows == k)[:, None], row, table - column[:, None] * row)
        return table, jnp.where((rows == k) & kept, pivot, pivots)

    table = jnp.concatenate([gram, rhs.reshape(n, -1)], axis=1)
    table, pivots = fori_loop(n, eliminate, (table, 0 * least), unroll=n <= 3)
    return table[:, n:].reshape(rhs.shape), pivots


def is_definite(matrix: Array, threshold: ArrayLike) -> Array:
    """Whether each pivot of a symmetric matrix exceeds this share of its diagonal entry."""
    n = len(matrix)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row = line(carry[0], k)
        pivot, least = line(row, k), threshold * abs(line(matrix.reshape(-1), k * (n + 1)))
        return carry[0] - row[:, None] * (row / pivot), carry[1] & (pivot > least)

    return fori_loop(n, eliminate, (matrix, jnp.bool_(True)))[1]


def inverse_root(
    gram_row: Callable[[Array], Array],
    n: int,
    dtype: Any,
    threshold: ArrayLike,
    first: Any,
    count: Any,
    ridge: ArrayLike = 0.0,
) -> Array:
    """Z such that Z′Z inverts a ridged Gram matrix's `count` columns, in turn round from `first`.

    Columns are left out as in `solve_gram`. They, and those beyond the count, come out as zeros.
    """
    turns = jax.lax.rem(np.arange(n, 2 * n, dtype=np.int32) - first, np.int32(n))
    used, last = turns < count, count - 1

    # Cholesky's method. The factor fills the columns still to come, and its inverse those done.
    def extend(done: Array, packed: Array) -> tuple[Array, Array]:
        k = jax.lax.rem(first + done.astype(np.int32), np.int32(n))
        given = select(used & (turns >= done), gram_row(k), 0)
        row = given - combination(line(packed, k, 1), packed)
        pivot = line(row, k) + ridge
        kept = (done <= last) & (pivot > threshold * line(given, k))
        row = select(kept, select(turns == done, 1, row) * jax.lax.rsqrt(pivot), 0)
        # The zeros come from `row`, so that XLA sees that it may write them in place.
        return done < last, write(write(packed, 0 * row, k, axis=1), row, k)

    return at_most(n, extend, jnp.zeros((n, n), dtype))


def solve(matrix: Array, rhs: Array) -> Array:
    """Solve a square system with partial pivoting. A singular one gives non-finite entries."""
    n = len(matrix)
    if n >= LAPACK_FROM:
        return jnp.linalg.solve(matrix, rhs)
    rows = jnp.arange(n)

    def eliminate(k: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(line(table, k, 1)), -1))
        row = line(table, best, 0)
        table = jnp.where((rows == best)[:, None], line(table, k, 0), table)
        row = row / line(row, k, 0)
        return jnp.where((rows == k)[:, None], row, table - line(table, k, 1)[:, None] * row)

    table = jnp.concatenate([matrix, rhs.reshape(n, -1)], axis=1)
    return fori_loop(n, eliminate, table)[:, n:].reshape(rhs.shape)


def orthonormal(matrix: Array) -> Array:
    """Orthonormal columns with the same span, by Gram–Schmidt done twice."""

    def extend(k: Array, basis: Array) -> Array:
        v = line(matrix, k, 1)
        for _ in range(2):
            v -= jnp.sum(basis * jnp.sum(basis * v[:, None], axis=0), axis=1)
        return jax.lax.dynamic_update_index_in_dim(basis, v / jnp.sqrt(jnp.sum(v * v)), k, 1)

    return fori_loop(matrix.shape[1], extend, jnp.zeros_like(matrix))


def line(array: Any, index: Array, axis: int = 0) -> Array:
    """The slice at an index that is known to be in range."""
    if max(array.shape) <= TINY:
        return jax.lax.select_n(index, *jnp.unstack(array, axis=axis))
    return jax.lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def write(array: Array, new: Array, index: Array, axis: int = 0) -> Array:
    """`array` with a new slice at such an index."""
    if max(array.shape) <= TINY:
        here = jax.lax.broadcasted_iota(index.dtype, array.shape, axis) == index
        return jnp.where(here, jnp.expand_dims(new, axis), array)
    return jax.lax.dynamic_update_index_in_dim(
        array, new, index, axis, allow_negative_indices=False
    )
