"""The memory that multisecant methods share: recent differences, and their inner products."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._arrays.small import combination, inner_products, line, solve_gram
from ..._arrays.vector import max_abs
from ..._checks import whole_number
from .confine import Span, tolerated_roundoff

# A fit holds the square of this many numbers.
MOST_SECANTS = 10_000


def bordered(matrix: Array, row: Array, column: Array) -> Array:
    """`matrix` with a new first row and column, and without its last."""
    return jnp.concatenate([row[None], jnp.concatenate([column[1:, None], matrix[:-1, :-1]], 1)])


def check_memory(solver: object, name: str) -> None:
    size = getattr(solver, name)
    if not isinstance(size, int) or size < 1:
        raise ValueError(
            f"{type(solver).__name__}: {name} must be a positive integer, not {size!r}."
        )
    whole_number(size, f"{type(solver).__name__}: {name}", 1, MOST_SECANTS)


def ridge(roundoff_bound: Array, size: Array) -> Array:
    """Added to a Gram matrix, it limits an extrapolation's rounding error at this residual."""
    return (
        jnp.eye(len(roundoff_bound), dtype=roundoff_bound.dtype)
        * (roundoff_bound * (size / tolerated_roundoff(roundoff_bound.dtype))) ** 2
    )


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
        change, move = (
            jnp.nan_to_num(change * scale),
            jnp.nan_to_num(move * scale, posinf=0, neginf=0),
        )
        newest = jnp.where(self.newest == 0, self.memory, self.newest) - 1
        changes = jax.lax.dynamic_update_index_in_dim(self.changes, change, newest, 0)
        moves = jax.lax.dynamic_update_index_in_dim(self.moves, move, newest, 0)
        products = _rotate(inner_products(changes, change), newest)
        gram = bordered(self.gram, products, products)
        roundoff_bound = jnp.concatenate([(roundoff_bound * scale)[None], self.roundoff_bound[:-1]])
        return Secants(
            changes, moves, gram, roundoff_bound, newest, jnp.minimum(self.used + 1, self.memory)
        )

    def keep(self, count: ArrayLike) -> "Secants":
        """Forget all but the newest `count` pairs."""
        return self._replace(used=jnp.minimum(self.used, count))

    def used_gram(self, size: Array) -> Array:
        """`gram` for a residual of this size, with zeros for the pairs not in use."""
        used = jnp.arange(self.memory) < self.used
        return jnp.where(used & used[:, None], self.gram + ridge(self.roundoff_bound, size), 0)

    def span(self, size: Array) -> Span:
        gram = jnp.roll(self.used_gram(size), self.newest, (0, 1))
        return Span.of(
            self.moves,
            lambda k: line(gram, k),
            jnp.roll(self.roundoff_bound, self.newest),
            self.newest,
            self.used,
        )

    def products(self, r: Array) -> Array:
        """⟨Δrᵢ, r⟩, newest first."""
        return _rotate(inner_products(self.changes, r), self.newest)

    def fit(self, r: Array, size: Array, max_condition: ArrayLike) -> Array:
        """The γ of min ‖r − Σ γᵢ Δrᵢ‖, without the pairs that newer ones nearly span."""
        return solve_gram(self.used_gram(size), self.products(r), self._threshold(max_condition))[0]

    def combine(self, gamma: Array, rows: Array) -> Array:
        """Σ γᵢ rowsᵢ, for `changes` or `moves`."""
        return combination(_rotate(gamma, self.memory - self.newest), rows)

    def _threshold(self, max_condition: Any) -> Array:
        return jnp.maximum(max_condition**-2, 64 * jnp.finfo(self.gram.dtype).eps)


def _rotate(v: Array, first: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(
        jnp.concatenate([v, v]), first, len(v), allow_negative_indices=False
    )
