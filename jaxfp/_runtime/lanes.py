"""A `vmap` that keeps the batch in the last axis.

`jax.vmap` moves the batch to the front, so that the innermost loops of a small problem run over its
two or three entries. Here they run over the batch, in vector instructions. An array belongs to the
lanes if it has one axis more than its variable, and otherwise they all share it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, PyTree
from .closure import Closure, evaluated, values_of
from .kernel import ELEMENTWISE, MAX_ENTRIES, names

# These name the axes that they work on, so one more at the end changes nothing.
_BY_AXIS = names("concatenate reduce reduce_max reduce_sum split squeeze stack unstack")
_CALLS = {"custom_jvp_call": "call_jaxpr", "jit": "jaxpr"}


def in_lanes(fn: Closure, width: int, *inputs: PyTree) -> PyTree:
    """`fn` for every lane."""
    return fn.output.unflatten(_run(fn.jaxpr, [*fn.consts, *jax.tree.leaves(inputs)], width))


def _run(closed: Any, inputs: list[Any], width: int) -> list[Array]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))
    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            results = _apply(equation, values_of(equation.invars, values), width)
        values.update(zip(equation.outvars, results, strict=True))
    return _widened(values_of(jaxpr.outvars, values), jaxpr.outvars, width)


def _widened(values: list[Any], atoms: list[Any], width: int) -> list[Array]:
    def widen(value: Any, atom: Any) -> Array:
        shape, axes = (*atom.aval.shape, width), range(np.ndim(value))
        return value if len(axes) == len(shape) else lax.broadcast_in_dim(value, shape, axes)

    return list(map(widen, values, atoms))


def _apply(equation: Any, inputs: list[Any], width: int) -> list[Any]:
    name, params, atoms = equation.primitive.name, equation.params, equation.invars
    axes = [-1 if np.ndim(v) > a.aval.ndim else None for v, a in zip(inputs, atoms, strict=True)]
    if not any(axes):
        return evaluated(equation, inputs)
    if name in _CALLS:
        return _run(params[_CALLS[name]], inputs, width)
    wide = _widened(inputs, atoms, width)
    shape = (*equation.outvars[0].aval.shape, width) if equation.outvars else ()
    if name in ELEMENTWISE and any(array.shape == shape for array in wide):
        return [equation.primitive.bind(*(jnp.broadcast_to(a, shape) for a in wide), **params)]
    if name in _BY_AXIS:
        count = len(equation.outvars) if name == "reduce" else len(wide)  # the rest start it
        return jax.tree.leaves(equation.primitive.bind(*wide[:count], *inputs[count:], **params))
    if name == "broadcast_in_dim":
        places = (*params["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(wide[0], shape, places)]
    if name == "reshape" and params["dimensions"] is None:
        return [wide[0].reshape(shape)]
    if name == "dot_general" and atoms[0].aval.size * atoms[1].aval.size <= MAX_ENTRIES:
        left, right = (array.astype(equation.outvars[0].aval.dtype) for array in wide)
        return [_product(left, right, *params["dimension_numbers"]).astype(left.dtype)]
    if name == "scan" and _only_carries(equation):
        split, body = len(inputs) - len(equation.outvars), params["jaxpr"]

        def step(_: Array, carry: list[Array]) -> list[Array]:
            return _run(body, inputs[:split] + carry, width)

        return lax.fori_loop(0, params["length"], step, wide[split:])
    return jax.vmap(lambda own: evaluated(equation, own), (axes,), -1)(inputs)


def _only_carries(scan: Any) -> bool:
    """Whether it neither slices an input nor stacks an output."""
    body = scan.params["jaxpr"]
    outside = [variable.aval.ndim for variable in (*scan.invars, *scan.outvars)]
    return outside == [aval.ndim for aval in (*body.in_avals, *body.out_avals)]


def _product(left: Array, right: Array, inner: Any, batch: Any) -> Array:
    """`dot_general` as a sum of products, since a matrix routine would not run along the lanes."""
    leading = len(inner[0]) + len(batch[0])
    left = jnp.moveaxis(left, (*inner[0], *batch[0]), range(leading))
    right = jnp.moveaxis(right, (*inner[1], *batch[1]), range(leading))
    rows, columns = left.ndim - 1, right.ndim - 1 - leading
    left = jnp.expand_dims(left, range(rows, rows + columns))
    right = jnp.expand_dims(right, range(leading, rows))
    return (left * right).sum(range(len(inner[0])))
