"""The first solve of a sequence, which finds out whether its secants are safe to hand on.

Where the fixed points form a continuum, what the map conserves selects one of them. An earlier
map's secants keep that map's invariants, and would lead to another. So they are used only if the
first fixed point is isolated: if the solve comes back to it from a point nearby.
"""

import copy
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._solution import Solution
from .._types import Function
from .options import Request

# How far away that point is, for the size of each entry; or in estimated errors, if that is more.
NUDGE, ERRORS = 1e-3, 100


def with_isolation(solve: Function, request: Request) -> Solution:
    """`solve(request)`, with `state["isolated"]` set and the maps that this takes counted."""
    space, options = request.user.space, copy.copy(request.options)
    if request.options.max_maps == 1 or not space.size:
        return solve(request)
    options.max_maps -= 1  # the second solve takes at least one
    first, options = solve(request._replace(options=options)), copy.copy(request.options)
    assert first.state is not None
    if not jax.tree.leaves(first.state["solver"]):
        return first
    xp: Any = np if isinstance(first.n_maps, np.ndarray) else jnp
    x = [_constant(leaf) for leaf in space.numbers(first.x)]
    size, error = _largest(x, xp), _constant(first.error)
    nudge = xp.clip(ERRORS * error / (size + (size == 0)), NUDGE, 0.1)
    rng = np.random.default_rng(0)
    nudged = [leaf * (1 + nudge * rng.uniform(0.5, 1, leaf.shape)).astype(leaf.dtype) for leaf in x]

    options.past = first.state | {"isolated": first.converged, "spent": first.n_maps}
    options.progress, options.history, options.keep_iterates = False, 0, False
    second = solve(request._replace(x0=nudged, options=options))
    gap = _largest([_constant(b) - a for a, b in zip(x, space.numbers(second.x), strict=True)], xp)
    isolated = first.converged & second.converged & (gap <= 10 * error + 1e-3 * nudge * size)
    counts = {n: getattr(first, n) + getattr(second, n) for n in ("n_maps", "n_objectives")}
    return replace(first, state=first.state | {"isolated": isolated}, **counts)


def _constant(value: Any) -> Any:
    return jax.lax.stop_gradient(value) if isinstance(value, jax.Array) else value


def _largest(leaves: list[Any], xp: Any) -> Any:
    """The largest finite modulus."""
    sizes = xp.concatenate([abs(leaf).ravel() for leaf in leaves])
    return xp.where(xp.isfinite(sizes), sizes, 0).max()
