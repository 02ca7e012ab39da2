"""Entries that near zero ever more slowly, as under EM a variance does whose estimate is zero.

Their steps shrink faster than they do, so the gain grows without end, and rounding hides the last
of the way. A slow linear map on its way down from a distant start differs only in that growth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# An entry is followed until its step is this share of it.
SLOWEST = 1e-7
# A gain that grows is seen late, and may be this many times too small.
UNDERSTATED = 16
# It counts as growing after so many rises by this factor, with no lull of so many anchors.
RISES, RISE, LULL = 6, 1.4, 3


class Slowing(NamedTuple):
    """How the gauge's gain has grown from one anchor to the next."""

    gain: Array  # at its last rise
    rises: Array
    since: Array  # anchors since then

    @classmethod
    def start(cls, x: Array) -> "Slowing":
        return cls(jnp.ones((), x.dtype), jnp.int32(0), jnp.int32(0))

    def follow(self, gain: Array, anchored: Array) -> "Slowing":
        rose = anchored & (gain > RISE * self.gain)
        since = jnp.where(rose, 0, self.since + anchored)
        rises = jnp.where(since < LULL, self.rises + rose, 0)
        return Slowing(jnp.where(rose, gain, self.gain), rises, since)

    @property
    def is_advanced(self) -> Array:
        """Whether any entry can have faded."""
        return (self.rises >= RISES) & (UNDERSTATED * SLOWEST * self.gain >= 1)

    def has_faded(self, x: Array, residual: Array) -> Array:
        """Whether each entry is heading for zero, too slowly to be followed further."""
        size, step = abs(x), -jnp.sign(x) * residual
        heading = (step > 0) & (size <= UNDERSTATED * self.gain * step)
        return self.is_advanced & heading & (step <= SLOWEST * size)
