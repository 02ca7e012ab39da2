"""The default solver's model of the map: recent secants, fitted in units that may change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._arrays.small import solve_gram, tiny_matmul
from .confine import Span, tolerated_doubt
from .secants import combination, inner_products
from .trust import Trust


class Pairs(NamedTuple):
    """Pairs (Δr, ΔF) in a ring, in the user's units."""

    changes: Array  # Δr, by rows
    moves: Array  # ΔF
    # Rounding takes each move a little off the map's invariants. A jump multiplies that error and
    # hands it to the next move, so that unchecked it would grow exponentially.
    doubt: Array
    newest: Array
    used: Array

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Pairs":
        """More pairs than unknowns would be dependent, so the memory is no larger than that."""
        memory = max(1, min(memory, x.size))
        rows = jnp.zeros((memory, x.size), x.dtype)
        return cls(rows, rows, jnp.zeros(memory, x.dtype), jnp.int32(0), jnp.int32(0))

    @property
    def memory(self) -> int:
        return len(self.doubt)

    def push(self, change: Array, move: Array, doubt: Array, size: Array) -> "Pairs":
        """Remember a pair in place of the oldest, divided by its rough `size` to stay in range."""
        newest = jnp.where(self.newest == 0, self.memory, self.newest) - 1

        def write(rows: Array, row: Array) -> Array:
            row = row / size
            return jax.lax.dynamic_update_index_in_dim(
                rows, jnp.where(jnp.isfinite(row), row, 0), newest, 0, allow_negative_indices=False
            )

        rows = write(self.changes, change), write(self.moves, move), write(self.doubt, doubt)
        return Pairs(*rows, newest, jnp.minimum(self.used + 1, self.memory))

    def keep(self, count: ArrayLike) -> "Pairs":
        """Forget all but the newest `count` pairs."""
        return self._replace(used=jnp.minimum(self.used, count))


class Model(NamedTuple):
    """The least-squares fit of a residual by the pairs' Δr, factorised once."""

    span: Span
    changes: Array  # weighted
    weights: Array
    inverse: Array
    novelty: Array  # the least squared sine of the angle between a pair and the newer ones

    @classmethod
    def of(cls, pairs: Pairs, weights: Array, norm: Array, trust: Trust) -> "Model":
        """For a residual of this norm. Pairs that newer ones nearly span are left out.

        While the radius binds, Δr − Δx/τ replaces Δr. The jump is then an implicit Euler step over
        τ plain ones: it settles the modes that die within that time, and follows the others.
        """
        drag = jnp.where(trust.binding, 1 / trust.reach, 0)
        dtype, changes = weights.dtype, ((1 + drag) * pairs.changes - drag * pairs.moves) * weights
        age = (jnp.arange(pairs.memory, dtype=jnp.int32) - pairs.newest) % pairs.memory
        used, identity = age < pairs.used, jnp.eye(pairs.memory, dtype=dtype)
        ridge = (pairs.doubt * (norm / tolerated_doubt(dtype))) ** 2
        gram = jnp.where(
            used & used[:, None], tiny_matmul(changes, changes.T) + identity * ridge, 0
        )
        threshold = jnp.maximum(trust.condition**-2, 64 * jnp.finfo(dtype).eps)
        inverse, pivots = solve_gram(gram, identity, threshold, pairs.newest)
        novelty = jnp.min(jnp.where(used, pivots / (gram * identity).sum(1), 1))
        return cls(Span(pairs.moves, gram, pairs.doubt), changes, weights, inverse, novelty)

    def fit(self, r: Array) -> Array:
        """The γ of min ‖r − Σ γᵢ Δrᵢ‖."""
        return inner_products(self.inverse, inner_products(self.changes, r * self.weights))

    def jump(self, gamma: Array) -> Array:
        """−Σ γᵢ ΔFᵢ."""
        return -combination(gamma, self.span.moves)
