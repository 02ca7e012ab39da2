"""Reductions of the flat vectors that solvers work with."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

# Up to this length a reduction is written out, so that it fuses with its neighbours.
UNROLLED = 8
FOLDED = 2**14
# From this length two reductions share one pass. XLA then stores neither operand, as it would for
# each alone, and that saves memory at some cost in speed.
PAIRED = 2**20


def dot(a: Array, b: Array) -> Array:
    """The inner product of two vectors."""
    terms = a * b
    return functools.reduce(operator.add, terms) if 0 < a.size <= UNROLLED else jnp.sum(terms)


def largest(v: Array) -> Array:
    """The largest entry of a nonnegative vector: 0 if it is empty, infinite if any is NaN."""
    if 0 < v.size <= FOLDED and not jax.typeof(v).sharding.mesh.auto_axes:
        # XLA vectorises the maximum of whole slices, but not its own reduction of a short vector.
        length = -(-v.size // UNROLLED)
        starts = sorted({min(start, v.size - length) for start in range(0, v.size, length)})
        v = functools.reduce(jax.lax.max, [jax.lax.slice(v, (i,), (i + length,)) for i in starts])
    v = jax.lax.select(jax.lax.ne(v, v), jax.lax.full_like(v, jnp.inf), v)
    return v.reshape(()) if v.size == 1 else jnp.max(v, initial=0)


def largest_of_each(a: Array, b: Array) -> tuple[Array, Array]:
    """`largest` of two vectors of one length."""
    if a.size < PAIRED:
        return largest(a), largest(b)
    pair = _paired(jax.lax.max, a, b)
    return jnp.where(jnp.isnan(pair[0]), jnp.inf, pair[0]), jnp.where(
        jnp.isnan(pair[1]), jnp.inf, pair[1]
    )


def projection(a: Array, b: Array) -> tuple[Array, Array]:
    """⟨a, b⟩ and ⟨b, b⟩."""
    return (dot(a, b), dot(b, b)) if a.size < PAIRED else _paired(jax.lax.add, a * b, b * b)


def _paired(combine: Callable[[Array, Array], Array], a: Array, b: Array) -> tuple[Array, Array]:
    zero = jnp.zeros((), a.dtype)
    return jax.lax.reduce((a, b), (zero, zero), lambda p, q: tuple(map(combine, p, q)), (0,))


def max_abs(v: Array) -> Array:
    """The maximum norm."""
    return largest(jnp.abs(v))


def two_norm(v: Array) -> Array:
    """The Euclidean norm, free of overflow and underflow."""
    size = max_abs(v)
    unit = v / jnp.where((size > 0) & jnp.isfinite(size), size, 1)
    return size * jnp.sqrt(dot(unit, unit))
