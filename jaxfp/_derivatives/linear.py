"""The two linear solves behind implicit derivatives: with the matrix, and from its products.

Both use the group inverse, which for a singular matrix is the inverse on its own range. Unlike the
solution of least norm, that one does not depend on units, and keeps what the map keeps, such as a
total mass. The part of the right-hand side that lies in the kernel is dropped, and reported.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._arrays.scaling import in_units, probe
from .._arrays.small import matmul, solve_square
from .._arrays.vector import in_one_pass, max_abs
from .._runtime.control import select, while_loop
from .._types import Array, Function, Operator, Triple

# An eigenvalue of fewer rounding units is taken for zero.
SINGULAR = 64
# A solution that magnifies rounding errors to this share of the right-hand side is made of them.
MAGNIFIED = 1e-3
# BiCGStab gives up after this many products, and as many as its lowest residual took, bring none.
PATIENCE = 200


class Found(NamedTuple):
    """The solution of A x = b − dropped."""

    x: Array
    error: Array  # an estimate, in the maximum norm
    dropped: Array


class Inverse(NamedTuple):
    """A matrix, its group inverse, and the projection on its kernel."""

    matrix: Array
    group: Array
    kernel: Array

    @classmethod
    def of(cls, matrix: Array) -> "Inverse":
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        # `lift` is (δ² / (λ² + δ²))⁸ of the matrix: about 1 in the kernel, and 0 elsewhere.
        shift = 1j * SINGULAR * float(jnp.finfo(matrix.dtype).eps) * identity
        lift = solve_square(matrix + shift, shift).real
        for _ in range(3):
            lift = matmul(lift, lift)
        inverse = solve_square(matrix + lift, identity)
        kernel = matmul(inverse, lift)
        return cls(matrix, inverse - matmul(inverse, kernel), kernel)

    def solve(self, b: Array) -> Found:
        """One step of iterative refinement both corrects the solution and shows its error."""
        x = matmul(self.group, b)
        correction = matmul(self.group, b - matmul(self.matrix, x))
        return Found(x + correction, max_abs(correction), matmul(self.kernel, b))


# (matvec, b, a residual to reach, a budget of products) ↦ (x, its residual, the products taken).
Krylov = Function


class _Refinement(NamedTuple):
    x: Array
    scale: Array
    solved: Array
    failures: Array  # in a row
    budget: Array


def iteratively(krylov: Krylov, matvec: Any, b: Array, given: Any, rtol: Any, budget: Any) -> Found:
    """Iterative refinement around a Krylov method. `given` is the size of the user's own units.

    The error is the solution for the residual, so each round measures that of the one before. A
    small residual alone would hide the error along a small eigenvalue.
    """
    eps = float(jnp.finfo(b.dtype).eps)

    def refine(rhs: Array, weight: Array, last: _Refinement) -> _Refinement:
        scale = last.scale
        rest, terms = (rhs - matvec(last.x)) / scale, (abs(last.x) + weight * abs(b)) / scale
        squares = in_one_pass(sums=[rest**2, (b / scale) ** 2, terms**2])
        before, whole, noise = map(jnp.sqrt, squares)
        target = jnp.maximum(jnp.minimum(rtol**0.5 * before, rtol**1.5 * whole), eps * noise)
        step, after, steps = krylov(in_units(matvec, scale), rest, target, last.budget - 2)
        x, reached = last.x + scale * step, after <= target
        # A norm overlooks entries that are small in it, so the next round is in the solution's own
        # units: the size of each row's terms, down to a share of the largest.
        own = abs(x) + abs(b) + abs(matvec(x * probe(x)))
        top, in_given = in_one_pass([own, own / given])
        own += rtol * jnp.minimum(top, in_given * given)
        # A singular matrix has a rounding error for an eigenvalue, and a solution to match.
        bounded = eps * top <= MAGNIFIED
        solved = reached & bounded & (max_abs(scale * step / own) <= rtol)
        failures = select(reached | (after < 0.9 * before), 0, last.failures + 1) + 2 * ~bounded
        scale = select(failures > 0, given, own)
        return _Refinement(x, scale, solved, failures.astype(jnp.int32), last.budget - 2 - steps)

    # If there is no solution, stage 1 finds the part of b in the kernel, as the limit from b for a
    # right-hand side of zero. Stage 2 solves for the rest, which has the rounding errors of that.
    def attempt(carry: tuple[Array, Found, Array]) -> tuple[Array, Found, Array]:
        stage, found, budget = carry
        rhs, start = select(stage == 1, (0 * b, b), (b - found.dropped, 0 * b))
        step = partial(refine, rhs, jnp.where(stage == 2, SINGULAR, 1))
        first = _Refinement(start, 0 * b + 1, jnp.bool_(False), jnp.int32(0), budget)
        end = while_loop(lambda r: ~r.solved & (r.failures < 2) & (r.budget > 0), step, first)
        x, _, solved, _, budget = end
        ends = solved != (stage == 1)
        best = select((stage == 0) | (ends & solved), x, found.x)
        error, dropped = select(ends & solved, 0, found.error), select(stage == 1, x, found.dropped)
        return select(ends, 3, stage + 1), Found(best, error, dropped), budget

    first = jnp.int32(0), Found(0 * b, jnp.full((), jnp.inf, b.dtype), 0 * b), jnp.int32(budget)
    return while_loop(lambda carry: (carry[0] < 3) & (carry[2] > 0), attempt, first)[1]


def bicgstab(matvec: Operator, b: Array, target: Array, budget: Array) -> tuple[Array, ...]:
    """Van der Vorst's (1992) method, with Sleijpen's (1995) bound on ω. It returns its best."""
    size = jnp.sqrt(in_one_pass(sums=[b * b])[0])
    shadow = b / size + probe(b) * (0.1 / b.size**0.5)  # a sparse one would break down

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, r, p, rho, steps, best = carry
        v = matvec(p)
        alpha = rho / in_one_pass(sums=[shadow * v])[0]
        s = r - alpha * v
        t = matvec(s)
        ts, tt, ss = in_one_pass(sums=[t * s, t * t, s * s])
        omega = jnp.copysign(jnp.maximum(abs(ts) / tt, 0.7 * jnp.sqrt(ss / tt)), ts)
        omega = select(jnp.sqrt(ss) > target, omega, 0)
        x, r = x + alpha * p + omega * s, s - omega * t
        new, rr = in_one_pass(sums=[shadow * r, r * r])
        p = r + new / rho * alpha / omega * (p - omega * v)
        best = select(jnp.sqrt(rr) < best[1], (x, jnp.sqrt(rr), steps + 2), best)
        return x, r, p, new, steps + 2, best

    def running(carry: tuple[Any, ...]) -> Array:
        *_, rho, steps, (_, lowest, when) = carry
        limit = jnp.minimum(2 * when + min(PATIENCE, 4 * b.size), jnp.maximum(budget - 1, 1))
        return (lowest > target) & (steps < limit) & jnp.isfinite(rho)

    none = jnp.int32(0)
    first = 0 * b, b, b, in_one_pass(sums=[shadow * b])[0], none, (0 * b, size, none)
    *_, steps, (x, lowest, _) = while_loop(running, step, first)
    return x, lowest, steps


def from_lineax(solver: Any) -> Krylov:
    import lineax

    def krylov(matvec: Operator, b: Array, target: Array, _: Array) -> Triple:
        # Lineax transposes its operator in case it is differentiated, which a `while_loop` would
        # not allow. So it is shown one operation that is its own transpose.
        def sealed(v: Array) -> Array:
            return jax.lax.custom_linear_solve(lambda u: u, v, lambda _, u: matvec(u), None, True)

        size = jnp.linalg.norm(b)
        operator = lineax.FunctionLinearOperator(sealed, jax.ShapeDtypeStruct(b.shape, b.dtype))
        found = lineax.linear_solve(operator, b / size, solver, throw=False)
        x = select((size > target) & jnp.isfinite(found.value).all(), size * found.value, 0)
        return x, jnp.linalg.norm(b - matvec(x)), jnp.int32(found.stats.get("num_steps", 1))

    return krylov
