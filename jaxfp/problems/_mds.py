"""Metric multidimensional scaling: Lange, Hunter and Yang (2000), Examples 2.4 and 2.9."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from .._arrays.small import matmul
from .._arrays.vector import or_one
from .._checks import choice, is_traced, whole_number
from .._report import Report
from .._solution import Solution
from .._types import Array, Pair
from ._base import Problem
from ._support.data import column_names, read
from ._support.matching import like_table, square

# Asymmetry and negative entries up to this share of a row's largest entry are rounding.
ROUNDING = 1e-5


class MDS(Problem):
    """Place n objects so that their distances match the given dissimilarities.

    `x` is the n × `dimensions` matrix of positions, and the objective the raw stress,
    Σᵢ<ⱼ wᵢⱼ(yᵢⱼ − ‖xᵢ − xⱼ‖)². The report has `positions`, `stress` and `normalized_stress`.
    Unlike Lange, it pins no point: the positions are free up to a shift and a rotation.

    See Lange, Hunter and Yang (2000).

    Args:
        dissimilarities: A symmetric matrix. NaN marks a pair that was not measured.
        dimensions: The dimension of the map.
        weights: A symmetric matrix of weights.
        method: `"de_leeuw_heiser"` (SMACOF), or `"separated"`, which inverts no matrix.

    Example:
        >>> problem = jaxfp.problems.MDS([[0, 3, 4], [3, 0, 5], [4, 5, 0]])
        >>> print(f"{problem.report(jaxfp.solve(problem)).stress:.3f}")
        0.000
    """

    dissimilarities: Array
    weights: Array | None
    inverse: Array | None
    dimensions: int = eqx.field(static=True)
    method: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        dissimilarities: Any,
        dimensions: int = 2,
        weights: Any = None,
        method: str = "de_leeuw_heiser",
    ) -> None:
        table = square(dissimilarities, "dissimilarities")
        y = _symmetric(table, "dissimilarities", allow="nan")
        self.dimensions = whole_number(dimensions, "dimensions", 1)
        self.names = column_names(table)
        self.method = choice(method, "method", ("de_leeuw_heiser", "separated"))
        if self.dimensions >= len(y):
            raise ValueError(f"dimensions must be below the number of objects, {len(y)}.")
        if weights is not None:
            weights = like_table(square(weights, "weights"), table, "weights", "the table")
            weights = _symmetric(weights, "weights")
            if weights.shape != y.shape:
                raise ValueError(f"weights must have shape {y.shape}, not {weights.shape}.")
        if not is_traced(y) and np.isnan(y).any():
            weights, y = ~np.isnan(y) * (1.0 if weights is None else weights), np.nan_to_num(y)
        off_diagonal = ~np.eye(len(y), dtype=bool)
        self.dissimilarities = jnp.asarray(y * off_diagonal)
        self.weights = self.inverse = None
        if weights is not None:
            if not is_traced(weights) and connected_components(weights > 0)[0] > 1:
                raise ValueError("The measured pairs fall into separate groups. Map each alone.")
            self.weights = w = jnp.asarray(weights * off_diagonal, self.dissimilarities.dtype)
            if method == "de_leeuw_heiser":
                self.inverse = jnp.linalg.inv(jnp.diag(w.sum(1)) - w + w.mean())

    @classmethod
    def simulate(cls, key: Array, n: int = 50, noise: float = 0.1) -> Self:
        """Distances between uniform points in the unit square, with log-normal errors."""
        first, second = jax.random.split(key)
        errors = jnp.triu(jax.random.normal(second, (n, n)), 1)
        points = jax.random.uniform(first, (n, 2))
        return cls(_distances(points) * jnp.exp(noise * (errors + errors.T)))

    def init(self, key: Array | None = None) -> Array:
        """Classical scaling, or uniform positions."""
        y, shape = self.dissimilarities, (len(self.dissimilarities), self.dimensions)
        if key is not None:
            return y.mean() * jax.random.uniform(key, shape, y.dtype)
        if self.weights is not None:
            y = jnp.where(self.weights > 0, y, y.sum() / (self.weights > 0).sum())
            y = jnp.fill_diagonal(y, 0, inplace=False)
        centred = y**2 - (y**2).mean(0)
        values, vectors = jnp.linalg.eigh((centred.mean(1, keepdims=True) - centred) / 2)
        # A dimension that starts at exactly zero would stay there.
        lengths = jnp.sqrt(jnp.maximum(values[::-1][: self.dimensions], 1e-12 * values[-1]))
        return vectors[:, ::-1][:, : self.dimensions] * lengths

    def update(self, x: Array) -> Array:
        distances = _distances(x)
        # Coincident points exert no pull on each other.
        targets = _kept_symmetric(self._weighted(self.dissimilarities))
        ratios = targets / jnp.where(distances > 0, distances, jnp.inf)
        pull = jnp.stack([jnp.sum(ratios * (v[:, None] - v), axis=1) for v in x.T], axis=1)
        if self.method == "de_leeuw_heiser":
            return pull / len(x) if self.inverse is None else matmul(self.inverse, pull)
        if self.weights is None:
            return x + (pull + x.sum(0) - len(x) * x) / (2 * (len(x) - 1))
        totals = self.weights.sum(1, keepdims=True)
        return x + (pull + matmul(self.weights, x) - totals * x) / (2 * totals)

    def objective(self, x: Array) -> Array:
        return self._weighted((self.dissimilarities - _distances(x)) ** 2).sum() / 2

    def report(self, sol: Solution) -> Report:
        stress = self.objective(sol.x)
        normalized = jnp.sqrt(2 * stress / self._weighted(self.dissimilarities**2).sum())
        fields = {"stress": stress, "normalized_stress": normalized, "positions": sol.x}
        return self._report(sol, self.names, **fields)

    def _weighted(self, matrix: Array) -> Array:
        return matrix if self.weights is None else self.weights * matrix


@jax.custom_jvp
def _kept_symmetric(matrix: Array) -> Array:
    """A matrix whose tangent is symmetric too. Another would turn the points for ever."""
    return matrix


@_kept_symmetric.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return primals[0], (tangents[0] + tangents[0].T) / 2


def _distances(x: Array) -> Array:
    """With a finite derivative where points coincide."""
    squares = sum((column[:, None] - column) ** 2 for column in x.T)
    return jnp.where(squares > 0, jnp.sqrt(or_one(squares)), 0)


def _symmetric(value: Any, name: str, allow: str = "") -> Any:
    matrix = read(value, name, 2, allow=allow)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}.")
    if is_traced(matrix):
        return jnp.maximum(matrix + matrix.T, 0) / 2
    slack = ROUNDING * np.median(np.nan_to_num(np.abs(matrix)).max(1))
    read(np.where(matrix < -slack, matrix, 0), name, 2, nonnegative=True)
    if not np.allclose(matrix, matrix.T, rtol=1e-5, atol=slack, equal_nan=True):
        raise ValueError(f"{name} must be symmetric.")
    return np.maximum(matrix + matrix.T, 0) / 2
