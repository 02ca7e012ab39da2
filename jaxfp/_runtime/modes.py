"""Derivatives in whichever mode a function has.

JAX differentiates a `while_loop` forwards only, and a `custom_vjp` backwards only.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._types import Array, Function, Operator, PyTree
from .closure import Closure
from .control import vary, varying_axes

# More would make the memory of a forward gradient grow with the square of its length.
PASSES_AT_ONCE = 64


class NotDifferentiable(TypeError):
    """A function lacks every mode of differentiation that would do."""

    def __init__(self, name: str, reasons: list[str]) -> None:
        cause = f"JAX cannot differentiate {name} in a mode that would do here."
        remedy = "Give the part at fault a custom_jvp, or write a while_loop as a scan."
        super().__init__("\n- ".join([f"{cause} {remedy} The reasons:", *dict.fromkeys(reasons)]))

    def __reduce__(self) -> Any:
        return TypeError, self.args


class Modes(NamedTuple):
    """The modes of differentiation that a function has: at least one."""

    forward: bool
    reverse: bool

    @classmethod
    def of(cls, fn: Function, x: PyTree, name: str) -> "Modes":
        def pull(x: PyTree) -> PyTree:
            y, pullback = jax.vjp(fn, x)
            return pullback(y)

        attempts = [_attempt(way, x) for way in (lambda x: jax.jvp(fn, (x,), (x,)), pull)]
        reasons = [attempt for attempt in attempts if isinstance(attempt, str)]
        if len(reasons) == len(attempts):
            raise NotDifferentiable(name, reasons)
        return cls(*(isinstance(attempt, Closure) for attempt in attempts))

    def product(self, fn: Operator, x: Array) -> Operator:
        """The Jacobian as an operator or, with no forward mode, its transpose."""
        return jax.linearize(fn, x)[1] if self.forward else pullback(fn, x)

    def matrix(self, fn: Operator, x: Array) -> Array:
        """The Jacobian, in the mode that takes fewer passes."""
        y = jax.eval_shape(fn, x)
        if self.forward and not (self.reverse and y.size < x.size):
            return on_basis(lambda v: jax.jvp(fn, (x,), (v,))[1], x).T
        return on_basis(pullback(fn, x), fn(x))


def pullback(fn: Operator, x: Array) -> Operator:
    """The transpose of the Jacobian, as an operator."""
    return jax.tree_util.Partial(lambda pull, cotangent: pull(cotangent)[0], jax.vjp(fn, x)[1])


def on_basis(operator: Operator, like: Array) -> Array:
    """The images of the unit vectors, stacked."""

    def image(index: Array) -> Array:
        unit = (jnp.arange(like.size) == index).astype(like.dtype)
        return operator(vary(unit, varying_axes(like)))

    return on_rows(image, jnp.arange(like.size))


def on_rows(operator: Operator, rows: Array) -> Array:
    """The images of the rows, stacked."""
    if len(rows) == 1:
        return operator(rows[0])[None]
    if len(rows) <= PASSES_AT_ONCE:
        return jax.vmap(operator)(rows)
    return jax.lax.map(operator, rows, batch_size=PASSES_AT_ONCE)


def _attempt(way: Function, *inputs: Any) -> Closure | str:
    """A derivative traced, or the reason why JAX cannot carry it out."""
    try:
        closure = Closure.of(way, *inputs)
    except (TypeError, ValueError, NotImplementedError) as error:
        return str(error).partition("\n")[0]
    # The tangent of a `custom_vjp` traces, and fails only when it is compiled.
    if closure.uses("custom_lin", "call_hi_primitive_linearized"):
        return "A custom_vjp has no forward mode."
    return closure


def first_traceable(ways: list[Function], inputs: tuple[Any, ...], name: str) -> Closure:
    """The first of several ways to differentiate the function `name` that JAX can carry out."""
    reasons = []
    for way in ways:
        if isinstance(attempt := _attempt(way, *inputs), Closure):
            return attempt
        reasons.append(attempt)
    raise NotDifferentiable(name, reasons)


def value_and_gradient(fn: Closure, x: Array, name: str) -> tuple[tuple[Array, PyTree], Array]:
    """As `jax.value_and_grad` with `has_aux`. Forwards, it costs one pass for each entry."""
    value = fn.part(lambda result: result[0])

    def forwards(x: Array) -> tuple[tuple[Array, PyTree], Array]:
        return fn(x), on_basis(lambda v: jax.jvp(value, (x,), (v,))[1], x).astype(x.dtype)

    def apart(x: Array) -> tuple[tuple[Array, PyTree], Array]:
        return fn(x), jax.grad(value)(x)  # for an auxiliary output that has no derivative

    return first_traceable([jax.value_and_grad(fn, has_aux=True), apart, forwards], (x,), name)(x)


def value_and_jacobian(fn: Function, x: Array, name: str) -> tuple[Array, Array, Any]:
    """A vector, its dense Jacobian, forwards if possible, and the auxiliary output beside it."""
    traced = Closure.of(fn, x).part()  # first alone, so that the function's errors stay its own
    vector = traced.part(lambda result: result[0])

    def together(x: Array) -> tuple[Array, Any]:
        return jax.jacfwd(lambda y: ((result := traced(y))[0], result), has_aux=True)(x)

    def apart(mode: Any) -> Function:
        return lambda x: (mode(vector)(x), traced(x))

    ways = [together, apart(jax.jacfwd), apart(jax.jacrev)]
    matrix, (value, aux) = first_traceable(ways, (x,), name)(x)
    return value, matrix, aux


def jacobian(fn: Operator, x: Array, name: str) -> Array:
    return value_and_jacobian(lambda y: (fn(y), None), x, name)[1]


def linearized(fn: Function, x: Array, name: str) -> Closure:
    """x ↦ the auxiliary output of a gradient `fn`, and its derivative as an operator.

    That is symmetric, so either mode will do.
    """

    def forwards(x: Array) -> Any:
        _, hvp, aux = jax.linearize(fn, x, has_aux=True)
        return aux, hvp, hvp(x)

    def backwards(x: Array) -> Any:
        _, pull, aux = jax.vjp(fn, x, has_aux=True)
        return aux, jax.tree_util.Partial(lambda pull, v: pull(v)[0], pull), pull(x)

    return first_traceable([forwards, backwards], (x,), name).part(lambda result: result[:2])
