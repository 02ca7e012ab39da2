"""A line search is blind once the objective is flat to rounding, so another method ends the run."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..._arrays.vector import max_abs
from ..._runtime.control import cond
from ...solvers._base import AbstractSolver, Context, Evaluation, Proposal
from .._base import by_precision


class Finishing(AbstractSolver):
    """Steps by `far`, and by `near` wherever the residual is small for the point."""

    far: AbstractSolver
    near: AbstractSolver

    def init(self, x: Array, context: Context) -> tuple[PyTree, PyTree]:
        return self.far.init(x, context), self.near.init(x, context)

    def step(self, state: tuple[PyTree, PyTree], point: Evaluation, context: Context) -> Proposal:
        def by(solver: AbstractSolver, index: int) -> Proposal:
            p = solver.step(state[index], point, context)
            states = (state[0], p.state) if index else (p.state, state[1])
            return Proposal(p.x, states, jnp.bool_(p.extrapolated), jnp.int32(p.n_objectives))

        is_near = point.size < by_precision(point.x, 1e-6, 1e-3) * max_abs(point.x)
        return cond(is_near, lambda: by(self.near, 1), lambda: by(self.far, 0))
