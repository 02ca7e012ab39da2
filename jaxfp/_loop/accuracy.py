"""The default rule for a map: stop when each entry's error is small for its own scale."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays.tree import Space
from .._arrays.units import LONGEST_STREAK, Units, reciprocal
from .._arrays.vector import in_one_pass, max_abs
from .._runtime.control import cond
from ..solvers._base import Evaluation
from .fading import UNDERSTATED
from .gauge import Gauge, Reading
from .stopping import Progress, Rule, Verdict, is_overdue
from .task import Task

# Where rounding allows, the run goes on to this relative residual and this relative error. Both
# lie far below the promised error, since a slow mode may not have shown itself yet.
TIGHT_RESIDUAL, TIGHT_ERROR = 1e-11, 1e-8
# The gain is never overstated, so the final verdict allows for a larger one.
CAUTION = 3
# An entry on its way to zero is judged by this share of its past or its leaf, whichever is less,
# and a whole leaf by this share of its past. A past above 1 does not count there: a leaf on its way
# down from a distant start looks just the same.
VANISHING_ENTRY, VANISHING_LEAF = 1e-3, 1e-10
# A residual that keeps its sign for this many maps, and one more for each doubling of the number of
# entries, is no noise.
STEADY = 5


class Standard(NamedTuple):
    """What one dtype can promise."""

    eps: float
    error: float  # the most that a converged leaf may be off, for its size
    zero: float  # a leaf below this share of its past has arrived at zero
    faint: float  # an entry below this share of the largest may be rounding error

    @classmethod
    def of(cls, dtype: jnp.dtype) -> "Standard":
        eps = float(jnp.finfo(dtype).eps)
        if eps < 1e-10:
            return cls(eps, 1e-6, 1e-7, 3e-9)
        return cls(eps, max(1e-2, 32 * eps), max(1e-4, 4 * eps), max(3e-5, eps))


def _standards(space: Space) -> Standard:
    """Each entry's standard."""
    columns = zip(*map(Standard.of, space.dtypes), strict=True)
    return Standard(*(space.spread(list(column)) for column in columns))  # type: ignore[arg-type]


def _largest_in_leaf(v: Array, space: Space) -> Array:
    """For each entry of a nonnegative vector, the largest of its leaf."""
    if len(space.sizes) == 1:
        return max_abs(v)
    return space.join([jnp.full_like(p, max_abs(p)) for p in space.split(v)])


class Entries(NamedTuple):
    """The sizes of the entries at one point."""

    x: Array
    residual: Array
    leaf: Array
    dust: Array
    scale: Array

    @classmethod
    def of(cls, point: Evaluation, units: Units, space: Space, magnitude: Array) -> "Entries":
        x = jnp.maximum(space.modulus(point.x), space.modulus(point.image))
        leaf = magnitude if len(space.sizes) == 1 else _largest_in_leaf(x, space)
        dust = units.dust(_standards(space).faint, magnitude)
        floor = VANISHING_ENTRY * jnp.minimum(units.past, leaf)
        floor += VANISHING_LEAF * jnp.minimum(units.past, 1)
        scale = jnp.maximum(jnp.maximum(x, floor), dust)
        return cls(x, space.modulus(point.residual), leaf, dust, scale)


def read_by_entry(
    point: Evaluation, gauge: Gauge, space: Space, magnitude: Array
) -> tuple[Units, Reading]:
    """The units after this point, and the point in them. Rounding is taken off the residual."""
    assert gauge.units is not None
    units = gauge.units.follow(point.image, point.residual)
    units = units.release(units.signs * point.image <= 0)
    entries = Entries.of(point, units, space, magnitude)
    size = entries.residual * reciprocal(entries.scale) - 2 * _standards(space).eps
    weights = reciprocal(jnp.maximum(entries.scale, space.modulus(gauge.anchor)))
    moved = space.modulus(point.x - gauge.anchor) * weights
    # With mixed dtypes, the rounding is that of the coarsest leaf that has moved.
    eps: Any = _standards(space).eps
    eps = (
        jnp.asarray(eps, space.dtype)
        if np.ndim(eps) == 0
        else max_abs(jnp.where(moved > 0, eps, 0))
    )
    one = jnp.ones_like(point.size)
    size, distance = in_one_pass([jnp.maximum(size, 0), moved])
    return units, Reading(size, distance, one, 4 * eps)


