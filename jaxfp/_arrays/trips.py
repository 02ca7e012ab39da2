"""Loops and indices that suit both tiny arrays in a pool and long ones.

A CPU may leave a counted loop early. An accelerator would wait for the host at every test of a
flag, and so it takes all the trips.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._runtime.control import fori_loop, while_loop
from .._types import Array

T = TypeVar("T")

# Up to this length arrays are not worth skipping or addressing, and a pool steps them side by side.
TINY = 6


def at_most(trips: int, step: Callable[[Array, T], tuple[Array, T]], carry: T) -> T:
    """`fori_loop` for a `step` that also says whether further trips could change the carry."""
    if all(max(leaf.shape, default=0) <= TINY for leaf in jax.tree.leaves(carry)):
        return fori_loop(trips, lambda index, carry: step(index, carry)[1], carry)
    first = jnp.int32(0), jnp.bool_(True), carry
    goes_on = partial(_GOES_ON.bind, trips=trips)
    return while_loop(lambda c: goes_on(*c[:2]), lambda c: (c[0] + 1, *step(*c[::2])), first)[2]


def _on_cpu(index: Array, needed: Array, trips: int) -> Array:
    return (index < trips) & needed.any()


_GOES_ON = Primitive("jaxfp_goes_on")
_GOES_ON.def_impl(_on_cpu)
_GOES_ON.def_abstract_eval(lambda index, needed, trips: index.update(dtype=jnp.dtype(bool)))
mlir.register_lowering(_GOES_ON, mlir.lower_fun(lambda index, _, trips: index < trips, False))
mlir.register_lowering(_GOES_ON, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
batching.primitive_batchers[_GOES_ON] = lambda xs, _, **params: (_GOES_ON.bind(*xs, **params), None)


def line(array: Any, index: Array, axis: int = 0) -> Array:
    """The slice at an index that is known to be in range."""
    if max(array.shape) <= TINY:
        return lax.select_n(index, *jnp.unstack(array, axis=axis))
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def write(array: Array, new: Array, index: Array, axis: int = 0) -> Array:
    """`array` with a new slice at such an index."""
    if max(array.shape) <= TINY:
        here = lax.broadcasted_iota(index.dtype, array.shape, axis) == index
        return jnp.where(here, jnp.expand_dims(new, axis), array)
    return lax.dynamic_update_index_in_dim(array, new, index, axis, allow_negative_indices=False)
