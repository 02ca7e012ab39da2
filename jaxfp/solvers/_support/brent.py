"""Brent's (1973, chapter 5) minimisation of a function of one variable."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._runtime.control import select, while_loop
from ..._types import Array, Operator

GOLDEN = (3 - 5**0.5) / 2
MAX_TRIALS = 30


class Trial(NamedTuple):
    """A step length and the objective there."""

    at: Array
    value: Array


class _Bracket(NamedTuple):
    low: Array
    high: Array
    best: Trial
    second: Trial
    third: Trial
    move: Array
    earlier_move: Array
    calls: Array


def brent(f: Operator, start: Trial, low: float, high: float, tol: float) -> tuple[Trial, Array]:
    """The lowest point of `f` in [low, high], to within about `tol`, and the number of calls."""

    def unresolved(s: _Bracket) -> Array:
        widest = jnp.maximum(s.best.at - s.low, s.high - s.best.at)
        return (widest > 2 * tol) & (s.calls < MAX_TRIALS)

    def refine(s: _Bracket) -> _Bracket:
        (x, fx), (w, fw), (v, fv) = s.best, s.second, s.third
        r, q = (x - w) * (fx - fv), (x - v) * (fx - fw)
        parabolic = ((x - w) * r - (x - v) * q) / (2 * (q - r))
        inside = (x + parabolic > s.low + tol) & (x + parabolic < s.high - tol)
        trusted = inside & (jnp.abs(parabolic) < jnp.abs(s.earlier_move) / 2)
        far = jnp.where(2 * x < s.low + s.high, s.high - x, s.low - x)
        move = jnp.where(trusted, parabolic, GOLDEN * far)
        u = x + jnp.where(jnp.abs(move) < tol, jnp.copysign(tol, far), move)
        new = Trial(u, f(u))

        wins = new.value < fx
        runner_up = (new.value <= fw) | (w == x)
        placed = (new.value <= fv) | (v == x) | (v == w)
        edge = jnp.where(wins, x, u)
        low, high = select(wins == (u > x), (edge, s.high), (s.low, edge))
        second = select(wins, s.best, select(runner_up, new, s.second))
        third = select(wins | runner_up, s.second, select(placed, new, s.third))
        moves = move, jnp.where(trusted, s.move, far)
        return _Bracket(low, high, select(wins, new, s.best), second, third, *moves, s.calls + 1)

    zero = jnp.zeros_like(start.value)
    first = _Bracket(zero + low, zero + high, start, start, start, zero, zero, jnp.int32(0))
    return (end := while_loop(unresolved, refine, first)).best, end.calls
