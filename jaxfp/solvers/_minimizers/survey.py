"""Whether a trust-region run has arrived: Newton's step as the error, and when to believe it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.small import matmul
from ..._arrays.tree import Space
from ..._arrays.vector import largest, max_abs, two_norm
from ..._runtime.control import update_if
from .._base import Evaluation, Finding
from .allowance import Allowance, by_precision, neighbours
from .landscape import Landscape, free_entries
from .local import Local, Result, Search, Trial
from .scan import Scan, scan_directions, scan_entries

# After this many steps that gain nothing, rounding has the last word; after this many, give up.
EXHAUSTED, HOPELESS = 2, 10
# A run this long, and each time it doubles, may have an entry at the wrong order of magnitude.
WEARY = 32
# An entry that has grown by this factor, and hardly matters there, has run off.
ESCAPED = 1e16


class Chart(NamedTuple):
    """A model, and how to try a step on it."""

    model: Local
    try_out: Callable[[Trial], Result]
    calls: Array
    perfect: Array  # whether the residuals are all rounding, so that no point is better
    rank: Array  # how many directions are known to matter
    held: Array  # how many of them still do

    @property
    def has_lost_rank(self) -> Array:
        """Whether parameters that once had effects of their own have merged, or run off."""
        return self.held < self.rank


class Ledger(NamedTuple):
    """How a run is going."""

    origin: Array  # each entry's first size other than zero
    past: Array  # the largest that each entry has been
    early: Array  # the same, when the objective last made a notable share of its whole fall
    fallen: Array  # that whole fall
    stiffness: Array  # at the last point, if all of Newton's step was taken from there
    noise: Array
    tied: Array
    shortest: Array  # Newton's step, since the objective last fell
    steps: Array
    fruitless: Array
    local: Array  # whether steps are now so short that the curvature of the past only misleads
    slow: Array  # whether J′J has proved a poor model
    rank: Array  # the greatest that J has had

    @classmethod
    def start(cls, x: Array) -> "Ledger":
        size, zero, no, none = jnp.abs(x), jnp.zeros((), x.dtype), jnp.bool_(False), jnp.int32(0)
        inf = zero + jnp.inf
        return cls(size, size, size, zero, 0 * size, zero, no, inf, none, none, no, no, none)

    def anew(self, x: Array) -> "Ledger":
        """From another point, with what shows whether the run has gone astray."""
        return self.start(x)._replace(origin=self.origin, rank=self.rank)

    @property
    def is_hopeless(self) -> Array:
        return self.fruitless >= HOPELESS

    @property
    def is_weary(self) -> Array:
        return (self.steps >= WEARY) & (self.steps & (self.steps - 1) == 0)


class Survey(NamedTuple):
    """What the last model says of the point that it proposed."""

    root: Array  # of the inverse Hessian
    step: Array  # Newton's
    allowance: Allowance
    sound: Array  # whether the model is that of a minimum
    exhausted: Array  # whether the step is tolerable, and all rounding

    @classmethod
    def none(cls, x: Array) -> "Survey":
        zeros, no = jnp.zeros_like(x), jnp.bool_(False)
        return cls(jnp.diag(zeros), zeros + jnp.inf, Allowance(zeros, zeros, zeros), no, no)

    def is_near(self, space: Space) -> Array:
        """Whether the model was made within the promised error."""
        return self.allowance.within(self.step, by_precision(space, 1e-6, 1e-3))

    def finding(self, point: Evaluation, stalled: Array, space: Space) -> Finding:
        """At the proposed point, where the step that the same model takes must be far shorter."""
        assert point.gradient is not None
        gradient = jnp.where(free_entries(point), point.gradient, 0)
        step, near = matmul(self.root, matmul(gradient, self.root)), self.is_near(space)
        exact = near & self.allowance.within(step, by_precision(space, 1e-10, 1e-6))
        met = self.sound & (exact | (self.exhausted & self.allowance.tolerates(step)))

        size, last = max_abs(step), max_abs(self.step)
        series = size / (1 - jnp.fmin(size / last, 0.9))
        error = jnp.where(self.exhausted | stalled, jnp.maximum(size, last), series)
        error = jnp.maximum(error, largest(self.allowance.grain) / 2)
        known = jnp.isfinite(last) & (self.sound | ~(near | stalled))
        return Finding(jnp.where(known, error, jnp.inf), met, stalled)


def review(chart: Chart, search: Search, ledger: Ledger, space: Space) -> tuple[Survey, Ledger]:
    """Weigh Newton's step against the entries' sizes, and the search against the earlier ones."""
    model, spectrum = chart.model, chart.model.spectrum
    x, stiffness, step = model.point.x, spectrum.stiffness, model.move(model.newton)
    # On the tail of an exponential the steps are short too, but each one changes the curvature.
    steady = (jnp.abs(stiffness - ledger.stiffness) <= stiffness / 10) | chart.perfect
    peers = jnp.where(steady, neighbours(x, stiffness, search.noise, space.eps), 0)
    allowance = Allowance.of(x, step, ledger.past, peers, space)

    fall, length = model.value - search.value, two_norm(step * stiffness)
    fell, moved = fall > search.noise, (search.x != x).any()
    gained = fell | (length < 0.9 * ledger.shortest)
    widening = search.limited & (search.trials == 1) & search.found
    fruitless = ledger.fruitless + jnp.where(widening, 0, jnp.where(moved, 1, EXHAUSTED))
    fruitless = jnp.where(gained, 0, fruitless)

    tolerable = allowance.tolerates(step) & (steady | (step == 0)).all()
    granular = length <= 4 * space.eps * two_norm(x * stiffness)
    exhausted = tolerable & ((fruitless >= EXHAUSTED) | (granular & ~fell))
    root = jnp.where(spectrum.resolved, spectrum.directions / jnp.sqrt(model.convex), 0)

    whole = (ledger.local | spectrum.resolved.all()) & search.found & ~search.limited
    crawling = search.limited & ~widening & (fall < space.eps**0.4 * model.value)
    slow = ~tolerable & (crawling | (fruitless >= EXHAUSTED))
    slow |= ledger.local & chart.has_lost_rank & ~chart.perfect
    notable = fall > ledger.fallen / 1000
    return Survey(root, step, allowance, jnp.bool_(False), exhausted), Ledger(
        origin=jnp.where(ledger.origin > 0, ledger.origin, jnp.abs(search.x)),
        past=ledger.past,
        early=jnp.where(notable, jnp.maximum(ledger.past, jnp.abs(search.x)), ledger.early),
        fallen=ledger.fallen + fall,
        stiffness=jnp.where(whole, stiffness, 0),
        noise=jnp.where(fell, 0, search.noise),
        tied=search.tied,
        shortest=jnp.where(gained, length, ledger.shortest),
        steps=ledger.steps + 1,
        fruitless=fruitless,
        local=allowance.within(step, 1e-3) | (fruitless > 0),
        slow=slow | (ledger.slow & (fall < model.value / 100)),
        rank=chart.rank,
    )


def verify(
    chart: Chart, noise: Array, ending: Array, ledger: Ledger, context: Landscape
) -> tuple[Scan, Array]:
    """Before the run ends, look where the model is blind. Also tells whether it can be believed."""
    model, spectrum, eps = chart.model, chart.model.spectrum, context.space.eps
    x, dead = model.point.x, free_entries(model.point) & ~spectrum.live
    doubtful = ~spectrum.resolved | (spectrum.curvatures < 0)

    def look(scan: Scan) -> Scan:
        reach = two_norm(x * spectrum.scale)
        margin = noise + (64 * eps * reach) ** 2
        scan = scan_entries(
            scan, dead | ledger.is_hopeless | ledger.is_weary, dead, margin, context
        )
        lines = spectrum.directions * jnp.where(reach > 0, reach, 1)
        # Far along a level direction, rounding grows with the entries.
        margin += 64 * eps * reach * jnp.sqrt(jnp.abs(model.value))
        return scan_directions(scan, x, model.value - margin, lines, doubtful, context)

    regular = ~((doubtful | dead).any() | chart.has_lost_rank) | chart.perfect
    looks = (ending & ~regular) | ledger.is_hopeless
    scan = update_if(looks | ledger.is_weary, look, Scan.none(x, model.value))
    level = (spectrum.resolved | (model.slopes == 0)).all() & ~chart.has_lost_rank
    level &= ((spectrum.stiffness > 0) | ~spectrum.live | (model.point.gradient == 0)).all()
    convex = spectrum.curvatures.min() >= -(eps**0.25) * spectrum.top
    # A valley that leads off to infinity ends up as level as one that is not identified.
    adrift = jnp.sum(jnp.where(spectrum.resolved, 0, spectrum.vectors**2), axis=1) > 0.01
    run_off = (adrift & (ledger.early > 0) & (jnp.abs(x) > eps**-0.2 * ledger.early)).any()
    loose = dead | (jnp.sum(jnp.where(doubtful, spectrum.vectors**2, 0), axis=1) > 0.01)
    run_off |= (loose & (jnp.abs(x) > ESCAPED * ledger.origin)).any()
    # An entry that steps have moved was not unused. Only a bound or a perfect fit excuses it now.
    inside = free_entries(model.point).all() & (model.value != 0)
    run_off |= inside & (dead & (jnp.abs(x) != ledger.origin)).any()
    return scan, regular | (looks & level & convex & ~(scan.plateau | run_off))
