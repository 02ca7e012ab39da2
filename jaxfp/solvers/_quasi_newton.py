"""The multisecant quasi-Newton method of Zhou, Alexander and Lange (2011)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._arrays.small import combination, inner_products, line, solve, solve_gram
from .._runtime.control import cond
from ._anderson import RESIDUAL_GROWTH
from ._base import AbstractSolver, Context, Evaluation, Proposal
from ._support.confine import Span, within_bounds
from ._support.safeguards import forward, no_worse
from ._support.secants import bordered, check_memory


class QuasiNewtonState(NamedTuple):
    u: Array  # F(x) − x, newest first, by rows
    v: Array  # F(F(x)) − F(x)
    uu: Array
    uv: Array
    second: Array  # whether the current point is F(x)
    held: Array  # F(x) − x until the proposal is made, then the fallback F(F(x))
    allowed: Array  # the residual above which the current point is undone


class QuasiNewton(AbstractSolver):
    """Zhou, Alexander and Lange's (2011) quasi-Newton acceleration.

    After two maps it proposes F(x) + V(U′U − U′V)⁻¹U′r, and falls back to F(F(x)) if that has the
    lower objective or, without one, if the residual doubles.

    Attributes:
        secants: How many pairs of steps U and V hold; at most the number of unknowns are used.
    """

    secants: int = eqx.field(default=3, static=True)

    def __check_init__(self) -> None:
        check_memory(self, "secants")

    def init(self, x: Array, context: Context) -> QuasiNewtonState:
        q = max(1, min(self.secants, x.size))
        rows, square = jnp.zeros((q, x.size), x.dtype), jnp.zeros((q, q), x.dtype)
        inf = jnp.full((), jnp.inf, x.dtype)
        return QuasiNewtonState(rows, rows, square, square, jnp.bool_(False), x, inf)

    def step(self, state: QuasiNewtonState, point: Evaluation, context: Context) -> Proposal:
        def first_map() -> tuple[Array, QuasiNewtonState, Array]:
            undone = point.size > state.allowed
            x = jnp.where(undone, state.held, point.image)
            new = state._replace(
                second=~undone, held=point.residual, allowed=state.allowed + jnp.inf
            )
            return x, new._replace(uu=jnp.where(undone, 0, state.uu)), jnp.bool_(False)

        x, new, extrapolated = cond(
            state.second, lambda: self._propose(state, point, context), first_map
        )
        return Proposal(
            x, new, extrapolated, 2 * context.has_objective * state.second, state.second
        )

    def _propose(
        self, state: QuasiNewtonState, point: Evaluation, context: Context
    ) -> tuple[Array, QuasiNewtonState, Array]:
        r = state.held / point.size
        u = jnp.concatenate([r[None], state.u[:-1]])
        v = jnp.concatenate([(point.residual / point.size)[None], state.v[:-1]])
        ur = inner_products(u, r)
        uu = bordered(state.uu, ur, ur)
        uv = bordered(state.uv, inner_products(v, r), inner_products(u, v[0]))

        # Pairs that are unused, or that newer ones span, would make the system singular.
        kept = solve_gram(uu, ur, jnp.finfo(r.dtype).eps ** 0.6)[1] > 0
        system = jnp.where(kept & kept[:, None], uu - uv, jnp.eye(len(u), dtype=r.dtype))
        step = point.size * combination(solve(system, jnp.where(kept, ur, 0)), v)
        extrapolation = forward(step - point.residual, point)
        span = Span.of(v, lambda k: line(uu * (kept & kept[:, None]), k))
        x, _ = within_bounds(extrapolation, span, point, context)

        accepted, allowed = jnp.bool_(True), RESIDUAL_GROWTH * point.size
        if context.has_objective:
            accepted, allowed = (
                no_worse(context.objective(x), context.objective(point.image)),
                state.allowed,
            )
        state = QuasiNewtonState(u, v, uu, uv, jnp.bool_(False), point.image, allowed)
        return jnp.where(accepted, x, point.image), state, accepted
