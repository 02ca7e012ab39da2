"""A low-rank matrix from linear measurements, by alternating least squares: Doornik §6.4."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays.small import matmul, solve_gram
from .._checks import whole_number
from .._loop.stopping import Accurate, Rule
from .._report import Report
from .._solution import Solution
from .._types import Array, Pair
from ._base import Problem
from ._support.data import read, same_rows
from ._support.matching import matched


class LowRank(Problem):
    """Minimise ‖y − X vec(AB′)‖² over A, q × rank, and B, s × rank.

    `x` is the pair (A, B), and convergence is judged on AB′. The report has `matrix`, which is
    AB′, its `singular_values`, and the residual sum of squares `rss`.

    See Doornik (2018).

    Args:
        x: The n × qs matrix X, where vec stacks columns; or an n × q × s array of measurements.
        y: The n observations.
        rank: The rank.
        shape: (q, s), if `x` is a matrix.

    Example:
        >>> problem = jaxfp.problems.LowRank(np.eye(4), [1, 2, 3, 6], rank=1, shape=(2, 2))
        >>> print(f"{problem.report(jaxfp.solve(problem)).matrix[1, 1]:.2f}")
        6.00
    """

    design: Array  # at most qs rows, by a QR decomposition
    y: Array
    remainder: Array  # the sum of squares that no matrix explains
    rank: int = eqx.field(static=True)

    def __init__(self, x: Any, y: Any, rank: int, shape: tuple[int, int] | None = None) -> None:
        x, y = matched(x=x, y=y)
        design, y = read(x, "x", None), read(y, "y", 1)
        if design.ndim == 2 and shape is not None and shape[0] * shape[1] == design.shape[1]:
            design = design.reshape(-1, shape[1], shape[0]).swapaxes(1, 2)
        if design.ndim != 3:
            raise ValueError(f"x must be n × q × s, or n × qs with shape=(q, s): {design.shape}.")
        same_rows(x=design, y=y)
        (n, q, s), self.rank = design.shape, whole_number(rank, "rank", 1)
        if self.rank > min(q, s):
            raise ValueError(f"rank must be at most {min(q, s)} for a {q} × {s} matrix: {rank}.")
        if n < (needed := self.rank * (q + s - self.rank)):
            raise ValueError(f"{n} observations are too few for {needed} parameters.")
        r = jnp.linalg.qr(jnp.column_stack([design.reshape(n, -1), y]), mode="r")
        self.design, self.y = r[: q * s, :-1].reshape(-1, q, s), r[: q * s, -1]
        self.remainder = jnp.sum(r[q * s :, -1] ** 2)

    @classmethod
    def simulate(cls, key: Array, n: int = 250, shape: Any = (15, 15), rank: int = 5) -> Self:
        """Doornik's experiment: normal X and errors, with A and B columns of the identity."""
        first, second = jax.random.split(key)
        x = jax.random.normal(first, (n, *shape))
        mean = jnp.trace(x[:, :rank, :rank], axis1=1, axis2=2)
        return cls(x, mean + jax.random.normal(second, (n,)), rank)

    def init(self, key: Array | None = None) -> Pair:
        """From the SVD of the unrestricted estimate, or of a random matrix of its size."""
        full = jnp.linalg.lstsq(self.design.reshape(len(self.y), -1), self.y)[0]
        full = full.reshape(self.design.shape[1:])
        if key is not None:
            full = full.std() * jax.random.normal(key, full.shape, full.dtype)
        u, values, vt = jnp.linalg.svd(full, full_matrices=False)
        root = jnp.sqrt(values[: self.rank])
        return u[:, : self.rank] * root, vt[: self.rank].T * root

    def update(self, x: Pair) -> Pair:
        b = self._regress("nqs,qr->nsr", x[0])
        return self._regress("nqs,sr->nqr", b), b

    def objective(self, x: Pair) -> Array:
        fitted = jnp.sum(self.design * self.identified(x), axis=(1, 2))
        return jnp.sum((self.y - fitted) ** 2) + self.remainder

    def identified(self, x: Pair) -> Array:
        """AB′."""
        return matmul(x[0], x[1].T)

    @property
    def tol(self) -> Rule:
        return Accurate(identified=self.identified)

    def report(self, sol: Solution) -> Report:
        matrix = self.identified(sol.x)
        values = jnp.linalg.svd(matrix, compute_uv=False)[: self.rank]
        return self._report(sol, rss=self.objective(sol.x), singular_values=values, matrix=matrix)

    def _regress(self, pattern: str, other: Array) -> Array:
        z = jnp.einsum(pattern, self.design, other, precision="highest").reshape(len(self.y), -1)
        threshold = 64 * jnp.finfo(z.dtype).eps
        return solve_gram(matmul(z.T, z), matmul(self.y, z), threshold)[0].reshape(-1, self.rank)
