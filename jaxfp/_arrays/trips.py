"""A counted loop that a CPU may leave early.

An accelerator would wait for the host at every test of a flag, and so it takes all the trips.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._runtime.control import fori_loop, while_loop

T = TypeVar("T")

# Up to this length arrays are not worth skipping or addressing, and a pool steps them side by side.
TINY = 6


def at_most(trips: int, step: Callable[[Array, T], tuple[Array, T]], carry: T) -> T:
    """`fori_loop` for a `step` that also says whether further trips could change the carry."""
    if all(max(leaf.shape, default=0) <= TINY for leaf in jax.tree.leaves(carry)):
        return fori_loop(trips, lambda index, carry: step(index, carry)[1], carry)
    return while_loop(
        lambda state: _GOES_ON.bind(state[0], state[1], trips=trips),
        lambda state: (state[0] + 1, *step(state[0], state[2])),
        (jnp.int32(0), jnp.bool_(True), carry),
    )[2]


def _on_cpu(index: Array, needed: Array, trips: int) -> Array:
    return (index < trips) & needed.any()


def _elsewhere(index: Array, needed: Array, trips: int) -> Array:
    return index < trips


def _batched(arrays: list[Array], axes: Any, trips: int) -> tuple[Array, None]:
    return _GOES_ON.bind(*arrays, trips=trips), None


_GOES_ON = Primitive("jaxfp_goes_on")
_GOES_ON.def_impl(_on_cpu)
_GOES_ON.def_abstract_eval(lambda index, needed, trips: index.update(dtype=jnp.dtype(bool)))
mlir.register_lowering(_GOES_ON, mlir.lower_fun(_elsewhere, multiple_results=False))
mlir.register_lowering(_GOES_ON, mlir.lower_fun(_on_cpu, multiple_results=False), "cpu")
batching.primitive_batchers[_GOES_ON] = _batched
