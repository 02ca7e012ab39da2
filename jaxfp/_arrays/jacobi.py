"""Eigenvalues and singular values by Jacobi's rotations, which keep a tiny loop in one kernel."""

import jax.numpy as jnp
from jax import lax

from .._runtime.control import fori_loop, while_loop
from .._types import Array, Function, Pair, Triple

MAX_SWEEPS = 12


def eigh(matrix: Array) -> Pair:
    """The eigenvalues of a symmetric matrix, in no order, and its eigenvectors by columns."""
    size = jnp.maximum(jnp.abs(matrix).max(), jnp.finfo(matrix.dtype).tiny)
    scaled = (matrix + matrix.T) / (2 * size)
    images, vectors = _diagonalise(scaled, lambda p, q: jnp.sum(p[0] * q[1]))
    return size * jnp.sum(images * vectors, axis=1), vectors.T


def svd(matrix: Array) -> Triple:
    """U Σ, the singular values in no order, and V, for columns of no extreme length."""
    images, vectors = _diagonalise(matrix.T, lambda p, q: jnp.sum(p[0] * q[0]))
    return images.T, jnp.sqrt(jnp.sum(images * images, axis=1)), vectors.T


def _diagonalise(rows: Array, inner: Function) -> list[Array]:
    """Rotate pairs of rows, and of the identity alike, until `inner` finds them orthogonal."""
    n, eps = len(rows), jnp.finfo(rows.dtype).eps

    def rotate(pair: Array, carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        tables, turned = carry
        i = pair % n
        j = (i + 1 + pair // n) % n
        p, q = ([lax.dynamic_index_in_dim(t, k, 0, False) for t in tables] for k in (i, j))
        a, b, c = inner(p, p), inner(q, q), inner(p, q)
        needed = jnp.abs(c) > eps * jnp.sqrt(jnp.abs(a)) * jnp.sqrt(jnp.abs(b))
        ratio = (b - a) / (2 * c)
        tangent = jnp.where(ratio < 0, -1, 1) / (jnp.abs(ratio) + jnp.sqrt(1 + ratio * ratio))
        tangent = jnp.where(needed, tangent, 0)
        cosine, index = lax.rsqrt(1 + tangent * tangent), jnp.arange(n)[:, None]

        def turn(table: Array, u: Array, v: Array) -> Array:
            table = jnp.where(index == j, cosine * (v + tangent * u), table)
            return jnp.where(index == i, cosine * (u - tangent * v), table)

        return list(map(turn, tables, p, q)), turned | (jnp.abs(tangent) > eps)

    def sweep(carry: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        return *fori_loop(n * (n - 1) // 2, rotate, (carry[0], jnp.bool_(False))), carry[2] + 1

    first = [rows, jnp.eye(n, dtype=rows.dtype)], jnp.bool_(True), jnp.int32(0)
    return while_loop(lambda carry: carry[1] & (carry[2] < MAX_SWEEPS), sweep, first)[0]
