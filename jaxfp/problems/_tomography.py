"""Transmission tomography: Lange, Hunter and Yang (2000), Example 2.6."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from .._api.covariance import covariance
from .._arrays.small import matmul
from .._arrays.vector import or_one
from .._checks import is_traced
from .._report import Report
from .._solution import Solution
from .._types import Array
from ._base import Problem, compiled
from ._support.data import on_device, read, read_positive, same_rows
from ._support.matching import matched

# The separated Newton step can overshoot downwards, and a pixel at zero would stay there.
LEAST_SHRINKAGE = 0.25


class Tomography(Problem):
    """Photon counts with Poisson means `intensity * exp(-lengths @ x)`.

    `x` holds the pixels' attenuations, which are nonnegative, and the objective is the negative
    log-likelihood. The report has `attenuation`, `loglik` and `se`, which is NaN for a pixel that
    is at zero or that the rays do not determine.

    `update` is Lange's separated Newton step, damped so that a pixel keeps a quarter of its value.

    See Lange, Hunter and Yang (2000).

    Args:
        lengths: `lengths[i, j]` is the length of ray i inside pixel j.
        counts: The photons detected along each ray.
        intensity: The mean number sent, a number or one for each ray.

    Example:
        >>> problem = jaxfp.problems.Tomography([[2.0]], counts=[25], intensity=100)
        >>> print(f"{problem.report(jaxfp.solve(problem)).attenuation[0]:.3f}")
        0.693
    """

    lengths: Array
    counts: Array
    intensity: Array

    bounds = 0.0, None

    def __init__(self, lengths: Any, counts: Any, intensity: Any) -> None:
        lengths, counts, intensity = matched(lengths=lengths, counts=counts, intensity=intensity)
        lengths = read(lengths, "lengths", 2, nonnegative=True)
        counts = read(counts, "counts", 1, nonnegative=True)
        intensity = read_positive(intensity, "intensity", None)
        same_rows(lengths=lengths, counts=counts, intensity=intensity if intensity.ndim else None)
        dark = lengths.any(0) & (counts @ lengths == 0)
        if not is_traced(dark) and dark.any():
            raise ValueError(f"No estimate exists: pixel {dark.argmax()} has no count on any ray.")
        self.lengths = on_device(lengths)
        self.counts = on_device(counts, dtype=self.lengths.dtype)
        self.intensity = jnp.broadcast_to(jnp.asarray(intensity, self.lengths.dtype), counts.shape)

    @classmethod
    def simulate(cls, key: Array, side: int = 8, angles: int = 24, intensity: float = 1e4) -> Self:
        """Parallel rays through a square image of a disc with a dense spot."""
        centres = (np.arange(side) + 0.5) / side - 0.5
        u, v = (axis.ravel() for axis in np.meshgrid(centres, centres))
        image = 0.5 + (np.hypot(u, v) < 0.4) + 2 * (np.hypot(u - 0.15, v) < 0.15)
        turns = np.linspace(0, np.pi, angles, endpoint=False)[:, None, None]
        gaps = u * np.cos(turns) + v * np.sin(turns) - np.linspace(-0.7, 0.7, 2 * side)[:, None]
        lengths = np.maximum(1 / side - np.abs(gaps), 0).reshape(-1, side**2)
        counts = jax.random.poisson(key, intensity * np.exp(-lengths @ image))
        return cls(lengths, counts, intensity)

    def init(self, key: Array | None = None) -> Array:
        """A uniform image that absorbs about as much as was observed."""
        absorbed = jnp.maximum(jnp.log(self.intensity / (self.counts + 0.5)), 0.01).sum()
        flat = jnp.where(self.lengths.any(0), absorbed / self.lengths.sum(), 0)
        factors = 1 if key is None else jax.random.uniform(key, flat.shape, flat.dtype, 0.5, 1.5)
        return flat * factors

    def update(self, x: Array) -> Array:
        depths = matmul(self.lengths, x)
        means = self.intensity * jnp.exp(-depths)
        slope = matmul(means - self.counts, self.lengths)
        curvature = matmul(depths * means, self.lengths)
        return x * jnp.maximum(1 + slope / or_one(curvature), LEAST_SHRINKAGE)

    def terms(self, x: Array) -> Array:
        return self._deviances(x) + self._saturated

    def objective(self, x: Array) -> Array:
        return self._deviances(x).sum() + self._saturated.sum()

    @compiled
    def report(self, sol: Solution) -> Report:
        found = covariance(self.objective, sol.x, fixed=sol.x <= 1e-5 * sol.x.max())
        return self._likelihood_report(sol, attenuation=sol.x, se=found.se, fault=found.fault)

    @property
    def _saturated(self) -> Array:
        y = self.counts
        return y - y * jnp.log(or_one(y)) + gammaln(y + 1)

    def _deviances(self, x: Array) -> Array:
        """Each term less its least possible value, so that large counts do not cancel."""
        y = jnp.where(self.counts > 0, self.counts, 1)
        excess = jnp.log(self.intensity / y) - matmul(self.lengths, x)
        return jnp.where(self.counts > 0, y * (jnp.expm1(excess) - excess), jnp.exp(excess))
