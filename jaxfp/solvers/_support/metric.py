"""Changes of metric that a model lends to any fixed-point solver."""

import math
from collections.abc import Callable
from typing import Any

from jax import Array
from jaxtyping import PyTree

from ..._arrays.vector import max_abs
from .._base import AbstractMinimizer, AbstractSolver, Context, Convergence, Evaluation, Proposal


class Rescaled(AbstractSolver):
    """Runs `inner` on `x * scale`, so that parameters in any units weigh alike."""

    inner: AbstractSolver
    scale: Array

    def init(self, x: Array, context: Context) -> PyTree:
        return self.inner.init(x * self.scale, _RescaledContext(context, self.scale))

    def restart(self, state: PyTree, x: Array, context: Context) -> PyTree:
        return self.inner.restart(state, x * self.scale, _RescaledContext(context, self.scale))

    def step(self, state: PyTree, point: Evaluation, context: Context) -> Proposal:
        x, image, residual = (v * self.scale for v in point[:3])
        gradient = None if point.gradient is None else point.gradient / self.scale
        scale = None if point.scale is None else point.scale * self.scale
        scaled = Evaluation(
            x, image, residual, max_abs(residual), gradient, point.value, scale, point.stagnated
        )
        proposal = self.inner.step(state, scaled, _RescaledContext(context, self.scale))
        return proposal._replace(x=proposal.x / self.scale)


class _RescaledContext:
    work, is_warm = math.inf, False

    def __init__(self, context: Context, scale: Array) -> None:
        self._context, self._scale = context, scale

    @property
    def has_objective(self) -> bool:
        return self._context.has_objective

    def objective(self, x: Array) -> Array:
        return self._context.objective(x / self._scale)

    def gradient(self, x: Array) -> Array:
        return self._context.gradient(x / self._scale) / self._scale

    def hessian(self, x: Array) -> Array:
        return self._context.hessian(x / self._scale) / self._scale / self._scale[:, None]

    def outer_product(self, terms: Callable[..., Any] | None, x: Array) -> Array:
        return (
            self._context.outer_product(terms, x / self._scale) / self._scale / self._scale[:, None]
        )

    def clip(self, x: Array) -> Array:
        return self._context.clip(x / self._scale) * self._scale

    def limit(self, origin: Array, x: Array) -> Array:
        return self._context.limit(origin / self._scale, x / self._scale) * self._scale

    def matrices(self, x: Array) -> list[Array]:
        return []

    def apply(self, hook: Callable[..., Any], *points: Array, like: Array) -> Array:
        result = self._context.apply(hook, *(x / self._scale for x in points), like=like)
        return result * self._scale if like.ndim else result


class Preconditioned(AbstractMinimizer):
    """Presents the map x ↦ x − B⁻¹∇f(x) to `inner`, while the loop stops on the gradient."""

    inner: AbstractSolver
    divide: Callable[[Array, Array], Array]  # (g, x) ↦ B⁻¹g
    judge: Callable[[Evaluation], Convergence]

    def init(self, x: Array, context: Context) -> PyTree:
        return self.inner.init(x, context)

    def restart(self, state: PyTree, x: Array, context: Context) -> PyTree:
        return self.inner.restart(state, x, context)

    def step(self, state: PyTree, point: Evaluation, context: Context) -> Proposal:
        step = self.divide(point.residual, point.x)
        mapped = point._replace(image=point.x + step, residual=step, size=max_abs(step))
        return self.inner.step(state, mapped, context)

    def _convergence(self, state: PyTree, point: Evaluation) -> Convergence:
        return self.judge(point)
