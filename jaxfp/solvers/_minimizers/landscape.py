"""What the library's own minimisers ask of a problem, beyond the public `Context`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays.bounds import Box
from ..._arrays.tree import Space
from ..._arrays.vector import dot
from ..._runtime import kernel
from ..._runtime.closure import Closure
from ..._runtime.control import select, update_if, while_loop
from .._base import Context, Evaluation

# Differences are tried at this many lengths, alternately longer and shorter than the first.
LENGTHS = 13
# The disagreement that stands for a gradient that did not change: any fair estimate beats it.
UNINFORMATIVE = 0.25


class Landscape(Context, Protocol):
    @property
    def box(self) -> Box: ...

    @property
    def space(self) -> Space: ...

    def has_hessian(self, x: Array) -> bool:
        """Whether JAX can take second derivatives."""

    def hessian_products(self, x: Array, directions: Array) -> Array:
        """The Hessian times each row, if `has_hessian`."""

    def terms(self, x: Array) -> Array:
        """What the objective returns, as one vector."""

    def jacobian(self, terms: Callable[..., Any] | None, x: Array) -> Array:
        """One row for each term of `terms`, or else of the objective."""


def fits_one_kernel(derivative: Callable[[Array], Array], x: Array) -> bool:
    """Whether a loop with this derivative can be one kernel, if it calls no library itself."""
    return x.size < kernel.LIBRARY_MATMUL and kernel.can_fuse(Closure.of(derivative, x).jaxpr)


def free_entries(point: Evaluation) -> Array:
    """The parameters that the gradient does not press against a bound."""
    return (point.residual != 0) | (point.gradient == 0)


def value_at(point: Evaluation, context: Context) -> tuple[Array, int]:
    """The objective at the point, and the calls that this took."""
    return (context.objective(point.x), 1) if point.value is None else (point.value, 0)


def scatter(like: Array, seed: Array) -> Array:
    """Irregular numbers of either sign, between 0.75 and 1.25 in size."""
    bits = jnp.arange(like.size, dtype=jnp.uint32) + seed.astype(jnp.uint32) * jnp.uint32(7368787)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761) + jnp.uint32(1)
    uniform = (bits >> 8).astype(like.dtype) / 2**24 - 0.5
    return uniform + jnp.copysign(0.75, uniform)


class Bend(NamedTuple):
    """How the gradient changes along some directions."""

    products: Array
    precision: Array  # their relative error
    calls: Array


def bend(point: Evaluation, directions: Array, lengths: Array, context: Landscape) -> Bend:
    """The Hessian times each row, by differences where it does not exist or is not finite.

    `lengths` guesses the multiple of each direction over which the objective changes its shape.
    """
    eps = context.space.eps

    def by_differences(_: Bend | None) -> Bend:
        products, gaps, calls = jax.lax.map(
            lambda pair: _difference(point, pair[0], pair[1], context), (directions, lengths)
        )
        gap = jnp.max(gaps, where=gaps < UNINFORMATIVE, initial=0)
        precision = jnp.clip(gap / 16, eps ** (2 / 3), 1e-3)
        return Bend(products, precision, calls.sum(dtype=jnp.int32))

    if not context.has_hessian(point.x):
        return by_differences(None)
    products = context.hessian_products(point.x, directions)
    exact = Bend(products, jnp.asarray(eps, products.dtype), jnp.int32(0))
    return update_if(~jnp.isfinite(products).all(), by_differences, exact)


def _difference(
    point: Evaluation, direction: Array, length: Array, context: Landscape
) -> tuple[Array, Array, Array]:
    """A one-sided difference of second order, at a length where its two slopes agree."""
    x, gradient, eps = point.x, point.gradient, context.space.eps
    assert gradient is not None

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        *best, count = carry
        power = (jnp.where(count % 2 == 1, 1, -1) * ((count + 1) // 2)).astype(x.dtype)
        h = eps ** (1 / 3) * length * max(eps**-0.125, 16) ** power
        far = x + 2 * h * direction
        steps = jnp.where((context.clip(far) == far).all(), h, -h) * jnp.arange(1, 3, dtype=x.dtype)
        near, wide = jax.lax.map(
            lambda t: (context.gradient(context.clip(x + t * direction)) - gradient) / t,
            steps,
        )
        product, gap = 2 * near - wide, jnp.abs(1 - dot(wide, direction) / dot(near, direction))
        gap = jnp.where(jnp.isnan(gap), UNINFORMATIVE, gap)
        better = jnp.isfinite(product).all() & (gap < best[1])
        return *select(better, [product, gap], best), count + 1  # type: ignore[return-value]

    def unsure(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > eps**0.2) & (carry[2] < LENGTHS) & (direction != 0).any()

    first = jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
    product, gap, count = while_loop(unsure, attempt, first)
    return product, gap, 2 * count
