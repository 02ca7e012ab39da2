"""How far from a minimum each entry may be. Nothing here depends on the units of any."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.tree import Space
from ..._arrays.vector import largest


class Allowance(NamedTuple):
    """Errors, entry by entry."""

    size: Array  # what an error is relative to
    grain: Array  # the rounding of the entry itself
    limit: Array  # the most that is accepted, and only once rounding has stopped all progress

    @classmethod
    def of(cls, x: Array, step: Array, past: Array, neighbours: Array, space: Space) -> "Allowance":
        """For a point whose error is about `step`.

        An entry that cannot be told from zero has no size of its own. It is judged by its `past`
        size, or by that at which it would matter as much as its `neighbours`.
        """
        own, eps = jnp.abs(x), space.eps
        vanishing = own <= 10 * jnp.abs(step)
        borrowed = jnp.maximum(jnp.where(vanishing, past, 0), neighbours)
        grain = own * space.spread([float(jnp.finfo(dtype).eps) for dtype in space.dtypes])
        limit = by_precision(space, 1e-6, 5e-3) * (own + 1e-2 * borrowed) + grain
        return cls(own + eps ** (1 / 3) * jnp.where(vanishing, borrowed, 0), grain, limit)

    def within(self, step: Array, rtol: float) -> Array:
        return (jnp.abs(step) <= rtol * self.size + self.grain).all()

    def tolerates(self, step: Array) -> Array:
        return (jnp.abs(step) <= self.limit).all()


def neighbours(x: Array, stiffness: Array, noise: Array, eps: float) -> Array:
    """The size at which each entry would weigh as much as the weightiest does.

    If all are near zero, the objective's `noise` still shows how large its terms are.
    """
    weight = jnp.maximum(largest(jnp.abs(x) * stiffness), jnp.sqrt(noise) * eps**-0.25)
    return jnp.where(stiffness > 0, weight / stiffness, 0)


def by_precision(space: Space, double: float, single: float) -> float:
    return double if space.eps < 1e-10 else single


def rounding(value: Array, space: Space) -> Array:
    """The least noise that an objective of this value has."""
    return 16 * space.eps * jnp.abs(value)
