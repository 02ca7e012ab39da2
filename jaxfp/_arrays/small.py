"""Dense linear algebra for tiny matrices, in plain array operations.

A LAPACK call costs microseconds for each element of a batch, and keeps a loop from being compiled
as one kernel. These routines hand over to LAPACK where the arithmetic outweighs that.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime.control import fori_loop, select
from .._runtime.kernel import MAX_ENTRIES
from .._types import Array, ArrayLike, Operator, Pair
from .trips import at_most, line, write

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


def solve_gram(gram: Array, rhs: Array, threshold: ArrayLike = 0.0) -> Pair:
    """Solve normal equations by Gauss–Jordan elimination, leaving out dependent columns.

    A column is left out, with a coefficient of zero, if the squared sine of its angle to the
    columns kept before it is at most `threshold`. Returns the solution and the pivots, which are
    zero for those columns and otherwise multiply to the determinant.
    """
    n = len(gram)
    rows, least = jnp.arange(n), threshold * gram.reshape(-1)[:: n + 1]

    def eliminate(k: Array, carry: Pair) -> Pair:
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


def inverse_root(gram_row: Operator, rows: Array, ring: Any = None, ridge: Any = 0.0) -> Array:
    """Z such that Z′Z inverts the ridged Gram matrix of some rows.

    `ring` is the first of them and their count, if they are not all. Rows are left out as in
    `solve_gram`. They, and those beyond the count, come out as zeros.
    """
    n, threshold = len(rows), max(1e-12, 64 * float(jnp.finfo(rows.dtype).eps))
    first, count = ring or (0, n)
    turns = lax.rem(np.arange(n, 2 * n, dtype=np.int32) - first, np.int32(n))
    used, last = turns < count, count - 1

    # Cholesky's method. The factor fills the columns still to come, and its inverse those done.
    def extend(done: Array, packed: Array) -> Pair:
        k = lax.rem(first + done.astype(np.int32), np.int32(n))
        given = select(used & (turns >= done), gram_row(k), 0)
        row = given - combination(line(packed, k, 1), packed)
        pivot = line(row, k) + ridge
        kept = (done <= last) & (pivot > threshold * line(given, k))
        row = select(kept, select(turns == done, 1, row) * lax.rsqrt(pivot), 0)
        # The zeros come from `row`, so that XLA sees that it may write them in place.
        return done < last, write(write(packed, 0 * row, k, axis=1), row, k)

    return at_most(n, extend, jnp.zeros((n, n), rows.dtype))


def solve_square(matrix: Array, rhs: Array) -> Array:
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
        return lax.dynamic_update_index_in_dim(basis, v / jnp.sqrt(jnp.sum(v * v)), k, 1)

    return fori_loop(matrix.shape[1], extend, jnp.zeros_like(matrix))
