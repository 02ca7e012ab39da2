"""The local convergence rate of a map, by the Arnoldi process."""

from typing import Any

import jax.numpy as jnp

from .._arrays.arnoldi import outermost
from .._arrays.scaling import balanced_jacobian, probe
from .._arrays.tree import Space, as_inexact
from .._checks import as_args
from .._loop.functions import UserFunctions, stage
from .._runtime.closure import Closure, default_promotion
from .._runtime.program import BoundRule
from .._runtime.staging import run_compiled
from .._types import Args, Array, Function, PyTree

DIMENSION = 48


def convergence_rate(fn: Function, x: PyTree, args: Args = ()) -> Array:
    """The modulus of the dominant eigenvalue of the Jacobian of `fn` at the fixed point `x`.

    Plain iteration shrinks the error by this factor at each map (Lange, Hunter and Yang 2000,
    §3). Above 1 the point repels; at 1 some direction is not identified. The Jacobian is never
    formed. The result is exact up to 48 unknowns, and an Arnoldi estimate beyond.

    Example:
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
    return outermost(jacobian, probe(x), jnp.zeros((), x.dtype), DIMENSION).modulus
