"""The Rosenbrock function of the ACX paper's §5."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays.bounds import Bounds
from .._checks import by_precision, whole_number
from .._types import Array
from ..solvers._acx import ACX
from ._base import Problem
from ._support.data import read


class Rosenbrock(Problem):
    """Σ 100(a² − b)² + (a − 1)² over successive pairs (a, b) of a vector of even length.

    `solve` runs the paper's ACX descent by default. The report has `x` and `objective`.

    Args:
        n: The length.
        upper: Upper bounds, as in the paper's constrained experiment.

    Example:
        >>> problem = jaxfp.problems.Rosenbrock(2)
        >>> print(f"{problem.report(jaxfp.solve(problem)).x[0]:.2f}")
        1.00
    """

    n: int = eqx.field(static=True)
    upper: Array | None

    solver = ACX((3, 3, 2))

    def __init__(self, n: int = 2, upper: Any = None) -> None:
        self.n = whole_number(n, "n", 2)
        if self.n % 2:
            raise ValueError(f"n must be even, since the parameters come in pairs, not {n}.")
        self.upper = None if upper is None else jnp.asarray(read(upper, "upper", None, allow="inf"))

    @classmethod
    def simulate(cls, key: Array, n: int = 1000) -> Self:
        """The constrained experiment: upper bounds from U[0, 1]."""
        return cls(n, jax.random.uniform(key, (n,)))

    def init(self, key: Array | None = None) -> Array:
        """The classic (−1.2, 1); or from U[−5, 5], or U[−5, 0] under bounds."""
        if key is None:
            return jnp.tile(jnp.array([-1.2, 1.0]), self.n // 2)
        return jax.random.uniform(key, (self.n,), minval=-5, maxval=5 if self.upper is None else 0)

    def objective(self, x: Array) -> Array:
        a, b = x.reshape(-1, 2).T
        return jnp.sum(100 * (a**2 - b) ** 2 + (a - 1) ** 2)

    @property
    def bounds(self) -> Bounds | None:
        return None if self.upper is None else Bounds(None, self.upper, omega=0.999)

    @property
    def tol(self) -> float:
        """A gradient. The least curvature at the minimum is 0.4, so it bounds the error too."""
        return by_precision(float, 1e-8, 3e-4)
