"""How far a fixed-point run is from its limit, read off its own path, and when that is near enough.

Near a fixed point the error is (I − J)⁻¹ times the residual, and for a slow map that factor is
huge. Two points of the path show it, whatever the solver: they lie that many times further apart
than their residuals. One of the two is an anchor, which moves up as the residual changes.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp

from .._arrays.tree import Space
from .._arrays.vector import ROUNDOFF, in_one_pass
from .._runtime.control import select
from .._types import Array, Pair
from ..solvers._base import Evaluation

# The most that a converged leaf may be off, for its size: in float64, and in coarser types.
PROMISE = 1e-6, 1e-2
# Where rounding allows, the run goes on until every entry's relative residual, and the error, are
# this small. They lie far below the promise, since a slow mode may not have shown itself yet.
AIM_RESIDUAL, AIM_ERROR = 1e-11, 1e-8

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


class Precision(NamedTuple):
    """What the floating types of the leaves allow."""

    eps: Any  # each entry's rounding unit
    coarsest: float
    promise: float  # for the finest leaf
    weight: Any  # that promise, as a share of each entry's
    space: Space

    @classmethod
    def of(cls, space: Space, least_eps: float) -> "Precision":
        units = [max(float(jnp.finfo(dtype).eps), least_eps) for dtype in space.dtypes]
        # The half types cannot keep even float32's promise.
        promises = [max(PROMISE[eps > 1e-10], 2 * ROUNDOFF * eps) for eps in units]
        weight = space.spread([min(promises) / promise for promise in promises])
        return cls(space.spread(units), max(units), min(promises), weight, space)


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

    own: Array  # the larger of its modulus and its image's
    top: Array  # the largest entry
    leaf: Array  # the size of its leaf, for which accuracy is promised
    scale: Array  # its typical size, which the solver is told
    small: Array  # below this it is vanishing
    floor: Array  # what it counts as then
    entry: Array  # its own size, or that

    @classmethod
    def of(cls, own: Array, typical_x: Array, is_roundoff: Any, least: Any, space: Space) -> Self:
        (top,) = in_one_pass([own])
        tiny = MARGIN * float(jnp.finfo(own.dtype).tiny)  # so that every size can be divided by
        least = select(is_roundoff, top + tiny, least + tiny)
        leaf = jnp.maximum(top if len(space.sizes) == 1 else space.leaf_maxima(own), least)
        leaf = jnp.maximum(leaf, VANISHING_LEAF * jnp.minimum(typical_x, 1))
        small = VANISHING_ENTRY * jnp.minimum(typical_x, MARGIN * ROUNDOFF * leaf)
        floor = jnp.maximum(small, least)
        entry = jnp.maximum(own, floor)
        scale = jnp.minimum(typical_x, MARGIN * ROUNDOFF * entry)  # a distant start sets no scale
        return cls(own, top, leaf, jnp.maximum(scale, least), small, floor, entry)


class Motion(NamedTuple):
    """What the residual says of each entry, or of any."""

    far: Array  # it is short of the aim
    rough: Array  # and by more than rounding explains
    moving: Array  # it keeps one sign, which rounding and noise do not
    underway: Array  # however small it is, it has shown nothing of where the entry will stop
    slow: Array  # the entry is vanishing, and its own steps hardly move it
    sublinear: Array  # and so it is extrapolations that take it to zero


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
    risen: Array  # steps for which the residual has been well above the anchor's
    lowest: Array  # the lowest residual, as a share of the anchor's
    idle: Array  # steps since then
    age: Array  # in steps; 0 makes the next point a new start

    @classmethod
    def at(cls, x: Array) -> "Estimator":
        one, zero = jnp.ones((), x.dtype), jnp.int32(0)
        no, streak = jnp.zeros_like(x, bool), jnp.zeros_like(x, jnp.int32)
        return cls(x, abs(x), no, streak, x, jnp.zeros_like(x), one, one, zero, one, zero, zero)

    def follow(self, point: Evaluation, path: Pair, least: Any, precision: Precision) -> Any:
        """The `Reading` of a point, and the estimator after it. No entry's size is below `least`.

        `path` tells whether the point is an extrapolation, and which entries came the way of their
        residual, as those of a cycle that is seen only at every kth map do not.
        """
        (extrapolated, followed), space = path, precision.space
        x, first, own = point.x, self.age == 0, jnp.maximum(abs(point.x), abs(point.image))
        step, moved = abs(point.residual), x - self.anchor
        typical_x = jnp.maximum(self.typical_x, own)
        sizes = Sizes.of(own, typical_x, self.is_roundoff, least, space)
        sign = select(followed | first, jnp.sign(point.residual).astype(jnp.int32), 0)
        streak = select(sign * self.streak > 0, self.streak + sign, sign)
        each, is_noise = self._motion(x, step, moved, abs(streak), sizes, precision)

        # The residual here and at the anchor, for the leaves' sizes and for the entries' own.
        floored = jnp.maximum(step, precision.eps / 2 * own)
        by_leaf = precision.weight / sizes.leaf
        by_entry = 1 / jnp.maximum(abs(self.anchor), sizes.floor)
        norms = [v * w for w in (by_leaf, by_entry) for v in (floored, self.anchor_residual)]
        peaks = in_one_pass([*norms, moved * by_leaf, moved, *each])
        (now, level, fine, fine_level, distance, span), some = peaks[:6], Motion(*peaks[6:])
        sublinear = some.sublinear if precision.coarsest < 1e-10 else False

        ratio = now / level

        # An extrapolation may raise the residual for a few steps. A long, large rise leads
        # elsewhere, and what was seen before no longer holds. But a slow run that has outgrown its
        # anchor keeps it, for x may by now be large enough to hide a drift.
        risen, before = select(ratio > MARGIN, self.risen + 1, 0), self.inverse_jacobian_norm
        outgrown, is_slow = 2 * span > sizes.top, before > space.eps**-0.5 / MARGIN
        afresh = first | ((risen > FEW) & (now > VANISHING_ENTRY) & ~(is_slow & outgrown))
        fallen = ratio < 1 / MARGIN
        anchors = afresh | fallen
        # Two residuals differ by at most their sum, so this is never too high.
        seen = select(sublinear, SLOW, distance / (level + now))
        norm = select(afresh, 1, select(seen > before, seen, before))
        growth = jnp.minimum(self.growth * (norm / before) ** 3, 1)
        growth = select(sublinear, 1, select(fallen, growth * ratio, growth))
        # A residual that has hardly changed can still be extrapolated.
        change, bound = abs(level - now), norm * now
        has_changed = ~first & (change > MARGIN * float(jnp.finfo(x.dtype).eps))
        slope = select(has_changed, span / change, jnp.inf)
        # On the way, the norm is that of places long past, and the slope may have missed a slow
        # mode. Their geometric mean is nearer than either.
        error = select(some.rough, now * slope * jnp.sqrt(norm / seen), bound * sizes.top)

        # After a stretch of plain steps, an entry that is not moving has only noise left.
        share = ratio * (fine / fine_level)
        progress = first | (share < PROGRESS * self.lowest)
        lowest = select(afresh | progress, share, self.lowest)
        idle, small = select(progress, 0, self.idle + 1), now <= precision.promise
        stagnated = (idle & PATIENCE > 0) & (small | (idle >= 2 * PATIENCE))
        due = stagnated & (idle & (PATIENCE - 1) == PATIENCE - 1)
        settled = due & (8 * idle > self.age) & ~some.moving
        hopeless = settled & (MARGIN * idle > jnp.maximum(self.age, MARGIN * HOPELESS))

        # The run ends at its aim, which eases while it makes no progress, or where rounding or
        # noise stops it.
        aimed = (bound <= AIM_ERROR * (idle + 1)) | (now <= 2 * precision.coarsest)
        ends = aimed & ~(some.far | some.underway)
        ends |= ((idle >= FEW) & ~(some.rough | some.moving)) | settled
        believed = (norm < SLOW) | (growth < MARGIN**-3)
        # Extrapolations can make an entry look slow. Plain steps show whether it is.
        believed |= due & ~some.slow & (norm < ROUNDOFF * SLOW)
        # Rounding hides a limit that is too many plain steps away.
        hidden = norm > select(due, precision.promise / space.eps, 0.5 / (ROUNDOFF * space.eps))
        at_rounding = settled & (now <= ROUNDOFF * precision.coarsest)
        reading = Reading(
            error=error,
            scale=sizes.scale,
            stagnated=stagnated,
            converged=ends & believed & (bound <= precision.promise / 2),
            stalled=hidden | at_rounding | (hopeless & small),
            outrun=hidden & outgrown,
            cycling=hopeless,
            drifting=some.moving & (idle > 10 * HOPELESS),
        )
        return reading, self._replace(
            typical_x=select(extrapolated & ~progress, self.typical_x, typical_x),
            is_roundoff=self.is_roundoff | (due & is_noise),
            streak=streak,
            anchor=select(anchors, x, self.anchor),
            anchor_residual=select(anchors, floored, self.anchor_residual),
            inverse_jacobian_norm=norm,
            growth=growth,
            risen=select(anchors, 0, risen),
            lowest=select(anchors, select(lowest < share, lowest / share, 1), lowest),
            idle=idle,
            age=self.age + 1,
        )

    def _motion(self, x: Any, step: Any, moved: Any, run: Any, sizes: Sizes, precision: Any) -> Any:
        """The `Motion` of residuals of this modulus that have kept their signs for a `run`.

        Also returns where they look like the rounding error of larger entries.
        """
        eps, own, steady = precision.eps, sizes.own, run >= FEW + x.size.bit_length()
        noise = MARGIN * eps * jnp.minimum(sizes.leaf, sizes.entry / VANISHING_ENTRY)
        far = step > (AIM_RESIDUAL + 2 * eps) * sizes.entry
        rough = far & (step > ROUNDOFF / MARGIN * noise)
        # It has kept one speed all along, or is being repelled from next to zero.
        reach = ROUNDOFF * PATIENCE * (self.age + self.inverse_jacobian_norm)
        underway = (run > self.age) & (abs(x - self.start) <= reach * step)
        underway |= steady & (abs(x) < (1 - precision.promise) * own) & ~self.is_roundoff
        # An entry that nears zero ever more slowly may be freezing others, as a variance does.
        slow = (own < sizes.small) & (SLOW * step < own)
        least = jnp.maximum(VANISHING_ENTRY * own, SLOW * self.anchor_residual)
        moving = underway | (steady & (step > noise))
        motion = Motion(far, rough, moving, underway, slow, slow & (abs(moved) > least))
        return motion, rough & ~steady & (step <= ROUNDOFF * eps * sizes.top)
