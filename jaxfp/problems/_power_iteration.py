"""The dominant eigenvalue, by the power method."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from .._arrays.small import matmul
from .._arrays.vector import dot, two_norm
from .._checks import whole_number
from .._report import Report
from .._solution import Solution
from ..solvers._acx import ACX
from ._base import Problem, by_precision, compiled, seeded
from ._spectrum import outermost
from ._support.data import is_traced, on_device, read
from ._support.matching import square
from ._support.sparse import SparseMatrix


class PowerIteration(Problem):
    """The real eigenvalue of largest modulus, and its eigenvector.

    `x` is a unit vector, and `update` applies the matrix twice. So no multiplier is negative, and a
    forward extrapolation can only amplify the dominant direction; the ACX paper applies it once.
    A nonnegative matrix is shifted for the second product, which gives the Perron vector even of a
    bipartite or periodic graph. For any other, if two eigenvalues ±λ tie, or a complex pair is
    larger than any real one, the status is `NO_ESTIMATE`. A symmetric matrix has the objective
    −‖Ax‖ / ‖x‖, or if it is nonnegative −x′Ax / x′x. The report has `eigenvalue`, `eigenvector`
    and `error`, which is ‖Ax − λx‖.

    Args:
        matrix: A square matrix, dense or sparse (SciPy or JAX), or a function `v -> A @ v`.
        size: The length of `v`, for a function.
        symmetric: Whether the matrix is symmetric. A concrete matrix is tested.
    """

    matrix: Array | SparseMatrix | Callable[[Array], Array]
    nonnegative: Array
    size: int = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    def __init__(self, matrix: Any, size: int | None = None, symmetric: bool | None = None) -> None:
        if callable(matrix):
            if size is None:
                raise ValueError("size is needed when matrix is a function.")
            self.matrix, self.size, self.dtype = (
                matrix,
                whole_number(size, "size", 1),
                jnp.result_type(float),
            )
            self.symmetric, self.nonnegative = bool(symmetric), jnp.bool_(False)
            return
        given = matrix
        if hasattr(matrix, "nse"):
            matrix = SparseMatrix.from_jax(matrix)
        elif scipy.sparse.issparse(matrix):
            matrix = matrix.tocsr()
            read(matrix.data, "matrix", 1)
        else:
            matrix = read(square(matrix, "matrix"), "matrix", 2)
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"matrix must be square, not of shape {matrix.shape}.")
        self.symmetric = _is_symmetric(matrix) if symmetric is None else symmetric
        if scipy.sparse.issparse(matrix):
            matrix = SparseMatrix.of(matrix)
        self.matrix = matrix if isinstance(matrix, SparseMatrix) else on_device(matrix, given)
        self.size, self.dtype = matrix.shape[0], self.matrix.dtype
        entries = matrix.values if isinstance(matrix, SparseMatrix) else matrix
        self.nonnegative = (entries if is_traced(entries) else np.asarray(entries)).min() >= 0

    @classmethod
    def simulate(cls, key: Array, n: int = 1000, density: float = 0.1) -> "PowerIteration":
        """The ACX paper's matrix, dense: entries from U[0, 1], a diagonal from U[0, 100]."""
        first, second, third = jax.random.split(key, 3)
        upper = jnp.triu(
            jax.random.uniform(first, (n, n)) * jax.random.bernoulli(second, density, (n, n)), 1
        )
        return cls(
            upper + upper.T + jnp.diag(100 * jax.random.uniform(third, (n,))), symmetric=True
        )

    def init(self, key: Array | None = None) -> Array:
        # Positive entries lean towards a Perron vector, and random ones miss no other.
        x = jax.random.uniform(seeded(key), (self.size,), self.dtype, 0 if key is None else -1)
        return x / two_norm(x)

    def update(self, x: Array) -> Array:
        x = self._times(x)
        x = x / two_norm(x)
        image = self._times(x)
        x = image / two_norm(image) + self.nonnegative * x
        return x / two_norm(x)

    def objective(self, x: Array) -> Array:
        x = x / two_norm(x)
        image = self._times(x)
        return -jnp.where(self.nonnegative, dot(x, image), two_norm(image))

    @property
    def solver(self) -> ACX:
        return ACX(min_step=1.0)

    @compiled
    def report(self, sol: Solution) -> Report:
        x = sol.x / two_norm(sol.x) * jnp.sign(sol.x[jnp.argmax(jnp.abs(sol.x))])
        image = self._times(x)
        value = dot(x, image)
        return self._report(sol, eigenvalue=value, error=two_norm(image - value * x), eigenvector=x)

    def _has(self, method: str) -> bool:
        return self.symmetric if method == "objective" else super()._has(method)

    def _times(self, x: Array) -> Array:
        if callable(self.matrix):
            return self.matrix(x)
        return self.matrix @ x if isinstance(self.matrix, SparseMatrix) else matmul(self.matrix, x)

    def _lacks_estimate(self, x: Array, converged: Array) -> Array:
        x = x / two_norm(x)
        image = self._times(x)
        size, error = two_norm(image), two_norm(image - dot(x, image) * x)
        # An eigenvector of A² that is none of A mixes the eigenvalues λ and −λ.
        mixed = converged & (error > 1e-3 * size)
        if self.symmetric:
            return mixed

        # Extrapolation can damp a rotation, and so settle on a smaller eigenvalue. Look at the rest
        # of the spectrum; or at all of it, if nothing was found.
        def beside(v: Array) -> Array:
            return v - jnp.where(converged, dot(x, v), 0) * x

        bound = jnp.where(converged, size * (1 + by_precision(x, 1e-6, 1e-3)) + 100 * error, 0)
        start = beside(jax.random.normal(seeded(None), x.shape, x.dtype))
        rival = outermost(lambda v: beside(self._times(v)), start, bound)
        return mixed | (
            rival.is_settled
            & (rival.modulus > bound)
            & (converged | ~(rival.is_real | self.nonnegative))
        )


def _is_symmetric(matrix: Any) -> bool:
    """By u′Av = v′Au for random u and v, which costs two products."""
    if is_traced(matrix):
        return False
    u, v = (
        np.random.default_rng(0)
        .normal(size=(2, matrix.shape[0]))
        .astype(np.result_type(matrix.dtype, np.float32))
    )
    au, av = matrix @ u, matrix @ v
    return not is_traced(au) and bool(
        abs(u @ av - v @ au) <= 100 * np.finfo(au.dtype).eps * np.linalg.norm(au)
    )
