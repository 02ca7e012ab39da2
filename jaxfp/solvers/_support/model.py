"""The default solver's model of the map: recent secants, fitted in units that may change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._arrays.small import invert_gram, matmul
from ..._runtime.control import while_loop
from ..._runtime.kernel import MAX_ENTRIES
from .secants import Span, combination, inner_products, ridge
from .trust import Trust

# The inner products are computed afresh once a weight has changed by this share.
DRIFT = 0.3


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

    def push(
        self, change: Array, move: Array, doubt: Array, size: Array, news: ArrayLike
    ) -> "Pairs":
        """Remember a pair in place of the oldest, divided by its rough `size` to stay in range."""
        slot = jnp.where(self.newest == 0, self.memory, self.newest) - 1

        def write(rows: Array, row: Array) -> Array:
            row = jnp.where(jnp.isfinite(row / size), row / size, 0)
            if news is not True:
                row = jnp.where(news, row, jax.lax.dynamic_index_in_dim(rows, slot, 0, False))
            return jax.lax.dynamic_update_index_in_dim(
                rows, row, slot, 0, allow_negative_indices=False
            )

        rows = write(self.changes, change), write(self.moves, move), write(self.doubt, doubt)
        held = jnp.minimum(self.held + news, self.memory)
        return Pairs(*rows, jnp.where(news, slot, self.newest), held, self.used + news)

    def keep(self, count: ArrayLike, window: ArrayLike) -> "Pairs":
        """Forget all but the newest `count` pairs, and fit no more than `window`."""
        held = jnp.minimum(self.held, count)
        return self._replace(held=held, used=jnp.minimum(jnp.minimum(self.used, held), window))


class Products(NamedTuple):
    """The inner products of the pairs, kept from one jump to the next while their basis holds."""

    gram: Array  # in the order of the ring
    weights: Array
    drag: Array
    pending: Array  # how many of the newest pairs it lacks

    @classmethod
    def empty(cls, pairs: Pairs, x: Array) -> "Products":
        gram = jnp.zeros((pairs.memory, pairs.memory), x.dtype)
        return cls(gram, jnp.zeros_like(x), jnp.full((), -1, x.dtype), jnp.int32(0))

    def updated(self, pairs: Pairs, weights: Array, drag: Array) -> tuple["Products", Array]:
        """The products of all pairs in use, and the weighted vectors that they are of."""
        stale = (drag != self.drag) | (abs(weights - self.weights) > DRIFT * weights).any()
        weights = jnp.where(stale, weights, self.weights)
        rows = ((1 + drag) * pairs.changes - drag * pairs.moves) * weights
        if weights.size > MAX_ENTRIES:
            return Products(matmul(rows, rows.T), weights, drag, jnp.int32(0)), rows

        # Row by row needs no library call, so that the step can be one kernel.
        def fill(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            left, gram = carry
            k = jax.lax.rem(pairs.newest + left - 1, jnp.int32(pairs.memory))
            row = jax.lax.dynamic_index_in_dim(rows, k, 0, False, allow_negative_indices=False)
            row, own = inner_products(rows, row), jnp.arange(pairs.memory, dtype=k.dtype) == k
            return left - 1, jnp.where(own, row[:, None], jnp.where(own[:, None], row, gram))

        count = jnp.where(stale, pairs.used, jnp.minimum(self.pending, pairs.used))
        count, gram = while_loop(lambda carry: carry[0] > 0, fill, (count, self.gram))
        return Products(gram, weights, drag, count), rows


class Model(NamedTuple):
    """The least-squares fit of a residual by the pairs' Δr, factorised once."""

    span: Span
    products: Products
    rows: Array  # the weighted Δr
    inverse: Array

    @classmethod
    def of(
        cls, pairs: Pairs, products: Products, weights: Array, norm: Array, trust: Trust
    ) -> "Model":
        """For a residual of this norm. Pairs that newer ones nearly span are left out.

        While the radius binds, Δr − Δx/τ replaces Δr. The jump is then an implicit Euler step over
        τ plain ones: it settles the modes that die within that time, and follows the others.
        """
        dtype, drag = weights.dtype, jnp.where(trust.binding, 1 / trust.reach, 0)
        products, rows = products.updated(pairs, weights, drag)
        gram = products.gram + ridge(pairs.doubt, norm)
        threshold = jnp.maximum(trust.condition**-2, 64 * jnp.finfo(dtype).eps)
        inverse = invert_gram(gram, threshold, pairs.newest, pairs.used)
        span = Span(pairs.moves, gram, pairs.doubt, pairs.newest, pairs.used)
        return cls(span, products, rows, inverse)

    @property
    def rank(self) -> Array:
        """How many pairs were not left out."""
        return (self.inverse.reshape(-1)[:: len(self.inverse) + 1] != 0).sum(dtype=jnp.int32)

    def fit(self, r: Array) -> Array:
        """The γ of min ‖r − Σ γᵢ Δrᵢ‖."""
        return inner_products(self.inverse, inner_products(self.rows, r * self.products.weights))

    def jump(self, gamma: Array) -> Array:
        """−Σ γᵢ ΔFᵢ."""
        return -combination(gamma, self.span.moves)
