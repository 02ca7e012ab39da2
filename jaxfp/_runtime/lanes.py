"""A `vmap` for tiny arrays that keeps the batch in the last axis, and keeps branches.

`jax.vmap` puts the batch first, so a CPU's innermost loops run over two or three entries, and it
takes every branch. Here those loops run over the lanes, in vector instructions, and a branch that
no lane needs is skipped.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .interpreting import CALLS, interpret, loop_parts
from .kernel import cpu_branch
from .primitives import ELEMENTWISE, named


class _Lanes(NamedTuple):
    """A value for each lane. A plain array is one that all of them share."""

    array: Array


def in_lanes(fn: Callable[..., Any], mapped: list[bool], width: int) -> Callable[..., list[Array]]:
    """`fn(*arrays)`, which returns a list, for `mapped` arrays whose last axis has this width."""

    def run(*arrays: Array) -> list[Array]:
        pairs = list(zip(arrays, mapped, strict=True))
        shapes = [jax.ShapeDtypeStruct(a.shape[: a.ndim - m], a.dtype) for a, m in pairs]
        inputs = [_Lanes(a) if m else a for a, m in pairs]
        runner = _Runner(width, None)
        return runner.widen(runner.run(jax.make_jaxpr(fn)(*shapes), inputs))

    return run


class _Runner(NamedTuple):
    width: int
    active: Any  # the lanes whose results will be used, if not all

    def run(self, jaxpr: Any, inputs: list[Any]) -> list[Any]:
        return interpret(jaxpr, inputs, self._equation)

    def widen(self, values: list[Any]) -> list[Array]:
        """Each value with an axis for the lanes."""
        return [
            v.array
            if isinstance(v, _Lanes)
            else lax.broadcast_in_dim(v, (*np.shape(v), self.width), range(np.ndim(v)))
            for v in values
        ]

    def _among(self, chosen: Any) -> "_Runner":
        (mask,) = self.widen([chosen])
        return _Runner(self.width, mask if self.active is None else mask & self.active)

    def _equation(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return self.run(params[CALLS[name]], inputs)
        if not any(isinstance(value, _Lanes) for value in inputs):
            return _bind(equation, inputs)
        rule = {"cond": self._cond, "while": self._while}.get(name, self._array)
        return list(map(_Lanes, rule(equation, inputs)))

    def _cond(self, equation: Any, inputs: list[Any]) -> list[Array]:
        (index,), branches = self.widen(inputs[:1]), equation.params["branches"]
        if (branch := cpu_branch(equation)) is not None:
            return self.widen(self.run(branch, inputs[1:]))

        def take(number: int, results: list[Array]) -> list[Array]:
            runner = self._among(_Lanes(index == number))

            def merged() -> list[Array]:
                own = self.widen(runner.run(branches[number], inputs[1:]))
                return [
                    jnp.where(index == number, *pair) for pair in zip(own, results, strict=True)
                ]

            if len(branches[number].jaxpr.eqns) < 16:
                return merged()
            return lax.cond(jnp.any(runner.active), merged, lambda: results)

        # The shortest branch is taken anyway, and gives the others something to overwrite.
        first, *others = sorted(range(len(branches)), key=lambda i: len(branches[i].jaxpr.eqns))
        results = self.widen(self._among(_Lanes(index == first)).run(branches[first], inputs[1:]))
        return functools.reduce(lambda results, number: take(number, results), others, results)

    def _while(self, equation: Any, inputs: list[Any]) -> list[Array]:
        running, step, first = loop_parts(equation, inputs, lambda j, xs, runner: runner.run(j, xs))

        def with_mask(carry: list[Array]) -> tuple[Any, list[Array]]:
            return self._among(running(map(_Lanes, carry), self)).active, carry

        def advance(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            mask, old = state
            new = self.widen(step(map(_Lanes, old), _Runner(self.width, mask)))
            return with_mask([jnp.where(mask, *pair) for pair in zip(new, old, strict=True)])

        return lax.while_loop(lambda s: s[0].any(), advance, with_mask(self.widen(first)))[1]

    def _array(self, equation: Any, inputs: list[Any]) -> list[Array]:
        name, params, width = equation.primitive.name, equation.params, self.width
        shape, arrays = (*equation.outvars[0].aval.shape, width), self.widen(inputs)
        operand, last = arrays[0], arrays[0].ndim - 1
        # A cast to a narrower or a wider type adds or takes an axis.
        if name in ELEMENTWISE and (len(arrays) > 1 or operand.shape == shape):
            return _bind(equation, [jnp.broadcast_to(array, shape) for array in arrays])
        if name in _LEADING_AXES:
            return _bind(equation, arrays)
        if name == "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(shape) - 1)
            return [lax.broadcast_in_dim(operand, shape, axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [operand.reshape(shape)]
        if name == "dot_general":
            dtype = equation.outvars[0].aval.dtype
            left, right = (array.astype(dtype) for array in arrays)
            return [_product(left, right, params["dimension_numbers"]).astype(dtype)]
        if name == "dynamic_slice":
            for axis, (start, size) in enumerate(zip(arrays[1:], shape[:last], strict=True)):
                operand = _slice(operand, start, size, axis)
            return [operand]
        if name == "dynamic_update_slice" and (new := _update(*arrays)) is not None:
            return [new]
        return _by_vmap(equation, inputs)


# These name the axes that they work on, so one more at the end changes nothing.
_LEADING_AXES = named(
    """argmax argmin concatenate convert_element_type reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rev split squeeze stack unstack"""
)


def _bind(equation: Any, inputs: list[Any]) -> list[Any]:
    outputs = equation.primitive.bind(*inputs, **equation.params)
    return outputs if equation.primitive.multiple_results else [outputs]


def _by_vmap(equation: Any, inputs: list[Any]) -> list[Array]:
    axes = [-1 if isinstance(value, _Lanes) else None for value in inputs]
    arrays = [value.array if isinstance(value, _Lanes) else value for value in inputs]
    return jax.vmap(lambda arrays: list(_bind(equation, arrays)), (axes,), -1)(arrays)


def _product(left: Array, right: Array, numbers: Any) -> Array:
    """`dot_general` as a sum of products, since a matrix routine would not run along the lanes."""
    arranged = []
    for array, inner, batch in zip((left, right), *numbers, strict=True):
        free = [axis for axis in range(array.ndim - 1) if axis not in (*inner, *batch)]
        arranged.append((array.transpose(*inner, *batch, *free, array.ndim - 1), len(free)))
    (left, rows), (right, columns) = arranged
    left = jnp.expand_dims(left, range(left.ndim - 1, left.ndim - 1 + columns))
    right = jnp.expand_dims(right, range(right.ndim - 1 - columns, right.ndim - 1 - columns + rows))
    return (left * right).sum(tuple(range(len(numbers[0][0]))))


def _slice(array: Array, start: Array, size: int, axis: int) -> Array:
    """Each lane's own slice, chosen from all that there are."""
    result = lax.slice_in_dim(array, 0, size, axis=axis)
    for offset in range(1, array.shape[axis] - size + 1):
        result = jnp.where(
            start >= offset, lax.slice_in_dim(array, offset, offset + size, 1, axis), result
        )
    return result


def _update(array: Array, new: Array, *starts: Array) -> Array | None:
    """Each lane's own update, if along every axis that is one entry or all of them."""
    chosen = jnp.bool_(True)
    for axis, start in enumerate(starts):
        if new.shape[axis] == 1:
            places = lax.broadcasted_iota(start.dtype, array.shape, axis)
            chosen &= places == jnp.clip(start, 0, array.shape[axis] - 1)
        elif new.shape[axis] != array.shape[axis]:
            return None
    return jnp.where(chosen, new, array)
