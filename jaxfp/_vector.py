"""Reductions and selections on the flat vectors that solvers work with."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")

# Up to this length a reduction is written out, so that it fuses with its neighbours.
UNROLLED = 8
# From this length two reductions share one pass. XLA then stores neither operand, as it would for
# each alone, and that saves memory at some cost in speed.
PAIRED = 2**20


def dot(a: Array, b: Array) -> Array:
    """The inner product of two vectors."""
    terms = a * b
    return functools.reduce(operator.add, terms) if 0 < a.size <= UNROLLED else jnp.sum(terms)


def largest(v: Array) -> Array:
    """The largest entry of a nonnegative vector: 0 if it is empty, infinite if any is NaN."""
    v = jax.lax.select(jax.lax.ne(v, v), jnp.full_like(v, jnp.inf), v)
    return functools.reduce(jax.lax.max, v) if 0 < v.size <= UNROLLED else jnp.max(v, initial=0)


def largest_of_each(a: Array, b: Array) -> tuple[Array, Array]:
    """`largest` of two vectors of one length."""
    if a.size < PAIRED:
        return largest(a), largest(b)
    pair = _paired(jax.lax.max, a, b)
    return jnp.where(jnp.isnan(pair[0]), jnp.inf, pair[0]), jnp.where(jnp.isnan(pair[1]), jnp.inf, pair[1])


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


def select(condition: ArrayLike, yes: T, no: T) -> T:
    """`jnp.where` over two PyTrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
