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
# The anchor moves once the residual has changed by this factor.
MARGIN = 4
# What lasts for fewer steps than this may be noise, or the wake of an extrapolation.
FEW = 5
# A run stagnates if so many steps, a power of 2, bring no residual below this share of the lowest.
PATIENCE, PROGRESS = 16, 0.99
# After so many, and a quarter of the run, nothing more is to be expected.
HOPELESS = 200
# Under sublinear convergence the norm of (I − J)⁻¹ has no bound. So one above this is believed only
# once it has stopped growing.
SLOW = 1e5


class Reading(NamedTuple):
    """What the estimator makes of one point."""

    error: Array  # for `Solution.error`
    scale: Array  # each entry's typical size
    stagnated: Array  # on for `PATIENCE` idle steps and off for as many, in turns
    converged: Array  # by the default rule
    stalled: Array  # rounding or noise is all that is left, or hides the rest of the way
    outrun: Array  # x has gone so many plain steps' way that rounding could hide the next
    cycling: Array  # the steps have long led nowhere
    drifting: Array  # they have long kept their direction, and not shrunk


class Sizes(NamedTuple):
    """What each entry is measured against, at one point."""

    top: Array  # the largest entry
    leaf: Array  # the size of its leaf, for which accuracy is promised
    scale: Array  # its typical size, which the solver is told
    entry: Array  # its own size, unless it is vanishing

    @classmethod
    def of(
        cls, own: Array, typical_x: Array, is_roundoff: Array, least: Any, space: Space
    ) -> "Sizes":
        top = max_abs(own)
        least = jnp.where(is_roundoff, top, least)
        leaf = jnp.maximum(top if len(space.sizes) == 1 else space.leaf_maxima(own), least)
        leaf = jnp.maximum(leaf, VANISHING_LEAF * jnp.minimum(typical_x, 1))
        entry = jnp.maximum(own, VANISHING_ENTRY * jnp.minimum(typical_x, leaf))
        scale = jnp.minimum(typical_x, ROUNDOFF * leaf)  # a distant start sets no scale
        return cls(top, leaf, jnp.maximum(scale, least), jnp.maximum(entry, least))


