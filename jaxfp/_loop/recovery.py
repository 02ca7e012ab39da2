"""Recovery from points where the map fails, after the ACX paper's §4.1.

A failed extrapolation gives way to the plain step that it replaced. If a plain step fails, an
earlier extrapolation may be to blame, so the run resumes at its best point. Each failure halves
the extrapolations that follow, until the residual improves. The last resort is plain iteration
from the start: a map that plain iteration solves is not lost to a NaN.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.vector import select
from ..solvers._base import Evaluation

# Below this damping a map is iterated plainly; a minimiser, with no safe step, gives up.
LEAST_DAMPING = 2.0**-8
LEAST_DESCENT_DAMPING = 2.0**-60

# A step of fewer rounding units of x than this may be noise.
NOISE = 256
BLOW_UP = 1000

# What has happened since the run was last at a point that is known to be on the plain path.
PLAIN_FROM_START, PLAIN_FROM_BEST, ACCELERATED, LAST_RESORT = range(4)


class Recovery(NamedTuple):
    fallback: Array  # the plain step that the current point replaced
    extrapolated: Array
    damping: Array
    path: Array

    @classmethod
    def start(cls, x: Array) -> "Recovery":
        return cls(x, jnp.bool_(False), jnp.ones((), x.dtype), jnp.int32(PLAIN_FROM_START))

    def is_hopeless(self, minimizing: bool) -> Array:
        """Whether a failure at the current point ends the solve."""
        if minimizing:
            return self.damping < LEAST_DESCENT_DAMPING
        return (self.path == PLAIN_FROM_START) | (self.path == LAST_RESORT)

    def succeed(
        self, point: Evaluation, extrapolated: Array, improved: Array, minimizing: bool
    ) -> "Recovery":
        """The state after a finite evaluation and the solver's answer to it."""
        damping = jnp.where(improved, 1, self.damping)
        if not minimizing:
            extrapolated &= (damping >= LEAST_DAMPING) & (self.path != LAST_RESORT)
        path = jnp.where(extrapolated, ACCELERATED, self.path)
        return Recovery(point.image, extrapolated, damping, path)

    def fail(self, best: Array, start: Array, minimizing: bool) -> tuple[Array, "Recovery"]:
        """After a failure: the point to resume at, and the state."""
        exhausted = (self.path == PLAIN_FROM_BEST) & (not minimizing)
        resume = jnp.where(self.extrapolated, self.fallback, jnp.where(exhausted, start, best))
        path = jnp.where(exhausted, LAST_RESORT, PLAIN_FROM_BEST)
        path = jnp.where(self.extrapolated, self.path, path)
        return resume, Recovery(self.fallback, jnp.bool_(False), self.damping / 2, path)

    def abandon(self) -> "Recovery":
        """The state for plain iteration from the start."""
        return self._replace(extrapolated=jnp.bool_(False), path=jnp.int32(LAST_RESORT))


class Level(NamedTuple):
    """The recent scale of a run, by which a finite point may still count as a failure."""

    residual: Array  # to within a factor of 2
    magnitude: Array  # the size of x when the residual came to that level
    extent: Array  # the size of the last good point, plus that of its residual

    def is_outrun(self, magnitude: Array, eps: float) -> Array:
        """Whether x has grown until rounding could hide the residual, as x + 1 rounds to x."""
        return (NOISE * eps * magnitude > self.residual) & (magnitude > 4 * self.magnitude)

    def is_blown_up(self, size: Array) -> Array:
        """Whether the map's step dwarfs the whole of the last good point."""
        return size > BLOW_UP * self.extent

    def follow(self, size: Array, magnitude: Array, ok: Array) -> "Level":
        moved = ok & ((2 * size < self.residual) | (size > 2 * self.residual))
        level = select(moved, (size, magnitude), (self.residual, self.magnitude))
        return Level(*level, jnp.where(ok, magnitude + size, self.extent))


def is_plateau(value: Any, lowest: Any, first: Array) -> Array:
    """Whether a stationary point lies clearly above one already seen, and so is no minimum."""
    return value - lowest > 1e-3 * (first - lowest) + jnp.finfo(first.dtype).eps ** 0.5 * jnp.abs(
        lowest
    )
