"""Ramsay's monotone splines, one column a function."""

from typing import Any

import jax.numpy as jnp

from ..._arrays.vector import or_one
from ..._types import Array


def i_splines(times: Any, knots: Any, degree: int) -> Array:
    """The I-spline basis: each function rises from 0 to 1 between the outer knots.

    Each is the sum of the B-splines of this degree from one of them onwards.
    """
    knots = jnp.pad(jnp.asarray(knots), degree, mode="edge")
    t = jnp.clip(jnp.asarray(times), knots[0], knots[-1])[..., None]
    return _raised(t >= knots[1:-1], t, knots, degree)


def m_splines(times: Array, knots: Array, degree: int) -> Array:
    """The slopes of the I-splines: from the left at a knot, and from the right at the first."""
    knots, t = jnp.pad(knots, degree, mode="edge"), times[..., None]
    steps = (t > knots[1:-1]) | ((t == knots[0]) & (knots[1:-1] == knots[0]))
    sums, width = _raised(steps, t, knots, degree - 1), _widths(knots, degree)
    return degree * jnp.maximum(sums[..., :-1] - sums[..., 1:], 0) / width


def _raised(steps: Array, t: Array, knots: Array, degree: int) -> Array:
    """The recursion of Cox and de Boor, for the sums themselves; it starts from steps."""
    sums = steps.astype(t.dtype)
    for k in range(1, degree + 1):
        share = jnp.clip((t - knots[1 : -1 - k]) / _widths(knots, k), 0, 1)
        sums = share * sums[..., :-1] + (1 - share) * sums[..., 1:]
    return sums


def _widths(knots: Array, k: int) -> Array:
    """The span of k gaps between knots; 1 where that is empty."""
    return or_one(knots[1 + k : -1] - knots[1 : -1 - k])
