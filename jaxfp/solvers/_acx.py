"""Alternating cyclic extrapolation: Lepage-Saucier (2021), Algorithm 1."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._vector import dot, max_abs
from ._base import AbstractSolver, Context, Evaluation, Proposal


def secant_length(lower: Array, higher: Array, size: Array) -> Array:
    """|⟨Δᵖ, Δᵖ⁻¹⟩| / ‖Δᵖ‖², or 1, a plain step, where the differences say nothing."""
    lower, higher = lower / size, higher / size
    sigma = jnp.abs(dot(higher, lower)) / dot(higher, higher)
    return jnp.where(jnp.isfinite(sigma) & (sigma > 0), sigma, 1)


class ACXState(NamedTuple):
    tick: Array  # position in the whole cycle of orders, in maps
    before: Array  # the point evaluated before this one
    earlier: Array  # and the one before that
    fresh: Array  # whether no extrapolation has been made


class ACX(AbstractSolver):
    """Alternating cyclic extrapolation (Lepage-Saucier 2021).

    It needs no objective, no linear algebra and two vectors of memory.

    Attributes:
        orders: The cycle of extrapolation orders, each 2 or 3.
        stabilize: Map each extrapolated point once before differencing from it.
        min_step: A floor on the step length σ. 1 suits EM and MM maps, whose plain steps always
            make progress; a map that overshoots needs the default.
    """

    orders: tuple[int, ...] = eqx.field(default=(3, 2), static=True)
    stabilize: bool = eqx.field(default=False, static=True)
    min_step: float = 0.0

    def __post_init__(self) -> None:
        self.orders = (self.orders,) if isinstance(self.orders, int) else tuple(self.orders)
        if not self.orders or any(order not in (2, 3) for order in self.orders):
            raise ValueError(f"ACX: orders must be a sequence of 2s and 3s, not {self.orders}.")
        if isinstance(self.min_step, int | float) and not self.min_step >= 0:
            raise ValueError(f"ACX: min_step must be at least 0, not {self.min_step}.")

    def init(self, x: Array, context: Context) -> ACXState:
        return ACXState(jnp.int32(0), x, x, jnp.bool_(True))

    def step(self, state: ACXState, point: Evaluation, context: Context) -> Proposal:
        due = cubic = jnp.bool_(False)
        period = 0
        for order in self.orders:
            period += order + self.stabilize
            due |= state.tick == period - 1
            if order == 3:
                cubic |= state.tick == period - 1
        wraps = state.tick == period - 1
        if point.gradient is not None and self.orders[0] == 3:
            # Footnote 2: a first gradient step that overshoots calls for order 2.
            early = state.fresh & (state.tick == 1 + self.stabilize)
            early = jax.lax.cond(
                early, lambda: self._extrapolate(state, point, ~early)[1] < 1, lambda: early
            )
            due, wraps = due | early, wraps | early

        x, sigma = jax.lax.cond(
            due,
            lambda: self._extrapolate(state, point, cubic),
            lambda: (point.image, jnp.ones_like(point.size)),
        )
        tick = jnp.where(wraps, 0, state.tick + 1)
        state = ACXState(tick, point.x, state.before, state.fresh & ~due)
        return Proposal(x, state, extrapolated=due, ends_step=due, step_length=sigma)

    def _extrapolate(self, state: ACXState, point: Evaluation, cubic: Array) -> tuple[Array, Array]:
        # The plain steps of the last three maps, oldest first; order 2 uses the last two.
        a, b, c = state.before - state.earlier, point.x - state.before, point.image - point.x
        d0 = jnp.where(cubic, state.earlier, state.before)
        d1 = jnp.where(cubic, a, b)
        d2 = jnp.where(cubic, b - a, c - b)
        d3 = (c - b) - (b - a)
        highest = jnp.where(cubic, d3, d2)
        sigma = secant_length(jnp.where(cubic, d2, d1), highest, point.size)
        s = jnp.maximum(sigma, self.min_step)
        x = d0 + s * jnp.where(cubic, 3 * d1 + s * (3 * d2 + s * d3), 2 * d1 + s * d2)
        return x, jnp.where(max_abs(highest) > 0, sigma, jnp.inf)
