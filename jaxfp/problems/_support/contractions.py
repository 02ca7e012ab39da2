"""Products of a tensor with factor matrices that form no Khatri–Rao product and copy no data."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._types import Array

# The residual is formed in slabs of about this many entries.
SLAB_ENTRIES = 2**18


class Partial(NamedTuple):
    """A tensor with one end mode summed against each column of a factor.

    The columns take that mode's place, since any other order would make XLA transpose the data.
    """

    array: Array
    columns_first: bool

    @classmethod
    def of(cls, tensor: Array, factor: Array, first: bool) -> "Partial":
        operands = (factor.T, tensor) if first else (tensor, factor)
        return cls(jnp.tensordot(*operands, 1, precision="highest"), first)

    def contract(self, factors: list[Array], keep: int) -> Array:
        """Sum every remaining mode but `keep` against its factor, column by column."""
        array, first = self
        for mode in reversed(range(len(factors))):
            if mode != keep:
                axes = (0, mode + 1) if first else (mode, array.ndim - 1)
                others = [axis for axis in range(array.ndim) if axis not in axes]
                factor = jnp.expand_dims(factors[mode].T if first else factors[mode], others)
                array = jnp.sum(array * factor, axis=mode + first)
        return array.T if first else array


def residual_sum_of_squares(tensor: Array, mask: Array | None, factors: list[Array]) -> Array:
    """Entry by entry, a slab of the last mode's fibres at a time."""
    # A sharded tensor is most often split along its first mode, so slice another.
    axis = 0 if jax.device_count() == 1 else tensor.ndim - 1
    length = tensor.shape[axis]
    width = max(1, min(length, SLAB_ENTRIES * length // math.prod(tensor.shape)))

    @jax.checkpoint
    def slab(index: Array) -> Array:
        start = jnp.minimum(index * width, length - width)

        def cut(array: Array, axis: int) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, start, width, axis)

        parts = [cut(f, 0) if mode == axis else f for mode, f in enumerate(factors)]
        rows = functools.reduce(lambda rows, part: rows[..., None, :] * part, parts[:-1])
        fitted = jnp.einsum("...r,kr->...k", rows, parts[-1], precision="highest")
        errors = cut(tensor, axis) - fitted
        squares = errors**2 if mask is None else cut(mask, axis) * errors**2
        totals = squares.sum([mode for mode in range(tensor.ndim) if mode != axis])
        # The last slab overlaps the one before it.
        return jnp.where(start + jnp.arange(width) >= index * width, totals, 0).sum()

    return jax.lax.map(slab, jnp.arange(math.ceil(length / width))).sum()
