"""Compiling a small loop as one CPU kernel.

XLA's CPU runtime dispatches each operation separately, which costs far more than the arithmetic
of a small map. It can compile a loop whole, several times faster to build and to run, but by
itself it does so only below a size that most solves exceed. `fuse` asks for it by an attribute.
"""

import functools
import math
import operator
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from .._types import Function, PyTree
from .closure import equations

# Larger arrays gain from the vectorised and threaded routines that one kernel cannot call.
MAX_ENTRIES = 1024
# A map that needs none of those stays in the kernel up to this size.
MAX_DATA = 2**15
# A solver's step calls none of those, and is a kernel until threads would make up for the dispatch.
MAX_VECTOR = 2**17
MAX_STORED = 64 * MAX_VECTOR
# XLA hands a product of two matrices to a library once any dimension is this long.
LIBRARY_MATMUL = 8


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These only change how their reader finds its entries.
VIEWS = names("broadcast_in_dim copy iota reshape rev slice squeeze stop_gradient transpose")
_TRANSCENDENTAL = names(
    "atan2 cbrt cos erf erfc exp exp2 expm1 lgamma log log1p logistic pow sin tan tanh"
)
ELEMENTWISE = _TRANSCENDENTAL | names(
    """abs add add_any and bitcast_convert_type ceil clamp complex conj convert_element_type div eq
    floor ge gt imag integer_pow is_finite le lt max min mul ne neg not or real rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sqrt square sub xor"""
)
_SMALL_ONLY = names(
    "cumprod cumsum reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum tile unstack"
)
_MOVES = names("concatenate dynamic_slice dynamic_update_slice gather pad split stack")
CHEAP = (ELEMENTWISE - _TRANSCENDENTAL) | _SMALL_ONLY | _MOVES | names("argmax argmin reduce")
# What XLA can emit inline: no library call, scatter, sort, FFT, callback or collective.
_INLINE = (VIEWS | CHEAP | _TRANSCENDENTAL) | names(
    """closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call custom_vmap_call
    device_put dot_general jaxfp_goes_on jit optimization_barrier platform_index pvary remat2
    scan while"""
)
_DTYPES = frozenset(map(np.dtype, ("?", "i1", "i4", "i8", "u4", "f4", "f8", "c8", "c16")))


def largest_of(variables: list[Any]) -> int:
    """The size of the largest."""
    return max((getattr(variable.aval, "size", 0) for variable in variables), default=0)


def largest_intermediate(jaxpr: Any) -> int:
    """The size of the largest array that `jaxpr` computes, views of its data aside."""
    computed = (e for e in equations(jaxpr) if e.primitive.name not in VIEWS)
    return max((largest_of(equation.outvars) for equation in computed), default=0)


def limit_for(carry: PyTree) -> int:
    """The largest array in a kernel of this loop. A larger one may gain from threads."""
    return min(max(MAX_DATA, *(leaf.size for leaf in jax.tree.leaves(carry))), MAX_STORED)


def can_fuse(*jaxprs: Any, limit: float = MAX_ENTRIES) -> bool:
    """Whether a loop made of these can be one kernel, with no array beyond `limit` entries."""
    # With several devices the partitioner might put a collective inside the kernel.
    if jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().are_all_axes_manual:
        return False
    return all(_is_inline(equation, limit) for jaxpr in jaxprs for equation in equations(jaxpr))


def _is_inline(equation: Any, limit: float) -> bool:
    name, variables = equation.primitive.name, [*equation.invars, *equation.outvars]
    if name in _SMALL_ONLY or (name == "reduce" and len(equation.outvars) == 1):
        limit = MAX_ENTRIES
    if name not in _INLINE or largest_of(variables) > limit:
        return False
    if any(getattr(variable.aval, "dtype", None) not in _DTYPES for variable in variables):
        return False
    if name == "device_put":  # as JAX's iterative solvers begin
        return all(device is None for device in equation.params["devices"])
    if name != "dot_general":
        return True
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    left, right = (variable.aval for variable in equation.invars)
    inner, copies = (math.prod(left.shape[axis] for axis in axes) for axes in (contracted, batch))
    rows, columns = (side.size // max(inner * copies, 1) for side in (left, right))
    if rows == columns == 1 and left.size > MAX_ENTRIES:  # XLA makes a sum of an inner product
        return False
    return max(rows, inner, columns) < LIBRARY_MATMUL or (copies == 1 and 1 in (rows, columns))


def fuse(fn: Function, operand: PyTree, *used: PyTree) -> PyTree:
    """`fn(operand, *used)` as one kernel, if `fn` is sure to use all of `used`. For CPU only."""
    hide = jax.lax.optimization_barrier

    # XLA aborts on a kernel with an unused argument. So each is hidden from constant folding on the
    # way in, and the operand's first entries are read on the way out.
    def kernel(operand: PyTree, *used: PyTree) -> PyTree:
        firsts = [leaf.ravel()[0] != 0 for leaf in jax.tree.leaves(operand) if leaf.size]
        return fn(operand, *used), hide(functools.reduce(operator.xor, firsts, False))

    result, _ = jax.jit(kernel)(*jax.tree.map(hide, (operand, *used)))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
