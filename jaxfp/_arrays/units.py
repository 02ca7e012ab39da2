"""The unit of each entry, learned from the run so that the user's own units do not matter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

LONGEST_STREAK = 100
# An entry that should be zero may hold nothing but the rounding error of larger ones. It shows by
# steps that are a good share of its size and keep reversing. A reversal is a strike; an irregular
# one counts for more, since a true oscillation is regular.
RESTLESS, CALM = 0.02, 0.002
IRREGULAR, DUST = 8, 24


class Units(NamedTuple):
    past: Array  # the largest size that each entry has had, or if more a few of its steps
    signs: Array  # of the entries that have kept clear of zero; else 0
    streak: Array  # how many residuals in a row have had one sign, with that sign
    strikes: Array

    @classmethod
    def of(cls, x: Array) -> "Units":
        none = jnp.zeros_like(x, jnp.int8)
        return cls(jnp.abs(x), jnp.sign(x).astype(jnp.int8), none, none)

    def follow(self, image: Array, residual: Array) -> "Units":
        """The units after one more map."""
        size = jnp.abs(residual)
        past = jnp.maximum(self.past, jnp.maximum(jnp.abs(image), 3 * size))
        up, down, length = residual > 0, residual < 0, jnp.abs(self.streak)
        onward = (up & (self.streak > 0)) | (down & (self.streak < 0))
        streak = jnp.where(
            onward, jnp.minimum(length + 1, LONGEST_STREAK), (up | down).astype("i1")
        )
        streak = jnp.where(down, -streak, streak)
        strike = jnp.where(length == 1, jnp.int8(1), jnp.int8(IRREGULAR))
        strikes = self.strikes + jnp.where(~onward & (size > RESTLESS * past), strike, 0)
        strikes -= jnp.where((size > 0) & (size < CALM * past), jnp.int8(IRREGULAR), 0)
        return Units(past, self.signs, streak, jnp.clip(strikes, 0, 2 * DUST))

    def release(self, crossed: Array) -> "Units":
        """Note the entries for which zero is no barrier."""
        return self._replace(signs=jnp.where(crossed, 0, self.signs))

    def dust(self, faint: ArrayLike, top: Array) -> Array:
        """`top`, the largest entry, for each entry that is mere rounding error, and 0 for the rest.

        Only an entry that has stayed under the fraction `faint` of it can be.
        """
        return jnp.where((self.strikes >= DUST) & (self.past <= faint * top), top, 0)


def reciprocal(scale: Array) -> Array:
    """Weights for these scales; an entry with no size has no weight."""
    return jnp.where(scale >= 16 * jnp.finfo(scale.dtype).tiny, 1 / scale, 0)
