"""Keeping a jump from making a covariance matrix singular.

Singular matrices trap an EM step as zero traps a weight, and no limit on single entries keeps a
jump off them. Where the path turns a thin matrix, even a jump along the path makes it thinner.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._arrays.small import line
from ..._arrays.vector import in_one_pass
from ..._runtime.control import fori_loop
from .._base import Evaluation

# Beyond this side, a square leaf is more often a grid, and the test would cost more than the fit.
LARGEST_SIDE = 16
# The share of itself that a matrix must keep, in every direction, if the map is shrinking it and
# if it is not.
KEEP_SHRINKING, KEEP_GROWING = 0.5, 0.7
# The map is shrinking it if the steps that a jump stands for take this share off its determinant.
PACE = 0.1
# After so many refusals of one that shrinks, its limit may be nearly singular, and it need only
# stay definite; after so many, not even that.
STRICT_REFUSALS, MAX_REFUSALS = 6, 16


def possible_covariances(space: Any) -> list[int]:
    """The places of the leaves whose shapes could hold such matrices."""
    return [
        place
        for place, shape in enumerate(() if space is None else space.shapes)
        if len(shape) >= 2 and 2 <= shape[-1] == shape[-2] <= LARGEST_SIDE
        if all(shape) and not space.is_complex[place]
    ]


def spoils_a_covariance(
    point: Evaluation, x: Array, reach: Array, space: Any, refusals: Array
) -> tuple[Array, Array] | None:
    """Whether the jump to `x` takes a symmetric, definite matrix too near to a singular one.

    Also whether the map is shrinking that matrix, which is the last two axes of a leaf. `None` if
    no leaf could hold one.
    """
    if not (places := possible_covariances(space)):
        return None
    keep = jnp.where(refusals < STRICT_REFUSALS, KEEP_SHRINKING, 0).astype(x.dtype)
    vectors = point.x, point.image, x - keep * point.image, x - KEEP_GROWING * point.image
    leaves = [space.numbers(space.unflatten(v)) for v in vectors]
    shrinking, growing = jnp.bool_(False), jnp.bool_(False)
    for place in places:
        tables = jnp.stack([numbers[place] for numbers in leaves]).astype(x.dtype)
        found = _spoilt(tables.reshape(len(tables), -1, *tables.shape[-2:]), reach)
        shrinking, growing = shrinking | found[0], growing | found[1]
    return growing | (shrinking & (refusals < MAX_REFUSALS)), shrinking


def _spoilt(tables: Array, reach: Array) -> list[Array]:
    """Whether any matrix fails that the map is shrinking, and whether any other does.

    The tables hold the matrices before the map, after it, and what must be definite in each case.
    Only a matrix that is clearly symmetric and definite after the map can fail.
    """
    image, side, margin = tables[1], tables.shape[-1], jnp.finfo(tables.dtype).eps ** 0.5
    diagonal = image.reshape(len(image), -1)[:, :: side + 1]
    roots = jnp.sqrt(diagonal)
    symmetric = abs(image - image.mT) <= margin * roots[:, :, None] * roots[:, None]
    least = jnp.array([[0], [margin], [0], [0]], tables.dtype)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tables, definite, growth = carry
        row = line(tables, k, 2)
        pivot = line(row, k, 2)
        tables -= (row / pivot[..., None])[..., None] * row[:, :, None]
        definite &= pivot > least * line(diagonal, k, 1)
        return tables, definite, growth * pivot[1] / pivot[0]

    start = tables, jnp.stack([symmetric.all((1, 2))] * len(tables)), jnp.ones_like(image[:, 0, 0])
    _, (_, is_definite, *passes), growth = fori_loop(side, eliminate, start)
    shrinks = reach * (1 - growth) > PACE
    return in_one_pass([is_definite & shrinks & ~passes[0], is_definite & ~shrinks & ~passes[1]])
