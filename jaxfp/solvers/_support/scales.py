"""The norm in which the default solver fits its secants.

Each entry counts in units of the largest size that it has had, so the user's units do not matter.
But a short memory serves only while the Jacobian is nearly symmetric in the norm. A grid's is in
the user's units, and not in its cells' own. So those take over if the secants clearly favour them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._arrays.small import line
from ..._arrays.units import Units, reciprocal
from ..._arrays.vector import in_one_pass
from ..._runtime.control import select, update_if
from .._base import Evaluation
from .model import Pairs

# Up to this many entries the secants span them all in time, and the units are cheap to follow.
FEW = 16
# With more, they are followed only once an entry outgrows its unit by this factor.
SLACK = 1.25
# An entry below so many rounding units of the largest may be mere rounding error.
FAINT = 256
# An entry within this factor of a tolerance, and nearer to it than to the largest, counts for less.
FEW_DIGITS = 1e6
# An entry that keeps less than this share of itself may be on its way across zero.
PLUNGE = 0.3
# The logarithm of how many times less skewed the secants must be in the user's units, to change to
# those and to keep them; the most that one comparison can say, and its weight.
ADOPT, KEEP, CLEAREST, HEED = 1.3, 0.5, 4.0, 0.4
# A skew below this is as good as none.
SLIGHT = 0.02


class Previous(NamedTuple):
    """The evaluation before the current one."""

    residual: Array
    image: Array
    norm: Array  # of the residual, weighted; infinite if there is none


class Reading(NamedTuple):
    """The current residual beside the previous one, in one norm."""

    norm: Array
    before: Array
    overshot: Array  # whether the step between them went past the least residual on its line


class Scales(NamedTuple):
    units: Units
    weights: Array
    top: Array  # the largest entry of the last image
    common: Array  # the one scale of all entries, if they share one; else 0
    favour: Array  # how much the secants have lately favoured that
    skew: Array  # of the secants lately, in the entries' own units
    tolerance: Array  # of the residual in the user's units, if they gave one; else 0

    @classmethod
    def of(cls, x: Array, tolerance: ArrayLike | None) -> "Scales":
        zero = jnp.zeros((), x.dtype)
        tolerance = zero if tolerance is None else jnp.asarray(tolerance, x.dtype)
        return cls(Units.of(x), reciprocal(abs(x)), zero, zero, zero, zero + 1, tolerance)

    def after(
        self, point: Evaluation, last: Previous, jumped: Array, fails: Callable[[Reading], Array]
    ) -> tuple["Scales", Reading]:
        """Take in one map. A jump that `fails` says nothing of the units."""

        def follow(old: Scales) -> tuple[Scales, Reading]:
            scales = old._replace(units=old.units.follow(point.image, point.residual))._weighed()
            top, reading = scales._read(point, last)
            # Zero is no barrier to an entry whose steps towards it do not shrink as it does.
            signs, failed = old.units.signs.astype(top.dtype), fails(reading)
            heedless = signs * point.image < PLUNGE * signs * last.image
            heedless &= (signs * point.residual < signs * last.residual / 2) & ~failed
            heedless &= signs * last.residual < 0
            units = scales.units.release(jnp.where(jumped, heedless, signs * point.image <= 0))
            new = units.past, scales.weights, top
            past, weights, top = select(failed, (old.units.past, old.weights, old.top), new)
            return Scales(units._replace(past=past), weights, top, *old[3:]), reading

        if point.x.size <= FEW:
            return follow(self)
        top, reading, outdated = self._read(point, last, self._outdated(point, last))
        kept = self._replace(top=jnp.where(fails(reading), self.top, top))
        return update_if(outdated, lambda c: follow(c[0]._replace(top=self.top)), (kept, reading))

    def reviewed(self, pairs: Pairs) -> "Scales":
        """After comparing ⟨Δx₁, Δr₂⟩ with ⟨Δx₂, Δr₁⟩, for the two newest pairs, in both norms."""
        (r1, f1), (r2, f2) = (
            (line(pairs.changes, k), line(pairs.moves, k)) for k in (pairs.newest, pairs.slot(1))
        )
        terms = []
        for weights in reciprocal(self._own), reciprocal(self.top):
            one, other = (f1 - r1) * weights * (r2 * weights), (f2 - r2) * weights * (r1 * weights)
            terms += [one - other, abs(one) + abs(other)]
        past, *sums = in_one_pass([self.units.past], terms)
        least = jnp.finfo(past.dtype).eps ** 0.25
        own, given = (abs(skew) / size + least for skew, size in (sums[:2], sums[2:]))
        evidence = jnp.log(own / given)
        evidence = jnp.where(jnp.isnan(evidence), 0, jnp.clip(evidence, -CLEAREST, CLEAREST))
        favour = self.favour + HEED * (evidence - self.favour)
        shared = favour > jnp.where(self.common > 0, KEEP, ADOPT)
        common, skew = jnp.where(shared, past, 0), jnp.sqrt(self.skew * jnp.fmin(own, 1))
        return self._replace(common=common, favour=favour, skew=skew)._weighed()

    @property
    def is_symmetric(self) -> Array:
        """Whether the Jacobian seems so in the norm."""
        return (self.common > 0) | (self.skew < SLIGHT)

    @property
    def _faint(self) -> float:
        return FAINT * float(jnp.finfo(self.top.dtype).eps)

    @property
    def _own(self) -> Array:
        floor = jnp.minimum(FEW_DIGITS * self.tolerance, jnp.sqrt(self.tolerance * self.top))
        dust = self.units.dust(self._faint, self.top)
        return jnp.maximum(jnp.maximum(self.units.past, lax.stop_gradient(floor)), dust)

    def _weighed(self) -> "Scales":
        return self._replace(weights=reciprocal(jnp.where(self.common > 0, self.common, self._own)))

    def _outdated(self, point: Evaluation, last: Previous) -> Array:
        """The entries whose units this map might change."""
        past, signs = self.units.past, self.units.signs.astype(point.x.dtype)
        step, side = abs(point.residual), signs * point.image
        grown = (abs(point.image) > SLACK * past) | (3 * step > SLACK * past)
        plunged = (signs != 0) & ((side <= 0) | (side < PLUNGE * signs * last.image))
        return grown | plunged | ((past <= self._faint * self.top) & (step > 0))

    def _read(self, point: Evaluation, last: Previous, *masks: Array) -> tuple[Any, ...]:
        """The largest entry of the image, the reading, and whether each mask has an entry."""
        # Weights only shrink as a rule, so the last norm keeps these squares in range.
        size = jnp.clip(last.norm, jnp.finfo(point.x.dtype).tiny ** 0.5, 1)
        vectors = point.residual, last.residual, point.x - last.image
        r, before, jump = (v * self.weights * (1 / size) for v in vectors)
        sums = r * r, before * before, (2 * before + r) * (jump + before)
        top, *flags, square, square_before, onward = in_one_pass([point.image, *masks], sums)
        norms = size * jnp.sqrt(square), size * jnp.sqrt(square_before)
        return top, Reading(*norms, onward < 0), *flags
