"""Keeping a jump from making a covariance matrix singular.

Singular matrices trap an EM step as zero traps a weight, and no limit on single entries keeps a
jump off them.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._arrays.small import line
from ..._arrays.vector import in_one_pass
from ..._runtime.control import fori_loop

# Beyond this side, a square leaf is more often a grid, and the test would cost more than the fit.
LARGEST_SIDE = 16
# The share of itself that a matrix must keep, in every direction. After so many refusals its limit
# may be nearly singular, and it need only stay definite; after so many, not even that.
KEEP, STRICT_REFUSALS, MAX_REFUSALS = 0.5, 6, 16


def spoils_a_covariance(origin: Array, x: Array, space: Any, refusals: Array) -> Array | None:
    """Whether the jump to `x` takes a symmetric, definite matrix too near to a singular one.

    Such a matrix is the last two axes of a leaf. `None` if no leaf could hold one.
    """
    places = [
        place
        for place, shape in enumerate(() if space is None else space.shapes)
        if len(shape) >= 2 and 2 <= shape[-1] == shape[-2] <= LARGEST_SIDE
        if all(shape) and not space.is_complex[place]
    ]
    if not places:
        return None
    excess = jnp.where(refusals < STRICT_REFUSALS, x - KEEP * origin, x)
    before, after = (space.numbers(space.unflatten(v)) for v in (origin, excess))
    spoilt = (_is_spoilt(before[i].astype(x.dtype), after[i].astype(x.dtype)) for i in places)
    return functools.reduce(operator.or_, spoilt) & (refusals < MAX_REFUSALS)


def _is_spoilt(before: Array, after: Array) -> Array:
    """Whether any matrix was clearly symmetric and definite, and is definite no longer."""
    side, margin = before.shape[-1], jnp.finfo(before.dtype).eps ** 0.5
    before, after = before.reshape(-1, side, side), after.reshape(-1, side, side)
    diagonal = before.reshape(len(before), -1)[:, :: side + 1]
    roots = jnp.sqrt(diagonal)
    symmetric = abs(before - before.mT) <= margin * roots[:, :, None] * roots[:, None]
    least = jnp.array([[margin], [0]], before.dtype)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        tables, definite = carry
        row = line(tables, k, 2)
        pivot = line(row, k, 2)
        tables -= (row / pivot[..., None])[..., None] * row[:, :, None]
        return tables, definite & (pivot > least * line(diagonal, k, 1))

    start = jnp.stack([before, after]), jnp.stack([symmetric.all((1, 2))] * 2)
    was, stays = fori_loop(side, eliminate, start)[1]
    return in_one_pass([was & ~stays])[0]
