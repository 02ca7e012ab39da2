"""How far a run is from its limit, read off the path that it has taken, whatever the solver.

Near a fixed point the error is the residual times a gain, (I − J)⁻¹, which for a slow map is huge.
Two points of the path show that gain: they lie that many times further apart than their residuals.
One of the two is an anchor, which moves up whenever the residual has fallen fourfold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.units import Units
from .fading import Slowing

FALL = 4
# A gain seen earlier fades as the eighth root of the residual, and as the run moves elsewhere.
FAR, NEARBY = 0.3, 0.03
# A map may be this noisy, for its size, in float64 and in float32.
NOISIEST = 1e-6, 2e-2
# It takes this many maps to tell noise from a solver that is merely erratic.
LEAST_NOISY_MAPS = 2048, 128


class Reading(NamedTuple):
    """One point. Each field has an entry for the user's units, and may have one for its own."""

    size: Array  # of the residual
    distance: Array  # from the anchor
    magnitude: Array  # of the point
    rounding: Array  # a residual below this cannot be seen


class Trend(NamedTuple):
    """The path so far, in the norms of a `Reading`."""

    size: Array
    level: Array  # the residual at the anchor
    gain: Array
    lowest: Array  # since the anchor


class Gauge(NamedTuple):
    anchor: Array
    age: Array  # maps since the anchor
    turns: Array  # how many of them changed whether the residual was falling
    falling: Array
    anchors: Array  # how many there have been; from the second on, the residual has shown a gain
    idle: Array  # maps since the lowest residual in the last norm
    trend: Trend
    is_noise: Array  # whether the residual has long been small and erratic, to no effect
    units: Units | None  # each entry's own, for the default rule
    slowing: Slowing | None  # likewise

    @classmethod
    def start(cls, x: Array, by_entry: bool) -> "Gauge":
        zero, no, inf = jnp.int32(0), jnp.bool_(False), jnp.full(1 + by_entry, jnp.inf, x.dtype)
        trend, units = Trend(inf, inf, jnp.ones_like(inf), inf), Units.of(x) if by_entry else None
        return cls(x, zero, zero, ~no, zero, zero, trend, no, units, units and Slowing.start(x))

    def follow(self, x: Array, now: Reading, recalled: Array) -> tuple["Gauge", Array]:
        """The gauge after the map at `x`, and an estimate of the largest error there.

        `recalled` is an earlier estimate, if the run has come back to that point, and else 0.
        """
        last, level, gain, lowest = self.trend
        # The two residuals differ by at most their sum, so this never overstates the gain.
        seen = now.distance / (level + now.size + now.rounding)
        fallen = FALL * now.size < level
        left = (now.size > FALL * level) & (now.distance > NEARBY * now.magnitude)
        moves = (fallen[0] | fallen[-1]) | (left[0] & left[-1])
        fading = jnp.fmin((now.size + now.rounding) / (level + now.rounding), 1)
        fading = jnp.sqrt(jnp.sqrt(jnp.sqrt(fading)))
        fading /= 1 + jnp.fmax(now.distance / (FAR * now.magnitude), 0)
        gain = jnp.fmax(jnp.where(moves, jnp.maximum(fading * gain, 1), gain), seen)
        recalled = jnp.where(fallen[0] & jnp.isfinite(recalled), recalled, 0)
        gain = jnp.fmax(gain, recalled / (now.size[0] + now.rounding[0]))
        trend = Trend(
            now.size,
            jnp.where(moves, now.size, level),
            gain,
            jnp.where(moves, now.size, jnp.minimum(lowest, now.size)),
        )

        size, distance, magnitude, rounding = (field[0] for field in now)
        falling, age = size < last[0], jnp.where(moves, 0, self.age + 1)
        turns = jnp.where(moves, 0, self.turns + ((falling != self.falling) | (size == last[0])))
        single = jnp.finfo(x.dtype).bits <= 32
        is_noise = (
            (age > LEAST_NOISY_MAPS[single])
            & (3 * turns > age)
            & (16 * distance <= age * lowest[0])
        )
        is_noise &= lowest[0] <= NOISIEST[single] * magnitude
        anchors = self.anchors + (fallen[0] | fallen[-1])
        idle = jnp.where(now.size[-1] < lowest[-1], 0, self.idle + 1)

        # A residual that has fallen at every map can be extrapolated, however little it fell.
        fall = level[0] - size
        steady = (turns == 0) & (age > 0) & (fall > 8 * rounding)
        factor = jnp.maximum(gain[0], jnp.where(steady, distance / fall, 0))
        known = (anchors > 1) | steady | (size == 0) | ((size <= 8 * rounding) & (turns > 0))
        error = jnp.where(known, factor * jnp.maximum(size, rounding), jnp.inf)
        anchor = jnp.where(moves, x, self.anchor)
        own = self.units, self.slowing and self.slowing.follow(gain[-1], moves)
        return Gauge(anchor, age, turns, falling, anchors, idle, trend, is_noise, *own), error
