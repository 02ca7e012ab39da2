"""The memory of L-BFGS.

The two loops of Nocedal's recursion are triangular solves, so four products with the stored pairs
replace them (Byrd, Nocedal and Schnabel 1994).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays.small import matmul


class Pairs(NamedTuple):
    """Steps s and changes y of the gradient, in a ring. Each pair is scaled so that ⟨s, y⟩ = 1."""

    moves: Array
    changes: Array
    inverse: Array  # of the matrix of ⟨sᵢ, yⱼ⟩ for i no newer than j
    slot: Array

    @classmethod
    def empty(cls, x: Array, count: int) -> "Pairs":
        rows = jnp.zeros((count, 1), x.dtype) * x
        return cls(rows, rows, jnp.zeros((count, count), x.dtype), jnp.int32(0))

    def push(self, s: Array, y: Array, usable: Array) -> "Pairs":
        """With a pair from `normalized` in place of the oldest."""
        moves, changes = (
            jax.lax.dynamic_update_index_in_dim(rows, row, self.slot, 0)
            for rows, row in ((self.moves, s), (self.changes, y))
        )
        new = jnp.arange(len(moves)) == self.slot
        kept = jnp.where(new | new[:, None], 0, self.inverse)
        column = jnp.where(new, 1, -jnp.sum(kept * matmul(moves, y), axis=1))
        inverse = jnp.where(new, column[:, None], kept)
        return Pairs(moves, changes, inverse, (self.slot + usable) % len(moves))

    def divide(self, gradient: Array, initial: Callable[[Array], Array]) -> Array:
        """The inverse Hessian times the gradient, for the `initial` one that the pairs correct."""
        first = jnp.sum(self.inverse * matmul(self.moves, gradient), axis=1)
        middle = initial(gradient - matmul(first, self.changes))
        second = jnp.sum(self.inverse.T * (first - matmul(self.changes, middle)), axis=1)
        return middle + matmul(second, self.moves)


def normalized(s: Array, y: Array, product: Array, usable: Array) -> tuple[Array, Array]:
    """The pair, whose inner product is given, scaled to a product of 1; or else zeros."""
    scale = jax.lax.rsqrt(product)
    return jnp.where(usable, s * scale, 0), jnp.where(usable, y * scale, 0)
