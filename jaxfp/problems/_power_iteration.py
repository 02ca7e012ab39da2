"""The dominant eigenvalue, by the power method."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.arnoldi import outermost
from .._arrays.vector import dot, two_norm
from .._checks import by_precision, is_traced, whole_number
from .._report import Report
from .._solution import Solution
from .._types import Array
from ..solvers._acx import ACX
from ._base import Problem, compiled, seeded
from ._support.data import on_device, read
from ._support.matching import square
from ._support.sparse import SparseMatrix, read_sparse


class PowerIteration(Problem):
    """The real eigenvalue of largest modulus, and its eigenvector.

    `x` is a unit vector, and `update` applies the matrix twice, where the ACX paper applies it
    once: a negative eigenvalue would otherwise mislead an extrapolation. A nonnegative matrix is
    shifted for the second product, which gives the Perron vector even of a bipartite or periodic
    graph. For any other, if two eigenvalues ±λ tie, or a complex pair is larger than any real one,
    the status is `NO_ESTIMATE`. A symmetric matrix has the objective −‖Ax‖ / ‖x‖, or if it is
    nonnegative −x′Ax / x′x. The report has `eigenvalue`, `eigenvector` and `error`, ‖Ax − λx‖.

    Args:
        matrix: A square matrix, dense or sparse (SciPy or JAX), or a function `v -> A @ v`.
        size: The length of `v`, for a function.
        symmetric: Whether the matrix is symmetric. A concrete matrix is tested.

    Example:
        >>> problem = jaxfp.problems.PowerIteration(np.array([[2.0, 1], [1, 2]]))
        >>> print(f"{problem.report(jaxfp.solve(problem)).eigenvalue:.2f}")
        3.00
    """

    matrix: Any  # a `SparseMatrix`, which may be dense, or a function
    nonnegative: Array
    size: int = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    solver = ACX(min_step=1.0)

    def __init__(self, matrix: Any, size: int | None = None, symmetric: bool | None = None) -> None:
        if callable(matrix):
            if size is None:
                raise ValueError("size is needed when matrix is a function.")
            self.matrix, self.dtype = matrix, jnp.result_type(float)
            self.size = whole_number(size, "size", 1)
            self.symmetric, self.nonnegative = bool(symmetric), jnp.bool_(False)
            return
        sparse = read_sparse(matrix, "matrix")
        entries = sparse.values if sparse else read(square(matrix, "matrix"), "matrix", 2)
        self.matrix = sparse or SparseMatrix(on_device(entries, matrix), None, None, entries.shape)
        (self.size, width), self.dtype = self.matrix.shape, self.matrix.dtype
        if self.size != width:
            raise ValueError(f"matrix must be square, not of shape {self.matrix.shape}.")
        tested = matrix if sparse else entries
        self.symmetric = _is_symmetric(tested, self.dtype) if symmetric is None else symmetric
        self.nonnegative = (entries if is_traced(entries) else np.asarray(entries)).min() >= 0

    @classmethod
    def simulate(cls, key: Array, n: int = 1000, density: float = 0.1) -> Self:
        """The ACX paper's matrix, dense: entries from U[0, 1], a diagonal from U[0, 100]."""
        first, second, third = jax.random.split(key, 3)
        is_set = jax.random.bernoulli(second, density, (n, n))
        upper = jnp.triu(jax.random.uniform(first, (n, n)) * is_set, 1)
        diagonal = jnp.diag(100 * jax.random.uniform(third, (n,)))
        return cls(upper + upper.T + diagonal, symmetric=True)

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

    @compiled
    def report(self, sol: Solution) -> Report:
        x = sol.x / two_norm(sol.x) * jnp.sign(sol.x[jnp.argmax(jnp.abs(sol.x))])
        image = self._times(x)
        value = dot(x, image)
        return self._report(sol, eigenvalue=value, error=two_norm(image - value * x), eigenvector=x)

    def _has(self, method: str) -> bool:
        return self.symmetric if method == "objective" else super()._has(method)

    def _times(self, x: Array) -> Array:
        return self.matrix(x) if callable(self.matrix) else self.matrix @ x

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
        is_larger = rival.is_settled & (rival.modulus > bound)
        return mixed | (is_larger & (converged | ~(rival.is_real | self.nonnegative)))


def _is_symmetric(matrix: Any, dtype: Any) -> bool:
    """By u′Av = v′Au for random u and v, which costs two products."""
    u, v = np.random.default_rng(0).normal(size=(2, matrix.shape[0])).astype(dtype)
    if is_traced(au := matrix @ u, av := matrix @ v):
        return False
    return bool(abs(u @ av - v @ au) <= 100 * np.finfo(dtype).eps * np.linalg.norm(au))
