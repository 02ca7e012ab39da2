"""How near a point is to a minimum: `Solution.error`, and the default rule of `minimize`.

A solver with a model of the curvature judges for itself. For any other, the path gives a free
estimate, and when that is small the default rule checks it against Newton's step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._arrays.vector import largest, max_abs
from .._runtime.control import select, update_if
from ..solvers._base import AbstractMinimizer, Evaluation, Finding, NewtonStep
from ..solvers._minimizers.allowance import Allowance, by_precision, neighbours, rounding
from ..solvers._minimizers.landscape import value_at
from ..solvers._minimizers.probe import probe
from .loop import Loop
from .task import Task

# The path is read each time the gradient has fallen by this factor.
STRIDE = 10
GIVEN_UP = 2**30


class Progress(NamedTuple):
    """Where the run stands."""

    n_maps: Array  # before this one
    idle: Array  # maps since the best point was found
    stuck: Array  # whether those are many
    last: Array  # whether the budget ends with this map


class Trail(NamedTuple):
    """How far the path has moved for each fall of the gradient."""

    x: Array  # where it was last read
    size: Array  # the gradient there
    compliance: Array  # distance to go, for each unit of gradient
    magnitude: Array  # what an error is small against

    def follow(self, point: Evaluation, extent: Array, eps: float) -> "Trail":
        seen = max_abs(point.x - self.x) / jnp.maximum(self.size, point.size)
        before = jnp.where(jnp.isinf(self.compliance), 0, self.compliance)
        compliance = jnp.where(jnp.isinf(self.size), jnp.inf, jnp.fmax(seen, before / 2))
        magnitude = jnp.maximum(max_abs(point.x), eps ** (1 / 3) * extent)
        return Trail(point.x, point.size, compliance, magnitude)


class Checks(NamedTuple):
    """What the default rule needs to check a point, and when it next will."""

    past: Array  # the largest that each entry has been at a check, or at the start
    gate: Array  # the gradient that is worth another check
    rested: Array  # the map from which a run that is stuck is worth another


class Nearness(NamedTuple):
    extent: Array  # the size of the start, or 1 for a start of zeros
    trail: Trail
    checks: Checks | None
    error: Array
    met: Array
    stalled: Array
    hopeful: Array
    calls: Array

    @classmethod
    def start(cls, x: Array, checked: bool) -> "Nearness":
        inf, no, zero = jnp.full((), jnp.inf, x.dtype), jnp.bool_(False), jnp.int32(0)
        extent = jnp.where(max_abs(x) > 0, max_abs(x), 1)
        checks = Checks(jnp.abs(x), inf, zero) if checked else None
        return cls(extent, Trail(x, inf, inf, extent), checks, inf, no, no, no, zero)

    def measure(
        self, point: Evaluation, loop: Loop, state: PyTree, progress: Progress
    ) -> "Nearness":
        """The gauge after this point."""
        if point.x.size == 0:
            return self._replace(error=point.size, met=jnp.bool_(True))
        solver, task, own = loop.solver, loop.task, None
        if isinstance(solver, AbstractMinimizer):
            own = solver._finding(state, point, task)
        if isinstance(own, NewtonStep):
            own = _by_step(own, point.x, progress.stuck, task)
        if own is not None and own.decisive is True:
            return self._adopt(own)

        due = (STRIDE * point.size < self.trail.size) | (progress.n_maps == 1)
        trail = update_if(due, lambda t: t.follow(point, self.extent, task.space.eps), self.trail)
        error = jnp.where(point.size > 0, trail.compliance * point.size, 0)
        gauge = self._replace(trail=trail, error=error)
        undecided = jnp.bool_(True) if own is None else jnp.logical_not(own.decisive)
        if self.checks is not None:
            gauge = gauge._check(point, undecided & jnp.isfinite(point.size), task, progress)
        if own is None:
            return gauge
        return select(undecided, gauge, gauge._adopt(own))._replace(hopeful=undecided)

    def _adopt(self, own: Finding) -> "Nearness":
        return self._replace(error=own.error, met=own.met, stalled=own.stalled)

    def _check(
        self, point: Evaluation, wanted: Array, task: Task, progress: Progress
    ) -> "Nearness":
        assert self.checks is not None
        x, space, n_maps = point.x, task.space, progress.n_maps
        rtol, given_up = by_precision(space, 1e-7, 1e-5), progress.idle >= GIVEN_UP
        spent = (
            progress.stuck & (n_maps >= self.checks.rested) & (point.size <= 2 * self.trail.size)
        )
        final = spent | given_up | progress.last
        promising = (STRIDE * self.error <= rtol * self.trail.magnitude) & (
            point.size < self.checks.gate
        )

        def check(carry: tuple[Checks, Array, Array, Array]) -> tuple[Checks, Array, Array, Array]:
            past = jnp.maximum(carry[0].past, jnp.abs(x))
            most, (value, calls) = jnp.maximum(largest(past), self.extent), value_at(point, task)
            too_far = 2 * by_precision(space, 1e-6, 5e-3) * most
            found = probe(point, value, too_far, jnp.maximum(n_maps, min(3 * x.size, 60)), task)
            # An entry on a plateau weighs nothing at any size, so it borrows no more than is known.
            peers = neighbours(x, found.stiffness, rounding(value, space), space.eps)
            allowance = Allowance.of(x, found.step, past, jnp.minimum(peers, most), space)
            met = allowance.within(found.step, rtol) | (final & allowance.tolerates(found.step))
            checks = Checks(past, point.size / STRIDE, n_maps + 8 + n_maps // 16)
            error = jnp.where(found.sound, max_abs(found.step), jnp.inf)
            return checks, found.sound & met, error, found.calls + calls

        unchecked = self.checks, jnp.bool_(False), self.error, jnp.int32(0)
        checks, met, error, calls = update_if(wanted & (promising | final), check, unchecked)
        stalled = given_up | (point.size == 0)
        return self._replace(checks=checks, error=error, met=met, stalled=stalled, calls=calls)


def _by_step(newton: NewtonStep, x: Array, stuck: Array, task: Task) -> Finding:
    """Go on while the step is above rounding, and then say whether both are small enough."""
    error, size = abs(newton.step), jnp.maximum(abs(x), newton.scale)
    aim = jnp.maximum(by_precision(task.space, 1e-9, 4e-6) * size, 2 * newton.roundoff)
    limit = by_precision(task.space, 1e-6, 5e-3) * jnp.maximum(size, newton.leaf)
    ends = (error <= jnp.where(stuck, 100, 1) * aim).all()
    return Finding(
        max_abs(error), ends & (jnp.maximum(error, newton.roundoff) <= limit).all(), ends
    )
