"""The linear solves behind implicit derivatives. One that fails gives NaN, never a wrong number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.batching import batch_max
from .._runtime.control import cond
from .._runtime.modes import Operator
from .units import in_units


class Accuracy(NamedTuple):
    """Residuals relative to the right-hand side, and the budget in products with the matrix."""

    aim: float
    accept: float
    max_steps: int

    @classmethod
    def of(cls, rtol: float | None, max_steps: int, dtype: np.dtype) -> "Accuracy":
        if rtol is not None:
            return cls(rtol / 2, rtol, max_steps)
        return cls(1e-9, 1e-6, max_steps) if dtype == np.float64 else cls(1e-5, 2e-3, max_steps)


class Problem(NamedTuple):
    """`matvec(x) = b`, in units in which the unknowns are alike and `b` has a largest entry of 1.

    Attributes:
        given: The size of the user's units in these.
        typical: For a transposed system, a right-hand side of the original one. With a singular
            matrix, the part of a cotangent that is out of reach concerns directions that are not
            identified, and is often mere rounding. It may be dropped if `typical` is within reach.
    """

    matvec: Operator
    b: Array
    given: Array
    typical: Array | None
    accuracy: Accuracy


Method = Callable[[Problem], Array]


class Equations(NamedTuple):
    """How to solve with one matrix and with its transpose. Zero gives zero."""

    method: Method
    units: Array
    typical: Array | None
    accuracy: Accuracy

    def solve(self, matvec: Operator, b: Array) -> Array:
        """A solution that can be transposed and differentiated."""
        return jax.lax.custom_linear_solve(matvec, b, self.forward, self.backward)

    def forward(self, matvec: Operator, b: Array) -> Array:
        return self._replace(typical=None)._solved(matvec, b)

    def backward(self, vecmat: Operator, c: Array) -> Array:
        return self._replace(units=self.units.min() / self.units)._solved(vecmat, c)

    def _solved(self, matvec: Operator, b: Array) -> Array:
        method, units, typical, accuracy = self
        # In two steps, so that a cotangent of any size neither overflows nor vanishes.
        size, b = _without_size(b)
        ratio, b = _without_size(b / units)
        x = method(Problem(in_units(matvec, units), b, 1 / units, typical, accuracy))
        return jnp.where(size == 0, 0, size * jax.lax.optimization_barrier(ratio * units * x))


def _without_size(v: Array) -> tuple[Array, Array]:
    size = jnp.abs(v).max()
    return size, jax.lax.optimization_barrier(v / jnp.where(size > 0, size, 1))


def normalized(v: Array) -> Array:
    """`v` with a length of 1, or zero."""
    v = _without_size(v)[1]
    return v / jnp.maximum(norm(v), 1)


def norm(v: Array) -> Array:
    """The Euclidean norm of a vector in a `Problem`'s units, whose squares are in range."""
    return jnp.sqrt(jnp.sum(v * v))


def relative(rest: Array, b: Array) -> Array:
    """The size of a residual relative to `b`, or to 1 if that is more; infinite for NaN."""
    ratio = norm(rest) / jnp.maximum(norm(b), 1)
    return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)


def error(matvec: Operator, x: Array, b: Array) -> Array:
    return relative(b - matvec(x), b)


def unless(solved: Array, x: Array, fallback: Callable[[], Array]) -> Array:
    """`x` where solved, else `fallback()`, which runs only if some element of a batch needs it."""
    return jnp.where(solved, x, cond(batch_max(~solved), fallback, lambda: x))
