"""A look at the objective along lines on which its derivatives say nothing.

A parameter without slope or curvature is either unused, or on a plateau far from the data. A
direction without curvature is either not identified, or leads off a saddle. Only values tell.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._runtime.control import select, while_loop
from .landscape import Landscape

MAX_LINES = 16
_POWERS = 2.0 ** np.array([-20, -14, -9, -6, -4, -3, -2, -1, -0.5, 0.5, 1, 2, 3, 4, 6, 9, 14, 20])
MULTIPLES = np.concatenate([-_POWERS[::-1], _POWERS])


class Scan(NamedTuple):
    x: Array  # the lowest point
    value: Array
    lower: Array  # whether that is clearly below the point scanned from
    plateau: Array
    calls: Array

    @classmethod
    def none(cls, x: Array, value: Array) -> "Scan":
        return cls(x, value, jnp.bool_(False), jnp.bool_(False), jnp.int32(0))


def scan_entries(
    scan: Scan, suspects: Array, dead: Array, noise: Array, context: Landscape
) -> Scan:
    """Try multiples of each suspect entry, and of all at once. The `dead` ones have no slope."""
    x, value, entries = scan.x, scan.value, jnp.arange(scan.x.size)
    unit, count = jnp.where(x == 0, 1, jnp.abs(x)), suspects.sum()

    def along(line: Array, carry: tuple[Scan, Array, Array]) -> tuple[Scan, Array, Array]:
        scan, left, felt = carry
        # Two joint lines, with like and unlike signs, leave the saddle of a product at zero.
        joint = line >= jnp.minimum(count, MAX_LINES)
        moved = jnp.where(joint, suspects, entries == jnp.argmax(left))
        direction = unit * jnp.where(
            joint & (line % 2 == 1) & (entries == jnp.argmax(moved)), -1, 1
        )

        def at(multiple: Array) -> Array:
            return jnp.where(moved, multiple * direction, x)

        scan, values = _visit(scan, at, value - noise, context)
        flat = jnp.abs(values - value) <= noise
        endless = [flat[end] & _is_inside(at(MULTIPLES[end]), context) for end in (0, -1)]
        # A penalty that has reached exactly zero is flat on one side by design.
        open_ended = jnp.where(joint, ~felt, endless[0] | endless[1]) & (value != 0)
        plateau = open_ended & (dead & moved).any() & ~flat.all()
        return scan._replace(plateau=scan.plateau | plateau), left & ~moved, felt | ~flat.all()

    lines = jnp.minimum(count, MAX_LINES) + 2 * (count > 1)
    scan, _, felt = _repeat(lines, along, (scan, suspects, jnp.bool_(False)))
    return scan._replace(plateau=scan.plateau | (dead.all() & ~felt))


def scan_directions(
    scan: Scan, x: Array, level: Array, directions: Array, chosen: Array, context: Landscape
) -> Scan:
    """Look for values below `level`, up to the whole length of each chosen column from `x`."""

    def along(_: Array, carry: tuple[Scan, Array]) -> tuple[Scan, Array]:
        scan, left = carry
        column = jnp.argmax(left)
        direction = directions[:, column]

        def at(multiple: Array) -> Array:
            return x + jnp.sign(multiple) * jnp.sqrt(jnp.abs(multiple) / _POWERS[-1]) * direction

        return _visit(scan, at, level, context)[0], left & (jnp.arange(left.size) != column)

    return _repeat(jnp.minimum(chosen.sum(), MAX_LINES), along, (scan, chosen))[0]


def _visit(
    scan: Scan, at: Callable[[Array], Array], level: Array, context: Landscape
) -> tuple[Scan, Array]:
    multiples = jnp.asarray(MULTIPLES, scan.x.dtype)
    values = jax.lax.map(lambda t: context.objective(context.clip(at(t))), multiples)
    best = jnp.argmin(values)
    lower = values[best] < jnp.minimum(level, scan.value)
    found = scan._replace(x=context.clip(at(multiples[best])), value=values[best], lower=lower)
    return select(lower, found, scan)._replace(calls=scan.calls + len(multiples)), values


def _is_inside(x: Array, context: Landscape) -> Array:
    return (context.clip(x) == x).all()


def _repeat(count: Array, step: Callable[..., tuple], carry: tuple) -> tuple:
    return while_loop(
        lambda c: c[0] < count, lambda c: (c[0] + 1, step(*c)), (jnp.int32(0), carry)
    )[1]
