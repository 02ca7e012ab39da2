"""Telling noisy gradients from deterministic ones, with one gradient for each update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.vector import dot, max_abs, two_norm
from .._runtime.control import select

# A change in the gradient is foreseen if it is off by this share of itself, or of the gradient.
MISFIT, NEGLIGIBLE = 0.3, 0.005
# Each foreseen change scores 1, and each other one costs this much, down to a least score.
PENALTY, LEAST_SCORE, WINNING_SCORE = 3, -12, 2
# Two gradients at one point are noisy if they differ by this share.
NOISE = 0.02
# Updates without a smaller gradient before each check; the last two alternate. Being primes, they
# cannot all be whole passes over a cycle of minibatches.
LAGS = (3, 7, 13, 29, 31)
NEW_LOW = 0.9
# A run is lost after this many updates above its low, unless it is within this share of it.
ASTRAY, NEAR = 12, 1e-4
# A second attempt may repeat the extrapolation, and is left to find its own way for this long.
GRACE = 40


class Point(NamedTuple):
    x: Array
    gradient: Array

    def is_above(self, other: "Point") -> Array:
        """Whether the loss is higher here, by the trapezoid rule: exact for a quadratic."""
        slope = self.gradient + other.gradient
        rounding = 2 * jnp.finfo(self.x.dtype).eps * dot(jnp.abs(slope), jnp.abs(self.x))
        return dot(slope, self.x - other.x) > rounding

    def curvature(self, other: "Point") -> Array:
        """How fast the gradient changes on the way to `other`; 0 if that is not known."""
        slope = two_norm(self.gradient - other.gradient) / two_norm(self.x - other.x)
        return jnp.where(jnp.isfinite(slope), slope, 0)


class Trend(NamedTuple):
    """The test that ends a spell of plain steps, and disturbs none of them.

    Plain steps are a power iteration, so each change in a deterministic gradient soon becomes a
    steady multiple of the one before. Noise leaves most of the change unforeseen.
    """

    change: Array
    ratio: Array
    score: Array

    @classmethod
    def start(cls, x: Array, alarms: Array) -> "Trend":
        """Each false start in a row calls for four times the evidence."""
        score = WINNING_SCORE * (1 - 4 ** jnp.minimum(alarms, 5))
        return cls(jnp.zeros_like(x), jnp.zeros((), x.dtype), score.astype(jnp.int32))

    @property
    def is_smooth(self) -> Array:
        return self.score >= WINNING_SCORE

    def follow(self, last: Point, point: Point) -> "Trend":
        change, before = point.gradient - last.gradient, two_norm(self.change)
        allowed = MISFIT * two_norm(change) + NEGLIGIBLE * two_norm(point.gradient)
        foreseen = two_norm(change - self.ratio * self.change) < allowed
        lower = jnp.maximum(self.score - PENALTY, jnp.minimum(self.score, LEAST_SCORE))
        # Until there is a ratio, nothing could have been foreseen.
        score = jnp.where(foreseen, self.score + 1, jnp.where(self.ratio == 0, self.score, lower))
        ratio = jnp.where(before > 0, dot(change / before, self.change / before), 0)
        first = ((point.x == last.x) & (last.gradient == 0)).all()
        return select(first, self, Trend(change, jnp.nan_to_num(ratio), score))


class Probe(NamedTuple):
    """The test that ends acceleration, whose extrapolations leave no trend to follow.

    When the gradient has not reached a new low for a while, one update goes back to the point of
    that low. A deterministic gradient is the same there as before. If it is not, that point is
    also the one to go on from.
    """

    anchor: Point
    norm: Array  # of the anchor's gradient
    age: Array
    curvature: Array  # the largest since the last check
    astray: Array  # updates in a row that have been well above the anchor; negative while in grace
    checks: Array

    @classmethod
    def start(cls, point: Point, checks: Array) -> "Probe":
        zero = jnp.zeros((), point.x.dtype)
        return cls(point, zero + jnp.inf, jnp.int32(0), zero, jnp.int32(0), checks)

    @property
    def is_due(self) -> Array:
        index = jnp.minimum(self.checks, len(LAGS) - 2 + self.checks % 2)
        waited = self.age + 1 >= jnp.array(LAGS, jnp.int32)[index]
        return jnp.isfinite(self.norm) & (waited | self.is_lost)

    def follow(self, last: Point, point: Point, knows_loss: bool) -> "Probe":
        norm = two_norm(point.gradient)
        curvature = jnp.maximum(self.curvature, point.curvature(last))
        lowest = select(
            norm < NEW_LOW * self.norm,
            (point, norm, jnp.int32(0)),
            (self.anchor, self.norm, self.age + 1),
        )
        anchor = lowest[0]
        far = max_abs(point.x - anchor.x) > NEAR * jnp.maximum(max_abs(anchor.x), 1)
        counts = (knows_loss & far & point.is_above(anchor)) | (self.astray < 0)
        astray = jnp.where(counts, self.astray + 1, 0)
        return Probe(*lowest, curvature, astray, self.checks)

    @property
    def is_lost(self) -> Array:
        """Whether the run has climbed, and not come down again as ACX does within a few cycles."""
        return self.astray >= ASTRAY

    def renewed(self, point: Point) -> "Probe":
        """After a check. A run that is above its low keeps that low, in case it stays above."""
        grace = jnp.where(self.is_lost, -GRACE, jnp.minimum(self.astray, 0))
        fresh = Probe.start(point, self.checks + 1)._replace(astray=grace)
        kept = fresh._replace(anchor=self.anchor, norm=self.norm, astray=self.astray)
        return select((self.astray > 0) & ~self.is_lost, kept, fresh)

    def finds_noise(self, point: Point) -> Array:
        """Rounding, or a transformation further down the chain, may have missed the anchor."""
        allowed = NOISE * self.norm + 2 * self.curvature * two_norm(point.x - self.anchor.x)
        return ~(two_norm(point.gradient - self.anchor.gradient) <= allowed)
