"""An optimiser's steps as a map for the one loop, whose caller moves the point."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._arrays.bounds import Box
from .._arrays.tree import Space
from .._arrays.vector import dot, in_one_pass, max_abs, two_norm
from .._loop.fixed_point import FixedPoint
from .._loop.functions import Output, TracedFunctions
from .._loop.loop import Carry, Loop
from .._loop.minimum import NOISE, Minimum
from .._runtime.control import select, update_if
from .._types import Array, Pair
from ..solvers._base import AbstractSolver, Context
from ..solvers._minimizers.descent import ON_TRIAL, SETTLED

# How fast the curvature of a step is forgotten, and how fast it may raise α.
FADING, GROWTH = 0.99, 10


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


class Course(NamedTuple):
    carry: Carry  # its `x` is where the current map began
    phase: Array  # the steps of that map so far
    pending: Array  # whether it has ended, and waits to see where a projection leaves it
    last: Point  # before the latest extrapolation, to judge it by
    curvature: Array  # the largest of late


class Move(NamedTuple):
    x: Array
    is_plain: Array  # whether `x` is where the inner optimiser's step leads
    took_step: Array  # whether that step was taken, alone or as the start of an extrapolation


class Method(eqx.Module):
    """A map of `period` steps of the inner optimiser, projected if the caller projects them.

    Its image is then known only at the next update, whose gradient an extrapolation leaves unused.
    """

    kind: ClassVar[type[Loop]] = FixedPoint
    # Whether the gradient tells all of the loss. An inner optimiser may add a weight decay.
    knows_loss: ClassVar[bool] = False

    solver: AbstractSolver
    space: Space = eqx.field(static=True)
    period: int = eqx.field(default=1, static=True)
    # With momentum the residual, by which a solver judges its extrapolations, says too little.
    has_momentum: bool = eqx.field(default=False, static=True)

    def _step(self, course: Course, point: Point, step: Array) -> Array:
        """The plain step from `point`, given that of the inner optimiser."""
        return step

    def _output(self, course: Course, point: Point, image: Array) -> Pair:
        """What the loop is told of a map that ends at `image`, and whether to tell it at all."""
        return image, jnp.bool_(True)

    def start(self, point: Point) -> Course:
        carry = self._loop(point.x).start(Output(point.x, None, None))
        return Course(carry, jnp.int32(0), jnp.bool_(False), point, jnp.zeros((), point.x.dtype))

    def take_over(self, point: Point, last: Point) -> Course:
        """`start`, after plain steps, of which the latest came from `last`."""
        return self.start(point)

    def retry(self, course: Course, point: Point) -> Course:
        """`start`, at a point from which `course` went astray."""
        return self.start(point)

    def advance(self, course: Course, point: Point, step: Array, projected: Array) -> Any:
        """The move from `point`, given the inner optimiser's step, and the course after it."""
        x, carry, pending = point.x, course.carry, course.pending
        plain, begins = x + self._step(course, point, step), (course.phase == 0) & ~pending
        failed = ~jnp.isfinite(max_abs(plain) + max_abs(point.gradient))
        if self.has_momentum:
            failed |= begins & carry.recovery.extrapolated & point.is_above(course.last)
        ends = course.phase + 1 >= self.period
        # The loop sets the length of a gradient step from its first gradient.
        waits = pending | (projected & (carry.record.n_maps > 0))

        origin, image = jnp.where(begins, x, carry.x), jnp.where(pending, x, plain)
        vector, is_news = self._output(course, point, image)
        output = Output(jnp.where(failed, jnp.nan, vector), None, None)
        feeds = failed | (is_news & (pending | (ends & ~waits)))

        def feed(carry: Carry) -> Carry:
            carry = self._loop(origin).resume(carry, output)
            return carry._replace(x=self._steadied(carry.x, origin, image))

        carry = update_if(feeds, feed, carry._replace(x=origin))
        leaves = carry.recovery.extrapolated | self.differ(carry.x, image, origin).any()
        diverts = failed | (feeds & leaves)

        course = course._replace(carry=carry)
        plain = jnp.where(pending, x + self._step(course, point, step), plain)
        move = Move(jnp.where(diverts, carry.x, plain), ~diverts, ~failed & ~(pending & diverts))
        move, curvature = self._settled(move, course, point)
        carry = carry._replace(x=jnp.where(pending & ~diverts, x, carry.x))
        phase = jnp.where(ends | diverts, 0, course.phase + 1)
        last = select(failed, course.last, point)
        course = Course(carry, phase, ends & waits & ~diverts, last, curvature)
        return move, self._adjust(course, diverts & ~failed)

    def _settled(self, move: Move, course: Course, point: Point) -> tuple[Move, Array]:
        """The move, with a derivative that can be used, and `Course.curvature` after it."""
        return move, jnp.maximum(FADING * course.curvature, point.curvature(course.last))

    def _steadied(self, x: Array, origin: Array, image: Array) -> Array:
        """An extrapolation fitted to rounding errors is harmless, but has no bounded derivative."""
        step, magnitude = in_one_pass([image - origin, origin])
        is_noise = (step < NOISE * self.space.eps * magnitude) & (self.kind is FixedPoint)
        return jnp.where(is_noise, _moving_as(image, x), x)

    def _adjust(self, course: Course, extrapolates: Array) -> Course:
        """The course, where `extrapolates` tells that it is between two cycles."""
        return course

    def differ(self, a: Array, b: Array, origin: Array) -> Array:
        """Where two ends of a step from `origin` differ by more than rounding."""
        return jnp.abs(a - b) > 2 * self.space.rounding_units * (jnp.abs(a) + jnp.abs(origin))

    def _loop(self, x: Array) -> Loop:
        """A loop that the caller drives, and that has no function to call."""
        task = Context(TracedFunctions.none(self.space), Box(None, None, 1.0), self.space)
        return self.kind(task, self.solver, None, x, 2**31 - 1)


