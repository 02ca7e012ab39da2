"""A linear solve with the matrix at hand."""

import functools

import jax.numpy as jnp
from jax import Array

from .._arrays import small
from .._arrays.small import matmul
from .._runtime.control import fori_loop
from .._runtime.modes import on_basis
from .linear import Problem, error, unless


def directly(problem: Problem) -> Array:
    """By elimination, or for a singular matrix by its group inverse."""
    b, accept = problem.b, problem.accuracy.accept
    matrix, identity = on_basis(problem.matvec, b).T, jnp.eye(b.size, dtype=b.dtype)
    matvec, eps = functools.partial(matmul, matrix), float(jnp.finfo(b.dtype).eps)
    inverse = small.solve(matrix, identity)
    x = _refined(inverse, matrix, b)
    # A diagonal entry is 1 less a derivative of the map, and has the rounding error of the 1.
    condition = _condition(jnp.abs(inverse), jnp.abs(matrix) + identity)
    doubt, reach = (matmul(jnp.abs(inverse), jnp.abs(v)) for v in (b - matvec(x), b))
    sound = jnp.all(doubt <= accept * reach) | (error(matvec, x, b) <= accept)
    x = jnp.where(sound & (condition * eps < 0.1), x, jnp.nan)
    cutoff = 8 * b.size * eps

    def singular() -> Array:
        group = _group_inverse(jnp.nan_to_num(matrix), cutoff)
        y = _refined(group, matrix, b)
        # A matrix that is only ill-conditioned leaves a residual here, and elimination was right.
        answer = jnp.where(error(matvec, y, b) <= accept, y, x)
        if (typical := problem.typical) is None:
            return answer
        consistent = error(lambda v: matmul(v, matrix), matmul(typical, group), typical) <= accept
        return jnp.where(consistent, y, answer)

    return x if b.size == 1 else unless(condition * cutoff < 1, x, singular)


def _refined(inverse: Array, matrix: Array, b: Array) -> Array:
    """A second pass makes each entry accurate for its own size."""
    x = matmul(inverse, b)
    return x + matmul(inverse, b - matmul(matrix, x))


def _condition(inverse: Array, matrix: Array) -> Array:
    """Bauer's ρ(|A⁻¹||A|), bounded from above: the condition number in the best of all units."""

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = matmul(inverse, matmul(matrix, carry[0]))
        return image / image.max(), jnp.max(image / carry[0])

    return fori_loop(3, step, (jnp.ones_like(matrix[0]), matrix[0, 0]))[1]


def _group_inverse(matrix: Array, cutoff: float) -> Array:
    """The inverse on the matrix's own range.

    Unlike the solution of least norm, its solution does not depend on units, and it keeps what the
    map keeps, such as a total mass.
    """
    left, values, right = jnp.linalg.svd(matrix)
    null = values <= cutoff * jnp.maximum(values[0], 1)
    pseudo = matmul(right.T * jnp.where(null, 0, 1 / values), left.T)
    kernel, cokernel = right.T * null, left * null
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    overlap = small.solve(matmul(cokernel.T, kernel) + identity * ~null, identity)
    # If the kernel meets the range there is no such inverse, and least norm has to do.
    overlap = jnp.where(jnp.all(jnp.abs(overlap) < cutoff**-0.5), overlap, 0)
    onto_range = identity - matmul(matmul(kernel, overlap), cokernel.T)
    return matmul(matmul(onto_range, pseudo), onto_range)
