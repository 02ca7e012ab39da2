"""A linear solve from products with the matrix alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.bounds import Box
from .._arrays.tree import Space
from .._arrays.vector import dot
from .._loop.fixed_point import FixedPoint
from .._loop.functions import TracedFunctions, UserFunctions
from .._loop.loop import Loop
from .._loop.stopping import Residual
from .._loop.task import Task
from .._runtime.batching import Iteration, batch_max, iterate
from .._runtime.control import select, while_loop
from .._runtime.modes import Operator
from ..solvers._anderson import Anderson
from .linear import Accuracy, Problem, error, norm, normalized, relative, unless
from .units import in_units, magnitudes, operator_norm, propagated

KRYLOV_ROUND = 200
MAX_PASSES = 4

Solver = Callable[[Operator, Array, Accuracy], Array]


class Iteratively(eqx.Module):
    """By BiCGStab or a Lineax solver, and where that stalls by accelerated iteration."""

    choice: Any
    kind: type[Loop] = eqx.field(static=True)

    def __call__(self, problem: Problem) -> Array:
        x = _in_passes(self._solve, problem)
        if (typical := problem.typical) is None:
            return x
        return unless(~jnp.isnan(x).any(), x, lambda: _projected(problem, typical))

    def _solve(self, matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
        first = _krylov if isinstance(self.choice, str) else _from_lineax(self.choice)
        x = first(_sealed(matvec), b, accuracy)
        solved = error(matvec, x, b) <= accuracy.accept
        return unless(solved, x, lambda: _accelerated(self.kind, matvec, b * ~solved, accuracy))


def _sealed(matvec: Operator) -> Operator:
    """The libraries transpose an operator in case they are differentiated, which these never are.

    That would fail for a `while_loop`, so they are shown one operation that is its own transpose.
    """
    return lambda v: jax.lax.custom_linear_solve(
        lambda u: u, v, lambda _, u: matvec(u), symmetric=True
    )


class _Pass(NamedTuple):
    x: Array
    rest: Array  # the residual
    scale: Array  # the units of the next pass
    trusted: Array  # whether x is right by a measure that does not depend on the user's units
    running: Array
    number: Array


def _in_passes(solver: Solver, problem: Problem) -> Array:
    """Solve, and then correct the entries whose residual is not yet small for their own size.

    A norm overlooks a block of the system whose right-hand side is far smaller than the rest.
    If the estimated units defeat the solver, it starts again in the user's.
    """
    matvec, b, accuracy = problem.matvec, problem.b, problem.accuracy
    least = jnp.min(jnp.where(b != 0, jnp.abs(b), 1))
    floor = jnp.maximum(least, jnp.finfo(b.dtype).tiny ** 0.5)
    given = problem.given * jnp.abs(b / problem.given).max()

    def advance(last: _Pass) -> _Pass:
        target = jnp.where(last.running, last.rest / last.scale, 0)
        x = last.x + last.scale * solver(in_units(matvec, last.scale), target, accuracy)
        rest, own = b - matvec(x), propagated(magnitudes(x), matvec, 1) + jnp.abs(b) + floor
        ok = last.running & (relative(rest / last.scale, target) <= accuracy.accept)
        worst, first = jnp.abs(rest / own).max(), last.number == 0
        trusted = last.trusted | (ok & (first | (worst <= accuracy.accept)))
        rough = worst > (accuracy.aim * accuracy.accept) ** 0.5
        running = jnp.where(ok, rough, first & (problem.given != 1).any())
        x, rest, scale = select(ok, (x, rest, own), (last.x, last.rest, given))
        return _Pass(x, rest, scale, trusted, running, last.number + 1)

    no, zero = jnp.bool_(False), jnp.zeros_like(b)
    end = while_loop(
        lambda last: batch_max(last.running) & (last.number < MAX_PASSES),
        advance,
        _Pass(zero, b, zero + 1, no, ~no, jnp.int32(0)),
    )
    return jnp.where(end.trusted, end.x, jnp.nan)


def _projected(problem: Problem, typical: Array) -> Array:
    """The solution for the part of a cotangent that is within reach, if the rest is harmless."""
    vecmat, b, accuracy = problem.matvec, problem.b, problem.accuracy

    # Krylov iterates stay in the range of Aᵀ, so solving for Aᵀb finds the part of b there.
    def divide(v: Array, _: None) -> tuple[Array, Array]:
        y = _krylov(vecmat, normalized(v), accuracy)
        y = jnp.where(error(vecmat, y, normalized(v)) <= accuracy.accept, norm(v) * y, jnp.nan)
        return y, y

    _, (reachable, y) = jax.lax.scan(divide, vecmat(b), length=2)
    effect = jnp.abs(dot(b - reachable, typical)) * b.size**0.5
    return jnp.where(effect <= accuracy.accept * norm(b), y, jnp.nan)


def _krylov(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
    """By BiCGStab, started afresh from the true residual for as long as that keeps falling."""
    length, target = min(KRYLOV_ROUND, accuracy.max_steps // 2), _target(b, accuracy) / 2

    def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, old, steps, running = carry
        aim = jnp.where(running, target, jnp.inf)
        y, _ = jax.scipy.sparse.linalg.bicgstab(matvec, b, x, tol=0, atol=aim, maxiter=length)
        new, steps = error(matvec, y, b), steps + 2 * length
        going = running & (new > accuracy.aim) & (new < old / 2) & (steps < accuracy.max_steps)
        return *select(running & (new < old), (y, new), (x, old)), steps, going

    def start() -> tuple[Array, ...]:
        return jnp.zeros_like(b), jnp.minimum(norm(b), 1), jnp.int32(0), jnp.bool_(True)

    return iterate(Iteration(start, refine, lambda carry: carry[3], lambda carry: carry[0]))


def _target(b: Array, accuracy: Accuracy) -> Array:
    return accuracy.aim * jnp.maximum(norm(b), 1)


def _from_lineax(solver: Any) -> Solver:
    import lineax

    def solve(matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
        operator = lineax.FunctionLinearOperator(matvec, jax.ShapeDtypeStruct(b.shape, b.dtype))
        return lineax.linear_solve(operator, b, solver, throw=False).value

    return solve


def _accelerated(kind: type[Loop], matvec: Operator, b: Array, accuracy: Accuracy) -> Array:
    """By accelerating x ← x + b − Ax, which contracts if the user's map does.

    A Hessian is first divided by its norm.
    """
    step = kind.step_length(lambda: operator_norm(matvec, b))
    user = UserFunctions(lambda y: y + b - matvec(step * y), None, None, (), False, Space.of(b))
    functions = TracedFunctions.of(user, b)
    task = Task(functions, Box(None, None, 1.0), user.space)
    rule = Residual(_target(b, accuracy), norm=2)
    loop = FixedPoint(task, Anderson(), rule, b, accuracy.max_steps)
    return step * loop.run(functions.evaluate).x
