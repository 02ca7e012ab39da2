"""One pass of a fixed-point solve: the maps, the verdict, and the solver's step or the way back."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from .._arrays.bounds import Box
from .._arrays.tree import Space
from .._arrays.vector import in_one_pass, max_abs
from .._runtime.closure import Closure, default_promotion
from .._runtime.control import cond, fori_loop, select, update_if
from .._runtime.staging import is_builtin
from .._solution import Status
from .._types import Array, Function, PyTree
from ..solvers._base import Context, Evaluation
from .accuracy import HOPELESS, Estimator, Precision
from .functions import Output
from .loop import IN_VAIN, RUNNING, Carry, Loop, Recovery, Sample, cast_like, first_status
from .stopping import Accurate, Verdict

# A run diverges once its residual is this many times its best, and 1.
DIVERGED = 1e20


class Monitor(NamedTuple):
    estimator: Estimator
    identified: Estimator | None  # the same for what the rule takes to be identified
    relaxation: Array  # of the plain steps in the next pass
    ceiling: Any  # the objective after the first map
    # A run that fails after extrapolating begins again: first with extrapolations half as long, and
    # then with none, so that a map which plain iteration solves is not lost.
    trust: Array  # 1, ½ or 0
    strayed: Array  # whether this attempt has extrapolated


class FixedPoint(Loop):
    """x = clip(fn(x))."""

    @staticmethod
    def residual(x: Array, vector: Array, box: Box, length: Any = 1.0) -> Array:
        return length * (box.clip(vector) - x)

    @staticmethod
    def step_length(curvature: Function) -> float:
        return 1.0

    @property
    def _maps_per_step(self) -> int:
        if getattr(self.task.functions, "evaluate", None) is None:  # the caller runs the map
            return 1
        return min(self.solver.maps_per_step(self.x0, self.task), self.max_maps)

    def _visible(self, x: Array) -> Array:
        return select(x == -jnp.inf, 0, x)

    def _monitor(self, output: Output) -> Monitor:
        x, rule = self._visible(self.x0), self._rule
        is_partial = isinstance(rule, Accurate) and rule.identified is not None
        identified = Estimator.at(self._identified(x)) if is_partial else None
        one = jnp.ones((), x.dtype)
        strays = self.solver._relaxation is None and not self.solver._guards_its_path
        ceiling = jnp.inf * one if strays and self.task.has_objective else None
        return Monitor(Estimator.at(x), identified, one, ceiling, one, jnp.bool_(False))

    @default_promotion()
    def _evaluate(self, carry: Carry, evaluate: Closure) -> tuple[Carry, Output]:
        """The solver's point and the plain steps after it. Only the last is judged."""
        if (count := self._maps_per_step) == 1:
            return carry, evaluate(carry.x)
        task, beta = self.task, carry.monitor.relaxation

        def onward(index: Array, last: tuple[Array, Output, Any]) -> tuple[Array, Output, Any]:
            x, output, record = last
            image = task.clip(self._image(x, output))
            damped = task.space.snap(image + (1 - beta) * (x - image))
            x = select(jnp.isfinite(damped), damped, image)
            output = evaluate(x)
            if record is not None:
                point = self._point(x, output, record)[0]
                sample = Sample(x, self._verdict(point, task).residual, point.size, None, None)
                due = (record.status == RUNNING) & (index < count - 1)
                record = record.counted(sample, task, due)
            return x, output, record

        blank = jax.tree.map(jnp.zeros_like, evaluate.result)
        blank = blank._replace(vector=self._at_rest(carry.x))
        record = carry.record if self.history else None
        x, output, record = fori_loop(count, onward, (carry.x, blank, record))
        if record is None:
            passed = select(carry.record.status == RUNNING, np.int32(count - 1), 0)
            record = carry.record._replace(n_maps=carry.record.n_maps + passed)
        return carry._replace(x=x, record=record), output

    @default_promotion()
    def advance(self, carry: Carry, output: Output) -> Carry:
        record, recovery, monitor = carry.record, carry.recovery, carry.monitor
        point, was_neginf, neginf_mask = self._point(carry.x, output, record)
        task = replace(self.task, neginf_mask=neginf_mask)
        reshaped, alive = in_one_pass([neginf_mask != was_neginf, ~neginf_mask])
        ok = jnp.isfinite(point.size) & (alive if point.x.size else True)

        # Judge the point, and ask the solver for the next.
        monitor, reading = self._follow(monitor, point, output, recovery)
        verdict, steady = self._verdict(point, task), ~reshaped
        met = (reading.converged if self._is_default else verdict.met) & ok & steady
        checks, sound, in_vain = 0, ok, reading.drifting
        if monitor.ceiling is not None:
            monitor, worse, checks = self._check_objective(monitor, point, task, met)
            met, sound, in_vain = met & ~worse, ok & ~worse, in_vain | worse
        point = point._replace(scale=reading.scale, stagnated=reading.stagnated)
        # A user's solver may count on finite points, and jaxfp's need not.
        proposal = self._propose(carry.state, point, task, None if is_builtin(self.solver) else ok)
        state = self._recalled(proposal.state, monitor)
        exploded = point.size > DIVERGED * jnp.maximum(record.best.residual, 1)
        status = first_status(
            (broken := ~ok, Status.NONFINITE),
            (reading.outrun, Status.DIVERGED),
            (met, Status.CONVERGED),
            (monitor.strayed & (in_vain | proposal.stalled), IN_VAIN),
            (exploded | (reading.drifting & (monitor.trust == 0)), Status.DIVERGED),
            (reading.stalled | ((point.size == 0) & steady), Status.STALLED),
            (reading.cycling, Status.CYCLING),
        )

        # A failed extrapolation gives way to its plain step. For any other failure an earlier
        # extrapolation may be to blame.
        undo, in_vain = broken & recovery.extrapolated, status == IN_VAIN
        goes_on = undo | (status == RUNNING)
        failed = ~goes_on & (status != Status.CONVERGED) & (status != Status.STALLED)
        restart = failed & monitor.strayed
        budget = self.max_maps - (self.past or {}).get("spent", 0) - self._maps_per_step
        spent: Any = select(record.n_maps >= budget, np.int32(Status.MAX_MAPS), RUNNING)
        status = select(goes_on | restart, spent, status)
        residual = select(reshaped, jnp.inf, verdict.residual)
        sample = Sample(carry.x, residual, reading.error, output.aux, None)
        calls = verdict.n_objectives + checks + proposal.n_objectives
        after = record.judged(sample, sound, status, (calls, proposal.ends_step), self.task)

        # Go on, go back, or begin again.
        trust = select(restart, select(in_vain, 0, monitor.trust - 0.5), monitor.trust)
        damping = select(residual < record.best.residual, 1, recovery.damping)
        damping = jnp.minimum(select(undo, recovery.damping / 2, damping), trust)
        x, allowed = jnp.asarray(proposal.x, point.x.dtype), trust > 0
        relaxation = select(allowed, jnp.asarray(proposal.relaxation, trust.dtype), 1)
        if not self.solver._guards_its_path:  # only plain steps can tell noise from slow progress
            rests = reading.stagnated & (2 * monitor.estimator.idle > HOPELESS)
            x, allowed = select(rests & proposal.extrapolated, point.image, x), allowed & ~rests
        extrapolated = ok & ~restart & proposal.extrapolated & allowed
        onward = Recovery(point.image, extrapolated, damping)
        x = select(proposal.extrapolated, task.limit(point.image, onward.damp(x)), task.clip(x))
        x = select(undo, recovery.fallback, x)
        resumed = self.solver.restart(state, select(restart, monitor.estimator.start, x), task)
        # An estimator that has seen a failed point goes on as if it had not, or begins again.
        estimators: Any = select(ok, monitor[:2], carry.monitor[:2])
        own, identified = (e and e._replace(age=select(restart, 0, e.age)) for e in estimators)
        strayed = extrapolated | (monitor.strayed != restart)
        monitor = Monitor(own, identified, relaxation, monitor.ceiling, trust, strayed)
        x = select(select(undo, was_neginf, neginf_mask), -jnp.inf, x)
        state = select(undo | restart, cast_like(resumed, state), state)
        return Carry(select(restart, self.x0, x), state, onward, after, monitor)

    def _recalled(self, state: PyTree, monitor: Monitor) -> PyTree:
        """The solver's state with an earlier solve's, once two maps can show whether that fits."""
        if self.past is None:
            return state
        due = (monitor.estimator.age == 2) & (monitor.trust == 1) & self.past["isolated"]
        kept = self.past["solver"][self.solver._name]
        return update_if(due, lambda own: self.solver.with_warm_state(own, kept), state)

    def _point(self, x: Array, output: Output, record: Any) -> tuple[Evaluation, Array, Array]:
        """The evaluation, and the entries of `x` and of its image at −∞, where it has zeros."""
        image = self.task.clip(self._image(x, output))
        # Entries may go there only at the outset, as the logarithm of a zero weight does.
        outset = (record.best.residual == jnp.inf) | (record.n_maps < 2)
        mask = (image == -jnp.inf) & (outset | (record.best.x == -jnp.inf))
        image, before = select(mask, 0, image), x == -jnp.inf
        x = select(mask | before, image, x)
        residual = image - x
        size = max_abs(self.task.space.modulus(residual))
        return Evaluation(x, image, residual, size, residuals=output.residuals), before, mask

    def _image(self, x: Array, output: Output) -> Array:
        return output.vector

    def _at_rest(self, x: Array) -> Array:
        """The `Output.vector` whose image is `x`."""
        return x

    def _verdict(self, point: Evaluation, task: Context) -> Verdict:
        return self._rule._judge(point, task)

    def _identified(self, x: Array) -> Array:
        return ravel_pytree(self._rule.identified(self.task.space.unflatten(x)))[0]

    def _follow(self, monitor: Monitor, point: Any, output: Output, recovery: Recovery) -> Any:
        """The estimators after this point, and what they make of it."""
        space, least = self.task.space, getattr(self._rule, "scale", 0.0)
        returned = 0.0 if output.precision is None else float(jnp.finfo(output.precision.dtype).eps)
        followed = jnp.sign(point.image - recovery.fallback) == jnp.sign(point.residual)
        path = recovery.extrapolated, recovery.extrapolated | followed
        (own, other), precision = monitor[:2], Precision.of(space, returned)
        reading, own = own.follow(point, path, least if other is None else 0.0, precision)
        if other is None:
            return monitor._replace(estimator=own), reading
        x, image = self._identified(point.x), self._identified(point.image)
        # A fused multiply-add leaves a residual of one sign even where the two points are equal.
        residual = select(abs(image - x) <= space.eps * abs(x), 0, image - x)
        point, path = point._replace(x=x, image=image, residual=residual), (path[0], path[1].any())
        verdict, other = other.follow(point, path, least, Precision.of(Space.of(x), space.eps))
        verdict = verdict._replace(error=reading.error, scale=reading.scale)
        return monitor._replace(estimator=own, identified=other), verdict

    def _check_objective(self, monitor: Monitor, point: Any, task: Context, met: Array) -> Any:
        """Whether an extrapolation has led to a fixed point that is worse than the first image.

        Plain iteration is taken at its word, for not every map lowers its objective. Also returns
        the calls of the objective.
        """
        ceiling = monitor.ceiling
        first = jnp.isposinf(ceiling) & (monitor.estimator.age == 1) & jnp.isfinite(point.size)
        ends = met & monitor.strayed
        x = jnp.where(first, point.image, point.x)
        value = cond(first | ends, task.objective, lambda _: ceiling, x)
        worse = ends & (value > ceiling + task.space.eps**0.5 * jnp.abs(ceiling))
        monitor = monitor._replace(ceiling=jnp.where(first, value, ceiling))
        return monitor, worse, (first | ends).astype(jnp.int32)
