"""Whether a minimisation has arrived: `Solution.error`, and the default rule of `minimize`.

The error is Newton's step. A trust-region method knows it. Under any other solver the path gives a
rough estimate for free, and Newton's step is computed only when that is small. A run that would end
in doubt first scans the objective's values along a line.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from .._arrays.scaling import probe
from .._arrays.vector import ROUNDOFF, in_one_pass, max_abs, or_one
from .._runtime.control import cond, select, update_if
from .._types import Array, Pair
from ..solvers._base import Context, Convergence, Evaluation, NewtonStep
from ..solvers._minimizers.objective import newton_step

# The points, from near to far: shares of a direction, or signed powers of 2 for dead entries.
SHARES = np.r_[0, np.outer(2.0 ** np.arange(-11, 1), [1, -1]).ravel(), 0]
POWERS = np.r_[np.outer([1, 2, 3, 4, 6, 9, 14, 20, 40], [-1, 1]).ravel(), -3:4, 0]
SIGNS = np.repeat([1, -1, 1], [18, 7, 1])
# A negative curvature of this share of the largest is no minimum, whatever the values show.
INDEFINITE = 0.01


class Scan(NamedTuple):
    """A line of the loop's own maps, of which the last is its origin.

    Derivatives cannot tell an unused parameter from a plateau, or a direction that is not
    identified from the way off a saddle.
    """

    place: Array  # of the point being evaluated; −1 if there is no scan
    origin: Array
    value: Array
    noise: Array
    error: Array  # the origin's; infinite once it is known to be no minimum
    dead: Array  # the entries that are multiplied
    direction: Array  # which is followed if there are none
    first: Array  # the share of it that leads to the line's point of least norm

    @classmethod
    def of(cls, newton: NewtonStep, x: Array, value: Any, error: Any, moved: Any, eps: Any) -> Self:
        """An entry that has `moved` was not unused."""
        dead, scaled = newton.dead & (newton.negative <= eps**0.25), x * newton.diag_scale
        sums = [scaled * scaled, scaled * newton.doubtful * newton.diag_scale]
        some, alive, lost, square, along = in_one_pass([dead, ~dead, dead & moved], sums)
        length = or_one(jnp.sqrt(jnp.maximum(square, abs(value))))
        noise = abs(value) + jnp.sqrt(square * abs(value)) + eps**0.25 * square
        plateau = ((lost | ~alive) & (value != 0)) | (newton.negative > INDEFINITE)
        line = dead, select(some, 0, length * newton.doubtful), -along / length
        error = select(plateau, jnp.inf, error)
        return cls(jnp.int32(0), x, value, 4 * ROUNDOFF * eps * noise, error, *line)

    @property
    def point(self) -> Array:
        x, last = self.origin, self.place == len(SHARES) - 1
        share, power, sign = jnp.asarray(np.array([SHARES, POWERS, SIGNS]), x.dtype)[:, self.place]
        multiple = sign * jnp.exp2(power * (signs := probe(x))) * select((x == 0) & ~last, signs, x)
        along = x + select(self.place == 0, self.first, share) * self.direction
        return select(self.dead, multiple, along)

    def follow(self, value: Array, negative: Array, eps: float) -> tuple["Scan", Array, Array]:
        """The scan after its point; whether the run goes on from there; and whether it is over."""
        change = value - self.value
        # A level line can turn into a saddle, as where two terms of a model have merged.
        turns = (self.place == 0) & (abs(self.first) > eps**0.25) & (negative > eps**0.5)
        leaves = (self.place >= 0) & ((change < -self.noise) | (turns & (change <= self.noise)))
        over = (self.place == len(SHARES) - 1) & ~leaves
        # A penalty that has reached exactly zero is flat on one side by design.
        plateau = self.dead.any() & (change > self.noise) & (self.value != 0)
        place = select((self.place >= 0) & ~leaves & ~over, self.place + 1, -1)
        return self._replace(place=place, error=select(plateau, jnp.inf, self.error)), leaves, over


# For the size of each entry, in float64 and float32: the most error that is accepted; the error
# aimed at; and the aim where each look at Newton's step takes many products.
LIMIT, AIM, DEAR_AIM = (1e-6, 5e-3), (1e-10, 1e-6), (1e-7, 1e-5)
# The path is read each time the gradient has fallen by this factor.
STRIDE = 10


class Progress(NamedTuple):
    """Where the run stands."""

    n_maps: Array  # before this one
    accepted: Array  # whether the solver stands at this point
    met: Array | None  # the verdict of the user's own rule
    stuck: Array  # whether the run has stopped gaining
    stalled: Array  # whether it will never gain again
    last: Array  # whether the budget ends here
    first: Pair  # the objective and the size of the gradient at the start


class Decision(NamedTuple):
    """What the test makes of a point."""

    error: Array
    met: Array
    stalled: Array
    calls: Any = 0
    scans: Any = False  # whether `Arrival.scan` has the next point
    restarts: Any = False  # whether the solver is to begin again


class GradientPath(NamedTuple):
    """How far the run has moved for each fall of the gradient."""

    x: Array  # where it was last read
    size: Array  # the gradient there
    inverse_hessian_norm: Array
    gate: Array  # the gradient that is worth another look at Newton's step
    rested: Array  # the map from which a run that is stuck is worth one

    def follow(self, point: Evaluation) -> "GradientPath":
        seen = max_abs(point.x - self.x) / jnp.maximum(self.size, point.size)
        before = select(jnp.isinf(self.inverse_hessian_norm), 0, self.inverse_hessian_norm)
        norm = select(jnp.isinf(self.size), jnp.inf, jnp.fmax(seen, before / 2))
        return GradientPath(point.x, point.size, norm, self.gate, self.rested)


Outcome = tuple[Decision, "Arrival"]


class Arrival(NamedTuple):
    """The state of the convergence test."""

    start: Array
    typical_x: Array  # the largest that each entry has been
    settled: Pair  # the point after the last notable fall, and the objective there
    path: GradientPath
    scan: Scan

    @classmethod
    def at(cls, x: Array) -> "Arrival":
        none, inf = jnp.int32(0), jnp.full((), jnp.inf, x.dtype)
        scan = Scan(none - 1, x, inf, inf, inf, x != x, 0 * x, inf)
        return cls(x, abs(x), (x, inf), GradientPath(x, inf, inf, inf, none), scan)

    def follow(self, point: Evaluation, newton: Any, progress: Progress, task: Context) -> Outcome:
        """Take in a point, with Newton's step there if the solver knows it."""
        x, n_maps, eps, scanning = point.x, progress.n_maps, task.space.eps, self.scan.place >= 0
        known, final = progress.accepted & ~scanning, progress.stalled | progress.last

        def read(old: Arrival) -> Arrival:
            return old._replace(typical_x=jnp.maximum(old.typical_x, abs(x)))

        if newton is not None:
            new = select(known, read(self), self)
            progress = progress._replace(last=final | progress.stuck)
            return new._decide(point, newton, progress, None, task)

        # Read the path. Under the user's rule only the curvature at the end counts.
        has_fallen = known & ((STRIDE * point.size < self.path.size) | (n_maps == 1))
        new = update_if(has_fallen, lambda a: read(a)._replace(path=a.path.follow(point)), self)
        path, due, budget, too_far = new.path, progress.met, 10 + (n_maps >> 3), None
        rough = select(point.size > 0, path.inverse_hessian_norm * point.size, 0)
        final |= progress.stuck & (n_maps >= path.rested) & (point.size <= 2 * path.size)
        if due is None:
            size, extent = in_one_pass([x, new.typical_x])
            aim = DEAR_AIM[eps > 1e-10] * jnp.maximum(size, eps ** (1 / 3) * or_one(extent))
            due = final | ((STRIDE * rough <= aim) & (point.size < path.gate))
            budget = jnp.maximum(n_maps, min(3 * x.size, 60))
            too_far = 2 * LIMIT[eps > 1e-10] * or_one(extent)

        def look(pair: Outcome) -> Outcome:
            newton, calls = newton_step(point, known * budget, too_far, task)
            later = path._replace(gate=point.size / STRIDE, rested=n_maps + 8 + (n_maps >> 4))
            new = pair[1]._replace(path=select(known, later, path))
            decision, new = new._decide(point, newton, progress._replace(last=final), rough, task)
            return decision._replace(calls=decision.calls + calls), new

        no = jnp.bool_(False)
        onward = Decision(rough, no, progress.stalled, jnp.int32(0), no, no)
        return update_if((known & due) | scanning, look, (onward, new))

    def _decide(self, point: Any, newton: Any, progress: Progress, rough: Any, task: Any) -> Any:
        """End, go on or scan. `rough` is the path's estimate of the error."""
        x, value, eps, scanning = point.x, point.value, task.space.eps, self.scan.place >= 0
        doubts, calls = newton.dead.any() | newton.doubtful.any(), jnp.int32(0)
        known, final, settled = progress.accepted & ~scanning, progress.last, self.settled
        if value is None:  # the user's gradient comes without it
            due = scanning | (known & doubts)
            value, calls = cond(due, task.objective, lambda _: 0 * x[0], x), calls + due
        found = self._judge(newton, x, value, (AIM if rough is None else DEAR_AIM), task)
        if progress.met is None:
            # A valley that leads off to infinity ends up as level as one that is not identified,
            # but the run has gone on along it for next to no gain, or has lost sight of its start.
            notable = ~(settled[1] - value <= eps**0.5 * (progress.first[0] - value))
            settled = select(known & notable, (x, value), settled)
            drifts = abs(x - settled[0]) > eps**0.125 * self.typical_x
            drifts |= (eps**0.5 * abs(x) > abs(self.start)) & (self.start != 0)
            met = known & (found.met | (found.tolerable & final)) & ~(newton.loose & drifts).any()
            error = found.error
        else:
            # A point that is only this near to stationary may have this much negative curvature.
            share = jnp.sqrt(jnp.nan_to_num(point.size / progress.first[1]))
            doubts = newton.negative > jnp.clip(share, eps**0.25, 0.1)
            met, error = known & progress.met, found.error if rough is None else rough

        begins = known & doubts & (met | progress.stalled)
        scan, leaves, over = self.scan.follow(value, newton.negative, eps)
        fresh = Scan.of(newton, x, value, select(met, error, jnp.inf), x != self.start, eps)
        new = self._replace(settled=settled, scan=select(begins, fresh, scan))
        met = select(scanning, over & (scan.error < jnp.inf), met & ~begins)
        stalled = select(scanning, over, progress.stalled & ~begins)
        error = select(scanning, scan.error, error)
        return Decision(error, met, stalled, calls, new.scan.place >= 0, leaves | begins), new

    def _judge(self, newton: NewtonStep, x: Array, value: Any, aim: Any, task: Any) -> Convergence:
        """Weigh Newton's step against each entry's size, so that no units matter.

        An entry that cannot be told from zero has no size of its own. It borrows its earlier size,
        or that at which it would weigh as much as the others, or as the objective's rounding. But
        on a plateau an entry weighs nothing at any size, so it must be steady to do that.
        """
        error, own, eps, scale = abs(newton.step), abs(x), task.space.eps, newton.diag_scale
        typical_x = jnp.maximum(self.typical_x, own)
        weight, most = in_one_pass([own * scale, typical_x])
        weight = jnp.maximum(weight, jnp.sqrt(ROUNDOFF * abs(value)) * eps**0.25)
        vanishing, borrowed = own <= 10 * error, select(scale > 0, weight / scale, 0)
        capped = jnp.minimum(borrowed, or_one(most))
        if newton.steady is not None:
            capped = newton.steady * select(vanishing, borrowed, capped)
        borrowed = jnp.maximum(capped, vanishing * typical_x)
        grain = own * task.space.rounding_units
        short = error > aim[eps > 1e-10] * (own + eps ** (1 / 3) * vanishing * borrowed) + grain
        short |= newton.steady is not None and ~newton.steady & (error > 0)
        beyond = error > LIMIT[eps > 1e-10] * (own + 1e-2 * borrowed) + grain
        size, short, beyond = in_one_pass([error + grain / 2, short, beyond])
        sound = newton.sound & jnp.isfinite(size)
        return Convergence(select(sound, size, jnp.inf), sound & ~short, sound & ~beyond)
