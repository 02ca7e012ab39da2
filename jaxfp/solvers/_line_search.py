"""Line searches from the previous candidate: Doornik (2018), Algorithm 7."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._arrays.vector import max_abs
from .._runtime.control import cond, select, while_loop
from .._types import Array, Function, Operator
from ._base import AbstractSolver, Context, Evaluation, Proposal, count, setting
from ._support.brent import Trial, brent
from ._support.safeguards import noise

LOW, HIGH = -1.0, 8.0  # the interval of λ
ORIGINS = "candidate", "iterate"
# Stretching an update below this share of x amplifies its rounding, and would stall the run.
SMALLEST_UPDATE = 1e-13


class LineSearchState(NamedTuple):
    n_updates: Array
    origin: Array  # where λ = 0
    origin_value: Array
    earlier: Any  # the origin before that, for the parabola


class _LineSearch(AbstractSolver):
    """Update, then search along the line from the origin (λ = 0) to the candidate (λ = 1)."""

    needs_objective: ClassVar[bool] = True

    warmup: int = count(3, 0, 2**30)
    updates: int = count(1)
    origin: str = setting("candidate", f"one of {ORIGINS}", lambda v: v in ORIGINS, True)
    concentrate: Function | None = None

    def init(self, x: Array, context: Context) -> LineSearchState:
        return LineSearchState(jnp.int32(0), x, jnp.full((), jnp.inf, x.dtype), None)

    def step(self, state: LineSearchState, point: Evaluation, context: Context) -> Proposal:
        candidate, n_updates = point.image, state.n_updates + 1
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
        due = ends & (n_updates > self.warmup * self.updates)
        x, best, calls = cond(due, search, lambda start: (candidate, start, jnp.int32(0)), start)
        # Where the objective is flat to rounding, a shorter step would only undo the update.
        stretches = (best.at > 1) & (point.size > SMALLEST_UPDATE * max_abs(candidate))
        moved = stretches | (best.value < value - noise(jnp.nan_to_num(value)))
        x = jnp.where(moved, x, candidate)

        origin = (candidate, value) if self.origin == "candidate" else (x, best.value)
        earlier = None if state.earlier is None else state.origin
        shifted = LineSearchState(n_updates, *origin, earlier)
        state = select(ends, shifted, state._replace(n_updates=n_updates))
        return Proposal(x, state, moved, ends + calls, ends)

    def _curve(self, state: LineSearchState, candidate: Array, length: Array) -> Array:
        return candidate + (length - 1) * (candidate - state.origin)

    @abc.abstractmethod
    def _search(self, line: "_Line", start: Trial) -> tuple[Trial, Array]:
        """The chosen step, no worse than `start`, and the number of objective calls."""


class _Line(NamedTuple):
    f: Operator
    state: LineSearchState
    candidate: Array
    context: Context


def _expand(f: Operator, start: Trial, lengths: list[float]) -> tuple[Trial, Array]:
    """Try `lengths` in turn for as long as the objective improves."""
    grid = jnp.asarray(lengths, start.value.dtype)

    def attempt(carry: tuple[Trial, Array, Array]) -> tuple[Trial, Array, Array]:
        best, calls, _ = carry
        trial = Trial(grid[calls], f(grid[calls]))
        better = trial.value < best.value
        return select(better, trial, best), calls + 1, better & (calls + 1 < len(lengths))

    return while_loop(lambda c: c[2], attempt, (start, jnp.int32(0), jnp.bool_(True)))[:2]


class L1Step(_LineSearch):
    """Doornik's Algorithm 3: try λ = 1.2, 2, 4, 8 for as long as the objective improves.

    See Doornik (2018).

    Attributes:
        warmup: The number of iterations, each of `updates` maps, before the first search.
        updates: Updates between searches; 2 is LStep*.
        origin: `"candidate"` searches from the previous update's result; `"iterate"` from the
            previous search's result (LStd).
        concentrate: `concentrate(x, *args)` re-estimates some parameters given the others, at
            every trial point (L1Beta).

    Example:
        >>> options = {"objective": lambda x: (x - 2) ** 2, "solver": jaxfp.L1Step()}
        >>> print(f"{jaxfp.fixed_point(lambda x: 0.9 * x + 0.2, 0.0, **options).x:.3f}")
        2.000
    """

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        return _expand(line.f, start, [1.2, 2.0, 4.0, 8.0])


class LQStep(_LineSearch):
    """Doornik's Algorithm 6: a quadratic through λ = 0, 1, 2. It takes the options of `L1Step`.

    Unlike his, it never takes λ = 0: after a map that lowers the objective, only rounding can make
    that the best.

    See Doornik (2018).

    Example:
        >>> options = {"objective": lambda x: (x - 2) ** 2, "solver": jaxfp.LQStep()}
        >>> print(f"{jaxfp.fixed_point(lambda x: 0.9 * x + 0.2, 0.0, **options).x:.3f}")
        2.000
    """

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        zero = Trial(0 * start.at, line.state.origin_value)
        two = Trial(2 * start.at, line.f(2 * start.at))
        # The paper maximises.
        f0, f1, f2 = -zero.value, -start.value, -two.value
        flat = 1e-4 * jnp.finfo(f1.dtype).eps * (jnp.abs(f0) + jnp.abs(f1)) / 2
        q = -f0 + 2 * f1 - f2
        cases = [~jnp.isfinite(q), (f1 - f0 > flat) & (f2 - f1 > f1 - f0 + flat), q <= flat]
        lengths: Any = [start.at, HIGH, jnp.where(f1 - f0 > -flat, HIGH / 2, LOW / 2)]
        vertex = jnp.clip((-3 * f0 + 4 * f1 - f2) / (2 * q), LOW, HIGH / 2 + 1)
        predicted = jnp.select(cases, lengths, vertex).astype(f1.dtype)

        best = select(two.value < start.value, two, start)
        distant = jnp.abs(predicted - best.at) > 0.3
        trial = Trial(predicted, cond(distant, line.f, lambda _: best.value, predicted))
        return select(trial.value < best.value, trial, best), 1 + distant.astype(jnp.int32)


class LBrent(_LineSearch):
    """Brent's minimisation over λ in [−1, 8]. It takes the options of `L1Step`.

    With `origin="iterate"` it is Doornik's LBrentStd.

    See Doornik (2018).

    Example:
        >>> options = {"objective": lambda x: (x - 2) ** 2, "solver": jaxfp.LBrent()}
        >>> print(f"{jaxfp.fixed_point(lambda x: 0.9 * x + 0.2, 0.0, **options).x:.3f}")
        2.000
    """

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        return brent(line.f, start, LOW, HIGH, tol=0.25)


class LParabolic(_LineSearch):
    """Berlinet and Roland's search along the parabola through the last three candidates.

    It takes the options of `L1Step`, and updates twice between searches by default.

    See Doornik (2018).

    Example:
        >>> options = {"objective": lambda x: (x - 2) ** 2, "solver": jaxfp.LParabolic()}
        >>> print(f"{jaxfp.fixed_point(lambda x: 0.9 * x + 0.2, 0.0, **options).x:.3f}")
        2.000
    """

    updates: int = count(2)

    def init(self, x: Array, context: Context) -> LineSearchState:
        return super().init(x, context)._replace(earlier=x)

    def _curve(self, state: LineSearchState, candidate: Array, length: Array) -> Array:
        p0, p1, t = state.earlier - candidate, state.origin - candidate, length
        return candidate + (1 - t) ** 2 * p0 + 2 * t * (1 - t) * p1

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        return _expand(line.f, start, [1 + 0.1 * 1.5**i for i in range(24)])


class LExact(_LineSearch):
    """A line search whose step the user computes, as in Doornik's LLsq (Algorithm 5).

    It takes the options of `L1Step`. A step that makes the objective worse is not taken.

    See Doornik (2018).

    Attributes:
        length: `length(origin, candidate, *args)` returns λ; the next point is
            `origin + λ * (candidate - origin)`. The default is exact for a quadratic objective.

    Example:
        >>> options = {"objective": lambda x: (x - 2) ** 2, "solver": jaxfp.LExact()}
        >>> print(f"{jaxfp.fixed_point(lambda x: 0.9 * x + 0.2, 0.0, **options).x:.3f}")
        2.000
    """

    length: Function | None = eqx.field(default=None, kw_only=True)

    def _search(self, line: _Line, start: Trial) -> tuple[Trial, Array]:
        if self.length is None:
            f0, f2 = line.state.origin_value, line.f(2 * start.at)
            at = 1 + (f0 - f2) / (2 * (f0 - 2 * start.value + f2))
        else:
            at = line.context.apply(self.length, line.state.origin, line.candidate, like=start.at)
        trial = Trial(at, line.f(at))
        return select(trial.value < start.value, trial, start), jnp.int32(1 + (self.length is None))
