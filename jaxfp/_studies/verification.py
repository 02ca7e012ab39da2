"""Whether recomputed replications bear out stored ones whose fingerprint says nothing.

Another release may stop its solves elsewhere, or end a few at another optimum. Another experiment
moves every replication.
"""

import re
from typing import Any

import jax.numpy as jnp
import numpy as np

from .experiment import Experiment

# These may change from one release to the next, while the answers do not.
_DIAGNOSTICS = "n_maps|n_steps|n_objectives|residual|history|converged|status|error|state|fault"
# The largest residual at which any release's default rule stops a map, for an x of size 1.
RESIDUAL = 1e-6
# The shares of replications that must agree in a number, and in a flag, after a solve.
NUMBERS, FLAGS = 1 / 3, 0.9

Arrays = list[np.ndarray]


def differing(experiment: Experiment, stored: Arrays, fresh: Arrays) -> str | None:
    """The path of a leaf that differs by more than a change of software explains."""
    pairs = {
        leaf: [side.reshape(len(side), -1).astype(complex) for side in sides]
        for leaf, *sides in zip(experiment.leaves, stored, fresh, strict=True)
        if sides[0].size and not (leaf.home and np.isnan(sides[0]).all())
    }
    floats = {v: _typical(pairs[v][1]) for v in pairs if jnp.issubdtype(v.dtype, jnp.inexact)}
    largest = max(floats.values(), default=0)
    for leaf, (old, new) in pairs.items():
        size, eps = floats.get(leaf, 0), float(jnp.finfo(leaf.dtype).eps) if leaf in floats else 0
        solves = experiment.is_solved_for(leaf)
        slack: float | np.ndarray = (max(eps**0.38, 4 * eps, 1e-4) if solves else eps**0.5) * size
        # Under any name, a count or a residual beside an answer is known by its type or its size.
        is_small = 0 < size < largest and size <= RESIDUAL * max(1, largest)
        is_minor: Any = floats and (leaf.dtype.kind in "iu" or is_small)
        is_minor = is_minor or re.search(rf"\b({_DIAGNOSTICS})\b", leaf.path)
        if solves and leaf.field != "x" and is_minor:
            continue
        if solves and leaf.field == "x":
            slack = slack + _error(experiment, leaf.home, stored, fresh)
        agree = np.isclose(old, new, 0, np.nan_to_num(slack), equal_nan=True).all(1)
        if agree.mean() < (1 if not solves else NUMBERS if leaf in floats else FLAGS):
            return leaf.path
    return None


def _error(experiment: Experiment, home: str | None, stored: Arrays, fresh: Arrays) -> np.ndarray:
    """How far a stored `Solution` may be off: its residual, magnified as the new one's is."""
    places = {leaf.field: i for i, leaf in enumerate(experiment.leaves) if leaf.home == home}
    if "error" not in places:
        return np.zeros(1)
    residual, error = places["residual"], places["error"]
    with np.errstate(all="ignore"):
        gain = _typical((fresh[error] / fresh[residual]).reshape(-1, 1))
    residuals = stored[residual].reshape(len(stored[residual]), -1)
    return 5 * max(gain, 1) * residuals.max(1, keepdims=True)


def _typical(rows: np.ndarray) -> float:
    """The size of a typical row's largest entry."""
    sizes = np.abs(rows).max(1)
    return float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else 0.0
