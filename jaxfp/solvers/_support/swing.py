"""When the maps between the default solver's steps may have momentum, and how many of them.

Momentum is stable if the map's rates are real, as they are if its Jacobian is symmetric. And k maps
then go as far as k²/3 plain ones, which like a jump must lie within the trust radius.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .trust import Trust

# Fewer maps go little further with momentum than without.
SHORTEST = 8
# They may cover this share of the radius.
SHARE = 0.5


class Swing(NamedTuple):
    maps: Array  # to the next step; 0 for no momentum
    longest: Array
    resumes: Array  # the age before which there is none

    @classmethod
    def start(cls, longest: int) -> "Swing":
        return cls(jnp.int32(0), jnp.int32(longest), jnp.int32(0))

    def after(self, lost: Array, age: Array, trust: Trust, is_symmetric: Array) -> "Swing":
        """After a step. If momentum `lost` ground, it rests for as many steps again."""
        resumes = jnp.where(lost & (self.maps > 0), 2 * age, self.resumes)
        maps = jnp.sqrt(3 * SHARE * trust.radius)
        maps = jnp.minimum(maps, self.longest.astype(maps.dtype)).astype(jnp.int32)
        allowed = is_symmetric & (maps >= SHORTEST) & (age >= resumes) & (trust.wait <= 0)
        return Swing(jnp.where(allowed, maps, 0), self.longest, resumes)
