"""The outermost eigenvalues of a real matrix, from products with it alone."""

from typing import NamedTuple

import jax.numpy as jnp

from .._checks import by_precision
from .._runtime.control import fori_loop, while_loop
from .._types import Array, Operator, Pair
from .small import matmul
from .vector import or_one, two_norm

RESTARTS, SQUARINGS, RESTART_SQUARINGS = 30, 30, 6


class Outermost(NamedTuple):
    modulus: Array
    residual: Array  # how far its subspace is from invariant, in the units of `modulus`
    is_real: Array  # whether a single real eigenvalue has that modulus
    vector: Array  # from which to restart

    @property
    def is_settled(self) -> Array:
        return self.residual <= by_precision(self.vector, 1e-8, 1e-5) * self.modulus


def outermost(times: Operator, start: Array, bound: Array, dimension: int = 20) -> Outermost:
    """Restart Arnoldi's method until the estimate settles, or is clearly below `bound`."""

    def is_open(carry: tuple[Outermost, Array]) -> Array:
        found, restarts = carry
        below = found.modulus + 2 * found.residual < bound
        return (restarts == 0) | ((restarts < RESTARTS) & ~found.is_settled & ~below)

    first = Outermost(0 * bound, 0 * bound, jnp.bool_(True), start), jnp.int32(0)
    m = min(dimension, len(start))
    return while_loop(is_open, lambda c: (_estimate(times, c[0].vector, m), c[1] + 1), first)[0]


def _estimate(times: Operator, start: Array, m: int) -> Outermost:
    basis, hessenberg = _arnoldi(times, start, m)
    square = hessenberg[:-1]

    # A high power keeps only the outermost subspace, and its norm gives the modulus.
    def squared(k: Array, carry: Pair) -> Pair:
        power, log_modulus = carry
        power, size = _normalized(jnp.where(k == 0, power, matmul(power, power)))
        return power, log_modulus + jnp.log(size) * 0.5 ** k.astype(size.dtype)

    first = square, 0 * square[0, 0]
    power, log_modulus = fori_loop(SQUARINGS, squared, first)
    modulus, image = jnp.exp(log_modulus), matmul(square, power)
    is_real = two_norm((image - jnp.sum(image * power) * power).ravel()) <= 1e-3 * modulus
    residual = hessenberg[-1, -1] * two_norm(power[-1])
    # A lower power keeps the near rivals too, one of which may yet prove to be the largest.
    milder, _ = fori_loop(RESTART_SQUARINGS, squared, first)
    return Outermost(modulus, residual, is_real, matmul(milder[:, 0], basis[:-1]))


def _arnoldi(times: Operator, start: Array, m: int) -> Pair:
    """An orthonormal basis of the Krylov space, by rows, and the matrix in that basis."""

    def extend(k: Array, carry: Pair) -> Pair:
        basis, hessenberg = carry
        v = image = times(basis[k])
        column = jnp.zeros(m + 1, v.dtype)
        for _ in range(2):
            parts = matmul(basis, v)
            v, column = v - matmul(parts, basis), column + parts
        is_new = two_norm(v) > 16 * jnp.finfo(v.dtype).eps * two_norm(image)
        v, size = _normalized(jnp.where(is_new, v, 0))
        return basis.at[k + 1].set(v), hessenberg.at[:, k].set(column.at[k + 1].set(size))

    basis = jnp.zeros((m + 1, len(start)), start.dtype).at[0].set(_normalized(start)[0])
    return fori_loop(m, extend, (basis, jnp.zeros((m + 1, m), start.dtype)))


def _normalized(array: Array) -> Pair:
    size = two_norm(array.ravel())
    return array / or_one(size), size
