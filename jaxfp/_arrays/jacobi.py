"""Eigenvalues and singular values by Jacobi's rotations, which keep a tiny loop in one kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.control import fori_loop, while_loop

MAX_SWEEPS = 12


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, in no order, and its eigenvectors by columns."""
    size = jnp.maximum(jnp.abs(matrix).max(), jnp.finfo(matrix.dtype).tiny)
    images, vectors = _diagonalise(
        (matrix + matrix.T) / (2 * size), lambda p, q: jnp.sum(p[0] * q[1])
    )
    return size * jnp.sum(images * vectors, axis=1), vectors.T


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U Σ, the singular values in no order, and V, for columns of no extreme length."""
    images, vectors = _diagonalise(matrix.T, lambda p, q: jnp.sum(p[0] * q[0]))
    return images.T, jnp.sqrt(jnp.sum(images * images, axis=1)), vectors.T


def _diagonalise(rows: Array, inner: Callable[[list[Array], list[Array]], Array]) -> list[Array]:
    """Rotate pairs of rows, and of the identity alike, until `inner` finds them orthogonal."""
    n, eps = len(rows), jnp.finfo(rows.dtype).eps

    def rotate(pair: Array, carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        tables, turned = carry
        i = pair % n
        j = (i + 1 + pair // n) % n
        p, q = (
            [jax.lax.dynamic_index_in_dim(t, k, keepdims=False) for t in tables] for k in (i, j)
        )
        a, b, c = inner(p, p), inner(q, q), inner(p, q)
        needed = jnp.abs(c) > eps * jnp.sqrt(jnp.abs(a)) * jnp.sqrt(jnp.abs(b))
        ratio = (b - a) / (2 * c)
        tangent = jnp.where(ratio < 0, -1, 1) / (jnp.abs(ratio) + jnp.sqrt(1 + ratio * ratio))
        tangent = jnp.where(needed, tangent, 0)
        cosine, index = jax.lax.rsqrt(1 + tangent * tangent), jnp.arange(n)[:, None]
        tables = [
            jnp.where(
                index == i,
                cosine * (u - tangent * v),
                jnp.where(index == j, cosine * (v + tangent * u), table),
            )
            for table, u, v in zip(tables, p, q, strict=True)
        ]
        return tables, turned | (jnp.abs(tangent) > eps)

    def sweep(carry: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        return *fori_loop(n * (n - 1) // 2, rotate, (carry[0], jnp.bool_(False))), carry[2] + 1

    first = [rows, jnp.eye(n, dtype=rows.dtype)], jnp.bool_(True), jnp.int32(0)
    return while_loop(lambda carry: carry[1] & (carry[2] < MAX_SWEEPS), sweep, first)[0]
