"""How far a fixed-point run is from its limit, read off its own path, and when that is near enough.

Near a fixed point the error is (I − J)⁻¹ times the residual, and for a slow map that factor is
huge. Two points of the path show it, whatever the solver: they lie that many times further apart
than their residuals. One of the two is an anchor, which moves up as the residual changes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.tree import Space
from .._arrays.vector import in_one_pass, max_abs, reciprocal

# The most that a converged leaf may be off, for its size: in float64, and in coarser types.
PROMISE = 1e-6, 1e-2
# Where rounding allows, the run goes on until every entry's relative residual, and the error, are
# this small. They lie far below the promise, since a slow mode may not have shown itself yet.
AIM_RESIDUAL, AIM_ERROR = 1e-11, 1e-8
# A residual of so many rounding units may be nothing but rounding.
ROUNDOFF = 16
# Relative error means nothing at zero. An entry on its way there counts as this share of its
# typical size, and a whole leaf as this share of its past, or of 1 after a distant start.
VANISHING_ENTRY, VANISHING_LEAF = 1e-3, 1e-10
# The anchor moves once the residual has changed by this factor, and the estimate may be as far off.
MARGIN = 4
# What lasts for fewer steps than this may be noise, or the wake of an extrapolation.
FEW = 5
# A run stagnates if so many steps, a power of 2, bring no residual below this share of the lowest.
PATIENCE, PROGRESS = 16, 0.99
# After so many, and half of the run, nothing more is to be expected.
HOPELESS = 200
# Under sublinear convergence the norm of (I − J)⁻¹ has no bound. So one above this is believed only
# once it has stopped growing.
SLOW = 1e5


class Reading(NamedTuple):
    """What the estimator makes of one point."""

    error: Array  # for `Solution.error`
    scale: Array  # each entry's typical size
    converged: Array  # by the default rule
    stalled: Array  # rounding or noise is all that is left, or hides the rest of the way
    outrun: Array  # x has gone so many plain steps' way that rounding could hide the next
    cycling: Array  # the steps have long led nowhere
    drifting: Array  # they have long kept their direction, and not shrunk


class Estimator(NamedTuple):
    """What the path so far shows of the error, and of whether the run is getting anywhere."""

    start: Array
    typical_x: Array  # the largest size that each entry has had
    is_roundoff: Array  # whether it holds only the rounding error of larger entries
    streak: Array  # how many of its residuals in a row have had one sign, with that sign
    anchor: Array
    anchor_residual: Array
    inverse_jacobian_norm: Array  # in units of each leaf's size
    growth: Array  # 1 while that grows, and then falling with the residual
    error_factor: Array  # from a residual in those units to an error in the user's
    risen: Array  # steps for which the residual has been well above the anchor's
    lowest: Array  # the lowest residual, as a share of the anchor's
    idle: Array  # steps since then
    age: Array  # in steps; 0 makes the next point a new start

    @classmethod
    def at(cls, x: Array) -> "Estimator":
        one, zero = jnp.ones((), x.dtype), jnp.int32(0)
        no, streak = jnp.zeros_like(x, bool), jnp.zeros_like(x, jnp.int8)
        return cls(
            x, abs(x), no, streak, x, jnp.zeros_like(x), one, one, one, zero, one, zero, zero
        )

    @property
    def stagnated(self) -> Array:
        """After `PATIENCE` idle steps, true for as many more; and so on in turns."""
        return self.idle & PATIENCE > 0

    def follow(
        self, x: Array, residual: Array, space: Space, eps: Any, least: Any, extrapolated: Array
    ) -> tuple["Estimator", Reading]:
        """Take in a point. `eps` is each entry's rounding unit, and `least` its least size."""
        coarse = (
            jnp.maximum(PROMISE[1], 2 * ROUNDOFF * eps)
            if np.ndim(eps)
            else max(PROMISE[1], 2 * ROUNDOFF * eps)
        )
        promise = (eps < 1e-10) * PROMISE[0] + (eps >= 1e-10) * coarse
        finest, first = float(jnp.finfo(x.dtype).eps), self.age == 0

        # The sizes: of each entry's leaf, of the entry as a rule, and of the entry now.
        step, size = abs(residual), jnp.maximum(abs(x), abs(x + residual))
        typical_x, top = jnp.maximum(self.typical_x, size), max_abs(size)
        leaf = top if len(space.sizes) == 1 else space.leaf_maxima(size)
        least = jnp.maximum(self.is_roundoff * top, least)
        leaf = jnp.maximum(jnp.maximum(leaf, least), VANISHING_LEAF * jnp.minimum(typical_x, 1))
        scale = jnp.maximum(jnp.minimum(typical_x, leaf), least)
        entry = jnp.maximum(jnp.maximum(size, least), VANISHING_ENTRY * scale)

        # Which entries are still on their way. One that has moved at one speed all along has shown
        # nothing of where it will stop; one that grows from next to zero is being repelled.
        sign = jnp.sign(residual).astype(jnp.int8)
        streak = jnp.where(sign * self.streak > 0, jnp.clip(self.streak + sign, -100, 100), sign)
        rough = step > jnp.maximum(
            ROUNDOFF * eps * jnp.minimum(leaf, entry / VANISHING_ENTRY), AIM_RESIDUAL * entry
        )
        steady = abs(streak) >= FEW + x.size.bit_length()
        way = ROUNDOFF * PATIENCE * (self.age + self.inverse_jacobian_norm) * step
        unslowed = (abs(streak) > jnp.minimum(self.age, 99)) & (abs(x - self.start) <= way)
        repelled = (streak * jnp.sign(x) >= FEW) & (step > promise * size) & ~self.is_roundoff

        floored = jnp.maximum(step - eps * size, 0) + finest * size
        by_leaf, by_entry, moved = reciprocal(leaf), reciprocal(entry), x - self.anchor
        now, level, fine, fine_level, distance, span, bound, *flags = in_one_pass(
            [
                *(v * w for w in (by_leaf, by_entry) for v in (floored, self.anchor_residual)),
                moved * by_leaf,
                moved,
                jnp.maximum(step, eps * size) * by_leaf / promise,
                step > (AIM_RESIDUAL + 2 * eps) * entry,
                rough,
                (rough & steady) | repelled,
                unslowed | repelled,
            ]
        )
        above_aim, any_rough, moving, underway = flags

        # Two residuals differ by at most their sum, so the estimate is never too high.
        # An extrapolation may raise the residual for a few steps. A longer rise leads elsewhere,
        # and if it is large, what was seen before no longer holds.
        risen = jnp.where(now > MARGIN * level, self.risen + 1, 0)
        left = risen > FEW
        afresh = first | (left & (now > VANISHING_ENTRY))
        norm = jnp.where(afresh, 1, jnp.fmax(self.inverse_jacobian_norm, distance / (level + now)))
        factor = jnp.where(afresh, 1, jnp.fmax(self.error_factor, span / (top * (level + now))))
        share = fine / fine_level
        progress = first | (share < PROGRESS * self.lowest)
        idle = jnp.where(progress, 0, self.idle + 1)
        due = idle & (2 * PATIENCE - 1) == 2 * PATIENCE - 1
        anchors = first | (MARGIN * now < level) | left
        growth = self.growth * jnp.where(anchors, now / level, 1)
        growth = jnp.fmin(growth * (norm / self.inverse_jacobian_norm) ** 3, 1)

        settled, hopeless = (
            due & (8 * idle > self.age) & ~moving,
            (idle > HOPELESS) & (2 * idle > self.age),
        )
        ends = (
            (~above_aim & (norm * (now - 2 * finest) <= AIM_ERROR))
            | (~any_rough & (idle >= FEW))
            | settled
        )
        accurate = (MARGIN * norm * bound <= 1) & ((norm < SLOW) | (growth < MARGIN**-3))
        # Rounding hides the limit once it is too many plain steps away.
        hidden = (2 * ROUNDOFF * space.eps * norm > 1) | (
            due & (finest * norm > PROMISE[finest > 1e-10])
        )
        stalled = hidden | (settled & (~any_rough | (hopeless & (bound <= 1))))
        # A residual that has hardly fallen can still be extrapolated.
        fall = jnp.where(abs(level - now) > MARGIN * finest, abs(level - now), 0)
        error = now * jnp.fmax(
            factor * top, jnp.where(any_rough, jnp.where(first, jnp.inf, span / fall), 0)
        )
        outrun = hidden & (2 * span > top)
        reading = Reading(
            error,
            scale,
            ends & accurate & ~underway,
            stalled,
            outrun,
            settled & hopeless,
            moving & (idle > 10 * HOPELESS),
        )

        return Estimator(
            self.start,
            jnp.where(extrapolated & ~progress, self.typical_x, typical_x),
            self.is_roundoff | (due & rough & ~steady & (step <= ROUNDOFF * eps * top)),
            streak,
            jnp.where(anchors, x, self.anchor),
            jnp.where(anchors, floored, self.anchor_residual),
            norm,
            growth,
            factor,
            jnp.where(anchors, 0, risen),
            jnp.where(
                progress | afresh,
                jnp.where(anchors, 1, share),
                self.lowest / jnp.where(anchors, share, 1),
            ),
            idle,
            self.age + 1,
        ), reading
