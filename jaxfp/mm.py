"""Maps from a surrogate function, after Lange, Hunter and Yang (2000).

A surrogate `surrogate(x, anchor, *args)` majorises the objective: as a function of `x` it lies on
or above it, and touches it at `x = anchor`. A term that depends on `anchor` alone may be left out.
"""

from typing import Any

import jax
import jax.numpy as jnp

from ._arrays.small import matmul, solve_square
from ._arrays.tree import Space, as_inexact
from ._arrays.vector import max_abs
from ._checks import as_args, whole_number
from ._report import Report
from ._runtime import modes
from ._runtime.closure import Closure
from ._runtime.control import fori_loop
from ._types import Args, Array, Function, Operator, Pair, PyTree

__all__ = ["check_surrogate", "newton_map", "schultz_hotelling_map"]


def newton_map(surrogate: Function, *, separated: bool = False) -> Function:
    """The map that takes one Newton step on the surrogate (equation 3).

    See Lange, Hunter and Yang (2000).

    Args:
        surrogate: `surrogate(x, anchor, *args)`, strictly convex in `x`.
        separated: Whether it is a sum of functions of one entry each. Its Hessian is then
            diagonal, and a step costs one Hessian-vector product.

    Example:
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
    objective: Function, surrogate: Function, order: int = 1, *, separated: bool = False
) -> Function:
    """The map of equation (21): the Newton step on the surrogate, corrected `order` times.

    Each correction costs one Hessian-vector product of the objective. Order 0 is `newton_map`,
    and higher orders approach Newton's method, whose lack of safety they share.

    `separated` is as in `newton_map`. See Lange, Hunter and Yang (2000).

    Example:
        >>> def surrogate(x, anchor):
        ...     return jnp.cos(anchor) - jnp.sin(anchor) * (x - anchor) + (x - anchor) ** 2 / 2
        >>> step = jaxfp.mm.schultz_hotelling_map(jnp.cos, surrogate)
        >>> print(f"{jaxfp.fixed_point(step, 2.5).x:.3f}")
        3.142
    """
    order = whole_number(order, "order", 0)

    def step(x: PyTree, *args: Any) -> PyTree:
        space, flat, gradient, divide = _expand(surrogate, x, args, separated)
        _, hessian = _derivatives(lambda y: objective(space.unflatten(y), *args), flat, "objective")
        first = divide(gradient)
        move = fori_loop(order, lambda _, v: v + divide(gradient - hessian(v[None])[0]), first)
        return space.unflatten(flat - move)

    return step


def check_surrogate(
    objective: Function,
    surrogate: Function,
    x: PyTree,
    args: Args = (),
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

    Example:
        >>> def surrogate(x, anchor):
        ...     return jnp.cos(anchor) - jnp.sin(anchor) * (x - anchor) + (x - anchor) ** 2 / 2
        >>> print(jaxfp.mm.check_surrogate(jnp.cos, surrogate, 1.0).ok)
        True
    """
    args, n, x = as_args(args), whole_number(n, "n", 1), as_inexact(x, "x")
    space = Space.of(x)
    flat = space.flatten(x)
    x, eps = space.unflatten(flat), float(jnp.finfo(flat.dtype).eps)

    def both(y: Array) -> Array:
        tree = space.unflatten(y)
        return jnp.stack([objective(tree, *args), surrogate(tree, x, *args)])

    first, second = jax.random.split(jax.random.key(0) if key is None else key)
    lengths = radius * 10 ** jax.random.uniform(first, (n, 1), flat.dtype, -3, 0.3)
    draws = jax.random.normal(second, (n, flat.size), flat.dtype)
    points = flat + lengths * jnp.where(flat == 0, 1, flat) * draws
    at_anchor, values = both(flat), jax.vmap(both)(points)
    slopes = modes.Modes.of(both, flat, "the objective and the surrogate").matrix(both, flat)

    offset, tested = at_anchor[1] - at_anchor[0], jnp.isfinite(values[:, 0])
    gaps = jnp.nan_to_num(values[:, 0] + offset - values[:, 1], nan=jnp.inf)
    gaps = jnp.where(tested, gaps, -jnp.inf)
    rounding = 100 * eps * (jnp.abs(values[:, 0]) + jnp.abs(at_anchor).sum())
    # At an optimum both gradients vanish, so the objective's variation sets their scale too.
    steepness = jnp.nanmedian(jnp.abs(values[:, 0] - at_anchor[0]) / jnp.abs(points - flat).max(1))
    error = max_abs(slopes[1] - slopes[0])
    tangent = error <= eps**0.4 * (max_abs(slopes[0]) + steepness)
    majorizes = tested.any() & jnp.all(~tested | (gaps <= rounding))
    touches = jnp.abs(offset) <= 100 * eps * jnp.abs(at_anchor).sum()
    fields = {"ok": tangent & majorizes, "tangent": tangent, "majorizes": majorizes}
    fields |= {"touches": touches, "offset": offset, "gradient_error": error}
    fields |= {"violation": jnp.maximum(gaps.max(), 0), "tested": tested.sum()}
    return Report("Surrogate check", **fields, worst=space.unflatten(points[jnp.argmax(gaps)]))


def _derivatives(fn: Operator, x: Array, name: str) -> tuple[Array, Operator]:
    """The gradient, and the Hessian's products with rows, in whichever mode `fn` has."""
    traced = Closure.of(lambda y: (fn(y), None), x)

    def twice(y: Array) -> Pair:
        return (gradient := modes.value_and_gradient(traced, y, name)[1]), gradient

    gradient, hvp = modes.linearized(twice, x, name)(x)
    return gradient, lambda rows: modes.on_rows(hvp, rows)


def _expand(fn: Function, x: PyTree, args: Args, separated: bool) -> tuple[Any, ...]:
    """The layout and vector of `x`, the surrogate's gradient there, and division by its Hessian."""
    x = as_inexact(x, "x")
    space = Space.of(x)
    flat = space.flatten(x)
    gradient, hessian = _derivatives(lambda y: fn(space.unflatten(y), x, *args), flat, "surrogate")
    # An entry that the surrogate ignores, such as a fixed reference, stays where it is.
    if separated:
        diagonal = hessian(jnp.ones_like(flat)[None])[0]
        diagonal = jnp.where((diagonal == 0) & (gradient == 0), 1, diagonal)
        return space, flat, gradient, lambda v: v / diagonal
    identity = jnp.eye(flat.size, dtype=flat.dtype)
    matrix = hessian(identity)
    inverse = solve_square(matrix + identity * (~matrix.any(0) & (gradient == 0)), identity)
    return space, flat, gradient, lambda v: matmul(inverse, v)
