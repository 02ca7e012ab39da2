"""Reductions and selections on the flat vectors that solvers work with."""

import functools
import operator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")

# Up to this length a reduction is written out, so that it fuses with its neighbours.
UNROLLED = 8


def dot(a: Array, b: Array) -> Array:
    """The inner product of two vectors."""
    terms = a * b
    return functools.reduce(operator.add, terms) if 0 < a.size <= UNROLLED else jnp.sum(terms)


def largest(v: Array) -> Array:
    """The largest entry of a nonnegative vector: 0 if it is empty, infinite if any is NaN."""
    v = jax.lax.select(jax.lax.ne(v, v), jnp.full_like(v, jnp.inf), v)
    return functools.reduce(jax.lax.max, v) if 0 < v.size <= UNROLLED else jnp.max(v, initial=0)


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
