"""Maps from a surrogate function, after Lange, Hunter and Yang (2000).

A surrogate `surrogate(x, anchor, *args)` majorises the objective: as a function of `x` it lies on
or above it, and touches it at `x = anchor`. A term that depends on `anchor` alone may be left out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ._arrays.small import matmul, solve
from ._arrays.tree import Space, as_inexact
from ._arrays.vector import max_abs
from ._checks import as_args, whole_number
from ._report import Report
from ._runtime import modes
from ._runtime.closure import Closure
from ._runtime.control import fori_loop

__all__ = ["check_surrogate", "newton_map", "schultz_hotelling_map"]

_Function = Callable[..., Any]


def newton_map(surrogate: _Function, *, separated: bool = False) -> _Function:
    """The map that takes one Newton step on the surrogate (equation 3).

    Args:
        surrogate: `surrogate(x, anchor, *args)`, strictly convex in `x`.
        separated: Whether it is a sum of functions of one entry each. Its Hessian is then
            diagonal, and a step costs one Hessian-vector product.

    Example:
        >>> import jax.numpy as jnp, jaxfp
        >>> y = jnp.array([1.0, 2.0, 7.0])
        >>> def surrogate(m, anchor):  # of the sum of absolute deviations
        ...     return jnp.sum((y - m) ** 2 / (2 * jnp.abs(y - anchor) + 1e-6))
        >>> round(float(jaxfp.fixed_point(jaxfp.mm.newton_map(surrogate), 3.0).x), 3)
        2.0
    """

    def step(x: PyTree, *args: Any) -> PyTree:
        space, flat, gradient, divide = _expand(surrogate, x, args, separated)
        return space.unflatten(flat - divide(gradient))

    return step


def schultz_hotelling_map(
    objective: _Function, surrogate: _Function, order: int = 1, *, separated: bool = False
) -> _Function:
    """The map of equation (21): the Newton step on the surrogate, corrected `order` times.

    Each correction costs one Hessian-vector product of the objective. Order 0 is `newton_map`,
    and higher orders approach Newton's method, whose lack of safety they share.
    """
    order = whole_number(order, "order", 0)

    def step(x: PyTree, *args: Any) -> PyTree:
        space, flat, gradient, divide = _expand(surrogate, x, args, separated)
        _, hessian = _derivatives(lambda y: objective(space.unflatten(y), *args), flat, "objective")
        move = fori_loop(
            order, lambda _, v: v + divide(gradient - hessian(v[None])[0]), divide(gradient)
        )
        return space.unflatten(flat - move)

    return step


def check_surrogate(
    objective: _Function,
    surrogate: _Function,
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    key: Array | None = None,
    n: int = 256,
    radius: float = 1.0,
) -> Report:
    """Test at the anchor `x` that the surrogate is tangent to the objective and lies above it.

    It draws `n` points about `x`, each entry moved by up to about `radius` times its own size
    (or `radius`, for a zero), and skips those where the objective is not finite.

    Returns:
        A report. `ok` is `tangent` and `majorizes`. `gradient_error` is the largest difference of
        the gradients; `violation` is how far the surrogate fell below, at `worst`; `tested` counts
        the points. `offset` is the surrogate less the objective at `x`, and `touches` whether that
        is zero: the other tests subtract it, since it does not change the map.
    """
    args, n, x = as_args(args), whole_number(n, "n", 1), as_inexact(x, "x")
    space = Space.of(x)
    flat = space.flatten(x)
    x, eps = space.unflatten(flat), float(jnp.finfo(flat.dtype).eps)

    def both(y: Array) -> Array:
        return jnp.stack(
            [objective(space.unflatten(y), *args), surrogate(space.unflatten(y), x, *args)]
        )

    first, second = jax.random.split(jax.random.key(0) if key is None else key)
    lengths = radius * 10 ** jax.random.uniform(first, (n, 1), flat.dtype, -3, 0.3)
    points = flat + lengths * jnp.where(flat == 0, 1, flat) * jax.random.normal(
        second, (n, flat.size), flat.dtype
    )
    at_anchor, values = both(flat), jax.vmap(both)(points)
    slopes = modes.Modes.of(both, flat, "the objective and the surrogate").matrix(both, flat)

    offset, tested = at_anchor[1] - at_anchor[0], jnp.isfinite(values[:, 0])
    gaps = jnp.where(
        tested, jnp.nan_to_num(values[:, 0] + offset - values[:, 1], nan=jnp.inf), -jnp.inf
    )
    rounding = 100 * eps * (jnp.abs(values[:, 0]) + jnp.abs(at_anchor).sum())
    # At an optimum both gradients vanish, so the objective's variation sets their scale too.
    steepness = jnp.nanmedian(jnp.abs(values[:, 0] - at_anchor[0]) / jnp.abs(points - flat).max(1))
    error = max_abs(slopes[1] - slopes[0])
    tangent = error <= eps**0.4 * (max_abs(slopes[0]) + steepness)
    majorizes = tested.any() & jnp.all(~tested | (gaps <= rounding))
    return Report(
        "Surrogate check",
        ok=tangent & majorizes,
        tangent=tangent,
        majorizes=majorizes,
        touches=jnp.abs(offset) <= 100 * eps * jnp.abs(at_anchor).sum(),
        offset=offset,
        gradient_error=error,
        violation=jnp.maximum(gaps.max(), 0),
        tested=tested.sum(),
        worst=space.unflatten(points[jnp.argmax(gaps)]),
    )


def _derivatives(fn: modes.Operator, x: Array, name: str) -> tuple[Array, modes.Operator]:
    """The gradient, and the Hessian's products with rows, in whichever mode `fn` has."""
    traced = Closure.of(lambda y: (fn(y), None), x)

    def twice(y: Array) -> tuple[Array, Array]:
        return (gradient := modes.value_and_gradient(traced, y, name)[1]), gradient

    gradient, hvp = modes.linearized(twice, x, name)(x)
    return gradient, lambda rows: modes.on_rows(hvp, rows)


def _expand(
    surrogate: _Function, x: PyTree, args: tuple[Any, ...], separated: bool
) -> tuple[Space, Array, Array, Callable[[Array], Array]]:
    """The layout and vector of `x`, the surrogate's gradient there, and division by its Hessian."""
    x = as_inexact(x, "x")
    space = Space.of(x)
    flat = space.flatten(x)
    gradient, hessian = _derivatives(
        lambda y: surrogate(space.unflatten(y), x, *args), flat, "surrogate"
    )
    # An entry that the surrogate ignores, such as a fixed reference, stays where it is.
    if separated:
        diagonal = hessian(jnp.ones_like(flat)[None])[0]
        diagonal = jnp.where((diagonal == 0) & (gradient == 0), 1, diagonal)
        return space, flat, gradient, lambda v: v / diagonal
    identity = jnp.eye(flat.size, dtype=flat.dtype)
    matrix = hessian(identity)
    inverse = solve(matrix + identity * (~matrix.any(0) & (gradient == 0)), identity)
    return space, flat, gradient, lambda v: matmul(inverse, v)
