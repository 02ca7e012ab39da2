"""Quasi-Newton acceleration of an MM map: Lange, Hunter and Yang (2000), equations 13 to 18."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from .._arrays.small import combination, inner_products, matmul
from .._arrays.trips import write
from .._arrays.vector import dot, two_norm
from .._runtime.control import select
from .._types import Array
from ._base import AbstractSolver, Context, Evaluation, Proposal, count
from ._support.safeguards import backtrack

DENSE_LIMIT, DEFAULT_MEMORY = 200, 30


class SR1State(NamedTuple):
    vectors: Array  # M itself, or the rows vᵢ of M = Σ cᵢ vᵢ vᵢ′
    weights: Array | None  # the cᵢ
    terms: Array
    x: Array
    step: Array
    gradient: Array
    started: Array


class SR1(AbstractSolver):
    """Lange's symmetric rank-one acceleration of an MM or EM map.

    M estimates what the map's step leaves out of Newton's, and the proposal is F(x) − M∇f(x). The
    term in M is halved while the objective is above that of F(x), as in equation (18); after four
    halvings it is left out. The objective must be differentiable.

    See Lange, Hunter and Yang (2000).

    Attributes:
        memory: Hold M as this many rank-one terms, and reset it when they are used up or its term
            is left out. By default M is a full matrix, never reset, up to 200 unknowns, and 30
            terms beyond.

    Example:
        >>> options = {"objective": lambda x: (x - 2) ** 2, "solver": jaxfp.SR1()}
        >>> print(f"{jaxfp.fixed_point(lambda x: 0.9 * x + 0.2, 0.0, **options).x:.3f}")
        2.000
    """

    needs_objective: ClassVar[bool] = True

    memory: int | None = count(None)

    def init(self, x: Array, context: Context) -> SR1State:
        dense = self.memory is None and x.size <= DENSE_LIMIT
        rows = max(x.size, 1) if dense else self.memory or DEFAULT_MEMORY
        weights = None if dense else jnp.zeros(rows, x.dtype)
        vectors = jnp.zeros((rows, x.size), x.dtype)
        return SR1State(vectors, weights, jnp.int32(0), x, x, x, jnp.bool_(False))

    def step(self, state: SR1State, point: Evaluation, context: Context) -> Proposal:
        gradient = context.gradient(point.x) if point.gradient is None else point.gradient
        # The secant condition (17), for a minimum: M y = s + Δθₙ₊₁ − Δθₙ.
        y = gradient - state.gradient
        v = point.x - state.x + point.residual - state.step - _times(state, y)
        length = two_norm(v)
        v = v / length
        curvature = dot(v, y)
        sound = state.started & (jnp.abs(curvature) > jnp.finfo(y.dtype).eps ** 0.5 * two_norm(y))
        state = _add(state, jnp.where(sound, v, 0), jnp.where(sound, length / curvature, 0))

        x, moved, calls = backtrack(point.image, -_times(state, gradient), state.terms > 0, context)
        if state.weights is not None:
            kept = moved & (state.terms < len(state.weights))
            state = state._replace(weights=select(kept, state.weights, 0), terms=state.terms * kept)
        state = SR1State(*state[:3], point.x, point.residual, gradient, jnp.bool_(True))
        return Proposal(x, state, moved, calls + (point.gradient is None))


def _times(state: SR1State, g: Array) -> Array:
    """M g."""
    if state.weights is None:
        return matmul(state.vectors, g)
    return combination(state.weights * inner_products(state.vectors, g), state.vectors)


def _add(state: SR1State, v: Array, c: Array) -> SR1State:
    """Davidon's update (13): M + c v v′."""
    terms = state.terms + (c != 0)
    if state.weights is None:
        return state._replace(vectors=state.vectors + c * v[:, None] * v, terms=terms)
    vectors, weights = write(state.vectors, v, state.terms), write(state.weights, c, state.terms)
    return state._replace(vectors=vectors, weights=weights, terms=terms)