class Estimator(NamedTuple):
    """What the path so far shows of the error, and of whether the run is getting anywhere."""

    start: Array
    typical_x: Array  # the largest size that each entry has had
    is_roundoff: Array  # whether it holds only the rounding error of larger entries
    streak: Array  # how many of its residuals in a row have had one sign, with that sign
    anchor: Array
    anchor_residual: Array  # its modulus, and at least what rounding hides
    inverse_jacobian_norm: Array  # in units of each leaf's size
    growth: Array  # 1 while that grows, and then falling with the residual
    error_factor: Array  # from a residual in those units to an error in the user's
    risen: Array  # steps for which the residual has been well above the anchor's
    lowest: Array  # the lowest residual by leaves and by entries, as shares of the anchor's
    idle: Array  # steps since then
    age: Array  # in steps; 0 makes the next point a new start

    @classmethod
    def at(cls, x: Array) -> "Estimator":
        one, zero = jnp.ones((), x.dtype), jnp.int32(0)
        no, streak = jnp.zeros_like(x, bool), jnp.zeros_like(x, jnp.int8)
        return cls(
            x,
            abs(x),
            no,
            streak,
            x,
            jnp.zeros_like(x),
            one,
            one,
            one,
            zero,
            jnp.stack([one, one]),
            zero,
            zero,
        )

    def follow(
        self,
        x: Array,
        residual: Array,
        space: Space,
        eps: Any,
        least: Any,
        extrapolated: Array,
        stirs: Any,
    ) -> tuple[Reading, "Estimator"]:
        """Take in a point. `eps` is each entry's rounding unit, and `least` its least size.

        `stirs` is false for an entry that plain steps have not taken the way of its residual, as in
        a cycle that is seen only at every kth map.
        """
        half = (
            (eps > 1e-6) * 2 * ROUNDOFF * eps
        )  # the half types cannot keep even float32's promise
        promise = (eps < 1e-10) * PROMISE[0] + (eps >= 1e-10) * PROMISE[1] + half
        coarsest = eps.max() if np.ndim(eps) else eps
        finest, first = float(jnp.finfo(x.dtype).eps), self.age == 0
        step, own = abs(residual), jnp.maximum(abs(x), abs(x + residual))
        typical_x = jnp.maximum(self.typical_x, own)
        sizes = Sizes.of(own, typical_x, self.is_roundoff, least, space)

        # Which entries are on their way. One that has moved at one speed all along has shown
        # nothing of where it will stop, and one that grows from next to zero is being repelled.
        sign = jnp.sign(residual).astype(jnp.int8) * stirs
        streak = jnp.where(sign * self.streak > 0, jnp.clip(self.streak + sign, -100, 100), sign)
        roundoff = ROUNDOFF * eps * jnp.minimum(sizes.leaf, sizes.entry * (1 / VANISHING_ENTRY))
        far = step > (AIM_RESIDUAL + 2 * eps) * sizes.entry
        rough, steady = far & (step > roundoff), abs(streak) >= FEW + x.size.bit_length()
        way = ROUNDOFF * PATIENCE * (self.age + self.inverse_jacobian_norm) * step
        unslowed = (abs(streak) > jnp.minimum(self.age, 99)) & (abs(x - self.start) <= way)
        # Rounding does not keep one sign, so a few units of it that do are motion too.
        unslowed |= steady & far & (step > MARGIN * eps * sizes.leaf) & ~rough
        repelled = steady & (residual * jnp.sign(x) > promise * own) & ~self.is_roundoff
        # One that is being taken to zero while its own steps hardly move it converges sublinearly,
        # and may be freezing others, as a variance does under EM.
        moved = x - self.anchor
        creeping = (own < VANISHING_ENTRY * jnp.minimum(typical_x, sizes.leaf)) & (eps < 1e-10)
        creeping &= (abs(moved) > VANISHING_ENTRY * own) & (SLOW * step < own)
        creeping &= SLOW * self.anchor_residual < abs(moved)  # it was slow there too

        # The residual here and at the anchor, for the leaves' sizes and for the entries' own.
        floored = jnp.maximum(step, eps / 2 * own)
        by_leaf, by_entry = reciprocal(sizes.leaf), reciprocal(sizes.entry)
        norms = [v * w for w in (by_leaf, by_entry) for v in (floored, self.anchor_residual)]
        norms += [moved * by_leaf, moved, floored * by_leaf / promise]
        flags = [far, rough, (rough & steady) | repelled, unslowed | repelled, creeping]
        now, level, fine, fine_level, distance, span, bound, *flags = in_one_pass(norms + flags)
        any_far, any_rough, moving, underway, any_creeping = flags

        # An extrapolation may raise the residual for a few steps. A longer rise leads elsewhere,
        # and after a large one what was seen before no longer holds. But a small residual leaves
        # the anchor where it is if x has outgrown it, for x may by now be hiding a drift.
        risen, outgrown = (self.risen + 1) * (now > MARGIN * level), 2 * span > sizes.top
        afresh = first | ((risen > FEW) & (now > VANISHING_ENTRY))
        anchors = afresh | ((risen > FEW) & ~outgrown) | (MARGIN * now < level)
        # Two residuals differ by at most their sum, so these are never too high.
        seen = jnp.fmax(distance / (level + now), SLOW * any_creeping)
        norm = jnp.where(afresh, 1, jnp.fmax(self.inverse_jacobian_norm, seen))
        # The reported error should be typical rather than safe, so it forgets distant places.
        factor = jnp.where(anchors, self.error_factor / (1 + MARGIN * distance), self.error_factor)
        factor = jnp.where(
            afresh, 1, jnp.fmax(jnp.maximum(factor, 1), span / sizes.top / (level + now))
        )
        growth = jnp.minimum(self.growth * (norm / self.inverse_jacobian_norm) ** 3, 1)
        growth = jnp.where(anchors, jnp.fmin(growth * now / level, 1), growth)
        growth = jnp.where(any_creeping, 1, growth)
        # A residual that has hardly changed can still be extrapolated.
        slope = jnp.where(
            first | (abs(level - now) < MARGIN * finest), jnp.inf, span / abs(level - now)
        )
        error = now * jnp.fmax(factor * sizes.top, jnp.where(any_rough, slope, 0))

        # After a stretch of plain steps, an entry that does not move steadily has only noise left.
        share = jnp.stack([now / level, fine / fine_level])
        progress = first | (share < PROGRESS * self.lowest).any()
        lowest = jnp.where(afresh | (share < PROGRESS * self.lowest), share, self.lowest)
        idle = (self.idle + 1) * ~progress
        stagnated = (idle & PATIENCE > 0) & ((bound <= 1) | (idle >= 2 * PATIENCE))
        due = stagnated & (idle & (PATIENCE - 1) == PATIENCE - 1)
        settled = due & (8 * idle > self.age) & ~moving
        hopeless = settled & (idle > HOPELESS) & (MARGIN * idle > self.age)
        is_roundoff = due & rough & ~steady & (step <= ROUNDOFF * eps * sizes.top)

        # The run ends at its aim, or where rounding or noise stops it.
        ends = ~any_far & ((norm * now <= AIM_ERROR) | (now <= 2 * coarsest))
        ends |= (~any_rough & (idle >= FEW)) | settled
        accurate = (2 * norm * bound <= 1) & ((norm < SLOW) | (growth < MARGIN**-3))
        # Rounding hides a limit that is too many plain steps away.
        hidden = (norm > 0.5 / (ROUNDOFF * space.eps)) | (
            due & (norm > PROMISE[finest > 1e-10] / finest)
        )
        reading = Reading(
            error=error,
            scale=sizes.scale,
            stagnated=stagnated,
            converged=ends & accurate & ~underway,
            stalled=hidden | (settled & (now <= ROUNDOFF * coarsest)) | (hopeless & (bound <= 1)),
            outrun=hidden & outgrown,
            cycling=hopeless,
            drifting=moving & (idle > 10 * HOPELESS),
        )
        return reading, self._replace(
            typical_x=jnp.where(extrapolated & ~progress, self.typical_x, typical_x),
            is_roundoff=self.is_roundoff | is_roundoff,
            streak=streak,
            anchor=jnp.where(anchors, x, self.anchor),
            anchor_residual=jnp.where(anchors, floored, self.anchor_residual),
            inverse_jacobian_norm=norm,
            growth=growth,
            error_factor=factor,
            risen=risen * ~anchors,
            lowest=jnp.where(anchors, jnp.fmin(lowest / share, 1), lowest),
            idle=idle,
            age=self.age + 1,
        )
