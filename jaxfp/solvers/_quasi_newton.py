"""The multisecant quasi-Newton method of Zhou, Alexander and Lange (2011)."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._arrays.small import combination, inner_products
from .._runtime.control import cond
from .._types import Array
from ._base import AbstractSolver, Context, Evaluation, Proposal, count
from ._support.safeguards import RESIDUAL_GROWTH, forward, no_worse, within_bounds
from ._support.secants import bordered, independent


class _State(NamedTuple):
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

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, 1.0, solver=jaxfp.QuasiNewton())
        >>> print(f"{sol.x:.3f}")
        0.739
    """

    secants: int = count(3)

    def init(self, x: Array, context: Context) -> _State:
        q = max(1, min(self.secants, x.size))
        rows, square = jnp.zeros((q, x.size), x.dtype), jnp.zeros((q, q), x.dtype)
        inf = jnp.full((), jnp.inf, x.dtype)
        return _State(rows, rows, square, square, jnp.bool_(False), x, inf)

    def step(self, state: _State, point: Evaluation, context: Context) -> Proposal:
        def first_map() -> tuple[Array, _State, Array]:
            undone = point.size > state.allowed
            x = jnp.where(undone, state.held, point.image)
            new = state._replace(second=~undone, held=point.residual, allowed=jnp.inf + point.size)
            return x, new._replace(uu=jnp.where(undone, 0, state.uu)), jnp.bool_(False)

        second = state.second
        x, new, extrapolated = cond(second, lambda: self._propose(state, point, context), first_map)
        return Proposal(x, new, extrapolated, 2 * context.has_objective * second, second)

    def _propose(self, state: _State, point: Evaluation, context: Context) -> tuple[Any, ...]:
        r = state.held / point.size
        u = jnp.concatenate([r[None], state.u[:-1]])
        v = jnp.concatenate([(point.residual / point.size)[None], state.v[:-1]])
        ur = inner_products(u, r)
        uu = bordered(state.uu, ur, ur)
        uv = bordered(state.uv, inner_products(v, r), inner_products(u, v[0]))

        weights, span = independent(uu, uu - uv, ur, v)
        extrapolation = forward(point.size * combination(weights, v) - point.residual, point)
        x, _ = within_bounds(extrapolation, span, point, context)

        accepted, allowed = jnp.bool_(True), RESIDUAL_GROWTH * point.size
        if context.has_objective:
            accepted = no_worse(context.objective(x), context.objective(point.image))
            allowed = state.allowed
        state = _State(u, v, uu, uv, jnp.bool_(False), point.image, allowed)
        return jnp.where(accepted, x, point.image), state, accepted
