"""The inverse of X′WX, for designs whose condition number cannot afford to be squared."""

from typing import Any

import jax
import jax.numpy as jnp

from ..._arrays.small import matmul
from ..._runtime.control import while_loop
from ..._types import Array, ArrayLike, Triple

MAX_PASSES = 4


def weighted_gram(x: Array, weights: Array | None) -> Array:
    """X′WX."""
    return matmul(x.T if weights is None else x.T * weights, x)


def whitener(x: Array, weights: Array | None, ridge: Any = 0.0, gram: Any = None) -> Array:
    """An upper triangular B with B′(X′WX + ridge)B = I, which carries no derivative.

    Cholesky's factor of the `gram` matrix is enough for most designs. Otherwise the columns that it
    leaves are whitened again (shifted Cholesky QR). Unlike Householder's, this keeps sharded rows
    where they are.
    """
    x, weights, ridge, gram = jax.lax.stop_gradient((x, weights, ridge, gram))
    eps, identity = jnp.finfo(x.dtype).eps, jnp.eye(x.shape[1], dtype=x.dtype)

    def improve(basis: Array, gram: Array, count: Array) -> Triple:
        diagonal = jnp.diagonal(gram)
        scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1)
        scaled = gram * scale * scale[:, None]
        shift = 8 * eps * jnp.abs(scaled).sum(0).max(initial=1)
        inverse = _inverse_cholesky(scaled + shift * identity)
        rough = shift * jnp.sum(inverse**2, axis=0).max() > eps ** (1 / 3)
        return matmul(basis * scale, inverse), rough, count + 1

    first = weighted_gram(x, weights) + ridge * identity if gram is None else gram

    def again(carry: Triple) -> Triple:
        return improve(carry[0], _gram_in(carry[0], x, weights, ridge), carry[2])

    start = improve(identity, first, jnp.int32(0))
    return while_loop(lambda carry: carry[1] & (carry[2] < MAX_PASSES), again, start)[0]


def covariance_root(x: Array, weights: Array | None, ridge: ArrayLike = 0.0) -> Array:
    """A matrix R with RR′ = (X′WX + ridge)⁻¹, which can be differentiated."""
    basis = whitener(x, weights, ridge)
    return matmul(basis, _inverse_cholesky(_gram_in(basis, x, weights, ridge)))


def regression_errors(x: Array, weights: Array | None, ridge: ArrayLike = 0.0) -> Array:
    """The roots of the diagonal of (X′WX + ridge)⁻¹."""
    return jnp.linalg.norm(covariance_root(x, weights, ridge), axis=1)


def divide_by(basis: Array, vector: Array) -> Array:
    """BB′v. Forming BB′ would square the condition number again."""
    return matmul(basis, matmul(vector, basis))


def _gram_in(basis: Array, x: Array, weights: Array | None, ridge: ArrayLike) -> Array:
    penalty = weighted_gram(basis, jnp.ones_like(basis[0]) * ridge)
    return weighted_gram(matmul(x, basis), weights) + penalty


def _inverse_cholesky(gram: Array) -> Array:
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(gram).T, identity)
