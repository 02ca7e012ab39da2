"""The implicit function theorem: A dx = b, where the residual changes by b − A dx."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.scaling import as_units, in_units, magnitudes, probe, propagated
from .._arrays.small import matmul
from .._arrays.vector import in_one_pass, max_abs
from .._runtime.modes import Operator, on_basis, pullback
from .linear import Inverse, bicgstab, from_lineax, iteratively
from .pushing import Moving, in_either_mode

# Above this many unknowns, forming the Jacobian costs more than a Krylov solve.
DENSE_LIMIT = 64
# The error that an iterative solve aims at, in float64 and float32; and the most that rounding may
# leave. All are relative to the solution.
AIM, ROUNDING = (1e-6, 1e-3), 1e-2


def implicit_tangent(moving: Moving, x: Array, options: Any) -> Array:
    """The change in the answer `x` of a system, for the `options` of an `Implicit`."""
    held, at = moving.held(), jax.lax.stop_gradient(x)
    lengths = held.primal.lengths(at)
    modes = Moving((held.primal, at), (held.tangent, at)).modes(
        lambda pair: pair[0].residual(pair[1], lengths), "the map, or the objective's gradient,"
    )

    def in_x(moving: Moving) -> Operator:
        return lambda y: -moving.primal.residual(y, lengths)

    def in_system(x: Array) -> Any:
        return lambda system: system.residual(x, lengths)

    # A or, with no forward mode, its transpose. A minimiser's units come from its curvatures.
    matvec = modes.product(in_x(moving), x) if all(modes) else modes.product(in_x(held), at)
    fixed = jax.lax.stop_gradient(matvec)
    sizes = jnp.sqrt(lengths) if lengths.ndim else magnitudes(at)
    units = as_units(propagated(sizes, fixed) if modes.forward and not lengths.ndim else sizes)
    typical = None
    if modes.forward:
        changes = [probe(v, seed) * abs(v + (v == 0)) for seed, v in enumerate(held.values)]
        typical = _without_size(held.jvp(in_system(at), changes) / units)[1]

    choice = options.linear_solver
    is_dense = choice == "dense" or (choice == "auto" and x.size <= DENSE_LIMIT)
    dense = None
    if is_dense or not all(modes):
        rows = on_basis(fixed, at)
        dense = Inverse.of((rows.T if modes.forward else rows) * units / units[:, None])
    forward = functools.partial(_solve, options, units, None)
    backward = functools.partial(_solve, options, units.min() / units, typical)
    transposed = dense and Inverse(*(matrix.T for matrix in dense))
    ways = (
        functools.partial(forward, dense if is_dense else None),
        functools.partial(backward, transposed if is_dense else None),
    )
    if all(modes):
        return jax.lax.custom_linear_solve(matvec, moving.jvp(in_system(x), moving.changes), *ways)

    def exact(moving: Moving, x: Array, v: Array) -> Array:
        return jax.lax.custom_linear_solve(
            functools.partial(matmul, modes.matrix(in_x(moving), x)),
            matmul(modes.matrix(*moving.flat(in_system(x))), v),
            functools.partial(forward, dense),
            functools.partial(backward, transposed),
        )

    fn, z = held.flat(in_system(at))
    return in_either_mode(
        moving,
        functools.partial(exact, moving, x),
        (lambda v: ways[0](fixed, jax.jvp(fn, (z,), (v,))[1])) if modes.forward else None,
        (lambda c: pullback(fn, z)(ways[1](fixed, c))) if modes.reverse else None,
        functools.partial(exact, held, at),
    )


def _solve(
    options: Any,
    units: Array,
    typical: Array | None,
    inverse: Inverse | None,
    matvec: Operator,
    b: Array,
) -> Array:
    """Solve in units that make the unknowns alike, and check. Zero gives zero.

    With a singular matrix a part of b may be out of reach. In a tangent that must be rounding. In a
    cotangent it concerns what is not identified, and is harmless if no change of the system has an
    effect there: if it is orthogonal to a `typical` tangent.
    """
    # In two steps, so that a cotangent of any size neither overflows nor vanishes.
    size, b = _without_size(b)
    ratio, b = _without_size(b / units)
    eps, choice = float(jnp.finfo(b.dtype).eps), options.linear_solver
    if inverse is not None:
        x, error, dropped = inverse.solve(b)
    else:
        krylov: Any = bicgstab if isinstance(choice, str) else from_lineax(choice)
        rtol, budget = options.rtol or AIM[eps > 1e-10], options.max_steps * (size > 0)
        x, error, dropped = iteratively(krylov, in_units(matvec, units), b, 1 / units, rtol, budget)
    if options.strict:
        peak, lost, effect = in_one_pass(
            [x, dropped], [dropped * (1 if typical is None else typical)]
        )
        # Each entry of A is known only to rounding, which the solution magnifies as it does b.
        right = error + eps * peak**2 <= (options.rtol or ROUNDING) * peak
        x = jnp.where(right & ((lost if typical is None else abs(effect)) <= eps**0.55), x, jnp.nan)
    return jnp.where(size == 0, 0, size * jax.lax.optimization_barrier(ratio * units * x))


def _without_size(v: Array) -> tuple[Array, Array]:
    size = max_abs(v)
    return size, jax.lax.optimization_barrier(v / jnp.where(size > 0, size, 1))
