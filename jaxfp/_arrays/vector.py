"""Reductions of the flat vectors that solvers work with."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._runtime.control import select
from .._runtime.kernel import MAX_ENTRIES, MAX_VECTOR
from .._types import Array

# A computed value may be off by so many rounding units of its terms.
ROUNDOFF = 16


def in_one_pass(peaks: Sequence[Array] = (), sums: Sequence[Array] = ()) -> list[Array]:
    """For vectors of one length: the largest modulus in each of `peaks`, then each of the sums.

    A peak is 0 for no entries and NaN if any is. That of a mask is whether any is set.
    """
    return _one_pass(list(peaks), list(sums))


@jax.custom_jvp
def _one_pass(peaks: list[Array], sums: list[Array]) -> list[Array]:
    # XLA fuses a reduction of several vectors with the work that makes them, and vectorises it. One
    # of a single vector it turns into a tree of stored, scalar loops. Maxima vectorise as integers.
    vectors = [*peaks, *sums]
    dtype = next((v.dtype for v in vectors if v.dtype != bool), np.dtype(np.float32))
    bits, size = np.dtype(f"i{dtype.itemsize}"), vectors[0].size
    cast = lax.bitcast_convert_type
    terms = [v.astype(bits) if v.dtype == bool else cast(lax.abs(v), bits) for v in peaks]
    if size > MAX_VECTOR and sums:  # a running sum would lose too many digits
        return [*(in_one_pass(peaks) if peaks else ()), *map(jnp.sum, sums)]
    totals = _reduce([*terms, *sums], len(peaks))
    pairs = zip(peaks, totals, strict=False)
    found = [total > 0 if v.dtype == bool else cast(total, dtype) for v, total in pairs]
    return [*found, *totals[len(peaks) :]]


@_one_pass.defjvp
def _(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[list[Array], list[Array]]:
    def apart(peaks: list[Array], sums: list[Array]) -> list[Array]:
        return [*(abs(v).max(initial=v.dtype.type(0)) for v in peaks), *map(jnp.sum, sums)]

    return _one_pass(*primals), jax.jvp(apart, primals, tangents)[1]


def _reduce(vectors: list[Array], n_maxima: int) -> list[Array]:
    """The maxima of the first vectors, and the sums of the rest."""
    rules = [lax.max if index < n_maxima else lax.add for index in range(len(vectors))]
    if jax.typeof(vectors[0]).sharding.mesh.auto_axes:  # only these reduce shard by shard
        return [*(v.max(initial=0) for v in vectors[:n_maxima]), *map(jnp.sum, vectors[n_maxima:])]
    if len(vectors) == 1:
        return [rules[0](*_reduce([*vectors, jnp.zeros_like(vectors[0])], 2 * n_maxima))]

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [rule(a, b) for rule, a, b in zip(rules, left, right, strict=True)]

    return lax.reduce(vectors, [np.zeros((), v.dtype) for v in vectors], combine, (0,))


def dot(a: Array, b: Array) -> Array:
    """The inner product of two vectors."""
    return in_one_pass(sums=[a * b])[0] if a.size <= MAX_ENTRIES else jnp.sum(a * b)


def max_abs(v: Array) -> Array:
    """The maximum norm; infinite if any entry is NaN."""
    (peak,) = in_one_pass([v.ravel()])
    return select(peak == peak, peak, jnp.inf)


def largest(v: Array) -> Array:
    """The largest entry, or 0 if that is more; infinite if any is NaN."""
    return max_abs(jnp.maximum(v, 0))


def norm(v: Array) -> Array:
    """The Euclidean norm of a vector whose squares are in range."""
    return jnp.sqrt(dot(v, v))


def two_norm(v: Array) -> Array:
    """The Euclidean norm, free of overflow and underflow."""
    size = max_abs(v)
    unit = v / jnp.where((size > 0) & jnp.isfinite(size), size, 1)
    return size * jnp.sqrt(dot(unit, unit))


def reciprocal(scale: Array) -> Array:
    """Weights for these scales; an entry with no size has no weight."""
    return select(scale >= 16 * jnp.finfo(scale.dtype).tiny, 1 / scale, 0)


def or_one(size: Any) -> Array:
    """A size to divide by: 1 where it is not positive."""
    return jnp.where(size > 0, size, 1)
