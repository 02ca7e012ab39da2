"""Newton's step from Hessian products alone, to measure the error of any solver at any size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.vector import dot, max_abs, two_norm
from ..._runtime.control import fori_loop, select, update_if, while_loop
from .._base import Evaluation
from .allowance import rounding
from .landscape import Bend, Landscape, bend, free_entries, scatter
from .scan import Scan, scan_entries
from .spectrum import unit_diagonal

# Each of the first rounds halves the logarithm of the scales' error. The others average out chance.
BALANCING, AVERAGING = 5, 2


class Probe(NamedTuple):
    step: Array
    stiffness: Array  # about √|Hᵢᵢ|
    sound: Array  # whether the point is near a minimum, as far as could be seen
    calls: Array


class _Conjugate(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    flat: Array
    steps: Array
    calls: Array


def probe(
    point: Evaluation, value: Array, too_far: Array, budget: Array, context: Landscape
) -> Probe:
    """By at most `budget` conjugate gradients, which stop once the step is `too_far`."""
    assert point.gradient is not None
    x, free, eps = point.x, free_entries(point), context.space.eps
    stiffness, calls = _balance(point, free, context)
    scale = unit_diagonal(stiffness)
    slopes = jnp.where(free, point.gradient, 0) / scale
    size = unit_diagonal(two_norm(slopes))
    floor = jnp.maximum(2 * eps * two_norm(x * stiffness) / size, 1e-6)

    def advance(c: _Conjugate) -> _Conjugate:
        bent = _scaled_product(point, c.direction, scale, context)
        product, squared = jnp.where(free, bent.products, 0), dot(c.residual, c.residual)
        curvature = dot(c.direction, product)
        flat = ~(curvature > bent.precision**1.5 * dot(c.direction, c.direction))
        residual = c.residual - squared / curvature * product
        onward = (
            c.step + squared / curvature * c.direction,
            residual,
            residual + dot(residual, residual) / squared * c.direction,
        )
        return _Conjugate(*select(flat, c[:3], onward), flat, c.steps + 1, c.calls + bent.calls)

    def running(c: _Conjugate) -> Array:
        near = max_abs(c.step / scale) * size <= too_far
        return (two_norm(c.residual) > floor) & near & ~c.flat & (c.steps < budget)

    first = _Conjugate(0 * x, -slopes / size, -slopes / size, jnp.bool_(False), jnp.int32(0), calls)
    end = while_loop(running, advance, first)

    dead = free & (stiffness == 0) & (slopes == 0)
    scan = update_if(
        dead.any(),
        lambda scan: scan_entries(scan, dead, dead, rounding(value, context.space), context),
        Scan.none(x, value),
    )
    sloping = end.flat & (two_norm(end.residual) > 32 * floor)
    sloping |= ((stiffness == 0) & (slopes != 0)).any()
    step = (end.step + end.residual) * size / scale
    return Probe(step, stiffness, ~(sloping | scan.lower | scan.plateau), end.calls + scan.calls)


def _balance(point: Evaluation, free: Array, context: Landscape) -> tuple[Array, Array]:
    """Scales under which the Hessian's rows are about 1 long, from products with random vectors."""

    def improve(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stiffness, calls = carry
        scale = unit_diagonal(stiffness)
        bent = _scaled_product(point, jnp.where(free, scatter(point.x, count), 0), scale, context)
        weight = 1 / jnp.maximum(count - BALANCING + 2, 1).astype(scale.dtype)
        ratio = (1 - weight) * (stiffness > 0) + weight * jnp.abs(bent.products)
        return jnp.where(free, scale * jnp.sqrt(ratio), 0), calls + bent.calls

    return fori_loop(BALANCING + AVERAGING, improve, (jnp.zeros_like(point.x), jnp.int32(0)))


def _scaled_product(point: Evaluation, vector: Array, scale: Array, context: Landscape) -> Bend:
    length = unit_diagonal(two_norm(point.x * scale)) / unit_diagonal(two_norm(vector))
    bent = bend(point, (vector / scale)[None], length[None], context)
    return bent._replace(products=bent.products[0] / scale)
