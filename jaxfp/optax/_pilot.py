"""Accelerating while the gradient is deterministic, and taking plain steps while it is not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.vector import max_abs
from .._runtime.control import select, update_if
from ._course import Course, Method, Move
from ._noise import Point, Probe, Trend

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
        move, pilot = update_if(
            pilot.accelerating & (~self.probing | self.probe.is_lost),
            lambda pair: pair[1]._accelerate(method, point, step),
            (Move(jnp.where(plain, point.x + step, other), plain, plain), pilot),
        )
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
        return self._replace(
            accelerating=~noisy,
            probing=jnp.bool_(False),
            alarms=alarms,
            trend=Trend.start(point.x, alarms),
            probe=self.probe.renewed(point),
            course=update_if(self.probe.is_lost, lambda c: method.retry(c, point), self.course),
        )

    def _accelerate(self, method: Method, point: Point, step: Array) -> tuple[Move, "Pilot"]:
        move, course = method.advance(self.course, point, step, self.projected > 0)
        probe = self.probe.follow(self.last, point, method.knows_loss)
        due = probe.is_due
        pilot = self._replace(probing=due, held=move.x, probe=probe, course=course)
        x = jnp.where(due, probe.anchor.x, move.x)
        return Move(x, move.is_plain & ~due, move.took_step), pilot
