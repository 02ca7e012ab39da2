"""How far a run is from its limit, read off the path that it has taken, whatever the solver.

Near a fixed point the error is the residual times a gain, (I − J)⁻¹, which for a slow map is huge.
Two points of the path show that gain: they lie that many times further apart than their residuals.
One of the two is an anchor, which moves up whenever the residual has fallen fourfold.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.units import Units
from .._runtime.control import select

FALL = 4
# A gain seen earlier fades as the residual falls, by this power, and as the run moves elsewhere.
FADING, FAR = 0.125, 0.3
NEARBY = 0.03
# A map may be this noisy, for its size, in float64 and in float32.
NOISIEST = 1e-6, 2e-2
LEAST_NOISY_MAPS = 128


class Reading(NamedTuple):
    """One point, in one norm."""

    size: Array  # of the residual
    distance: Array  # from the anchor
    magnitude: Array  # of the point
    rounding: Array  # a residual below this cannot be seen


class Trend(NamedTuple):
    """The path so far, in one norm."""

    now: Reading
    level: Array  # the residual at the anchor
    gain: Array
    lowest: Array
    idle: Array  # maps since the lowest residual

    @classmethod
    def start(cls, zero: Array) -> "Trend":
        inf = zero + jnp.inf
        return cls(Reading(inf, zero, zero, zero), inf, zero + 1, inf, jnp.int32(0))

    def follow(self, now: Reading) -> "Trend":
        gain = jnp.fmax(self.gain, self._seen(now))
        idle = jnp.where(now.size < self.lowest, 0, self.idle + 1)
        return Trend(now, self.level, gain, jnp.minimum(self.lowest, now.size), idle)

    @property
    def has_fallen(self) -> Array:
        return FALL * self.now.size < self.level

    @property
    def has_left(self) -> Array:
        """Whether the run has gone where the residual is far larger, leaving the anchor stale."""
        now = self.now
        return (now.size > FALL * self.level) & (now.distance > NEARBY * now.magnitude)

    def anchored(self) -> "Trend":
        now = self.now
        fading = jnp.fmin((now.size + now.rounding) / (self.level + now.rounding), 1) ** FADING
        fading /= 1 + jnp.nan_to_num(now.distance / (FAR * now.magnitude))
        gain = jnp.fmax(jnp.maximum(fading * self.gain, 1), self._seen(now))
        return self._replace(level=now.size, gain=gain, lowest=now.size)

    def _seen(self, now: Reading) -> Array:
        """The two residuals differ by at most their sum, so this never overstates the gain."""
        return now.distance / (self.level + now.size + now.rounding)


class Gauge(NamedTuple):
    anchor: Array
    age: Array  # maps since the anchor
    turns: Array  # how many of them changed whether the residual was falling
    falling: Array
    informed: Array  # whether the residual has fallen enough to show a gain
    absolute: Trend  # in the user's units
    relative: Trend | None  # with each entry in its own; this and `units` serve the default rule
    units: Units | None

    @classmethod
    def start(cls, x: Array, by_entry: bool) -> "Gauge":
        trend, zero, no = Trend.start(jnp.zeros((), x.dtype)), jnp.int32(0), jnp.bool_(False)
        own = (trend, Units.of(x)) if by_entry else (None, None)
        return cls(x, zero, zero, ~no, no, trend, *own)

    def follow(self, x: Array, absolute: Reading, relative: Any) -> "Gauge":
        """The gauge after the map at `x`."""
        falling = absolute.size < self.absolute.now.size
        turned = (falling != self.falling) | (absolute.size == self.absolute.now.size)
        whole = self.absolute.follow(absolute)
        trends = [whole] if self.relative is None else [whole, self.relative.follow(relative)]
        fallen = jnp.array([trend.has_fallen for trend in trends]).any()
        moves = fallen | jnp.array([trend.has_left for trend in trends]).all()
        whole, *by_entry = select(moves, [trend.anchored() for trend in trends], trends)
        return self._replace(
            anchor=jnp.where(moves, x, self.anchor),
            age=jnp.where(moves, 0, self.age + 1),
            turns=jnp.where(moves, 0, self.turns + turned),
            falling=falling,
            informed=self.informed | (fallen & jnp.isfinite(self.absolute.level)),
            absolute=whole,
            relative=by_entry[0] if by_entry else None,
        )

    @property
    def error(self) -> Array:
        """An estimate of the largest error of an entry; infinite if the path says nothing yet."""
        now, level, gain, _, _ = self.absolute
        # A residual that has fallen at every map can be extrapolated, however little it fell.
        steady = (self.turns == 0) & (self.age > 0) & (level - now.size > 8 * now.rounding)
        gain = jnp.where(steady, jnp.maximum(gain, now.distance / (level - now.size)), gain)
        known = self.informed | steady | (now.size <= 8 * now.rounding) & (self.turns > 0)
        return jnp.where(
            known | (now.size == 0), gain * jnp.maximum(now.size, now.rounding), jnp.inf
        )

    @property
    def is_noise(self) -> Array:
        """Whether the residual has long been small and erratic, while the point went nowhere."""
        now, lowest = self.absolute.now, self.absolute.lowest
        noisiest = NOISIEST[jnp.finfo(lowest.dtype).bits <= 32]
        erratic = (self.age > LEAST_NOISY_MAPS) & (3 * self.turns > self.age)
        astir = 4 * now.distance > self.age * lowest
        return erratic & ~astir & (lowest <= noisiest * now.magnitude)
