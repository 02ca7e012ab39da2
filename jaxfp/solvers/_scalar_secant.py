"""Methods that take one scalar secant step along the residual."""

from typing import NamedTuple

import jax.numpy as jnp

from .._runtime.control import cond
from .._types import Array
from ._acx import secant_length, usable
from ._base import AbstractSolver, Context, Evaluation, Proposal


class SecantState(NamedTuple):
    ready: Array  # whether the other two fields hold the previous evaluation
    x: Array
    residual: Array


class _Secant(AbstractSolver):
    def init(self, x: Array, context: Context) -> SecantState:
        return SecantState(jnp.bool_(False), x, jnp.zeros_like(x))


class Lemarechal(_Secant):
    """Lemaréchal's (1971) vector form of Aitken's Δ², also due to Irons and Tuck.

    After two maps it moves to F(x) + σ·ΔF(x), where σ = |⟨Δ²x, Δx⟩| / ‖Δ²x‖². Equation (3) of
    Lepage-Saucier (2021) steps from x instead, and so wastes the second map. It has no absolute
    value, which here keeps the step from turning back towards a repelling fixed point.

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, 1.0, solver=jaxfp.Lemarechal())
        >>> print(f"{sol.x:.3f}")
        0.739
    """

    def step(self, state: SecantState, point: Evaluation, context: Context) -> Proposal:
        def extrapolate() -> Array:
            sigma = secant_length(state.residual, point.residual - state.residual, point.size)
            return point.x + usable(sigma) * point.residual

        x, due = cond(state.ready, extrapolate, lambda: point.image), state.ready
        return Proposal(x, SecantState(~due, point.x, point.residual), due, ends_step=due)


class BarzilaiBorwein(_Secant):
    """The Barzilai–Borwein (1988) step: one map, then x + σ·(F(x) − x).

    With s the last move and y the change of residual along it, σ = |⟨s, y⟩| / ‖y‖². The absolute
    value is not in their paper; it serves as in `Lemarechal`.

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, 1.0, solver=jaxfp.BarzilaiBorwein())
        >>> print(f"{sol.x:.3f}")
        0.739
    """

    def step(self, state: SecantState, point: Evaluation, context: Context) -> Proposal:
        sigma = secant_length(point.x - state.x, point.residual - state.residual, point.size)
        x = jnp.where(state.ready, point.x + usable(sigma) * point.residual, point.image)
        return Proposal(x, SecantState(jnp.bool_(True), point.x, point.residual), state.ready)