class Accurate(Rule):
    """Go on while a better answer can be had, and then say whether it is good enough."""

    def _judge(self, point: Evaluation, task: Task, progress: Progress) -> Verdict:
        gauge: Gauge = progress.gauge
        size, gain, no = gauge.trend.size[-1], gauge.trend.gain[-1], jnp.bool_(False)
        tight = (size <= TIGHT_RESIDUAL) & (gain * size <= TIGHT_ERROR)
        idle = jnp.minimum(gauge.idle, progress.idle)
        met, hopeful = cond(
            tight | (idle >= 3) | progress.last | progress.gauge.slowing.is_advanced,
            lambda: _review(point, task.space, progress, tight, idle),
            lambda: (no, ~no),
        )
        return Verdict(met, point.size, stalled=point.size == 0, hopeful=hopeful)


def _review(
    point: Evaluation, space: Space, progress: Progress, tight: Array, idle: Array
) -> tuple[Array, Array]:
    """Whether a run that may be at its end has converged, and whether it is still under way."""
    gauge, standard = progress.gauge, _standards(space)
    entries, streak = Entries.of(point, gauge.units, space, progress.magnitude), gauge.units.streak
    step, n_maps, n_seen = jnp.abs(point.residual), progress.n_maps + 1, progress.n_seen + 1

    gain = jnp.maximum(*gauge.trend.gain)

    def has_kept_sign(maps: ArrayLike) -> Array:
        return jnp.abs(streak) >= jnp.minimum(jnp.minimum(maps, n_seen), LONGEST_STREAK)

    # An entry that has moved at one speed all along has shown nothing of where it will stop, and
    # one that is growing back from nearly zero is leaving a fixed point that repels.
    steady = STEADY + step.size.bit_length()
    unslowed = has_kept_sign(n_seen) & (abs(point.x - progress.x0) <= 16 * step * (n_maps + gain))
    regrowing = gauge.units.signs * streak >= steady
    regrowing &= step > (1e-6 + 8 * standard.eps) * entries.x
    underway = (unslowed | regrowing) & (entries.dust == 0)
    weary, typical = idle > progress.patience, point.size <= 2 * gauge.trend.lowest[0]
    visible = step > (TIGHT_RESIDUAL + standard.eps / 4) * entries.scale
    creeping = visible & has_kept_sign(steady)
    # A map that conserves a sum may leak a rounding unit at each step for ever.
    neighbours = jnp.minimum(entries.leaf, entries.scale / VANISHING_ENTRY)
    leaking = step <= 2 * standard.eps * jnp.maximum(entries.scale, neighbours)
    drifting = visible & ~leaking & has_kept_sign(steady + progress.patience)
    # In float64 no map is so noisy that an entry should creep, or keep taking steps of this size.
    lively = (creeping & ~leaking) | (step > 10 * standard.error * entries.scale)
    drifting |= (standard.eps < 1e-10) & lively
    leaf = jnp.maximum(entries.leaf, entries.dust)
    rounding = jnp.minimum(8 * standard.eps * leaf, standard.error * entries.scale)
    faded = gauge.slowing.has_faded(point.x, point.residual)
    faded &= entries.x <= standard.error * gauge.units.past
    accurate = _is_accurate(entries, space, progress, weary, faded)
    # Once an entry has faded the gain only grows, so the run ends as soon as the others allow.
    lagging = ~(faded | (UNDERSTATED * gain * step <= standard.error * entries.scale))
    underway, creeping, drifting, rough, inaccurate, faded, lagging = in_one_pass(
        [underway, creeping, drifting, ~(entries.residual <= rounding), ~accurate, faded, lagging]
    )

    ends = ~creeping & (tight | (~rough & (idle >= 3 + gain / 100)))
    ends |= weary & ~drifting & (typical | is_overdue(progress.idle, progress.patience))
    ends |= faded & ~lagging
    ends |= progress.last & (2 * gauge.age < n_seen) & (gauge.anchors > 1)
    return ends & ~inaccurate & ~underway, underway | ~weary | drifting


def _is_accurate(
    entries: Entries, space: Space, progress: Progress, weary: Array, faded: Array
) -> Array:
    """Whether each entry is within the error that is promised for its leaf."""
    gauge, standard = progress.gauge, _standards(space)
    # For a single leaf the gain in the user's units says it all.
    gain = gauge.trend.gain[0] if len(space.sizes) == 1 else jnp.maximum(*gauge.trend.gain)
    error = CAUTION * gain * jnp.maximum(entries.residual, standard.eps / 2 * entries.x)
    error = jnp.where(faded, entries.x, error)
    start = jnp.where(weary | faded, abs(progress.x0), 0)
    past = jnp.maximum(jnp.minimum(gauge.units.past, 1), start)
    at_zero = entries.leaf + error <= standard.zero * _largest_in_leaf(past, space)
    return (error <= standard.error * jnp.maximum(entries.leaf, entries.dust)) | at_zero
