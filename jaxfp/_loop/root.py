"""fn(x) = 0: a small system as least squares, and a large one as a fixed point."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from .._arrays.scaling import operator_norm, probe
from .._arrays.small import matmul, solve_square
from .._arrays.vector import ROUNDOFF, max_abs, norm, or_one
from .._runtime.closure import Closure
from .._runtime.control import select
from .._solution import Status
from .._types import Array
from ..solvers._base import Context, Evaluation
from .arrival import Arrival, Decision
from .fixed_point import FixedPoint
from .functions import Output
from .loop import Carry, Loop
from .minimum import Minimum
from .stopping import Verdict

# The Jacobian's diagonal is estimated from so many products.
PROBES = 16


def _with_residual(point: Evaluation) -> Evaluation:
    """The point as `tol` judges it: by the equations themselves."""
    return point._replace(residual=point.residuals[0], size=max_abs(point.residuals[0]))


class SmallRoot(Minimum):
    """A minimum of |fn(x)|², which counts only if it is zero."""

    def _verdict(self, point: Evaluation, convergence: Any, task: Context) -> Verdict:
        return super()._verdict(_with_residual(point), None, task)

    def _confirmed(self, reading: Decision, point: Any, step: Any, arrival: Arrival) -> Decision:
        """A minimum is a root if Newton's step removes the residual, or that is only rounding."""
        if not self._is_default:
            return reading
        (residual, jacobian), eps = point.residuals, self.task.space.eps
        terms = matmul(abs(jacobian), abs(point.x) + eps**0.5 * arrival.typical_x)
        left = abs(residual + matmul(jacobian, step)) - ROUNDOFF * eps * terms
        is_root = norm(jnp.maximum(left, 0)) <= norm(residual) / 2
        error, stalled = jnp.where(is_root, reading.error, jnp.inf), reading.stalled | reading.met
        return reading._replace(error=error, met=reading.met & is_root, stalled=stalled)

    def equation(self, evaluate: Closure, x: Array) -> tuple[Closure, type[Loop]]:
        """The chord method at the root, which contracts at once whatever the equations' units."""
        jacobian = jax.lax.stop_gradient(evaluate)(x).residuals[1]
        rows = 1 / abs(jacobian).max(1, initial=0)
        inverse = solve_square(rows[:, None] * jacobian, jnp.diag(rows))
        parts = evaluate.part(lambda output: (output.residuals[0], output.value, output.aux))

        def chord(y: Array) -> Output:
            residual, value, aux = parts(y)
            return Output(y - matmul(inverse, residual), value, aux)

        return Closure.of(chord, x), FixedPoint


class LargeRoot(FixedPoint):
    """The damped Jacobi iteration x ← x − lengths · r(x), for the preconditioned residual r."""

    lengths: Array | None = None

    def prepared(self) -> Loop:
        """Estimate the diagonal of r′ by probes (Bekas, Kokiopoulou and Saad 2007)."""
        x, space, residual = self.x0, self.task.space, self.task.functions.vector
        sizes, first, h = or_one(space.leaf_maxima(abs(x))), residual(x), space.eps ** (1 / 3)

        def product(v: Array) -> Array:
            step = select(self.task.clip(x + h * sizes * v) == x + h * sizes * v, h, -h)
            return (residual(self.task.clip(x + step * sizes * v)) - first) / (step * sizes)

        def sample(seed: Array) -> Array:
            return (signs := jnp.sign(probe(x, seed))) * product(signs)

        samples = jax.lax.map(sample, jnp.arange(PROBES))
        mean, rows = samples.mean(0), jnp.hypot(samples.mean(0), samples.std(0))
        # A diagonal that is lost among the rest of its row has the sign of most.
        is_clear = abs(mean) * PROBES**0.5 > 4 * samples.std(0)
        signs = jnp.where(is_clear, jnp.sign(mean), jnp.where(jnp.nansum(mean / rows) < 0, -1, 1))
        # Rounding takes the probes' noise out, which would scatter a cluster of eigenvalues.
        logs = jnp.log2(jnp.where(rows > 0, rows, jnp.nan))
        offsets = jnp.nan_to_num(2 * jnp.round((logs - jnp.nanmean(logs)) / 2))
        lengths = signs * jnp.exp2(-jnp.nan_to_num(jnp.nanmean(logs)) - offsets)
        largest = operator_norm(lambda v: lengths * product(v * x.size**0.25) / x.size**0.25, x)
        return replace(self, lengths=lengths / or_one(largest))

    def _image(self, x: Array, output: Output) -> Array:
        return x - self.lengths * output.vector

    def _at_rest(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _verdict(self, point: Evaluation, task: Context) -> Verdict:
        return super()._verdict(_with_residual(point), task)

    def advance(self, carry: Carry, output: Output) -> Carry:
        """A point that only a bound holds in place is no root."""
        after, image = super().advance(carry, output), self._image(carry.x, output)
        record = after.record
        held = max_abs(image - self.task.clip(image)) > 10 * record.best.error
        held &= record.status == Status.CONVERGED
        status = select(held, jnp.int32(Status.STALLED), record.status)
        return after._replace(record=record._replace(status=status))

    def equation(self, evaluate: Closure, x: Array) -> tuple[Closure, type[Loop]]:
        def jacobi(y: Array) -> Output:
            return (output := evaluate(y))._replace(vector=self._image(y, output))

        return Closure.of(jacobi, x), FixedPoint
