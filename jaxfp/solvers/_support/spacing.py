"""How many maps the default solver lets pass from one of its steps to the next.

When a solve outlasts the memory, each step gains little. Steps that are k maps apart see the k-th
power of the Jacobian, in which fewer modes are slow, so they gain up to k times as much. That saves
no maps, but most of the solver's own work. It holds only while the map is nearly linear.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The spacing doubles after so many steps, if they left more than this share of the residual.
STRETCH, SLOW = 8, 0.03
# But only once the steps are so many times the memory, and if jumps speed it up by less than this.
OUTLASTED, JUMPS_GAIN = 2.5, 4
# On a symmetric map a short memory is as good as a long one, and each doubling beyond the first
# would cost √2 times the maps.
WIDEST, WIDEST_SYMMETRIC = 8, 2
# A short solve is left as it is, unless the user chose a spacing. It counts as short until its
# steps have cost as much as so many maps.
SHORT = 32


class Course(NamedTuple):
    """What the solver knows of its run, beside the residual."""

    age: Array  # in steps
    rate: Array  # how the last plain step scaled the residual
    failed: Array  # whether the last jump did
    is_curved: Array  # whether the trust radius binds
    is_symmetric: Array


class Spacing(NamedTuple):
    maps: Array
    usual: Array  # the least, even at the price of more maps
    steps: Array  # so far in this stretch; negative before the first
    mark: Array  # the residual at its start

    @classmethod
    def start(cls, usual: int, x: Array, at_once: bool) -> "Spacing":
        steps = jnp.int32(0 if at_once or usual == 1 else -SHORT // usual)
        return cls(jnp.int32(1), jnp.int32(usual), steps, jnp.full((), jnp.inf, x.dtype))

    def after(self, norm: Array, course: Course, memory: int) -> "Spacing":
        """After a step that left this residual."""
        ends, first, left = self.steps >= STRETCH, self.steps == 0, norm / self.mark
        is_free = course.is_symmetric | (course.rate ** (STRETCH * JUMPS_GAIN) < left)
        widens = ends & (left > SLOW) & is_free & (course.age >= int(OUTLASTED * memory))
        narrows = course.failed | (course.is_curved & (ends | (self.maps == 1)))
        maps = jnp.where(narrows, self.maps >> 1, self.maps << widens)
        widest = jnp.where(course.is_symmetric, jnp.int32(WIDEST_SYMMETRIC), WIDEST)
        # An even power makes an oscillation that does not die down look like a drift.
        stuck = ends & ~(left < 1)
        usual = jnp.maximum(self.usual >> (2 * stuck.astype(jnp.int32)), 1)
        maps = jnp.maximum(jnp.minimum(jnp.where(stuck, 1, maps), widest), usual)
        anew = ends | first | (narrows & (usual == 1))
        steps, mark = jnp.where(anew, 1, self.steps + 1), jnp.where(anew, norm, self.mark)
        return Spacing(jnp.where(self.steps < 0, 1, maps), usual, steps, mark)
