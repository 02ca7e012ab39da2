"""Objective acceleration: Riseth (2019)."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from .._arrays.small import combination, inner_products
from .._arrays.vector import dot, max_abs
from .._types import Array
from ._base import AbstractSolver, Context, Evaluation, Proposal, count
from ._support.safeguards import backtrack, within_bounds
from ._support.secants import bordered, independent


class OACCELState(NamedTuple):
    s: Array  # differences of successive points, newest first, by rows
    t: Array  # the differences of their gradients
    ss: Array
    st: Array
    y: Array  # the newest point
    gradient: Array
    started: Array


class OACCEL(AbstractSolver):
    """O-ACCEL (Riseth 2019): minimise the objective over the span of the recent iterates.

    With y = F(x) it solves Aa = b, where Aᵢⱼ = ⟨xᵢ − y, g(xⱼ) − g(y)⟩ and bᵢ = −⟨xᵢ − y, g(y)⟩, and
    backtracks along Σ aᵢ(xᵢ − y). If that is no descent direction it restarts. The objective must
    be differentiable.

    Attributes:
        memory: How many earlier points to keep.

    Example:
        >>> options = {"objective": lambda x: (x - 2) ** 2, "solver": jaxfp.OACCEL()}
        >>> print(f"{jaxfp.fixed_point(lambda x: 0.9 * x + 0.2, 0.0, **options).x:.3f}")
        2.000
    """

    needs_objective: ClassVar[bool] = True

    memory: int = count(10)

    def init(self, x: Array, context: Context) -> OACCELState:
        m = max(1, min(self.memory, x.size))
        rows, square = jnp.zeros((m, x.size), x.dtype), jnp.zeros((m, m), x.dtype)
        return OACCELState(rows, rows, square, square, x, x, jnp.bool_(False))

    def step(self, state: OACCELState, point: Evaluation, context: Context) -> Proposal:
        # Successive differences span the same space as xᵢ − y, and A then updates in O(memory × n).
        # Each accelerated point lies in that span, so the images alone are remembered.
        y, g = point.image, context.gradient(point.image)
        size = max_abs(y - state.y)
        usable = state.started & (size > 0) & jnp.isfinite(max_abs(g - state.gradient))
        ds, dt = (jnp.where(usable, d / size, 0) for d in (y - state.y, g - state.gradient))
        s, t = jnp.concatenate([ds[None], state.s[:-1]]), jnp.concatenate([dt[None], state.t[:-1]])
        ss = bordered(state.ss, inner_products(s, ds), inner_products(s, ds))
        st = bordered(state.st, inner_products(t, ds), inner_products(s, dt))

        a, span = independent(ss, st, -inner_products(s, g), s)
        direction = within_bounds(combination(a, s), span, point, context)[0] - y

        x, moved, calls = backtrack(y, direction, dot(direction / size, g) < 0, context)
        ss = jnp.where(moved, ss, 0)
        return Proposal(x, OACCELState(s, t, ss, st, y, g, jnp.bool_(True)), moved, calls + 1)
