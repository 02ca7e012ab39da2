"""A last look at the objective's values along a line, for a run that would end in doubt.

Derivatives cannot tell an unused parameter from a plateau, or a direction that is not identified
from the way off a saddle. The line's points are the loop's own maps, and the last is its origin.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.scaling import probe
from .._arrays.vector import in_one_pass
from .._runtime.control import select
from ..solvers._base import NewtonStep
from ..solvers._minimizers.objective import ROUNDOFF

# The points, from near to far: shares of a direction, or signed powers of 2 for dead entries.
SHARES = np.r_[0, np.outer(2.0 ** np.arange(-11, 1), [1, -1]).ravel(), 0]
POWERS = np.r_[np.outer([1, 2, 3, 4, 6, 9, 14, 20, 40], [-1, 1]).ravel(), -3:4, 0]
SIGNS = np.repeat([1, -1, 1], [18, 7, 1])
# A negative curvature of this share of the largest is no minimum, whatever the values show.
INDEFINITE = 0.01


class Scan(NamedTuple):
    place: Array  # of the point being evaluated; −1 if there is no scan
    origin: Array
    value: Array
    noise: Array
    error: Array  # the origin's; infinite once it is known to be no minimum
    dead: Array  # the entries that are multiplied
    direction: Array  # which is followed if there are none
    first: Array  # the share of it that leads to the line's point of least norm

    @classmethod
    def of(
        cls, newton: NewtonStep, x: Array, value: Array, error: Array, moved: Array, eps: float
    ) -> "Scan":
        """An entry that has `moved` was not unused."""
        dead, scaled = newton.dead & (newton.negative <= eps**0.25), x * newton.diag_scale
        sums = [scaled * scaled, scaled * newton.doubtful * newton.diag_scale]
        some, alive, lost, square, along = in_one_pass([dead, ~dead, dead & moved], sums)
        length = jnp.sqrt(jnp.maximum(square, abs(value)))
        noise = abs(value) + jnp.sqrt(square * abs(value)) + eps**0.25 * square
        length = select(length > 0, length, 1)
        plateau = ((lost | ~alive) & (value != 0)) | (newton.negative > INDEFINITE)
        line = dead, select(some, 0, length * newton.doubtful), -along / length
        error = select(plateau, jnp.inf, error)
        return cls(jnp.int32(0), x, value, 4 * ROUNDOFF * eps * noise, error, *line)

    @property
    def point(self) -> Array:
        x, last = self.origin, self.place == len(SHARES) - 1
        share, power, sign = jnp.asarray(np.array([SHARES, POWERS, SIGNS]), x.dtype)[:, self.place]
        multiple = sign * jnp.exp2(power * (signs := probe(x))) * select((x == 0) & ~last, signs, x)
        return select(
            self.dead, multiple, x + select(self.place == 0, self.first, share) * self.direction
        )

    def follow(self, value: Array, negative: Array, eps: float) -> tuple["Scan", Array, Array]:
        """The scan after its point; whether the run goes on from there; and whether it is over."""
        change = value - self.value
        # A level line can turn into a saddle, as where two terms of a model have merged.
        turns = (self.place == 0) & (abs(self.first) > eps**0.25) & (negative > eps**0.5)
        leaves = (self.place >= 0) & ((change < -self.noise) | (turns & (change <= self.noise)))
        over = (self.place == len(SHARES) - 1) & ~leaves
        # A penalty that has reached exactly zero is flat on one side by design.
        plateau = self.dead.any() & (change > self.noise) & (self.value != 0)
        place = select((self.place >= 0) & ~leaves & ~over, self.place + 1, -1)
        return self._replace(place=place, error=select(plateau, jnp.inf, self.error)), leaves, over
