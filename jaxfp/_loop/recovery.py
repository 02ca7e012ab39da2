"""Recovery from points where the map fails, after the ACX paper's §4.1.

A failed extrapolation gives way to the plain step that it replaced. If a plain step fails, an
earlier extrapolation may be to blame, so the run resumes at its best point. If that leads to no
better one, it may itself lie beyond the basin, and the run resumes at the start. Each failure
halves the extrapolations that follow, until the residual improves. The last resort is plain
iteration from the start: a map that plain iteration solves is not lost to a NaN.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._runtime.control import select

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
    resumed: Array  # whether a plain step has failed since the residual last improved

    @classmethod
    def start(cls, x: Array) -> "Recovery":
        no = jnp.bool_(False)
        return cls(x, no, jnp.ones((), x.dtype), jnp.int32(PLAIN_FROM_START), no)

    @property
    def is_bold(self) -> Array:
        """Whether the run has left the plain path, and no failure holds it back."""
        return (self.path == ACCELERATED) & (self.damping == 1)

    def forgive(self, improved: Array) -> "Recovery":
        """Without its past failures, if the residual has improved."""
        damping = jnp.where(improved, 1, self.damping)
        return self._replace(damping=damping, resumed=self.resumed & ~improved)

    def leave(self, image: Array, extrapolated: ArrayLike) -> "Recovery":
        """The state on leaving a good point, whose plain step leads to `image`."""
        path = jnp.where(extrapolated, ACCELERATED, self.path)
        return self._replace(fallback=image, extrapolated=jnp.asarray(extrapolated), path=path)

    def damp(self, x: Array) -> Array:
        """An extrapolation, shortened by the failures since the last improvement."""
        return jnp.where(self.damping == 1, x, self.fallback + self.damping * (x - self.fallback))

    def fail(self, refuge: Array, path: ArrayLike) -> tuple[Array, "Recovery"]:
        """The point to resume at, and the state. A failed plain step takes `refuge` and `path`."""
        x, path = select(self.extrapolated, (self.fallback, self.path), (refuge, path))
        no, resumed = jnp.bool_(False), self.resumed | ~self.extrapolated
        return x, Recovery(self.fallback, no, self.damping / 2, jnp.asarray(path), resumed)

    def abandon(self) -> "Recovery":
        """The state for plain iteration from the start."""
        return self._replace(extrapolated=jnp.bool_(False), path=jnp.int32(LAST_RESORT))


class Level(NamedTuple):
    """The recent scale of a run, by which a finite point may still count as a failure."""

    residual: Array  # to within a factor of 2
    magnitude: Array  # the size of x when the residual came to that level
    extent: Array  # the size of the last good point, plus that of its residual

    def is_outrun(self, size: Array, magnitude: Array, eps: float, jumped: Array) -> Array:
        """Whether x has grown until rounding could hide the residual, as x + 1 rounds to x."""
        # A plain step may be a return to a distant start, where the residual shows again.
        residual = jnp.where(jumped, self.residual, jnp.maximum(self.residual, size))
        return (NOISE * eps * magnitude > residual) & (magnitude > 4 * self.magnitude)

    def is_blown_up(self, size: Array) -> Array:
        """Whether the map's step dwarfs the whole of the last good point."""
        return size > BLOW_UP * self.extent

    def follow(self, size: Array, magnitude: Array, ok: Array) -> "Level":
        moved = ok & ((2 * size < self.residual) | (size > 2 * self.residual))
        level = select(moved, (size, magnitude), (self.residual, self.magnitude))
        return Level(*level, jnp.where(ok, magnitude + size, self.extent))


class Watch(NamedTuple):
    """How the run is going."""

    level: Level
    idle: Array  # maps since the best point was found
    first_value: Array | None  # the objective at the start, if it comes with the gradient
    ceiling: Array | None  # the objective after the first plain step, if it does not
