"""Crossing the ridge on which columns of β become collinear.

As a combination βc shrinks to zero, α grows to make up for it and αβ′ tends to a limit. The
likelihood passes smoothly through that limit, and its maximum often lies on the far side, where βc
has the other sign. Switching only creeps towards the limit, and never passes it.
"""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ..._arrays.small import orthonormal, solve_gram
from ..._arrays.small import tiny_matmul as mm
from ..._arrays.vector import max_abs
from ..._checks import by_precision
from ..._runtime.control import cond, fori_loop, select, update_if
from ..._types import Array, Function, Pair, PyTree
from ...solvers._base import AbstractSolver, Context, Evaluation, Proposal
from ...solvers._support.safeguards import noise
from ._switching import Switching

# The least singular value of β, with unit columns, below which the search is made.
NEAR = 0.05
FACTORS = np.outer([1, -1], 3.0 ** np.arange(-2, 5)).ravel()
PERIOD = 4


class RidgeCrossing(AbstractSolver):
    """Steps by `climb`, and every few updates lets `cross(x, *args)` move its proposal.

    A line search is blind once the objective is flat to rounding, so any `finish` takes over
    wherever the residual is small.
    """

    needs_objective: ClassVar[bool] = True

    climb: AbstractSolver
    cross: Function
    finish: AbstractSolver | None = None

    def init(self, x: Array, context: Context) -> PyTree:
        states = [solver and solver.init(x, context) for solver in (self.climb, self.finish)]
        return jnp.int32(1), *states

    def step(self, state: PyTree, point: Evaluation, context: Context) -> Proposal:
        def by(solver: Any, place: int) -> Proposal:
            x, own, extrapolated, calls, *_ = solver.step(state[place], point, context)
            states = state[0] + 1, *(own if i == place else state[i] for i in (1, 2))
            return Proposal(x, states, jnp.bool_(extrapolated), jnp.int32(calls))

        is_near = point.size < by_precision(point.x, 1e-6, 1e-3) * max_abs(point.x)
        climb, finish = partial(by, self.climb, 1), partial(by, self.finish, 2)
        new = cond(is_near, finish, climb) if self.finish else climb()
        x = update_if(state[0] % PERIOD == 0, lambda x: context.apply(self.cross, x, like=x), new.x)
        return new._replace(x=x, extrapolated=new.extrapolated | (x != new.x).any())


def cross_ridge(steps: Switching, x: Pair) -> Pair:
    """Near a ridge, the best multiple of the shortest combination βc, with α concentrated out."""
    if len(steps.h.widths) == 1:
        return x
    theta, phi = steps.normalized(*x)
    beta = steps.h.matrix(phi)
    c = _shortest_combination(beta)

    def search() -> Pair:
        direction, omega = _along_ridge(steps, beta, c), steps.omega(steps.pi(theta, phi))

        def attempt(index: Array, best: tuple[Pair, Array]) -> tuple[Pair, Array]:
            moved = phi + (jnp.asarray(FACTORS, phi.dtype)[index] - 1) * direction
            trial = steps.normalized(steps.alpha_given(omega, moved), moved)
            value = steps.log_det(*trial)
            return select(value < best[1], (trial, value), best)

        value = steps.log_det(theta, phi)
        return fori_loop(len(FACTORS), attempt, (x, value - 8 * noise(1 + jnp.abs(value))))[0]

    return cond(jnp.sum(mm(beta, c[:, None]) ** 2) < NEAR**2, search, lambda: x)


def _shortest_combination(beta: Array) -> Array:
    """The unit vector c that minimises ‖βc‖, by inverse iteration."""
    identity = jnp.eye(beta.shape[1], dtype=beta.dtype)
    inverse, _ = solve_gram(mm(beta.T, beta) + 16 * jnp.finfo(beta.dtype).eps * identity, identity)
    c = mm(inverse, inverse[jnp.argmax((inverse * identity).sum(1))][:, None])[:, 0]
    return c / jnp.sqrt(jnp.sum(c**2))


def _along_ridge(steps: Switching, beta: Array, c: Array) -> Array:
    """The least change of φ that adds βc to βc, up to the rest of the span of β."""
    short, basis = mm(beta, c[:, None]), orthonormal(beta)
    effect = steps.h.columns * (steps.h.owner * c).sum(1)
    along = mm(short, mm(short.T, effect)) / jnp.sum(short**2)
    effect += along - mm(basis, mm(basis.T, effect))
    gram = mm(effect.T, effect) + 1e-5 * jnp.eye(effect.shape[1], dtype=c.dtype)
    return solve_gram(gram, mm(effect.T, short)[:, 0])[0]
