"""A quadratic model in scaled coordinates, and the search for a step within a radius."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.small import matmul, solve
from ..._arrays.vector import dot, largest, two_norm
from ..._runtime.control import fori_loop, select, update_if, while_loop
from .._base import Evaluation
from .landscape import Landscape, scatter
from .spectrum import Spectrum

MAX_TRIALS = 50
SUFFICIENT_FALL = 1e-4


class Local(NamedTuple):
    """The model at a point. A step `z` is in the coordinates of the spectrum's eigenvectors."""

    point: Evaluation
    value: Array
    spectrum: Spectrum
    slopes: Array

    @classmethod
    def of(
        cls, point: Evaluation, value: Array, spectrum: Spectrum, slopes: Array, eps: float
    ) -> "Local":
        """A direction whose slope and curvature are both rounding is left alone."""
        terms = spectrum.top * two_norm(point.x * spectrum.scale) + two_norm(slopes)
        terms += jnp.sqrt(spectrum.top * jnp.abs(value))
        noise = 32 * jnp.maximum(eps, spectrum.precision**1.5) * terms
        level = ~spectrum.resolved & (jnp.abs(slopes) <= noise)
        return cls(point, value, spectrum, jnp.where(level, 0, slopes))

    @property
    def convex(self) -> Array:
        """The curvatures that steps use. With their signs dropped, every step leads downhill."""
        spectrum = self.spectrum
        least = jnp.where(spectrum.resolved, 0, spectrum.precision * spectrum.top)
        return jnp.maximum(jnp.abs(spectrum.curvatures), least)

    @property
    def newton(self) -> Array:
        return -self.slopes / self.convex

    def move(self, z: Array) -> Array:
        return matmul(self.spectrum.directions, z)

    def coordinates(self, x: Array) -> Array:
        return matmul((x - self.point.x) * self.spectrum.scale, self.spectrum.vectors)

    def fall(self, z: Array) -> Array:
        return -dot(z, self.slopes + self.spectrum.curvatures * z / 2)

    def ridge(self, radius: Array) -> Array:
        """What to add to the curvatures to hold the step to `radius` (Moré 1978)."""

        def newton(_: int, ridge: Array) -> Array:
            z = self.slopes / (self.convex + ridge)
            length = two_norm(z)
            rate = dot(z / length, z / length / (self.convex + ridge))
            return ridge + jnp.fmax((length / radius - 1) / rate, 0)

        return fori_loop(
            6, newton, largest(jnp.fmax(jnp.abs(self.slopes) / radius - self.convex, 0))
        )

    def confine(self, z: Array, ridge: Array, context: Landscape) -> tuple[Array, Array]:
        """The point of the box for a step, and the step that it is.

        Entries that would cross a bound stop on it, and the others are solved for again.
        """
        x, scale = self.point.x, self.spectrum.scale
        target = x + self.move(z)
        if not context.box.is_bounded:
            return target, z
        vectors = self.spectrum.vectors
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
            (target, jnp.zeros(x.shape, bool), jnp.int32(0)),
        )
        clipped, solved = context.clip(target), context.clip(y)
        plain, better = self.coordinates(clipped), self.coordinates(solved)
        y, held = select(self.fall(better) > self.fall(plain), (solved, better), (clipped, plain))
        return y, jnp.where((clipped == target).all(), z, held)


class Trial(NamedTuple):
    """A step to try."""

    x: Array
    z: Array
    ridge: Array
    predicted: Array  # the fall
    earlier: Array  # how many trials came before it


class Result(NamedTuple):
    """What trying it showed. The point may have been improved on."""

    x: Array
    value: Array
    trusted: Array
    calls: Array


class Search(NamedTuple):
    x: Array
    value: Array
    radius: Array
    noise: Array  # differences of the objective below this mean nothing
    tied: Array  # whether the last trial left the objective exactly as it was
    limited: Array  # whether the radius cut it short
    found: Array
    trials: Array
    calls: Array

    @classmethod
    def start(cls, model: Local, radius: Array, noise: Array, tied: Array) -> "Search":
        no, zero = jnp.bool_(False), jnp.int32(0)
        return cls(model.point.x, model.value, radius, noise, tied, no, no, zero, zero)

    def run(self, model: Local, try_out: Callable[[Trial], Result], context: Landscape) -> "Search":
        """Shrink the radius until the objective falls, and adjust it for the next step."""
        return while_loop(
            lambda search: ~search.found & (search.trials < MAX_TRIALS),
            lambda search: search._attempt(model, try_out, context),
            self,
        )

    def _attempt(
        self, model: Local, try_out: Callable[[Trial], Result], context: Landscape
    ) -> "Search":
        ridge = model.ridge(self.radius)
        whole = -model.slopes / (model.convex + ridge)
        x, z = model.confine(whole, ridge, context)
        x = context.space.snap(jnp.where(jnp.isfinite(x), x, model.point.x))
        predicted, length = model.fall(z), two_norm(whole)
        result = try_out(Trial(x, z, ridge, predicted, self.trials))

        # Close to the minimum the fall is lost in the objective's rounding, and the model decides.
        fall = model.value - result.value
        blind = (jnp.abs(predicted) <= self.noise) & (fall >= -self.noise)
        ratio = jnp.where(result.trusted & (predicted > 0), fall / predicted, 0)
        ratio = jnp.where(blind | (self.tied & (fall == 0) & result.trusted), 1, ratio)
        found = ratio > SUFFICIENT_FALL

        growth = jnp.where(jnp.abs(ratio - 1) < 0.01, 10, jnp.where(ratio > 0.75, 2, 0))
        shrunk = jnp.fmin(length, self.radius) / jnp.where(self.trials < 4, 4, 16)
        search = Search(
            *select(found, (result.x, result.value), (self.x, self.value)),
            radius=jnp.where(ratio > 0.25, jnp.maximum(self.radius, growth * length), shrunk),
            noise=self.noise,
            tied=fall == 0,
            limited=ridge > 0,
            found=found,
            trials=jnp.where((x == model.point.x).all() & ~found, MAX_TRIALS, self.trials + 1),
            calls=self.calls + result.calls,
        )
        return update_if(~found & jnp.isfinite(fall), lambda s: s._listen(model, context), search)

    def _listen(self, model: Local, context: Landscape) -> "Search":
        """Measure the objective's noise, which cancellation can make far more than its rounding."""
        x, gradient = model.point.x, model.point.gradient
        assert gradient is not None
        beside = context.clip(x + 4 * context.space.eps * x * scatter(x, self.trials))
        gap = jnp.abs(context.objective(beside) - model.value - dot(gradient, beside - x))
        noise = jnp.maximum(self.noise, jnp.where(jnp.isfinite(gap), 4 * gap, 0))
        return self._replace(noise=noise, calls=self.calls + 1)
