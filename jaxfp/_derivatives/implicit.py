"""The equation that an answer satisfies, and its implicit derivative.

That is dx in A dx = b, where the equation's residual changes by b − A dx.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._arrays.bounds import Box
from .._arrays.scaling import as_units, curvatures, in_units, magnitudes, probe, propagated
from .._arrays.small import matmul
from .._arrays.vector import in_one_pass, max_abs, or_one
from .._loop.loop import Loop
from .._runtime.closure import Closure
from .._runtime.modes import Modes, on_basis, pullback
from .._types import Array, Operator, Pair
from .linear import Inverse, bicgstab, from_lineax, iteratively
from .pushing import STEP, Moving, in_either_mode


class System(eqx.Module):
    """The equation that a solution satisfies. Its leaves are all that derivatives reach."""

    evaluate: Closure
    objective: Closure | None
    box: Box
    x0: Array
    kind: type[Loop] = eqx.field(static=True)

    @property
    def vector(self) -> Closure:
        """The map or the gradient, without the other outputs, which may have no derivative."""
        return self.evaluate.part(lambda output: output.vector)

    def residual(self, x: Array, length: Array | float = 1.0) -> Array:
        """clip(fn(x)) − x; under `minimize`, the projected gradient step of this length."""
        return self.kind.residual(x, self.vector(x), self.box, length)

    def outputs(self, x: Array, places: list[int]) -> list[Array]:
        """Some leaves of the auxiliary output and the objective, and no work for the others."""

        def every(x: Array) -> list[Array]:
            output = self.evaluate(x)
            if output.value is not None or self.objective is None:
                return jax.tree.leaves((output.aux, output.value))
            return jax.tree.leaves((output.aux, self.objective(x)[0]))

        return Closure.of(every, x).part(lambda leaves: [leaves[place] for place in places])(x)

    def hessian(self, x: Array) -> Operator:
        """Under `minimize`. It is symmetric, so either mode of differentiation will do."""
        return Modes.of(self.vector, x, "the objective's gradient").product(self.vector, x)

    def lengths(self, x: Array) -> Array:
        """A step length that gives the residual the units of `x`: 1 for a map, or one an entry."""
        return jnp.asarray(self.kind.step_length(lambda: curvatures(self.hessian(x), x)), x.dtype)


# Above this many unknowns, forming the Jacobian costs more than a Krylov solve.
DENSE_LIMIT = 64
# The error that an iterative solve aims at, in float64 and float32; and the most that rounding may
# leave. All are relative to the solution.
AIM, ROUNDING = (1e-6, 1e-3), 1e-2


def implicit_tangent(moving: Moving, x: Array, options: Any) -> Array:
    """The change in the answer `x` of a system, for the `options` of an `Implicit`."""
    held, at = moving.held(), lax.stop_gradient(x)
    lengths = held.primal.lengths(at)
    both = Moving((held.primal, at), (held.tangent, at))
    modes = both.modes(lambda pair: pair[0].residual(pair[1], lengths), STEP)

    def in_x(moving: Moving) -> Operator:
        return lambda y: -moving.primal.residual(y, lengths)

    def in_system(x: Array) -> Any:
        return lambda system: system.residual(x, lengths)

    # A or, with no forward mode, its transpose. A minimiser's units come from its curvatures.
    matvec = modes.product(in_x(moving), x) if all(modes) else modes.product(in_x(held), at)
    fixed = lax.stop_gradient(matvec)
    sizes = jnp.sqrt(lengths) if lengths.ndim else magnitudes(at)
    units = as_units(propagated(sizes, fixed) if modes.forward and not lengths.ndim else sizes)
    typical = None
    if modes.forward:
        changes = [probe(v, seed) * abs(v + (v == 0)) for seed, v in enumerate(held.values)]
        typical = _without_size(held.jvp(in_system(at), changes) / units)[1]

    choice = options.linear_solver
    is_dense = choice == "dense" or (choice == "auto" and x.size <= DENSE_LIMIT)
    dense: Any = None
    if is_dense or not all(modes):
        rows = on_basis(fixed, at)
        dense = Inverse.of((rows.T if modes.forward else rows) * units / units[:, None])
    forward = partial(_solve, options, units, None)
    backward = partial(_solve, options, units.min() / units, typical)
    transposed = dense and Inverse(*(matrix.T for matrix in dense))
    ways = partial(forward, is_dense and dense), partial(backward, is_dense and transposed)
    if all(modes):
        return lax.custom_linear_solve(matvec, moving.jvp(in_system(x), moving.changes), *ways)

    def exact(moving: Moving, x: Array, v: Array) -> Array:
        matvec = partial(matmul, modes.matrix(in_x(moving), x))
        b = matmul(modes.matrix(*moving.flat(in_system(x))), v)
        solves = partial(forward, dense), partial(backward, transposed)
        return lax.custom_linear_solve(matvec, b, *solves)

    fn, z = held.flat(in_system(at))
    push = (lambda v: ways[0](fixed, jax.jvp(fn, (z,), (v,))[1])) if modes.forward else None
    pull = (lambda c: pullback(fn, z)(ways[1](fixed, c))) if modes.reverse else None
    return in_either_mode(moving, partial(exact, moving, x), push, pull, partial(exact, held, at))


def _solve(options: Any, units: Array, typical: Any, inverse: Any, matvec: Any, b: Array) -> Array:
    """Solve in units that make the unknowns alike, and check. Zero gives zero.

    With a singular matrix a part of b may be out of reach. In a tangent that must be rounding. In a
    cotangent it concerns what is not identified, and is harmless if no change of the system has an
    effect there: if it is orthogonal to a `typical` tangent.
    """
    # In two steps, so that a cotangent of any size neither overflows nor vanishes.
    size, b = _without_size(b)
    ratio, b = _without_size(b / units)
    eps, choice = float(jnp.finfo(b.dtype).eps), options.linear_solver
    if inverse:
        x, error, dropped = inverse.solve(b)
    else:
        krylov: Any = bicgstab if isinstance(choice, str) else from_lineax(choice)
        rtol, budget = options.rtol or AIM[eps > 1e-10], options.max_steps * (size > 0)
        x, error, dropped = iteratively(krylov, in_units(matvec, units), b, 1 / units, rtol, budget)
    if options.strict:
        weighted = dropped * (1 if typical is None else typical)
        peak, lost, effect = in_one_pass([x, dropped], [weighted])
        # Each entry of A is known only to rounding, which the solution magnifies as it does b.
        right = error + eps * peak**2 <= (options.rtol or ROUNDING) * peak
        x = jnp.where(right & ((lost if typical is None else abs(effect)) <= eps**0.55), x, jnp.nan)
    return jnp.where(size == 0, 0, size * lax.optimization_barrier(ratio * units * x))


def _without_size(v: Array) -> Pair:
    size = max_abs(v)
    return size, lax.optimization_barrier(v / or_one(size))
