"""Accelerating while the gradient is deterministic, and taking plain steps while it is noisy."""

from typing import NamedTuple

import jax.numpy as jnp

from .._arrays.vector import dot, max_abs, two_norm
from .._runtime.control import select, update_if
from .._types import Array
from ._course import Course, Method, Move, Point

# A change in the gradient is foreseen if it is off by this share of itself, or of the gradient.
MISFIT, NEGLIGIBLE = 0.3, 0.005
# Each foreseen change scores 1, and each other one costs this much, down to a least score.
PENALTY, LEAST_SCORE, WINNING_SCORE = 3, -12, 2
# Two gradients at one point are noisy if they differ by this share.
NOISY = 0.02
# Updates without a smaller gradient before each check; the last two alternate. Being primes, they
# cannot all be whole passes over a cycle of minibatches.
LAGS = (3, 7, 13, 29, 31)
NEW_LOW = 0.9
# A run is lost after this many updates above its low, unless it is within this share of it.
ASTRAY, NEAR = 12, 1e-4
# A second attempt may repeat the extrapolation, and is left to find its own way for this long.
GRACE = 40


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
        older = self.anchor, self.norm, self.age + 1
        anchor, norm, age = select(norm < NEW_LOW * self.norm, (point, norm, jnp.int32(0)), older)
        far = max_abs(point.x - anchor.x) > NEAR * jnp.maximum(max_abs(anchor.x), 1)
        counts = (knows_loss & far & point.is_above(anchor)) | (self.astray < 0)
        astray = jnp.where(counts, self.astray + 1, 0)
        return Probe(anchor, norm, age, curvature, astray, self.checks)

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
        allowed = NOISY * self.norm + 2 * self.curvature * two_norm(point.x - self.anchor.x)
        return ~(two_norm(point.gradient - self.anchor.gradient) <= allowed)


# A projection that has changed nothing for this many updates is no longer waited for.
PROJECTION_MEMORY = 50


class Pilot(NamedTuple):
    """What `acx` and `accelerate` carry from one update to the next, on flat vectors."""

    expected: Array  # where the last update should have led
    last: Point  # the latest with a finite gradient
    projected: Array  # for how many more updates a projection is assumed
    accelerating: Array
    probing: Array
    held: Array  # the point to go on to after the probe
    alarms: Array  # how many probes in a row have found noise
    trend: Trend
    probe: Probe
    course: Course

    @classmethod
    def start(cls, method: Method, x: Array, accelerating: bool) -> "Pilot":
        point, zero = Point(x, jnp.zeros_like(x)), jnp.int32(0)
        tests = Trend.start(x, zero), Probe.start(point, zero)
        flags = jnp.bool_(accelerating), jnp.bool_(False)
        return cls(x, point, zero, *flags, x, zero, *tests, method.start(point))

    def steer(self, method: Method, point: Point, step: Array, eps: float) -> tuple[Move, "Pilot"]:
        """Where to go from `point`, given the plain step. `eps` is the updates' rounding unit."""
        finite = jnp.isfinite(max_abs(point.gradient))
        pilot = self._notice_projection(method, point.x, eps)
        pilot = update_if(finite & ~self.accelerating, lambda p: p._listen(method, point), pilot)
        pilot = update_if(self.probing, lambda p: p._conclude_probe(method, point), pilot)

        # A step that is not finite gives way to the last good point, and a clean probe to the held.
        plain = jnp.isfinite(max_abs(point.x + step)) & ~pilot.accelerating
        other = jnp.where(pilot.accelerating, self.held, self.last.x)
        due = pilot.accelerating & (~self.probing | self.probe.is_lost)
        pair = Move(jnp.where(plain, point.x + step, other), plain, plain), pilot
        move, pilot = update_if(due, lambda pair: pair[1]._accelerate(method, point, step), pair)
        return move, pilot._replace(expected=move.x, last=select(finite, point, self.last))

    def _notice_projection(self, method: Method, x: Array, eps: float) -> "Pilot":
        rounded = jnp.abs(x - self.expected) <= eps * jnp.abs(self.expected - self.last.x)
        moved = (method.differ(self.expected, x, self.last.x) & ~rounded).any()
        remaining = jnp.maximum(self.projected - 1, 0)
        return self._replace(projected=jnp.where(moved, PROJECTION_MEMORY, remaining))

    def _listen(self, method: Method, point: Point) -> "Pilot":
        """Follow the plain steps, and begin to accelerate once they are smooth."""

        def begin(pilot: Pilot) -> Pilot:
            probe = Probe.start(point, pilot.probe.checks)
            course = method.take_over(point, pilot.last)
            return pilot._replace(accelerating=jnp.bool_(True), probe=probe, course=course)

        trend = self.trend.follow(self.last, point)
        return update_if(trend.is_smooth, begin, self._replace(trend=trend))

    def _conclude_probe(self, method: Method, point: Point) -> "Pilot":
        noisy = self.probe.finds_noise(point)
        alarms = jnp.where(noisy, self.alarms + 1, 0)
        course = update_if(self.probe.is_lost, lambda c: method.retry(c, point), self.course)
        tests = Trend.start(point.x, alarms), self.probe.renewed(point)
        return Pilot(*self[:3], ~noisy, jnp.bool_(False), self.held, alarms, *tests, course)

    def _accelerate(self, method: Method, point: Point, step: Array) -> tuple[Move, "Pilot"]:
        move, course = method.advance(self.course, point, step, self.projected > 0)
        probe = self.probe.follow(self.last, point, method.knows_loss)
        due = probe.is_due
        pilot = self._replace(probing=due, held=move.x, probe=probe, course=course)
        x = jnp.where(due, probe.anchor.x, move.x)
        return Move(x, move.is_plain & ~due, move.took_step), pilot
