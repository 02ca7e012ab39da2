"""What jaxfp's own minimisers ask of the objective, beyond the public `Context`."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays.bounds import Box
from ..._arrays.tree import Space
from ..._arrays.vector import dot
from ..._runtime.control import select, update_if, while_loop
from ..._runtime.modes import Operator, on_rows
from .._base import Context, Evaluation

# Differences are tried at this many lengths, alternately longer and shorter than the first.
LENGTHS = 13
# The disagreement that stands for a gradient that did not change: any fair estimate beats it.
UNINFORMATIVE = 0.25
# Values of the objective may be off by so many rounding units of its terms.
ROUNDOFF = 16


class Objective(Context, Protocol):
    @property
    def box(self) -> Box: ...

    @property
    def space(self) -> Space: ...

    @property
    def n_terms(self) -> int:
        """How many residuals a sum of squares has."""

    @property
    def holds_a_loop(self) -> bool:
        """Whether it does, as with a solve inside, so that each use takes long to compile."""

    def hvp(self, x: Array) -> Operator | None:
        """The Hessian as an operator, if JAX can take second derivatives."""


def free_entries(point: Evaluation) -> Array:
    """The parameters that the gradient does not press against a bound."""
    return (point.residual != 0) | (point.gradient == 0)


def value_at(point: Evaluation, context: Context) -> tuple[Array, int]:
    """The objective at the point, and the calls that this took."""
    return (context.objective(point.x), 1) if point.value is None else (point.value, 0)


def decrease(before: Array, after: Array, slopes: Array, noise: Array) -> Array:
    """How far the objective fell over a step, at whose two ends the slopes add up to `slopes`.

    Where the difference is lost in rounding, the trapezoid rule stands in (Hager and Zhang 2005).
    """
    return jnp.where(abs(before - after) <= noise, -slopes / 2, before - after)


class Products(NamedTuple):
    """The Hessian times some directions."""

    rows: Array
    precision: Array  # their relative error
    calls: Array


def hessian_products(
    point: Evaluation, directions: Array, lengths: Array, context: Objective
) -> Products:
    """By `point.hvp`, or by differences where there is none or it is not finite.

    `lengths` guesses the multiple of each direction over which the objective changes its shape.
    """
    eps = context.space.eps

    def by_differences(_: Products | None) -> Products:
        rows, gaps, calls = jax.lax.map(
            lambda pair: _difference(point, pair[0], pair[1], context), (directions, lengths)
        )
        gap = jnp.max(gaps, where=gaps < UNINFORMATIVE, initial=0)
        return Products(rows, jnp.clip(gap / 16, eps ** (2 / 3), 1e-3), calls.sum(dtype=jnp.int32))

    if point.hvp is None:
        return by_differences(None)
    exact = Products(on_rows(point.hvp, directions), jnp.asarray(eps, point.x.dtype), jnp.int32(0))
    if context.holds_a_loop:
        return exact
    return update_if(~jnp.isfinite(exact.rows).all(), by_differences, exact)


def _difference(
    point: Evaluation, direction: Array, length: Array, context: Objective
) -> tuple[Array, Array, Array]:
    """A one-sided difference of second order, at a length where its two slopes agree."""
    x, gradient, eps = point.x, point.gradient, context.space.eps
    assert gradient is not None

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count = carry[2]
        power = (jnp.where(count % 2 == 1, 1, -1) * ((count + 1) // 2)).astype(x.dtype)
        h = eps ** (1 / 3) * length * max(eps**-0.125, 16) ** power
        far = x + 2 * h * direction
        steps = jnp.where((context.clip(far) == far).all(), h, -h) * jnp.arange(1, 3, dtype=x.dtype)
        near, wide = jax.lax.map(
            lambda t: (context.gradient(context.clip(x + t * direction)) - gradient) / t, steps
        )
        product, gap = 2 * near - wide, jnp.abs(1 - dot(wide, direction) / dot(near, direction))
        gap = jnp.where(jnp.isnan(gap), UNINFORMATIVE, gap)
        better = jnp.isfinite(product).all() & (gap < carry[1])
        return *select(better, (product, gap), carry[:2]), count + 1

    def unsure(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[1] > eps**0.2) & (carry[2] < LENGTHS) & (direction != 0).any()

    first = jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
    product, gap, count = while_loop(unsure, attempt, first)
    return product, gap, 2 * count
