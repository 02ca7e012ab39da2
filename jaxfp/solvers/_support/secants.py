"""The memory that multisecant methods share: recent differences, and their inner products."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._arrays.small import combination, inner_products, inverse_root, solve_gram, solve_square
from ..._arrays.trips import line, write
from ..._arrays.vector import max_abs
from ..._types import Array, ArrayLike
from .safeguards import Span, tolerated_roundoff


def bordered(matrix: Array, row: Array, column: Array) -> Array:
    """`matrix` with a new first row and column, and without its last."""
    return jnp.concatenate([row[None], jnp.concatenate([column[1:, None], matrix[:-1, :-1]], 1)])


def independent(gram: Array, system: Array, rhs: Array, rows: Array) -> tuple[Array, Span]:
    """Solve a small system without the pairs that are unused, or that newer ones span."""
    kept = solve_gram(gram, rhs, jnp.finfo(rhs.dtype).eps ** 0.6)[1] > 0
    both, identity = kept & kept[:, None], jnp.eye(len(gram), dtype=rhs.dtype)
    span = Span(rows, inverse_root(lambda k: line(gram * both, k), rows))
    return solve_square(jnp.where(both, system, identity), jnp.where(kept, rhs, 0)), span


class Secants(NamedTuple):
    """Pairs (Δr, Δy) in a ring, each scaled so that its Δr has a largest entry of 1.

    A step costs O(memory × n): only the newest pair's inner products are computed.
    """

    changes: Array  # Δr, by rows
    moves: Array  # Δy, by rows
    gram: Array  # the inner products of the Δr, newest first
    roundoff_bound: Array  # of each move, newest first; see `Span`
    newest: Array  # its row in the ring
    used: Array

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Secants":
        """More pairs than unknowns would be dependent, so the memory is no larger than that."""
        memory = max(1, min(memory, x.size))
        rows, gram = jnp.zeros((memory, x.size), x.dtype), jnp.zeros((memory, memory), x.dtype)
        return cls(rows, rows, gram, gram[0], jnp.int32(0), jnp.int32(0))

    @property
    def memory(self) -> int:
        return len(self.gram)

    def push(self, change: Array, move: Array, roundoff_bound: Array) -> "Secants":
        """Remember a pair in place of the oldest."""
        size = max_abs(change)
        scale = jnp.where(size > 0, 1 / size, 0)
        change, move = (jnp.nan_to_num(v * scale, posinf=0, neginf=0) for v in (change, move))
        newest = jnp.where(self.newest == 0, self.memory, self.newest) - 1
        changes, moves = write(self.changes, change, newest), write(self.moves, move, newest)
        products = _rotate(inner_products(changes, change), newest)
        gram = bordered(self.gram, products, products)
        roundoff_bound = jnp.concatenate([(roundoff_bound * scale)[None], self.roundoff_bound[:-1]])
        used = jnp.minimum(self.used + 1, self.memory)
        return Secants(changes, moves, gram, roundoff_bound, newest, used)

    def keep(self, count: ArrayLike) -> "Secants":
        """Forget all but the newest `count` pairs."""
        return self._replace(used=jnp.minimum(self.used, count))

    def used_gram(self, size: Array) -> Array:
        """`gram` for a residual of this size, with zeros for the pairs not in use."""
        used = jnp.arange(self.memory) < self.used
        # The ridge limits an extrapolation's rounding error.
        ridge = (self.roundoff_bound * (size / tolerated_roundoff(size.dtype))) ** 2
        return jnp.where(used & used[:, None], self.gram + jnp.diag(ridge), 0)

    def span(self, size: Array) -> Span:
        gram = jnp.roll(self.used_gram(size), self.newest, (0, 1))
        root = inverse_root(lambda k: line(gram, k), self.moves, (self.newest, self.used))
        return Span(self.moves, root, jnp.roll(self.roundoff_bound, self.newest))

    def products(self, r: Array) -> Array:
        """⟨Δrᵢ, r⟩, newest first."""
        return _rotate(inner_products(self.changes, r), self.newest)

    def fit(self, r: Array, size: Array, max_condition: Any) -> Array:
        """The γ of min ‖r − Σ γᵢ Δrᵢ‖, without the pairs that newer ones nearly span."""
        threshold = jnp.maximum(max_condition**-2, 64 * jnp.finfo(r.dtype).eps)
        return solve_gram(self.used_gram(size), self.products(r), threshold)[0]

    def combine(self, gamma: Array, rows: Array) -> Array:
        """Σ γᵢ rowsᵢ, for `changes` or `moves`."""
        return combination(_rotate(gamma, self.memory - self.newest), rows)


def _rotate(v: Array, first: Array) -> Array:
    twice = jnp.concatenate([v, v])
    return jax.lax.dynamic_slice_in_dim(twice, first, len(v), allow_negative_indices=False)
