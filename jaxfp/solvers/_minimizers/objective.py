"""What the minimisers measure of the objective: its decrease, its Hessian, and Newton's step."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._arrays.scaling import probe
from ..._arrays.vector import dot, max_abs, or_one, two_norm
from ..._runtime.control import fori_loop, select, update_if, while_loop
from ..._runtime.modes import on_rows
from ..._types import Array, Pair, Triple
from .._base import Context, Evaluation, NewtonStep

# Differences are tried at this many lengths, alternately longer and shorter than the first.
LENGTHS = 13
# The disagreement that stands for a gradient that did not change: any fair estimate beats it.
UNINFORMATIVE = 0.25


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


def hessian_products(point: Any, directions: Array, lengths: Array, context: Any) -> Products:
    """By `point.hvp`, or by differences where there is none or it is not finite.

    `lengths` guesses the multiple of each direction over which the objective changes its shape.
    """
    eps = context.space.eps

    def by_differences(_: Products | None) -> Products:
        rows, gaps, calls = lax.map(partial(_difference, point, context), (directions, lengths))
        gap = jnp.max(gaps, where=gaps < UNINFORMATIVE, initial=0)
        return Products(rows, jnp.clip(gap / 16, eps ** (2 / 3), 1e-3), calls.sum(dtype=jnp.int32))

    if point.hvp is None:
        return by_differences(None)
    exact = Products(on_rows(point.hvp, directions), jnp.asarray(eps, point.x.dtype), jnp.int32(0))
    if context.functions.holds_a_loop:
        return exact
    return update_if(~jnp.isfinite(exact.rows).all(), by_differences, exact)


def _difference(point: Evaluation, context: Context, line: Pair) -> Triple:
    """A one-sided difference of second order, at a length where its two slopes agree."""
    x, gradient, eps, (direction, length) = point.x, point.gradient, context.space.eps, line

    def attempt(carry: Triple) -> Triple:
        count = carry[2]
        power = (jnp.where(count % 2 == 1, 1, -1) * ((count + 1) // 2)).astype(x.dtype)
        h = eps ** (1 / 3) * length * max(eps**-0.125, 16) ** power
        far = x + 2 * h * direction
        steps = jnp.where((context.clip(far) == far).all(), h, -h) * jnp.arange(1, 3, dtype=x.dtype)
        slopes = lax.map(lambda t: context.gradient(context.clip(x + t * direction)), steps)
        near, wide = (slopes - gradient) / steps[:, None]
        product, gap = 2 * near - wide, jnp.abs(1 - dot(wide, direction) / dot(near, direction))
        gap = jnp.where(jnp.isnan(gap), UNINFORMATIVE, gap)
        better = jnp.isfinite(product).all() & (gap < carry[1])
        return *select(better, (product, gap), carry[:2]), count + 1

    def unsure(carry: Triple) -> Array:
        return (carry[1] > eps**0.2) & (carry[2] < LENGTHS) & (direction != 0).any()

    first = jnp.zeros_like(x), jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
    product, gap, count = while_loop(unsure, attempt, first)
    return product, gap, 2 * count


# Each of the first rounds halves the logarithm of the scales' error. The others average out chance.
BALANCING, AVERAGING = 5, 2


class _Conjugate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    curvature: Array  # along the last direction
    top: Array  # the largest so far
    flat: Array
    steps: Array
    calls: Array


def newton_step(point: Any, budget: Array, too_far: Any, context: Context) -> tuple[Any, Array]:
    """By at most `budget` conjugate gradients, which stop once the step is `too_far`.

    A second run, from a vector with no structure, ends at any clear negative curvature (Nocedal and
    Wright, §7.1). Without `too_far` it is the only run. Also returns the calls made.
    """
    x, free, eps = point.x, free_entries(point), context.space.eps
    point = point if point.hvp else point._replace(hvp=context.functions.hvp(x))

    def product(vector: Array, scale: Array) -> Products:
        length = or_one(two_norm(x * scale)) / or_one(two_norm(vector))
        found = hessian_products(point, (vector / scale)[None], length[None], context)
        return found._replace(rows=jnp.where(free, found.rows[0] / scale, 0))

    def balance(count: Array, carry: Pair) -> Pair:
        """Towards scales under which the Hessian's rows are about 1 long."""
        scale = or_one(carry[0])
        found = product(free * probe(x, count), scale)
        weight = 1 / jnp.maximum(count - BALANCING + 2, 1).astype(x.dtype)
        ratio = (1 - weight) * (carry[0] > 0) + weight * abs(found.rows)
        return scale * jnp.sqrt(ratio), carry[1] + found.calls

    diag_scale, calls = 0 * x + 1, jnp.int32(0)
    if too_far is not None:
        diag_scale, calls = fori_loop(BALANCING + AVERAGING, balance, (0 * x, calls))
    scale = or_one(diag_scale)
    slopes = free * point.gradient / scale
    size = or_one(two_norm(slopes))
    floor = jnp.maximum(2 * eps * two_norm(x * diag_scale) / size, 1e-6)

    def advance(c: _Conjugate) -> _Conjugate:
        found, squared = product(c.direction, scale), dot(c.residual, c.residual)
        along, length = dot(c.direction, found.rows), dot(c.direction, c.direction)
        flat = ~(along > found.precision**1.5 * length)
        residual = c.residual - squared / along * found.rows
        direction = residual + dot(residual, residual) / squared * c.direction
        onward = select(flat, c[:3], (c.step + squared / along * c.direction, residual, direction))
        top = jnp.maximum(c.top, jnp.sqrt(dot(found.rows, found.rows) / length))
        return _Conjugate(*onward, along / length, top, flat, c.steps + 1, c.calls + found.calls)

    def solve(given: tuple[Array, Any, Any]) -> _Conjugate:
        b, floor, limit = given

        def running(c: _Conjugate) -> Array:
            going = (dot(c.residual, c.residual) > floor**2) & (max_abs(c.step / scale) <= limit)
            return going & ~c.flat & (c.steps < budget)

        zero, none = 0 * size, jnp.int32(0)
        first = _Conjugate(0 * x, b, b, zero, zero, none > 0, none, none)
        return while_loop(running, advance, first)

    runs: list[Any] = [(free * probe(x) / x.size**0.5, 1e-3 / x.size**0.5, jnp.inf)]
    runs += [] if too_far is None else [(-slopes / size, floor, too_far / size)]
    ends = jax.lax.map(solve, jax.tree.map(lambda *parts: jnp.array(parts, x.dtype), *runs))
    search, end = (jax.tree.map(lambda rows: rows[i], ends) for i in (0, -1))  # noqa: B023

    negative = jnp.where(search.curvature < 0, -search.curvature / search.top, 0)
    unused, way = diag_scale == 0, search.direction / two_norm(search.direction) / scale
    sloping = (end.flat & (two_norm(end.residual) > 32 * floor)) | (unused & (slopes != 0)).any()
    doubts = free & unused & (slopes == 0), jnp.where(negative > eps**0.25, way, 0), negative
    step = (end.step + end.residual) * size / scale
    found = NewtonStep(step, diag_scale, None, ~sloping, *doubts, jnp.bool_(False))
    return found, calls + ends.calls.sum(dtype=jnp.int32)
