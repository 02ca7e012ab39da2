"""Alternating cyclic extrapolation: Lepage-Saucier (2021), Algorithm 1."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays.vector import in_one_pass
from .._runtime.control import cond, select
from .._types import Array, Function, Triple
from ._base import AbstractSolver, Context, Evaluation, Proposal, nonnegative

# With more unknowns, a branch costs less than the differences' time and memory.
BRANCH_FROM = 2**20


def secant_length(lower: Array, higher: Array, size: Array) -> Array:
    """|⟨Δᵖ, Δᵖ⁻¹⟩| / ‖Δᵖ‖²; infinite if Δᵖ vanishes. `size` keeps the products in range."""
    scaled = higher * (1 / size)
    along, squared = in_one_pass(sums=[lower * scaled, higher * scaled])
    return jnp.where(squared > 0, jnp.abs(along) / squared, jnp.inf)


def usable(sigma: Array) -> Array:
    """σ, or 1, a plain step, where the differences say nothing."""
    return jnp.where(jnp.isfinite(sigma) & (sigma > 0), sigma, 1)


class ACXState(NamedTuple):
    tick: Array  # position in the whole cycle of orders, in maps
    start: Array  # xₖ, where the differences begin
    first: Array  # F(xₖ)
    fresh: Array  # whether no extrapolation has been made


class ACX(AbstractSolver):
    """Alternating cyclic extrapolation (Lepage-Saucier 2021).

    It needs no objective, no linear algebra and two vectors of memory. The loop holds it to the
    bounds and recovers from failures, as for any solver. So ω is measured from the last image, and
    not from xₖ as in §4.2, and a failure shortens the whole extrapolation, and not σ as in §4.1.

    Attributes:
        orders: The cycle of extrapolation orders, each 2 or 3.
        stabilize: Map each extrapolated point once before differencing from it.
        min_step: A floor on the step length σ. 1 suits EM and MM maps, whose plain steps always
            make progress; a map that overshoots needs the default.

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, 1.0, solver=jaxfp.ACX((3, 2)))
        >>> print(f"{sol.x:.3f}")
        0.739
    """

    gives_step_length: ClassVar[bool] = True

    orders: tuple[int, ...] = eqx.field(default=(3, 2), static=True)
    stabilize: bool = eqx.field(default=False, static=True)
    min_step: float = nonnegative(0.0)

    def __post_init__(self) -> None:
        self.orders = (self.orders,) if isinstance(self.orders, int) else tuple(self.orders)
        if not self.orders or any(order not in (2, 3) for order in self.orders):
            raise ValueError(f"ACX: orders must be a sequence of 2s and 3s, not {self.orders}.")

    def init(self, x: Array, context: Context) -> ACXState:
        return ACXState(jnp.int32(0), x, x, jnp.bool_(True))

    def step(self, state: ACXState, point: Evaluation, context: Context) -> Proposal:
        begins = due = cubic = jnp.bool_(False)
        period = 0
        for order in self.orders:
            begins |= state.tick == period + self.stabilize
            period += self.stabilize + order
            due |= state.tick == period - 1
            cubic |= (state.tick == period - 1) & (order == 3)

        def when(condition: Array, compute: Function, otherwise: Array) -> Array:
            if point.x.size > BRANCH_FROM:
                return cond(condition, compute, lambda: otherwise)
            return select(condition, compute(), otherwise)

        def step_length() -> Array:
            d1, d2, d3 = _differences(state, point, cubic)
            return secant_length(jnp.where(cubic, d2, d1), jnp.where(cubic, d3, d2), point.size)

        # Footnote 2: a first gradient step that overshoots calls for order 2.
        early = state.fresh & (state.tick == 1 + self.stabilize) & (point.gradient is not None)
        # σ is a ratio of vanishing differences, whose derivative is unbounded.
        sigma = jax.lax.stop_gradient(when(due | early, step_length, jnp.ones_like(point.size)))
        early &= ~due & (sigma < 1)
        due, wraps = due | early, early | (state.tick == period - 1)

        def extrapolate() -> Array:
            s = jnp.maximum(usable(sigma), self.min_step)
            d1, d2, d3 = _differences(state, point, cubic)
            direction = jnp.where(cubic, 3 * d1 + s * (3 * d2 + s * d3), 2 * d1 + s * d2)
            return state.start + s * direction

        x = when(due, extrapolate, point.image)
        start, first = select(begins, (point.x, point.image), (state.start, state.first))
        state = ACXState(jnp.where(wraps, 0, state.tick + 1), start, first, state.fresh & ~due)
        return Proposal(x, state, extrapolated=due, ends_step=due, step_length=sigma)


def _differences(state: ACXState, point: Evaluation, cubic: Array) -> Triple:
    """Δ, Δ² and, if `cubic`, Δ³ at the start of the cycle that `point` ends."""
    a, b = state.first - state.start, select(cubic, point.x, point.image) - state.first
    return a, b - a, (point.image - point.x - b) - (b - a)
