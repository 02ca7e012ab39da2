"""The quadratic model behind the Newton-type solvers, and three ways to find a step on it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays.small import matmul
from ..._arrays.vector import dot, two_norm
from ..._runtime.control import fori_loop, select, while_loop
from .._base import Context, Evaluation
from .._support.safeguards import noise

MAX_TRIALS = 60
SUFFICIENT_FALL = 1e-4


class Model(NamedTuple):
    """The quadratic model at a point, in the eigenvectors of its scaled matrix."""

    point: Evaluation
    value: Array
    curvatures: Array
    slopes: Array
    directions: Array  # by columns, in the coordinates of x

    @classmethod
    def of(
        cls, matrix: Array, point: Evaluation, value: Array, free: Array, scaled: bool
    ) -> "Model":
        assert point.gradient is not None
        matrix = jnp.where(free & free[:, None] & jnp.isfinite(matrix), matrix, 0)
        diagonal = jnp.abs(jnp.diagonal(matrix))
        scale = jnp.where(scaled & (diagonal > 0), jax.lax.rsqrt(diagonal), 1)
        curvatures, vectors = jnp.linalg.eigh(matrix * scale * scale[:, None])
        directions = (scale * free)[:, None] * vectors
        return cls(point, value, curvatures, matmul(point.gradient, directions), directions)

    @property
    def floor(self) -> Array:
        """Curvatures below this are rounding."""
        top = jnp.abs(self.curvatures).max()
        return jnp.where(top > 0, 16 * jnp.finfo(top.dtype).eps * top, two_norm(self.slopes))

    def step(self, curvatures: Array) -> Array:
        """The Newton step, had the matrix these eigenvalues."""
        return -matmul(self.directions, self.slopes / jnp.maximum(curvatures, self.floor))

    def attempt(self, step: Array, context: Context) -> tuple[Array, Array, Array]:
        """The point after `step`, its objective, and whether that fell enough."""
        assert self.point.gradient is not None
        x = context.clip(self.point.x + jnp.nan_to_num(step))
        value, slope = context.objective(x), dot(self.point.gradient, x - self.point.x)
        # Close to the optimum the fall is below the objective's rounding, and the model is trusted.
        blind = jnp.abs(slope) <= 64 * noise(self.value)
        allowed = jnp.where(blind, 64 * noise(self.value), SUFFICIENT_FALL * jnp.minimum(slope, 0))
        return x, value, jnp.isfinite(value) & (value <= self.value + allowed)


class Search(NamedTuple):
    x: Array
    value: Array
    found: Array
    setting: Array  # the step length, ridge or radius to try next
    trials: Array
    running: Array

    @classmethod
    def run(cls, model: Model, setting: Array, attempt: Callable[["Search"], "Search"]) -> "Search":
        def counted(search: Search) -> Search:
            new = attempt(search)
            return new._replace(
                trials=new.trials + 1, running=new.running & (new.trials < MAX_TRIALS)
            )

        first = cls(
            model.point.x, model.value, jnp.bool_(False), setting, jnp.int32(0), jnp.bool_(True)
        )
        return while_loop(lambda search: search.running, counted, first)


def squeeze_and_stretch(model: Model, context: Context) -> Search:
    """Halve the step until the objective falls; if the whole step did, double it while it gains."""
    step = model.step(jnp.abs(model.curvatures))

    def attempt(search: Search) -> Search:
        length = search.setting
        x, value, falls = model.attempt(length * step, context)
        gains = jnp.where(search.found, value < search.value - 64 * noise(value), falls)
        x, value = select(gains, (x, value), (search.x, search.value))
        running = jnp.where(gains, length >= 1, ~search.found)
        return Search(
            x,
            value,
            search.found | gains,
            jnp.where(gains, 2, 0.5) * length,
            search.trials,
            running,
        )

    return Search.run(model, jnp.ones_like(model.value), attempt)


def ridge_search(model: Model, ridge: Array, context: Context) -> Search:
    """Raise the ridge until the objective falls, and lower it for the next step."""
    shifted = model.curvatures - 2 * jnp.minimum(model.curvatures.min(), 0)

    def attempt(search: Search) -> Search:
        x, value, falls = model.attempt(model.step(shifted + search.setting), context)
        ridge = jnp.where(falls, search.setting / 10, 4 * jnp.maximum(search.setting, 1e-6))
        return Search(jnp.where(falls, x, search.x), value, falls, ridge, search.trials, ~falls)

    return Search.run(model, ridge, attempt)


def trust_region(model: Model, radius: Array, context: Context) -> Search:
    """Shrink the radius until the objective falls, and adjust it for the next step."""

    def attempt(search: Search) -> Search:
        z = _within(model, search.setting)
        x, value, falls = model.attempt(matmul(model.directions, z), context)
        predicted = -dot(z, model.slopes + model.curvatures * z / 2)
        ratio = jnp.where(predicted <= 64 * noise(value), 1, (model.value - value) / predicted)
        radius = jnp.where(
            ratio > 0.75, jnp.maximum(search.setting, 2 * two_norm(z)), search.setting
        )
        radius = jnp.where(falls & (ratio >= 0.25), radius, two_norm(z) / 4)
        return Search(jnp.where(falls, x, search.x), value, falls, radius, search.trials, ~falls)

    return Search.run(model, radius, attempt)


def _within(model: Model, radius: Array) -> Array:
    """The model's minimiser in the ball, in its own coordinates (Moré and Sorensen 1983)."""
    lowest = jnp.minimum(model.curvatures[0], 0)
    shifted = model.curvatures - lowest + model.floor

    def newton(_: int, ridge: Array) -> Array:
        z = model.slopes / (shifted + ridge)
        length = two_norm(z)
        return ridge + jnp.fmax(
            (length / radius - 1) / dot(z / length, z / length / (shifted + ridge)), 0
        )

    z = -model.slopes / (shifted + fori_loop(12, newton, 0 * radius))
    # The hard case: the gradient has no part along a direction of negative curvature.
    slack = jnp.sqrt(jnp.maximum(radius**2 - dot(z, z), 0))
    return z.at[0].add(jnp.where(lowest < -model.floor, jnp.copysign(slack, z[0]), 0))
