"""The default solver's model of the map: recent secants, fitted in units that may change."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._arrays.small import combination, inner_products, inverse_root, line, matmul, write
from ..._arrays.vector import UNROLLED, in_one_pass
from ..._runtime.control import while_loop
from ..._runtime.platforms import serial_or_parallel
from .secants import Span, ridge
from .trust import Trust

# The inner products are computed afresh once a weight has changed by this share.
DRIFT = 0.6


class Pairs(NamedTuple):
    """Pairs (Δr, ΔF) in a ring, in the user's units."""

    changes: Array  # Δr, by rows
    moves: Array  # ΔF
    doubt: Array  # of each move; see `Span`
    newest: Array
    held: Array  # how many there are
    used: Array  # how many of those, the newest, are fitted

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Pairs":
        rows, zero = jnp.zeros((memory, x.size), x.dtype), jnp.int32(0)
        return cls(rows, rows, jnp.zeros(memory, x.dtype), zero, zero, zero)

    @property
    def memory(self) -> int:
        return len(self.doubt)

    def slot(self, age: ArrayLike) -> Array:
        """The row of the pair that has this many newer ones."""
        return lax.rem(self.newest + age, jnp.int32(self.memory))

    def push(
        self, change: Array, move: Array, doubt: Array, size: Array, news: ArrayLike
    ) -> "Pairs":
        """Remember a pair in place of the oldest, divided by its rough `size` to stay in range."""
        slot, scale = self.slot(self.memory - 1), 1 / lax.stop_gradient(size)

        def put(rows: Array, row: Array) -> Array:
            row *= scale
            row = jnp.where(jnp.isfinite(row), row, 0)
            return write(
                rows, row if news is True else jnp.where(news, row, line(rows, slot)), slot
            )

        rows = put(self.changes, change), put(self.moves, move), put(self.doubt, doubt)
        held = jnp.minimum(self.held + news, self.memory)
        return Pairs(*rows, jnp.where(news, slot, self.newest), held, self.used + news)

    def keep(self, count: ArrayLike, window: ArrayLike) -> "Pairs":
        """Forget all but the newest `count` pairs, and fit no more than `window`."""
        held = jnp.minimum(self.held, count)
        return self._replace(held=held, used=jnp.minimum(jnp.minimum(self.used, held), window))


class Basis(NamedTuple):
    """The vectors that are fitted, and their inner products, in the order of the ring."""

    rows: Array  # (Δr − drag Δx) × weights
    gram: Array
    weights: Array
    drag: Array

    @classmethod
    def of(cls, pairs: Pairs, weights: Array, drag: Array) -> "Basis":
        rows = _blend(pairs.changes, pairs.moves, weights, drag)
        if weights.size > UNROLLED:
            return cls(rows, matmul(rows, rows.T), weights, drag)
        zero = jnp.zeros((pairs.memory, pairs.memory), rows.dtype)
        return cls(rows, sum((column[:, None] * column for column in rows.T), zero), weights, drag)

    @classmethod
    def to_keep(cls, pairs: Pairs, x: Array) -> "Basis | None":
        """An empty one, unless the vectors are so short that starting afresh beats updating."""
        if x.size <= UNROLLED:
            return None
        gram = jnp.zeros((pairs.memory, pairs.memory), x.dtype)
        return cls(pairs.changes, gram, jnp.zeros_like(x), jnp.full((), -1, x.dtype))

    def updated(self, pairs: Pairs, weights: Array, drag: Array, lacking: Array) -> "Basis":
        """With the `lacking` newest pairs."""

        def afresh(_: Basis, pairs: Pairs, weights: Array, drag: Array, lacking: Array) -> Basis:
            return Basis.of(pairs, weights, drag)

        return serial_or_parallel(Basis._by_rows, afresh, self, pairs, weights, drag, lacking)

    def _by_rows(self, pairs: Pairs, weights: Array, drag: Array, lacking: Array) -> "Basis":
        (drifted,) = in_one_pass([abs(weights - self.weights) > DRIFT * weights])
        stale = drifted | (drag != self.drag)
        weights = jnp.where(stale, weights, self.weights)

        def fill(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            left, rows, gram = carry
            k = pairs.slot(left - 1)
            row = _blend(line(pairs.changes, k), line(pairs.moves, k), weights, drag)
            rows = write(rows, row, k)
            products = inner_products(rows, line(rows, k))
            return left - 1, rows, write(write(gram, products, k), products, k, axis=1)

        count = jnp.where(stale, pairs.used, jnp.minimum(lacking, pairs.used))
        _, rows, gram = while_loop(lambda c: c[0] > 0, fill, (count, *self[:2]))
        return Basis(rows, gram, weights, drag)


def _blend(changes: Array, moves: Array, weights: Array, drag: Array) -> Array:
    return ((1 + drag) * changes - drag * moves) * weights


class Model(NamedTuple):
    """The least-squares fit of a residual by the pairs' Δr, factorised once."""

    span: Span
    basis: Basis
    root: Array  # of the inverse of the Gram matrix
    rank: Array  # how many pairs were not left out

    @classmethod
    def of(cls, pairs: Pairs, basis: Basis, norm: Array, trust: Trust) -> "Model":
        """For a residual of this norm. Pairs that newer ones nearly span are left out."""
        gram = basis.gram + ridge(pairs.doubt, norm)
        threshold = jnp.maximum(trust.condition**-2, 64 * jnp.finfo(norm.dtype).eps)
        root = inverse_root(gram, threshold, pairs.newest, pairs.used)
        return cls(Span(pairs.moves, gram, pairs.doubt, pairs.newest, pairs.used), basis, *root)

    def fit(self, r: Array) -> Array:
        """The γ of min ‖r − Σ γᵢ Δrᵢ‖."""
        products = inner_products(self.basis.rows, r * self.basis.weights)
        return combination(inner_products(self.root, products), self.root)

    def jump(self, gamma: Array) -> Array:
        """−Σ γᵢ ΔFᵢ."""
        return combination(-gamma, self.span.moves)