class GradientSteps(Method):
    """The map is x − α∇f, where the solver, a `Descent`, adapts α."""

    kind, knows_loss = Minimum, True

    def take_over(self, point: Point, last: Point) -> Course:
        """The first trial is as long as the last step, so as not to leave a solution nearby."""
        length = max_abs(point.x - last.x) + self.space.eps * max_abs(point.x)
        return self._start_with(point, length / max_abs(point.gradient), ON_TRIAL)

    def retry(self, course: Course, point: Point) -> Course:
        """α is one that is stable at the curvature which threw the run off."""
        fresh = self._start_with(point, 1 / course.curvature, SETTLED)
        return fresh._replace(curvature=course.curvature)

    def _start_with(self, point: Point, alpha: Array, stage: int) -> Course:
        course = self.start(point)
        state = course.carry.state._replace(alpha=alpha, stage=jnp.int32(stage))
        state = select((alpha > 0) & jnp.isfinite(alpha), state, course.carry.state)
        return course._replace(carry=course.carry._replace(state=state))

    def _step(self, course: Course, point: Point, step: Array) -> Array:
        return -lax.stop_gradient(course.carry.state.alpha) * point.gradient

    def _settled(self, move: Move, course: Course, point: Point) -> tuple[Move, Array]:
        """At a solution α is too long to be stable, so the derivative takes steps that are."""
        known = lax.stop_gradient(course.curvature)
        slope, magnitude = in_one_pass([point.gradient, point.x])
        is_noise = slope < NOISE * self.space.eps * magnitude * known
        stable = point.x - point.gradient / jnp.where(is_noise, known, 1)
        settled = move._replace(x=_moving_as(stable, move.x)), known
        return select(is_noise, settled, super()._settled(move, course, point))

    def _output(self, course: Course, point: Point, image: Array) -> Pair:
        """After a projection, the gradient that would have led straight to the image."""
        (origin, gradient), alpha = course.last, course.carry.state.alpha
        moved = self.differ(origin - alpha * gradient, image, origin)
        projected = jnp.where(moved, (origin - image) / alpha, gradient)
        gradient = jnp.where(course.pending, projected, point.gradient)
        # At an exact solution α would grow without end.
        return gradient, (gradient != 0).any()

    def _adjust(self, course: Course, extrapolates: Array) -> Course:
        """Rounding and projections look like curvature at any α, which so needs a floor."""
        state = course.carry.state
        floor = jnp.clip(0.5 / course.curvature, state.alpha, GROWTH * state.alpha)
        alpha = jnp.where(extrapolates & (course.curvature > 0), floor, state.alpha)
        return course._replace(carry=course.carry._replace(state=state._replace(alpha=alpha)))


def _moving_as(guide: Array, x: Array) -> Array:
    """`x`, with the derivative of `guide`."""
    return lax.stop_gradient(x) + (guide - lax.stop_gradient(guide))
