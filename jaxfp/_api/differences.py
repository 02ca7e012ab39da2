"""Finite differences for functions that JAX cannot trace. They stay inside the bounds.

No step suits every parameter and function: too long, and the function's shape spoils the
difference; too short, and its noise does. Both show as a misfit of the parabola through the three
points, so each parameter's step is the one that makes that misfit least.
"""

from typing import Any, NamedTuple

import numpy as np

from .._arrays.bounds import Box
from .._types import Function

# Misfits, relative to the change of the function: one that needs no better, one that rounding
# hardly explains, and a useless one.
GOOD, NOISY, POOR = 1e-8, 5e-5, 0.05
# Powers of 10 by which to look for any usable step, and the factor by which to improve on it.
LADDER = (1, -1, 2, -2, 3, -3, 4, -4, 6, -6, 8, -8, 11, -11, 14, -14)
RUNG, MAX_RUNGS = 4.0, 24
# Steps are reviewed once some parameter has moved by this many of its own.
STALE = 10
# Between the three points, and irrational, so that a rounded function cannot fit by chance.
CHECKS = (np.sqrt(2) - 1, (np.sqrt(5) - 1) / 2)


class _Stencil(NamedTuple):
    step: float
    slope: np.ndarray
    misfit: float  # infinite if the function did not change


class Differences:
    """The derivatives of `fn` along each axis, to second order. It remembers its steps."""

    def __init__(self, fn: Function, box: Box) -> None:
        self._fn, self._sides = fn, box.sides
        self._reviewed: Any = None
        self._stencils: list[_Stencil] = []

    def __call__(self, x: np.ndarray, centre: Any = None, review: bool = True) -> np.ndarray:
        """One row for each axis. `centre` is `fn(x)`; without `review` no step changes."""
        centre = np.asarray(self._fn(x) if centre is None else centre, float)
        if self._reviewed is None:
            steps = np.finfo(x.dtype).eps ** (1 / 3) * np.where(x == 0, 1, np.abs(x))
            self._stencils, review = [_Stencil(float(h), centre, 0) for h in steps], True
        elif review:
            steps = np.array([stencil.step for stencil in self._stencils])
            review = bool((np.abs(x - self._reviewed) > STALE * steps).any())

        lower, upper = (np.broadcast_to(side, x.shape) for side in self._sides)
        lines = [_Axis(self._fn, x, i, centre, lower[i], upper[i]) for i in range(x.size)]
        pairs = zip(lines, self._stencils, strict=True)
        with np.errstate(all="ignore"):
            if review:
                self._stencils = stencils = [line.best(earlier) for line, earlier in pairs]
                self._reviewed = x.copy()
            else:
                stencils = [line.stencil(earlier.step, check=False) for line, earlier in pairs]
        return np.array([stencil.slope for stencil in stencils]).reshape(x.shape + centre.shape)

    def noisy_steps(self, x: np.ndarray) -> np.ndarray:
        """The best step along each axis where even that fits badly, and 0 along the others."""
        self(x)
        return np.array([s.step * (NOISY < s.misfit < np.inf) for s in self._stencils], x.dtype)


class _Axis(NamedTuple):
    """The function along one axis."""

    fn: Function
    x: np.ndarray
    axis: int
    centre: np.ndarray
    lower: float
    upper: float

    def best(self, earlier: _Stencil) -> _Stencil:
        """The earlier step if it still serves, or else the best one near it."""
        best = self.stencil(earlier.step)
        unused = best.misfit == earlier.misfit == np.inf
        if unused or best.misfit <= max(GOOD, min(RUNG * earlier.misfit, POOR)):
            return best
        for power in LADDER:
            if best.misfit <= POOR:
                break
            if power > 0 or best.misfit < np.inf:
                other = self.stencil(earlier.step * 10.0**power)
                best = other if other.misfit < min(best.misfit, 0.2) else best
        if best.misfit > 0.2:
            return best
        longer = self._climb(best, RUNG, patience=2)
        return self._climb(best, 1 / RUNG, patience=1) if longer is best else longer

    def stencil(self, step: float, check: bool = True) -> _Stencil:
        here = self.x[self.axis]
        below, above = float(here - self.lower), float(self.upper - here)
        step = min(max(step, 4 * float(np.spacing(abs(here)))), max(below, above) / 2)
        if step == 0:
            return _Stencil(0.0, 0 * self.centre, np.inf)
        forward, points = above >= below, None
        if min(below, above) > step:
            points = self._at(step), self._at(-step)
            if not all(finite := [np.isfinite(change).all() for _, change in points]):
                forward, points = finite[0], None
        if points is None:
            step_aside = step if forward else -step
            points = self._at(step_aside), self._at(2 * step_aside)

        (a, at_a), (b, at_b) = points
        curvature = (at_b / b - at_a / a) / (b - a)
        slope = at_a / a - curvature * a
        change = max(np.abs(at_a).max(), np.abs(at_b).max())
        if not check or change == 0:
            return _Stencil(step, slope, np.inf)
        checks = self._at(CHECKS[0] * a), self._at(CHECKS[1] * b)
        misfit = np.max([np.abs(at - (slope + curvature * t) * t) for t, at in checks]) / change
        return _Stencil(step, slope, float(misfit) if misfit < 1 else 1.0)

    def _climb(self, best: _Stencil, factor: float, patience: int) -> _Stencil:
        """Change the step by `factor` until it has failed to gain so many times in a row."""
        step, failures = best.step, 0
        for _ in range(MAX_RUNGS):
            if best.misfit <= GOOD or failures == patience:
                break
            step *= factor
            other = self.stencil(step)
            gains = other.misfit < best.misfit / 1.5
            best, failures = (other, 0) if gains else (best, failures + 1)
        return best

    def _at(self, step: float) -> tuple[Any, np.ndarray]:
        """The step as rounding leaves it, and the change of the function."""
        moved = self.x.copy()
        moved[self.axis] = np.clip(moved[self.axis] + step, self.lower, self.upper)
        taken = np.float64(moved[self.axis]) - np.float64(self.x[self.axis])
        return taken, np.asarray(self.fn(moved), float) - self.centre
