"""Linear restrictions within the columns of α or β: equation (7)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._arrays.small import orthonormal, tiny_matmul
from ..._checks import is_traced
from ..._types import Array
from .._support.data import read
from .._support.matching import by_names


class Restrictions(eqx.Module):
    """The matrices G₁…Gᵣ or H₁…Hᵣ side by side, and how many columns each has."""

    columns: Any
    widths: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, matrices: Any, name: str, labels: tuple[str, ...], rank: int) -> "Restrictions":
        """From the user's list, in which `None` leaves a column free. Each is made orthonormal."""
        matrices, rows = [None] * rank if matrices is None else matrices, len(labels)
        if not isinstance(matrices, list | tuple) or len(matrices) != rank:
            raise ValueError(f"{name} must be a list of {rank} matrices, one for each column.")
        if is_traced(matrices):
            raise TypeError(f"{name} must be concrete, since it fixes the degrees of freedom.")
        blocks = []
        for index, given in enumerate(matrices):
            own = f"{name}[{index}]"
            given = by_names(given, labels, own, f"the rows of {name}")
            block = np.eye(rows) if given is None else read(given, own, 2).astype(float)
            if len(block) != rows:
                raise ValueError(f"{own} must have {rows} rows, as {name} has, not {len(block)}.")
            if np.linalg.matrix_rank(block) < block.shape[1]:
                raise ValueError(f"{own} must have independent columns.")
            # Gram–Schmidt by a triangular solve keeps the zero rows exactly zero.
            blocks.append(block @ np.linalg.inv(np.linalg.qr(block, mode="r")))
        restrictions = cls(np.hstack(blocks), tuple(block.shape[1] for block in blocks))
        if np.linalg.matrix_rank(restrictions.generic()) < rank:
            raise ValueError(f"Under these restrictions {name} cannot have rank {rank}.")
        return restrictions

    @property
    def owner(self) -> np.ndarray:
        """The 0/1 matrix of which parameter (rows) belongs to which column."""
        return np.repeat(np.eye(len(self.widths), dtype=self.columns.dtype), self.widths, axis=0)

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum(self.widths).tolist()
        return [slice(end - width, end) for end, width in zip(ends, self.widths, strict=True)]

    @property
    def is_free(self) -> bool:
        return all(width == self.columns.shape[-2] for width in self.widths)

    def generic(self, seed: int = 0) -> np.ndarray:
        """The matrix at random parameters."""
        draws = np.random.default_rng(seed).normal(size=(sum(self.widths), 1))
        return self.columns @ (draws * self.owner)

    def is_common(self) -> bool:
        """Whether every column has the same restriction."""
        return set(self.widths) == {np.linalg.matrix_rank(self.columns, 1e-10)}

    def transformed(self, matrix: Array) -> "Restrictions":
        """For `matrix` times the columns, orthonormal again."""
        moved = tiny_matmul(matrix, jnp.asarray(self.columns, matrix.dtype))
        blocks = [orthonormal(moved[:, part]) for part in self.slices]
        return Restrictions(jnp.hstack(blocks), self.widths)

    def matrix(self, parameters: Array) -> Array:
        """(H₁φ₁, …, Hᵣφᵣ)."""
        return tiny_matmul(self.columns, parameters[:, None] * self.owner)

    def project(self, matrix: Array) -> Array:
        """Hᵢ′ times column i, stacked: the parameters nearest to `matrix`."""
        return jnp.sum(self.columns * tiny_matmul(matrix, self.owner.T), axis=0)

    def kronecker(self, small: Array, metric: Array | None = None) -> Array:
        """H′(small ⊗ metric)H."""
        weighted = self.columns if metric is None else tiny_matmul(metric, self.columns)
        spread = tiny_matmul(tiny_matmul(self.owner, small), self.owner.T)
        return spread * tiny_matmul(self.columns.T, weighted)


def degrees_of_freedom(alpha: Restrictions, beta: Restrictions) -> int:
    """The free parameters of a rank-r matrix, less the rank of the Jacobian of vec αβ′."""
    a, b = alpha.generic(seed=0), beta.generic(seed=1)
    by_theta = alpha.columns[:, None] * (b @ alpha.owner.T)
    by_phi = (a @ beta.owner.T)[:, None] * beta.columns
    jacobian = np.concatenate([by_theta, by_phi], axis=2).reshape(len(a) * len(b), -1)
    rank = a.shape[1]
    return rank * (len(a) + len(b) - rank) - int(np.linalg.matrix_rank(jacobian, 1e-9))
