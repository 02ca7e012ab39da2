"""The quadratic model of the objective, and its trust-region subproblem (Moré 1978)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.small import matmul, solve
from ..._arrays.vector import dot, largest, norm
from ..._runtime.control import fori_loop, select, while_loop
from .objective import Objective
from .spectrum import Spectrum


class Model(NamedTuple):
    """The model at `x`. A step `z` is in the coordinates of the spectrum's eigenvectors."""

    x: Array
    value: Array
    gradient: Array
    spectrum: Spectrum
    slopes: Array

    @classmethod
    def of(
        cls, x: Array, value: Array, gradient: Array, spectrum: Spectrum, slopes: Array, eps: float
    ) -> "Model":
        """A direction whose slope and curvature are both rounding is left alone."""
        terms = spectrum.top * norm(x * spectrum.scale) + norm(slopes)
        terms += jnp.sqrt(spectrum.top * jnp.abs(value))
        noise = 32 * jnp.maximum(eps, spectrum.precision**1.5) * terms
        level = ~spectrum.resolved & (jnp.abs(slopes) <= noise) & jnp.isfinite(noise)
        return cls(x, value, gradient, spectrum, jnp.where(level, 0, slopes))

    @property
    def convex(self) -> Array:
        """The curvatures that steps use. With their signs dropped, every step leads downhill."""
        spectrum = self.spectrum
        least = jnp.where(spectrum.resolved, 0, spectrum.precision * spectrum.top)
        return jnp.maximum(jnp.abs(spectrum.curvatures), least)

    @property
    def newton(self) -> Array:
        """Newton's step, in the coordinates of x."""
        return self.move(-self.slopes / self.convex)

    def move(self, z: Array) -> Array:
        return matmul(self.spectrum.directions, z)

    def coordinates(self, x: Array) -> Array:
        return matmul((x - self.x) * self.spectrum.scale, self.spectrum.vectors)

    def decrease(self, z: Array) -> Array:
        return -dot(z, self.slopes + self.spectrum.curvatures * z / 2)

    def ridge(self, radius: Array) -> Array:
        """What to add to the curvatures to hold the step to `radius`, by the secular equation."""
        convex = self.convex

        def newton(_: int, ridge: Array) -> Array:
            z = self.slopes / (convex + ridge) / radius
            square = dot(z, z)
            rate = dot(z, z / (convex + ridge)) / square
            return ridge + jnp.fmax((jnp.sqrt(square) - 1) / rate, 0)

        return fori_loop(6, newton, largest(jnp.fmax(jnp.abs(self.slopes) / radius - convex, 0)))

    def in_box(self, z: Array, ridge: Array, context: Objective) -> Array:
        """The point for a step. Entries stop on a bound, and the others are solved for again."""
        target, scale, vectors = self.x + self.move(z), self.spectrum.scale, self.spectrum.vectors
        if not context.box.is_bounded:
            return target
        inverse = matmul(vectors / (self.convex + ridge), vectors.T)

        def hold(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            y, held, count = carry
            inside = context.clip(y)
            held |= inside != y
            matrix = jnp.where(held & held[:, None], inverse, jnp.diag(~held))
            forces = solve(matrix, jnp.where(held, (inside - target) * scale, 0))
            others = target + jnp.where(self.spectrum.live, matmul(inverse, forces) / scale, 0)
            return jnp.where(held, inside, others), held, count + 1

        y, _, _ = while_loop(
            lambda carry: (context.clip(carry[0]) != carry[0]).any() & (carry[2] < 4),
            hold,
            (target, jnp.zeros(z.shape, bool), jnp.int32(0)),
        )
        clipped, solved = context.clip(target), context.clip(y)
        better = self.decrease(self.coordinates(solved)) > self.decrease(self.coordinates(clipped))
        return select(better, solved, clipped)
