"""Newton's step and negative curvature from Hessian products alone, for any solver at any size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays.scaling import probe
from ..._arrays.vector import dot, max_abs, two_norm
from ..._runtime.control import fori_loop, select, while_loop
from .._base import Evaluation, NewtonStep
from .objective import Objective, Products, free_entries, hessian_products
from .spectrum import unit_diagonal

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


def newton_step(
    point: Evaluation, budget: Array, too_far: Array | None, context: Objective
) -> tuple[NewtonStep, Array]:
    """By at most `budget` conjugate gradients, which stop once the step is `too_far`.

    A second run, from a vector with no structure, ends at any clear negative curvature (Nocedal and
    Wright, §7.1). Without `too_far` it is the only run. Also returns the calls made.
    """
    x, free, eps = point.x, free_entries(point), context.space.eps
    point = point if point.hvp else point._replace(hvp=context.hvp(x))
    assert point.gradient is not None

    def product(vector: Array, scale: Array) -> Products:
        length = unit_diagonal(two_norm(x * scale)) / unit_diagonal(two_norm(vector))
        found = hessian_products(point, (vector / scale)[None], length[None], context)
        return found._replace(rows=jnp.where(free, found.rows[0] / scale, 0))

    def balance(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Towards scales under which the Hessian's rows are about 1 long."""
        scale = unit_diagonal(carry[0])
        found = product(free * probe(x, count), scale)
        weight = 1 / jnp.maximum(count - BALANCING + 2, 1).astype(x.dtype)
        ratio = (1 - weight) * (carry[0] > 0) + weight * abs(found.rows)
        return scale * jnp.sqrt(ratio), carry[1] + found.calls

    diag_scale, calls = 0 * x + 1, jnp.int32(0)
    if too_far is not None:
        diag_scale, calls = fori_loop(BALANCING + AVERAGING, balance, (0 * x, calls))
    scale = unit_diagonal(diag_scale)
    slopes = free * point.gradient / scale
    size = unit_diagonal(two_norm(slopes))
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
        return while_loop(
            running, advance, _Conjugate(0 * x, b, b, zero, zero, none > 0, none, none)
        )

    runs: list[Any] = [(free * probe(x) / x.size**0.5, 1e-3 / x.size**0.5, jnp.inf)]
    runs += [] if too_far is None else [(-slopes / size, floor, too_far / size)]
    ends = jax.lax.map(solve, jax.tree.map(lambda *parts: jnp.array(parts, x.dtype), *runs))
    search, end = (jax.tree.map(lambda rows: rows[i], ends) for i in (0, -1))  # noqa: B023

    negative = jnp.where(search.curvature < 0, -search.curvature / search.top, 0)
    sloping = (end.flat & (two_norm(end.residual) > 32 * floor)) | (
        (diag_scale == 0) & (slopes != 0)
    ).any()
    return NewtonStep(
        step=(end.step + end.residual) * size / scale,
        diag_scale=diag_scale,
        steady=None,
        sound=~sloping,
        dead=free & (diag_scale == 0) & (slopes == 0),
        doubtful=jnp.where(
            negative > eps**0.25, search.direction / two_norm(search.direction) / scale, 0
        ),
        negative=negative,
        loose=jnp.bool_(False),
    ), calls + ends.calls.sum(dtype=jnp.int32)
