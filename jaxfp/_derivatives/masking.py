"""Derivatives of failed solves: NaN where they are used, and exactly zero where they are masked."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from .._runtime.control import vary, varying_axes
from .._types import Array, Pair, PyTree
from .pushing import Moving


def borrow(ok: Array, tree: PyTree) -> PyTree:
    """Under `vmap`, give the elements that are not `ok` the values of one that is.

    A zero cotangent times a NaN Jacobian is NaN, and would spoil the gradient of anything that
    the batch shares. Leaves that are not batched stay so.
    """
    return jax.tree.map(lambda v: _borrow(ok, v) if eqx.is_inexact_array(v) else v, tree)


@custom_vmap
def _substitute(ok: Array, leaf: Array) -> Array:
    """`ok` has a leading axis for each `vmap` met so far; `leaf` has the same, or of length 1."""
    # An element lends only along the axes that the leaf varies on, and is healthy if any use is.
    shape = leaf.shape[: ok.ndim]
    if all(size <= 1 for size in shape) or leaf.size == 0:
        return leaf
    healthy = ok.any(tuple(axis for axis, size in enumerate(shape) if size == 1), keepdims=True)
    rows = leaf.reshape(-1, *leaf.shape[ok.ndim :])
    healthy = jnp.broadcast_to(healthy, shape)
    lender = rows[jnp.argmax(healthy)][(None,) * ok.ndim]
    return jnp.where(healthy.reshape(shape + (1,) * (rows.ndim - 1)), leaf, lender)


@_substitute.def_vmap
def _(size: int, batched: list[bool], ok: Array, leaf: Array) -> tuple[Array, bool]:
    result = _substitute(ok if batched[0] else ok[None], leaf if batched[1] else leaf[None])
    return (result, True) if batched[1] else (result[0], False)


@jax.custom_jvp
def _borrow(ok: Array, leaf: Array) -> Array:
    return _substitute(ok, leaf)


@_borrow.defjvp
def _(primals: Any, tangents: Any) -> Pair:
    return _borrow(*primals), tangents[1]


def nan_tangent(failed: Array, like: Array, moving: Moving) -> Array:
    """A linear function of the tangent that is NaN if `failed`, unless the tangent is zero.

    Its transpose treats a cotangent alike, so a mask holds through any nesting of derivatives.
    """

    def total(leaves: list[Any]) -> Array:
        """With weights under which no tangent cancels by chance."""
        weights = (jnp.arange(v.size) + jnp.pi + place**0.5 for place, v in enumerate(leaves))
        terms = (jnp.sum(leaf.real.ravel() / next(weights)) for leaf in leaves)
        return sum(terms, jnp.zeros(())).astype(like.real.dtype)

    def poison(_: Any, v: Array) -> Array:
        return vary(jnp.where(failed & (v != 0), jnp.nan, 0).astype(like.dtype), axes)

    # The operator depends on the primal in form only, so that higher derivatives are NaN too,
    # except where a zero was passed on.
    one = 1 + 0 * total(moving.values)
    b = jnp.broadcast_to(total(moving.changes), like.shape).astype(like.dtype)
    axes = varying_axes((b, like, failed))

    def scale(v: Array) -> Array:
        return v * jnp.where(v != 0, one.astype(v.dtype), 1)

    return jax.lax.custom_linear_solve(scale, vary(b, axes), poison, symmetric=True)
