"""The linear solves behind implicit derivatives. One that fails gives NaN, never a wrong number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._batching import Iteration, batch_max, iterate
from ._bounds import Box
from ._control import cond, fori_loop, vary, varying_axes
from ._functions import TracedFunctions, UserFunctions
from ._loop import Loop
from ._stopping import Residual
from ._task import Task
from ._tree import Space
from ._vector import max_abs, select, two_norm
from .solvers._auto import Auto

Operator = Callable[[Array], Array]
KRYLOV_ROUND = 200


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


Method = Callable[[Operator, Array, Accuracy], Array]


def solve(
    matvec: Operator, b: Array, method: Method, accuracy: Accuracy, transposable: bool = True
) -> Array:
    """A solution of `matvec(x) = b` that can be transposed and differentiated. Zero gives zero."""

    def checked(matvec: Operator, b: Array) -> Array:
        # At unit scale, tolerances and squares hold for cotangents of any size.
        size = max_abs(b)
        unit = jax.lax.optimization_barrier(b / jnp.where(size > 0, size, 1))
        x = method(matvec, unit, accuracy)
        x = jnp.where(_error(matvec, x, unit) <= accuracy.accept, x * size, jnp.nan)
        return jnp.where(size == 0, 0, x)

    return jax.lax.custom_linear_solve(matvec, b, checked, checked if transposable else None)


def _error(matvec: Operator, x: Array, b: Array) -> Array:
    error = two_norm(b - matvec(x)) / jnp.maximum(two_norm(b), 1)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _unless(solved: Array, x: Array, fallback: Callable[[], Array]) -> Array:
    """`x` where solved, else `fallback()`, which runs only if some element of a batch needs it."""
    return jnp.where(solved, x, cond(batch_max(~solved), fallback, lambda: x))


def dense(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
    """By LU, or for a singular matrix the solution of least norm."""
    matrix = jax.vmap(matvec, out_axes=1)(vary(jnp.eye(b.size, dtype=b.dtype), varying_axes(b)))
    if b.size == 1:
        return b / matrix[0]
    cutoff = 8 * b.size * float(jnp.finfo(b.dtype).eps)
    factors = jax.scipy.linalg.lu_factor(matrix)
    x, pivots = jax.scipy.linalg.lu_solve(factors, b), jnp.abs(jnp.diag(factors[0]))

    def least_norm() -> Array:
        y = jnp.linalg.lstsq(jnp.nan_to_num(matrix), b, rcond=cutoff)[0]
        # Small pivots may only mean badly scaled parameters, and then LU was right.
        return jnp.where(_error(matvec, y, b) <= accuracy.accept, y, x)

    return _unless(pivots.min() > cutoff * pivots.max(), x, least_norm)


def krylov(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
    """By BiCGStab, started afresh from the true residual for as long as that keeps falling."""
    length = min(KRYLOV_ROUND, accuracy.max_steps // 2)

    def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, error, steps, running = carry
        aim = jnp.where(running, accuracy.aim * two_norm(b) / 2, jnp.inf)
        y, _ = jax.scipy.sparse.linalg.bicgstab(matvec, b, x, tol=0, atol=aim, maxiter=length)
        new, steps = _error(matvec, y, b), steps + 2 * length
        going = running & (new > accuracy.aim) & (new < error / 2) & (steps < accuracy.max_steps)
        return *select(running & (new < error), (y, new), (x, error)), steps, going

    def start() -> tuple[Array, ...]:
        return jnp.zeros_like(b), jnp.ones((), b.dtype), jnp.int32(0), jnp.bool_(True)

    return iterate(Iteration(start, refine, lambda carry: carry[3], lambda carry: carry[0]))


def from_lineax(solver: Any) -> Method:
    """By a Lineax solver."""
    import lineax

    def method(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
        operator = lineax.FunctionLinearOperator(matvec, jax.ShapeDtypeStruct(b.shape, b.dtype))
        return lineax.linear_solve(operator, b, solver, throw=False).value

    return method


def by_iteration(rescale: bool) -> Method:
    """By accelerating x ← x + b − Ax, which contracts if the user's map does.

    `rescale` first divides A by its norm, as a Hessian needs.
    """

    def iteration(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
        step = 1 / operator_norm(matvec, b) if rescale else 1
        user = UserFunctions(lambda y: y + b - matvec(step * y), None, None, (), False, Space.of(b))
        functions = TracedFunctions.of(user, b)
        task = Task(functions, Box(None, None, 1.0), user.space, minimizing=False)
        rule = Residual(accuracy.aim * two_norm(b), norm=2)
        return (
            step
            * Loop(task, Auto(), rule, b, accuracy.max_steps, 0, False).run(functions.evaluate).x
        )

    return iteration


def with_fallback(method: Method, fallback: Method) -> Method:
    """By `method`, and where that stalls by `fallback`."""

    def both(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
        x = method(matvec, b, accuracy)
        solved = _error(matvec, x, b) <= accuracy.accept
        return _unless(solved, x, lambda: fallback(matvec, jnp.where(solved, 0, b), accuracy))

    return both


def is_transposable(matvec: Operator, like: Array) -> bool:
    """False if the map has a `while_loop`, which JAX differentiates forwards only."""
    try:
        jax.eval_shape(jax.linear_transpose(matvec, like), like)
    except (ValueError, NotImplementedError):
        return False
    return True


def probe(like: Array) -> Array:
    """A fixed vector with no structure, so that it has a part along every eigenvector."""
    return jax.random.normal(jax.random.key(0), like.shape, like.dtype)


def operator_norm(matvec: Operator, like: Array) -> Array:
    """The largest eigenvalue's modulus, roughly, by the power method."""
    v = fori_loop(20, lambda _, v: matvec(v / two_norm(v)), probe(like))
    return two_norm(v)
