"""The linear solves behind implicit derivatives. One that fails gives NaN, never a wrong number."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays.bounds import Box
from .._arrays.small import matmul
from .._arrays.tree import Space
from .._arrays.vector import dot, max_abs, two_norm
from .._loop.functions import TracedFunctions, UserFunctions
from .._loop.goals import FixedPoint, Goal
from .._loop.loop import Loop
from .._loop.stopping import Residual
from .._loop.task import Task
from .._runtime.batching import Iteration, batch_max, iterate
from .._runtime.control import cond, fori_loop, select, vary, varying_axes
from ..solvers._auto import Auto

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
    matvec: Operator, b: Array, method: Method, transposed: Method | None, accuracy: Accuracy
) -> Array:
    """A solution of `matvec(x) = b` that can be transposed and differentiated. Zero gives zero.

    Each method must return NaN if it fails.
    """

    def at_unit_scale(method: Method, matvec: Operator, b: Array) -> Array:
        # So tolerances and squares hold for cotangents of any size.
        size = max_abs(b)
        unit = jax.lax.optimization_barrier(b / jnp.where(size > 0, size, 1))
        return jnp.where(size == 0, 0, size * method(matvec, unit, accuracy))

    backward = transposed and functools.partial(at_unit_scale, transposed)
    return jax.lax.custom_linear_solve(
        matvec, b, functools.partial(at_unit_scale, method), backward
    )


def checked(method: Method) -> Method:
    """`method`, with NaN where its residual is too large."""

    def checking(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
        x = method(matvec, b, accuracy)
        return jnp.where(_error(matvec, x, b) <= accuracy.accept, x, jnp.nan)

    return checking


def projecting(method: Method, typical: Callable[[], Array], is_dense: bool) -> Method:
    """`checked(method)` for Aᵀ, except that it drops the part of a cotangent that Aᵀ cannot reach.

    With A singular, that part concerns the directions that are not identified, and is often mere
    rounding. Dropping it is right only if A itself can reach a `typical` right-hand side.
    """

    def directly(vecmat: Operator, b: Array, accuracy: Accuracy) -> Array:
        matrix, p = _as_matrix(vecmat, b), _unit(typical())
        inverse = jnp.linalg.pinv(jnp.nan_to_num(matrix), _cutoff(b))
        y = matmul(inverse, b)
        consistent = _error(lambda v: matmul(v, matrix), matmul(p, inverse), p) <= accuracy.accept
        return jnp.where(consistent, y, jnp.nan)

    def iteratively(vecmat: Operator, b: Array, accuracy: Accuracy) -> Array:
        # Krylov iterates stay in the range of Aᵀ, so solving for Aᵀb finds the part of b there.
        def divide(v: Array, _: None) -> tuple[Array, Array]:
            y = two_norm(v) * checked(krylov)(vecmat, _unit(v), accuracy)
            return y, y

        _, (reachable, y) = jax.lax.scan(divide, vecmat(b), length=2)
        effect = jnp.abs(dot(b - reachable, _unit(typical()))) * b.size**0.5
        harmless = effect <= accuracy.accept * two_norm(b)
        return jnp.where(harmless, y, jnp.nan)

    def both(vecmat: Operator, b: Array, accuracy: Accuracy) -> Array:
        x, fallback = checked(method)(vecmat, b, accuracy), directly if is_dense else iteratively
        solved = ~jnp.isnan(x).any() | ~b.any()
        return _unless(solved, x, lambda: fallback(vecmat, b, accuracy))

    return both


def _unit(v: Array) -> Array:
    return v / jnp.where(max_abs(v) > 0, two_norm(v), 1)


def _cutoff(b: Array) -> float:
    """Pivots and singular values below this share of the largest count as zero."""
    return 8 * b.size * float(jnp.finfo(b.dtype).eps)


def _as_matrix(matvec: Operator, like: Array) -> Array:
    identity = vary(jnp.eye(like.size, dtype=like.dtype), varying_axes(like))
    return jax.vmap(matvec, out_axes=1)(identity)


def _error(matvec: Operator, x: Array, b: Array) -> Array:
    error = two_norm(b - matvec(x)) / jnp.maximum(two_norm(b), 1)
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _unless(solved: Array, x: Array, fallback: Callable[[], Array]) -> Array:
    """`x` where solved, else `fallback()`, which runs only if some element of a batch needs it."""
    return jnp.where(solved, x, cond(batch_max(~solved), fallback, lambda: x))


def dense(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
    """By LU, or for a singular matrix the solution of least norm."""
    matrix, cutoff = _as_matrix(matvec, b), _cutoff(b)
    if b.size == 1:
        return b / matrix[0]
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


def by_iteration(goal: Goal) -> Method:
    """By accelerating x ← x + b − Ax, which contracts if the user's map does.

    A Hessian is first divided by its norm.
    """

    def iteration(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
        step = goal.step_length(lambda: operator_norm(matvec, b))
        user = UserFunctions(lambda y: y + b - matvec(step * y), None, None, (), False, Space.of(b))
        functions = TracedFunctions.of(user, b)
        task = Task(functions, Box(None, None, 1.0), user.space)
        rule = Residual(accuracy.aim * two_norm(b), norm=2)
        loop = Loop(task, FixedPoint(), Auto(), rule, b, accuracy.max_steps)
        return step * loop.run(functions.evaluate).x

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


def probe(like: Array, seed: int = 0) -> Array:
    """A fixed vector with no structure, so that it has a part along every eigenvector."""
    return vary(jax.random.normal(jax.random.key(seed), like.shape, like.dtype), varying_axes(like))


def operator_norm(matvec: Operator, like: Array) -> Array:
    """The largest eigenvalue's modulus, roughly, by the power method."""
    v = fori_loop(20, lambda _, v: matvec(v / two_norm(v)), probe(like))
    return two_norm(v)
