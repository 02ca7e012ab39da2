"""The eigenvectors of a Hessian in scaled coordinates, found without squaring its condition."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._arrays import jacobi
from ..._arrays.small import matmul
from ..._arrays.vector import norm, two_norm
from ..._runtime.control import while_loop
from ..._runtime.kernel import LIBRARY_MATMUL, MAX_ENTRIES
from .objective import Products

# An eigenvalue of fewer rounding units of the largest must be found twice to be believed.
DOUBTFUL = 256
PASSES = 3

Rescale = Callable[[Array], Array] | None  # √|Hᵢᵢ| ↦ S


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
        largest = jnp.abs(self.curvatures).max()
        return jnp.where(largest > 0, largest, 1)


def unit_diagonal(diag_scale: Array) -> Array:
    """The scale under which every entry has a curvature of 1."""
    return jnp.where(diag_scale > 0, diag_scale, 1)


def of_hessian(
    multiply: Callable[[Array, Array], Products],
    x: Array,
    free: Array,
    sloped: Array,
    rescale: Rescale = None,
) -> tuple[Spectrum, Array]:
    """From `multiply(directions, lengths)`. Also returns the calls that it reports.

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
        found = multiply(stretch * old.directions.T, jnp.where(lengths > 0, lengths, 1))
        matrix = matmul(found.rows, old.directions) / stretch
        precision = jnp.where(first, found.precision, old.precision)

        diag_scale = jnp.where(first, jnp.sqrt(jnp.abs(jnp.diagonal(matrix))), old.diag_scale)
        scale = jnp.where(first, (rescale or unit_diagonal)(diag_scale), old.scale)
        live = old.live & (~first | sloped | (matrix != 0).any(0))
        scaled = matrix / scale / scale[:, None]
        scaled += jnp.diag(jnp.where(live, 0, _typical((diag_scale / scale) ** 2)))

        weak = jnp.abs(old.curvatures) < jnp.sqrt(precision) * old.top
        block = jnp.where(weak & weak[:, None], matrix, jnp.diag(old.curvatures))
        eigh = jacobi.eigh if x.size < LIBRARY_MATMUL else jnp.linalg.eigh
        curvatures, turn = eigh(jnp.nan_to_num(jnp.where(first, scaled, block)))
        new = Spectrum(
            diag_scale, scale, curvatures, matmul(old.vectors, turn), live, live, precision
        )
        size = jnp.abs(curvatures)
        repeated = (jnp.abs(curvatures - old.curvatures) < size / 8) & weak
        least = jnp.where(repeated, precision**1.5, DOUBTFUL * precision) * new.top
        return (
            new._replace(resolved=(size > least) | ~(weak | first)),
            count + 1,
            calls + found.calls,
        )

    spectrum, _, calls = while_loop(
        lambda carry: ~carry[0].resolved.all() & (carry[1] < PASSES),
        refine,
        (Spectrum.blank(x)._replace(live=free), jnp.int32(0), jnp.int32(0)),
    )
    return spectrum, calls


def of_matrix(matrix: Array, free: Array, eps: float, rescale: Rescale = None) -> Spectrum:
    """That of a matrix that is already formed."""

    def multiply(rows: Array, _: Array) -> Products:
        return Products(matmul(rows, matrix), jnp.asarray(eps, matrix.dtype), jnp.int32(0))

    return of_hessian(multiply, matrix[0], free, ~free, rescale)[0]


def of_jacobian(
    jacobian: Array,
    free: Array,
    eps: float,
    rescale: Rescale = None,
) -> tuple[Spectrum, Array]:
    """That of J′J, from the singular values of J. Also returns J times its directions."""
    rows, size = jacobian.shape
    jacobian = jnp.where(free & jnp.isfinite(jacobian), jacobian, 0)
    diag_scale = jax.vmap(two_norm, 1)(jacobian)
    scale, live = (rescale or unit_diagonal)(diag_scale), diag_scale > 0
    filler = jnp.diag(jnp.where(live, 0, _typical(diag_scale / scale)))
    scaled = jnp.concatenate([jacobian / scale, filler])
    if size < LIBRARY_MATMUL and scaled.size <= MAX_ENTRIES:
        images, values, vectors = jacobi.svd(scaled)
    else:
        left, values, right = jnp.linalg.svd(scaled, full_matrices=False)
        images, vectors = left * values, right.T
    least = (4 + size**0.5) * eps
    precision = jnp.asarray(least**2, values.dtype)
    resolved = values > least * values.max()
    spectrum = Spectrum(diag_scale, scale, values**2, vectors, live, resolved, precision)
    return spectrum, images[:rows]


def _typical(diagonal: Array) -> Array:
    """What stands in for an entry that is not live, so that it is never the odd one out."""
    return jnp.where(diagonal.max() > 0, diagonal.max(), 1)
