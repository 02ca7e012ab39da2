"""Derivatives in whichever mode a function has.

JAX differentiates a `while_loop` forwards only, and a `custom_vjp` backwards only.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .closure import Closure, equations

# More would make the memory of a forward gradient grow with the square of its length.
PASSES_AT_ONCE = 64


class NotDifferentiable(TypeError):
    """A function lacks every mode of differentiation that would do."""


def first_traceable(ways: list[Callable[..., Any]], inputs: tuple[Any, ...], name: str) -> Closure:
    """The first of several ways to differentiate the function `name` that JAX can carry out."""
    reasons = []
    for way in ways:
        try:
            closure = Closure.of(way, *inputs)
        except (TypeError, ValueError, NotImplementedError) as error:
            reasons.append(str(error).partition("\n")[0])
            continue
        # The tangent of a `custom_vjp` traces, and fails only when it is compiled.
        if not any(map(_is_reverse_only, equations(closure.jaxpr))):
            return closure
        reasons.append("A custom_vjp has no forward mode.")
    raise NotDifferentiable(
        f"JAX cannot differentiate {name} in a mode that would do here. Give the part at fault a "
        "custom_jvp, or write a while_loop as a scan. The reasons:\n- "
        + "\n- ".join(dict.fromkeys(reasons))
    )


def _is_reverse_only(equation: Any) -> bool:
    return equation.primitive.name in ("custom_lin", "call_hi_primitive_linearized")


def value_and_gradient(fn: Closure, x: Array, name: str) -> tuple[tuple[Array, PyTree], Array]:
    """As `jax.value_and_grad` with `has_aux`. Forwards, it costs one pass for each entry."""

    def forwards(x: Array) -> tuple[tuple[Array, PyTree], Array]:
        def slope(index: Array) -> Array:
            direction = (jnp.arange(x.size) == index).astype(x.dtype)
            return jax.jvp(lambda y: fn(y)[0], (x,), (direction,))[1].astype(x.dtype)

        if x.size <= PASSES_AT_ONCE:
            return fn(x), jax.vmap(slope)(jnp.arange(x.size))
        return fn(x), jax.lax.map(slope, jnp.arange(x.size), batch_size=PASSES_AT_ONCE)

    return first_traceable([jax.value_and_grad(fn, has_aux=True), forwards], (x,), name)(x)


def jacobian(fn: Callable[[Array], Array], x: Array, name: str) -> Array:
    """The dense Jacobian of a function between vectors, forwards if possible."""
    traced = Closure.of(fn, x)  # first alone, so that the function's own errors stay its own
    return first_traceable([jax.jacfwd(traced), jax.jacrev(traced)], (x,), name)(x)


def is_differentiable(fn: Callable[[Array], Array], x: Array) -> bool:
    """Whether `jacobian` would succeed."""
    try:
        jax.eval_shape(lambda: jacobian(fn, jnp.zeros_like(x), "it"))
    except NotDifferentiable:
        return False
    return True
