"""The quadratic model of the objective, and its trust-region subproblem (Moré 1978).

The model is held as the eigenvectors of its matrix in scaled coordinates, which are found without
squaring the condition number.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._arrays import jacobi
from ..._arrays.small import matmul, solve_square
from ..._arrays.vector import dot, largest, norm, or_one, two_norm
from ..._runtime.control import fori_loop, select, while_loop
from ..._runtime.kernel import LIBRARY_MATMUL, MAX_ENTRIES
from ..._types import Array, Function, Operator, Triple
from .._base import Context
from .objective import Products

# An eigenvalue of fewer rounding units of the largest must be found twice to be believed.
DOUBTFUL = 256
PASSES = 3

Rescale = Operator | None  # √|Hᵢᵢ| ↦ S


class Spectrum(NamedTuple):
    """H = S V Λ V′ S on the live entries, for a diagonal S."""

    diag_scale: Array  # √|Hᵢᵢ|
    scale: Array
    curvatures: Array
    vectors: Array
    live: Array  # the entries that are free, and on which the objective depends here
    resolved: Array  # the curvatures that are more than rounding
    precision: Array  # of the matrix, relative to its largest eigenvalue

    @classmethod
    def blank(cls, x: Array) -> "Spectrum":
        one, no = jnp.ones_like(x), jnp.zeros(x.shape, bool)
        return cls(one, one, 0 * one, jnp.diag(one), no, no, jnp.ones((), x.dtype))

    @property
    def directions(self) -> Array:
        """The eigenvectors by columns, in the coordinates of x."""
        return jnp.where(self.live[:, None], self.vectors / self.scale[:, None], 0)

    @property
    def top(self) -> Array:
        return or_one(jnp.abs(self.curvatures).max())


def of_hessian(multiply: Function, x: Array, free: Array, sloped: Any, rescale: Any = None) -> Any:
    """The spectrum from `multiply(directions, lengths)`, and the calls that this reports.

    A formed Hessian loses its small eigenvalues to the rounding of the large ones. Its products
    with their eigenvectors do not, so those are taken again. `sloped` entries stay live even if
    they have no curvature.
    """

    def refine(carry: tuple[Spectrum, Array, Array]) -> tuple[Spectrum, Array, Array]:
        old, count, calls = carry
        first = count == 0
        # A new length draws new rounding errors.
        stretch = 1 + count.astype(x.dtype) / 3
        lengths = jnp.where(first, jnp.abs(x), norm(x * old.scale))
        found = multiply(stretch * old.directions.T, or_one(lengths))
        matrix = matmul(found.rows, old.directions) / stretch
        precision = jnp.where(first, found.precision, old.precision)

        diag_scale = jnp.where(first, jnp.sqrt(jnp.abs(jnp.diagonal(matrix))), old.diag_scale)
        scale = jnp.where(first, (rescale or or_one)(diag_scale), old.scale)
        live = old.live & (~first | sloped | (matrix != 0).any(0))
        scaled = matrix / scale / scale[:, None]
        # An entry that is not live gets a typical curvature, so that it is never the odd one out.
        scaled += jnp.diag(jnp.where(live, 0, or_one((diag_scale / scale).max() ** 2)))

        weak = jnp.abs(old.curvatures) < jnp.sqrt(precision) * old.top
        block = jnp.where(weak & weak[:, None], matrix, jnp.diag(old.curvatures))
        eigh = jacobi.eigh if x.size < LIBRARY_MATMUL else jnp.linalg.eigh
        curvatures, turn = eigh(jnp.nan_to_num(jnp.where(first, scaled, block)))
        vectors, size = matmul(old.vectors, turn), jnp.abs(curvatures)
        new = Spectrum(diag_scale, scale, curvatures, vectors, live, live, precision)
        repeated = (jnp.abs(curvatures - old.curvatures) < size / 8) & weak
        least = jnp.where(repeated, precision**1.5, DOUBTFUL * precision) * new.top
        resolved = (size > least) | ~(weak | first)
        return new._replace(resolved=resolved), count + 1, calls + found.calls

    blank = Spectrum.blank(x)._replace(live=free), jnp.int32(0), jnp.int32(0)
    return while_loop(lambda c: ~c[0].resolved.all() & (c[1] < PASSES), refine, blank)[::2]


def of_matrix(matrix: Array, free: Array, eps: float, rescale: Rescale = None) -> Spectrum:
    """That of a matrix that is already formed."""

    def multiply(rows: Array, _: Array) -> Products:
        return Products(matmul(rows, matrix), jnp.asarray(eps, matrix.dtype), jnp.int32(0))

    return of_hessian(multiply, matrix[0], free, ~free, rescale)[0]


def of_jacobian(jacobian: Array, free: Array, eps: float, rescale: Rescale = None) -> Any:
    """The spectrum of J′J, from the singular values of J; and J times its directions."""
    rows, size = jacobian.shape
    jacobian = jnp.where(free & jnp.isfinite(jacobian), jacobian, 0)
    diag_scale = jax.vmap(two_norm, 1)(jacobian)
    scale, live = (rescale or or_one)(diag_scale), diag_scale > 0
    filler = jnp.diag(jnp.where(live, 0, or_one((diag_scale / scale).max())))
    scaled = jnp.concatenate([jacobian / scale, filler])
    if size < LIBRARY_MATMUL and scaled.size <= MAX_ENTRIES:
        images, values, vectors = jacobi.svd(scaled)
    else:
        left, values, right = jnp.linalg.svd(scaled, full_matrices=False)
        images, vectors = left * values, right.T
    least = (4 + size**0.5) * eps
    precision = jnp.asarray(least**2, values.dtype)
    resolved = values > least * values.max()
    return Spectrum(diag_scale, scale, values**2, vectors, live, resolved, precision), images[:rows]


class Model(NamedTuple):
    """The model at `x`. A step `z` is in the coordinates of the spectrum's eigenvectors."""

    x: Array
    value: Array
    gradient: Array
    spectrum: Spectrum
    slopes: Array

    @classmethod
    def of(cls, point: Any, spectrum: Spectrum, slopes: Array, eps: float) -> "Model":
        """A direction whose slope and curvature are both rounding is left alone."""
        x, value, gradient = point.x, point.value, point.gradient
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

    def in_box(self, z: Array, ridge: Array, context: Context) -> Array:
        """The point for a step. Entries stop on a bound, and the others are solved for again."""
        target, scale, vectors = self.x + self.move(z), self.spectrum.scale, self.spectrum.vectors
        if not context.box.is_bounded:
            return target
        inverse = matmul(vectors / (self.convex + ridge), vectors.T)

        def hold(carry: Triple) -> Triple:
            y, held, count = carry
            inside = context.clip(y)
            held |= inside != y
            matrix = jnp.where(held & held[:, None], inverse, jnp.diag(~held))
            forces = solve_square(matrix, jnp.where(held, (inside - target) * scale, 0))
            others = target + jnp.where(self.spectrum.live, matmul(inverse, forces) / scale, 0)
            return jnp.where(held, inside, others), held, count + 1

        first = target, jnp.zeros(z.shape, bool), jnp.int32(0)
        y = while_loop(lambda c: (context.clip(c[0]) != c[0]).any() & (c[2] < 4), hold, first)[0]
        clipped, solved = context.clip(target), context.clip(y)
        better = self.decrease(self.coordinates(solved)) > self.decrease(self.coordinates(clipped))
        return select(better, solved, clipped)
