"""Line searches from the previous candidate: Doornik (2018), Algorithm 7."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._arrays.vector import max_abs
from .._runtime.control import cond, select, while_loop
from ._base import AbstractSolver, Context, Evaluation, Proposal
from ._support.brent import Trial, brent

Curve = Callable[[Array], Array]
INTERVAL = (-1.0, 8.0)
# Stretching an update below this share of x amplifies its rounding, and would stall the run.
SMALLEST_UPDATE = 1e-13


class LineSearchState(NamedTuple):
    n_updates: Array
    origin: Array  # where λ = 0
    origin_value: Array
    earlier: Array | None  # the origin before that, for the parabola


class _LineSearch(AbstractSolver):
    """Update, then search along the line from the origin (λ = 0) to the candidate (λ = 1)."""

    needs_objective: ClassVar[bool] = True

    warmup: int = eqx.field(default=3, static=True)
    updates: int = eqx.field(default=1, static=True)
    origin: str = eqx.field(default="candidate", static=True)
    concentrate: Callable[..., Any] | None = None

    def __check_init__(self) -> None:
        name = type(self).__name__
        if self.origin not in ("candidate", "iterate"):
            raise ValueError(
                f"{name}: origin must be 'candidate' or 'iterate', not {self.origin!r}."
            )
        if not isinstance(self.updates, int) or self.updates < 1:
            raise ValueError(f"{name}: updates must be a positive integer, not {self.updates!r}.")
        if not isinstance(self.warmup, int) or self.warmup < 0:
            raise ValueError(f"{name}: warmup must be an integer from 0, not {self.warmup!r}.")

    def init(self, x: Array, context: Context) -> LineSearchState:
        return LineSearchState(jnp.int32(0), x, jnp.full((), jnp.inf, x.dtype), None)

    def step(self, state: LineSearchState, point: Evaluation, context: Context) -> Proposal:
        candidate = point.image
        n_updates = state.n_updates + 1
        ends = n_updates % self.updates == 0

        def along(length: Array) -> Array:
            x = context.limit(candidate, self._curve(state, candidate, length))
            if self.concentrate is None:
                return x
            return context.limit(candidate, context.apply(self.concentrate, x, like=x))

        def search(start: Trial) -> tuple[Array, Trial, Array]:
            line = _Line(lambda length: context.objective(along(length)), state, candidate, context)
            best, calls = self._search(line, start)
            return along(best.at), best, calls

        value = cond(ends, context.objective, lambda _: state.origin_value, candidate)
        start = Trial(jnp.ones_like(value), value)
        x, best, calls = cond(
            ends & (n_updates > self.warmup * self.updates),
            search,
            lambda start: (candidate, start, jnp.zeros_like(n_updates)),
            start,
        )
        # Where the objective is flat to rounding, a shorter step would only undo the update.
        noise = 8 * jnp.finfo(value.dtype).eps * jnp.nan_to_num(jnp.abs(value))
        stretches = (best.at > 1) & (point.size > SMALLEST_UPDATE * max_abs(candidate))
        moved = stretches | (best.value < value - noise)
        x = jnp.where(moved, x, candidate)

        origin = (candidate, value) if self.origin == "candidate" else (x, best.value)
        shifted = LineSearchState(
            n_updates, *origin, None if state.earlier is None else state.origin
        )
        state = select(ends, shifted, state._replace(n_updates=n_updates))
        return Proposal(x, state, moved, ends + calls, ends)

    def _curve(self, state: LineSearchState, candidate: Array, length: Array) -> Array:
        return candidate + (length - 1) * (candidate - state.origin)

    @abc.abstractmethod
    def _search(self, line: "_Line", start: Trial) -> tuple[Trial, Array]:
        """The chosen step, no worse than `start`, and the number of objective calls."""


class _Line(NamedTuple):
    f: Curve
    state: LineSearchState
    candidate: Array
    context: Context


def _expand(f: Curve, start: Trial, lengths: list[float]) -> tuple[Trial, Array]:
    """Try `lengths` in turn for as long as the objective improves."""
    grid = jnp.asarray(lengths, start.value.dtype)

    def attempt(carry: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
        best, calls, _ = carry
        trial = Trial(grid[calls], f(grid[calls]))
        better = trial.value < best.value
        return select(better, trial, best), calls + 1, better & (calls + 1 < len(lengths))

    first = start, jnp.zeros_like(start.value, jnp.int32), jnp.ones_like(start.value, bool)
    best, calls, _ = while_loop(lambda carry: carry[2], attempt, first)
    return best, calls


class L1Step(_LineSearch):
    """Doornik's Algorithm 3: try λ = 1.2, 2, 4, 8 for as long as the objective improves.

    Attributes:
        warmup: The number of iterations, each of `updates` maps, before the first search.
        updates: Updates between searches; 2 is LStep*.
        origin: `"candidate"` searches from the previous update's result; `"iterate"` from the
            previous search's result (LStd).
        concentrate: `concentrate(x, *args)` re-estimates some parameters given the others, at
            every trial point (L1Beta).
    """

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        return _expand(line.f, start, [1.2, 2.0, 4.0, 8.0])


class LQStep(_LineSearch):
    """Doornik's Algorithm 6: a quadratic through λ = 0, 1, 2. It takes the options of `L1Step`.

    Unlike his, it never takes λ = 0: after a map that lowers the objective, only rounding can make
    that the best.
    """

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        low, high = INTERVAL
        zero = Trial(0 * start.at, line.state.origin_value)
        two = Trial(2 * start.at, line.f(2 * start.at))
        # The paper maximises.
        f0, f1, f2 = -zero.value, -start.value, -two.value
        flat = 1e-4 * jnp.finfo(f1.dtype).eps * (jnp.abs(f0) + jnp.abs(f1)) / 2
        q = -f0 + 2 * f1 - f2
        predicted = jnp.select(
            [~jnp.isfinite(q), (f1 - f0 > flat) & (f2 - f1 > f1 - f0 + flat), q <= flat],
            [start.at, high, jnp.where(f1 - f0 > -flat, high / 2, low / 2)],
            jnp.clip((-3 * f0 + 4 * f1 - f2) / (2 * q), low, high / 2 + 1),
        ).astype(f1.dtype)

        best = select(two.value < start.value, two, start)
        distant = jnp.abs(predicted - best.at) > 0.3
        trial = Trial(predicted, cond(distant, line.f, lambda _: best.value, predicted))
        return select(trial.value < best.value, trial, best), 1 + distant.astype(jnp.int32)


class LBrent(_LineSearch):
    """Brent's minimisation over λ in [−1, 8]. It takes the options of `L1Step`.

    With `origin="iterate"` it is Doornik's LBrentStd.
    """

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        return brent(line.f, start, INTERVAL, tol=0.25)


class LParabolic(_LineSearch):
    """Berlinet and Roland's search along the parabola through the last three candidates.

    It takes the options of `L1Step`, and updates twice between searches by default.
    """

    updates: int = eqx.field(default=2, static=True)

    def init(self, x: Array, context: Context) -> LineSearchState:
        return super().init(x, context)._replace(earlier=x)

    def _curve(self, state: LineSearchState, candidate: Array, length: Array) -> Array:
        assert state.earlier is not None
        p0, p1, t = state.earlier - candidate, state.origin - candidate, length
        return candidate + (1 - t) ** 2 * p0 + 2 * t * (1 - t) * p1

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        return _expand(line.f, start, [1 + 0.1 * 1.5**i for i in range(24)])


class LExact(_LineSearch):
    """A line search whose step the user computes, as in Doornik's LLsq (Algorithm 5).

    It takes the options of `L1Step`. A step that makes the objective worse is not taken.

    Attributes:
        length: `length(origin, candidate, *args)` returns λ; the next point is
            `origin + λ * (candidate - origin)`. The default is exact for a quadratic objective.
    """

    length: Callable[..., Any] | None = eqx.field(default=None, kw_only=True)

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        if self.length is None:
            f0, f2 = line.state.origin_value, line.f(2 * start.at)
            at = 1 + (f0 - f2) / (2 * (f0 - 2 * start.value + f2))
        else:
            at = line.context.apply(self.length, line.state.origin, line.candidate, like=start.at)
        trial = Trial(at, line.f(at))
        return select(trial.value < start.value, trial, start), jnp.int32(1 + (self.length is None))
