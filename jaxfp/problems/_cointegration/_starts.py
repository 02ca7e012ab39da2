"""Starting values for restricted estimation."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._api.entry import fixed_point
from ..._arrays.small import solve_square
from ..._arrays.small import tiny_matmul as mm
from ..._checks import by_precision
from ..._loop.stopping import RelativeChange
from ..._types import Array, Pair
from ...solvers._line_search import L1Step
from ._restrictions import Restrictions
from ._ridge import RidgeCrossing, cross_ridge
from ._sample import Moments
from ._switching import Switching

RANDOM_STARTS, TRIAL_MAPS = 30, 20


def unrestricted_fit(steps: Switching) -> Pair:
    """α and β of the reduced-rank regression."""
    (u, values, vt), rank = steps.canonical, len(steps.h.widths)
    return u[:, :rank] * values[:rank], vt[:rank].T


def projected_start(steps: Switching, sample: Moments, g: Restrictions, h: Restrictions) -> Pair:
    """Each unrestricted column, projected onto its restriction in the units of the data."""
    alpha, beta = unrestricted_fit(steps)
    alpha = g.matrix(g.project(mm(sample.root0, alpha)))
    beta = h.matrix(h.project(mm(sample.inverse1.T, beta)))
    whitened = solve_square(sample.root0, alpha), mm(sample.root1.T, beta)
    return steps.normalized(steps.g.project(whitened[0]), steps.h.project(whitened[1]))


def random_start(steps: Switching, key: Array) -> Pair:
    """One step from the unrestricted estimates, in a random basis of their span."""
    rotation = jax.random.normal(key, (len(steps.h.widths),) * 2, steps.s01.dtype)
    return _from_beta(steps, _rotated(steps, rotation))


@jax.jit
def best_start(steps: Switching) -> Pair:
    """The likelihood can have several maxima, so climb from a few starts and keep the highest."""
    alpha, beta = unrestricted_fit(steps)
    if steps.g.is_free and steps.h.is_free:
        return steps.g.project(alpha), steps.h.project(beta)
    rank = beta.shape[1]
    draws = np.random.default_rng(0).normal(size=(RANDOM_STARTS, rank, rank))
    rotations = np.concatenate([np.eye(rank)[None], draws]).astype(beta.dtype)
    guesses = jax.vmap(partial(_rotated, steps))(rotations)
    starts = jnp.vstack([_nearest(steps, beta), guesses])
    ends, values = jax.vmap(lambda phi: _climb(steps, _from_beta(steps, phi)))(starts)
    best = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
    return steps.normalized(ends[0][best], ends[1][best])


def _climb(steps: Switching, start: Pair) -> tuple[Pair, Any]:
    """Near enough to a maximum to compare it with another."""
    climb = L1Step(warmup=1, concentrate=lambda x: (steps.alpha_step(*x), x[1]))
    tol = RelativeChange(by_precision(steps.s01, 1e-8, 1e-6), lambda x: steps.pi(*x))
    options: Any = {"objective": lambda x: steps.log_det(*x), "tol": tol, "max_maps": TRIAL_MAPS}
    solver = RidgeCrossing(climb, lambda x: cross_ridge(steps, x))
    sol = fixed_point(lambda x: steps.alpha_beta(*x), start, solver=solver, **options)
    return sol.x, sol.objective


def _rotated(steps: Switching, rotation: Any) -> Array:
    alpha, beta = unrestricted_fit(steps)
    return steps.beta_step(mm(alpha, rotation), mm(alpha, beta.T))


def _nearest(steps: Switching, beta: Array) -> Array:
    """Johansen's start: in each Hᵢ, tightest first, the vector nearest to the span still unused."""
    span, parts = mm(beta, beta.T), {}
    for i in np.argsort(steps.h.widths, kind="stable"):
        h = steps.h.columns[:, steps.h.slices[i]]
        parts[i] = jnp.linalg.eigh(mm(h.T, mm(span, h)))[1][:, -1]
        used = mm(span, mm(h, parts[i][:, None]))
        span -= mm(used, used.T) / jnp.sum(used**2)
    return jnp.concatenate([parts[i] for i in sorted(parts)])


def _from_beta(steps: Switching, phi: Array) -> Pair:
    theta = jnp.zeros(sum(steps.g.widths), phi.dtype)
    return steps.normalized(steps.alpha_step(theta, phi), phi)
