"""The units of the unknowns, estimated from products with a Jacobian or a Hessian.

Each estimate changes with the user's units as the unknowns do. So a norm that is weighted by it,
and any decision that rests on such a norm, does not depend on them.
"""

import jax
import jax.numpy as jnp

from .._runtime.control import fori_loop, vary, varying_axes
from .._runtime.modes import Modes, on_basis
from .._types import Array, Operator
from .vector import max_abs, two_norm

# Units within this factor of each other count as equal, which keeps a symmetric matrix so.
ALIKE = 64
# A sweep halves the error in each unit's exponent.
SWEEPS, PROBES = 8, 4


def probe(like: Array, seed: Array | int = 0) -> Array:
    """Fixed numbers near ±1 with no structure, so that they have a part along every eigenvector."""
    # A hash of the index: a random key would take longer to compile than the solve that it serves.
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B9)
    bits += jnp.asarray(seed, jnp.uint32) * jnp.uint32(0x632BE5AB)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    sizes = 0.75 + ((bits >> 11) & 0xFFFFF).astype(jnp.float32) * 2.0**-21
    values = jnp.where(bits >> 31 == 1, sizes, -sizes)
    return vary(values.reshape(like.shape).astype(like.dtype), varying_axes(like))


def magnitudes(v: Array) -> Array:
    """Absolute values, and 0 for one that is not finite."""
    return jnp.where(jnp.isfinite(v), jnp.abs(v), 0)


def propagated(sizes: Array, jacobian: Operator) -> Array:
    """Raise each size to that of the terms in its row, in case it is small by cancellation."""

    def step(index: Array, sizes: Array) -> Array:
        return jnp.maximum(sizes, magnitudes(jacobian(sizes * probe(sizes, index))))

    return fori_loop(2, step, sizes)


def as_units(sizes: Array) -> Array:
    """Positive numbers of at most 1 in proportion to `sizes`. One that is 0 gets 1."""
    units = jnp.maximum(sizes / max_abs(sizes), jnp.finfo(sizes.dtype).tiny ** 0.5)
    units = jnp.where(sizes > 0, units, 1)
    return jnp.where(max_abs(1 / units) <= ALIKE, 1, units)


def in_units(matvec: Operator, units: Array) -> Operator:
    """The operator on vectors that are measured in `units`."""
    return lambda v: matvec(v * units) / units


def balanced_jacobian(fn: Operator, x: Array) -> Operator:
    """An operator with the eigenvalues of a map's Jacobian, and none of its disparate units."""
    modes = Modes.of(fn, x, "the map")
    product, units = modes.product(fn, x), as_units(magnitudes(x))
    sizes = magnitudes(x) if modes.forward else units.min() / units
    return in_units(product, as_units(propagated(sizes, product)))


def curvatures(hessian: Operator, like: Array) -> Array:
    """The sizes of a Hessian's diagonal: exact for a small one, and else within a small factor."""
    if like.size <= SWEEPS * PROBES:
        return magnitudes(jnp.diagonal(on_basis(hessian, like)))

    # Ruiz's equilibration, with the norms of the rows estimated from probes.
    def sweep(index: Array, scale: Array) -> Array:
        def image(seed: Array) -> Array:
            return scale * magnitudes(hessian(scale * probe(like, seed)))

        rows = jax.lax.map(image, PROBES * index + jnp.arange(PROBES, dtype=index.dtype)).mean(0)
        return scale * jnp.where(rows > 0, jax.lax.rsqrt(rows), 1)

    logs = -2 * jnp.log2(fori_loop(SWEEPS, sweep, jnp.ones_like(like)))
    # Rounding takes the probes' noise out, which would scatter a cluster of eigenvalues.
    return jnp.exp2(logs.mean() + 4 * jnp.round((logs - logs.mean()) / 4))


def operator_norm(matvec: Operator, like: Array) -> Array:
    """The largest eigenvalue's modulus, roughly, by the power method."""
    v = fori_loop(20, lambda _, v: matvec(v / two_norm(v)), probe(like))
    return two_norm(v)
