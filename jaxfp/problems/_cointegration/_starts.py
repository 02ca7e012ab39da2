"""Starting values for restricted estimation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays.small import tiny_matmul as mm
from ..._runtime.control import fori_loop
from ._switching import Switching

RANDOM_STARTS, TRIAL_STEPS = 4, 8


def unrestricted_fit(steps: Switching) -> tuple[Array, Array]:
    """α and β of the reduced-rank regression."""
    rank = len(steps.h.widths)
    u, values, vt = steps.canonical
    return u[:, :rank] * values[:rank], vt[:rank].T


def rotated_start(steps: Switching, key: Array | None) -> tuple[Array, Array]:
    """One step from the unrestricted estimates, with a key in a random basis of their span."""
    alpha, beta = unrestricted_fit(steps)
    rotation = jnp.eye(beta.shape[1], dtype=beta.dtype)
    if key is not None:
        rotation = jax.random.normal(key, rotation.shape, beta.dtype)
    return _from_beta(steps, steps.beta_step(mm(alpha, rotation), mm(alpha, beta.T)))


def best_start(steps: Switching, common: bool) -> tuple[Array, Array]:
    """The likelihood can have several maxima, so try a few starts for a few steps each.

    If the columns of α have a `common` restriction, β-switching then polishes the best. It can pass
    where two columns of β are collinear, which αβ-switching only creeps towards.
    """
    alpha, beta = unrestricted_fit(steps)
    rank, pi = beta.shape[1], mm(alpha, beta.T)
    if steps.g.is_free and steps.h.is_free:
        return steps.g.project(alpha), steps.h.project(beta)
    rotations = np.concatenate(
        [np.eye(rank)[None], np.random.default_rng(0).normal(size=(RANDOM_STARTS, rank, rank))]
    )
    guesses = jax.vmap(lambda rotation: steps.beta_step(mm(alpha, rotation), pi))(
        rotations.astype(pi.dtype)
    )

    def trial(phi: Array) -> tuple[tuple[Array, Array], Array]:
        x = fori_loop(TRIAL_STEPS, lambda _, x: steps.alpha_beta(*x), _from_beta(steps, phi))
        return x, steps.log_det(*x)

    (thetas, phis), values = jax.vmap(trial)(jnp.vstack([_nearest(steps, beta), guesses]))
    best = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
    x = thetas[best], phis[best]
    return fori_loop(TRIAL_STEPS, lambda _, x: steps.beta_only(x[1]), x) if common else x


def _nearest(steps: Switching, beta: Array) -> Array:
    """Johansen's start: in each Hᵢ, tightest first, the vector nearest to the span still unused."""
    span, parts = mm(beta, beta.T), {}
    for i in np.argsort(steps.h.widths, kind="stable"):
        h = steps.h.columns[:, steps.h.slices[i]]
        parts[i] = jnp.linalg.eigh(mm(h.T, mm(span, h)))[1][:, -1]
        used = mm(span, mm(h, parts[i][:, None]))
        span -= mm(used, used.T) / jnp.sum(used**2)
    return jnp.concatenate([parts[i] for i in sorted(parts)])


def _from_beta(steps: Switching, phi: Array) -> tuple[Array, Array]:
    theta = jnp.zeros(sum(steps.g.widths), phi.dtype)
    return steps.normalized(steps.alpha_step(theta, phi), phi)
