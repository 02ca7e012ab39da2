"""The local convergence rate of a map, by the Arnoldi process."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._arrays.scaling import balanced_jacobian, probe
from .._arrays.tree import Space, as_inexact
from .._arrays.vector import two_norm
from .._checks import as_args
from .._loop.functions import UserFunctions
from .._loop.staged import stage
from .._runtime.closure import Closure, default_promotion
from .._runtime.control import while_loop
from .._runtime.modes import Operator
from .._runtime.program import BoundRule
from .._runtime.staging import run_compiled

DIMENSION, MAX_RESTARTS = 48, 30


def convergence_rate(fn: Callable[..., PyTree], x: PyTree, args: tuple[Any, ...] = ()) -> Array:
    """The modulus of the dominant eigenvalue of the Jacobian of `fn` at the fixed point `x`.

    Plain iteration shrinks the error by this factor at each map (Lange, Hunter and Yang 2000,
    §3). Above 1 the point repels; at 1 some direction is not identified. The Jacobian is never
    formed. The result is exact up to 48 unknowns, and an Arnoldi estimate beyond.

    Example:
        >>> import jaxfp
        >>> round(float(jaxfp.convergence_rate(lambda x: 0.5 * x + 1, 2.0)), 6)
        0.5
    """
    x = as_inexact(x, "x")
    space = Space.of(x)
    user, numbers = UserFunctions(fn, None, None, as_args(args), False, space), space.numbers(x)
    try:
        return run_compiled(_rate, (), (stage(user, numbers), numbers))
    except BoundRule:
        return run_compiled(_rate, (), (user, numbers))


@default_promotion()
def _rate(_: Any, settings: tuple[UserFunctions, list[Array]]) -> Array:
    user, numbers = settings
    x = user.space.flatten(user.space.assemble(numbers))
    jacobian = balanced_jacobian(Closure.of(lambda y: user.image(y).vector, x), x)
    tol = jnp.finfo(x.dtype).eps ** 0.5

    def restart(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        basis, hessenberg = _arnoldi(jacobian, carry[0], min(x.size, DIMENSION))
        values, vectors = jnp.linalg.eig(hessenberg[:-1])
        top = jnp.argmax(jnp.abs(values))
        ritz = vectors[:, top]
        error = jnp.abs(hessenberg[-1, -1] * ritz[-1])
        return (ritz.real + ritz.imag) @ basis[:-1], jnp.abs(values[top]), error, carry[3] + 1

    def unsettled(carry: tuple[Array, Array, Array, Array]) -> Array:
        _, rate, error, count = carry
        return (error > tol * rate) & (count < MAX_RESTARTS)

    one = jnp.ones((), x.dtype)
    with jax.default_matmul_precision("highest"):
        return while_loop(unsettled, restart, (probe(x), one, one, jnp.int32(0)))[1]


def _arnoldi(matvec: Operator, v: Array, dimension: int) -> tuple[Array, Array]:
    """An orthonormal Krylov basis, by rows, and the operator in that basis."""

    def extend(basis: Array, k: Array) -> tuple[Array, Array]:
        w = matvec(basis[k])
        size, column = two_norm(w), jnp.zeros(dimension + 1, v.dtype)
        for _ in range(2):  # one pass of Gram–Schmidt loses orthogonality
            overlap = basis @ w
            w, column = w - overlap @ basis, column + overlap
        length = two_norm(w)
        length = jnp.where(length > 16 * jnp.finfo(v.dtype).eps * size, length, 0)
        return basis.at[k + 1].set(jnp.where(length > 0, w / length, 0)), column.at[k + 1].set(
            length
        )

    basis = jnp.zeros((dimension + 1, v.size), v.dtype).at[0].set(v / two_norm(v))
    basis, columns = jax.lax.scan(extend, basis, jnp.arange(dimension))
    return basis, columns.T
