"""Whether stored replications and recomputed ones come from the same experiment.

The more has changed since they were stored, the more they may differ. Another release of jaxfp
may stop its solves elsewhere, so what depends on a solve is then held to a solve's accuracy, and
everything else still to rounding.
"""

import enum
import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .experiment import Leaf

# These may change from one release or machine to the next, while the answers do not.
_DIAGNOSTICS = re.compile(r"\b(n_maps|n_steps|n_objectives|residual|history|converged|status)\b")
# The largest residual at which any release's default rule stops a map, for an x of size 1.
RESIDUAL = 1e-6
# A slow map's error is up to this many times its residual, if the solve has no estimate of its own.
AMPLIFICATION = 3000
# And such an estimate may be too small by this factor.
MARGIN = 5
# The share of its size by which a solve that stopped too early can be off.
FAR = 0.1


class Change(enum.IntEnum):
    """What differs between the run that stored a batch and this one."""

    NOTHING = 0
    BATCH_SIZE = 1
    MACHINE = 2
    RELEASE = 3


class Pair(NamedTuple):
    """One leaf, stored and recomputed, with a row for each replication."""

    leaf: Leaf
    old: np.ndarray
    new: np.ndarray

    @property
    def is_exact(self) -> bool:
        return not jnp.issubdtype(self.leaf.dtype, jnp.inexact)

    @property
    def is_named(self) -> bool:
        """Whether its name is that of a diagnostic."""
        return bool(_DIAGNOSTICS.search(self.leaf.path))

    @property
    def size(self) -> float:
        """That of a typical replication's largest entry."""
        return max(_typical(np.abs(side.astype(complex)).max(1)) for side in (self.old, self.new))

    def within(self, rtol: float, atol: float | np.ndarray) -> np.ndarray:
        """For each replication, whether all its entries agree."""
        if self.is_exact:
            return (self.old == self.new).all(1)
        old, new = self.old.astype(complex), self.new.astype(complex)
        return np.isclose(old, new, rtol, atol, equal_nan=True).all(1)


def differing(
    leaves: list[Leaf], stored: list[np.ndarray], fresh: list[np.ndarray], change: Change
) -> int:
    """How many replications differ, if the change cannot explain them; otherwise 0."""
    count = len(stored[0])
    pairs = [
        Pair(leaf, old.reshape(count, -1), new.reshape(count, -1))
        for leaf, old, new in zip(leaves, stored, fresh, strict=True)
        if old.size
    ]
    errors, pairs = _errors(pairs), [pair for pair in pairs if not pair.leaf.is_later_field]
    near, far = np.ones((2, count), bool)
    for pair in pairs if change == Change.NOTHING else _evidence(pairs, change):
        if change == Change.RELEASE and pair.leaf.solve_eps and not pair.is_exact:
            rtol, atol = _accuracy(pair, errors)
            near &= pair.within(rtol, atol)
            far &= pair.within(FAR, atol + FAR * pair.size)
        else:
            far &= _agrees_to_rounding(pair, change)
    near &= far
    if change == Change.NOTHING:
        return int(np.sum(~far))
    # A solve that stopped far from its answer would agree with anything, so it has no vote.
    doubt = np.broadcast_to(_relative(errors), (count, 1))[:, 0]
    votes = doubt <= max(np.median(doubt), FAR / 10)
    # A few replications may tip to another optimum. And a stopping rule's errors vary widely
    # from one to the next, while another experiment moves them all.
    return 0 if far[votes].mean() >= 0.5 and near[votes].mean() >= 1 / 3 else int(np.sum(~near))


def _evidence(pairs: list[Pair], change: Change) -> list[Pair]:
    """The leaves to judge by. A solve's diagnostics count only if there is nothing else."""
    answers = [p.size for p in pairs if p.leaf.solve_eps and not (p.is_exact or p.is_named)]

    def is_diagnostic(pair: Pair) -> bool:
        is_count = pair.leaf.dtype.kind in "iu"
        if not pair.leaf.solve_eps or (is_count and change == Change.BATCH_SIZE):
            return False
        if pair.is_named or not answers:
            return pair.is_named
        # Under any name, a count or a residual beside an answer is known by its type or its size.
        if pair.is_exact or pair.leaf.field == "x":
            return is_count
        return pair.size < max(answers) and pair.size <= RESIDUAL * max(1, *answers)

    return [pair for pair in pairs if not is_diagnostic(pair)] or pairs


class Error(NamedTuple):
    """How far apart two solves of one problem may have stopped, in each replication."""

    distance: np.ndarray
    size: float  # of their answer


def _errors(pairs: list[Pair]) -> dict[str | None, Error]:
    """For each whole `Solution` in the results, what its residuals show."""
    errors = {}
    for residual in (pair for pair in pairs if pair.leaf.field == "residual"):
        own = [pair for pair in pairs if pair.leaf.solution == residual.leaf.solution]
        size = max((pair.size for pair in own if pair.leaf.field == "x"), default=0.0)
        estimate = next((pair.new for pair in own if pair.leaf.field == "error"), np.inf)
        with np.errstate(all="ignore"):
            ratio = np.maximum(estimate / residual.new.astype(float), 1)
            gain = MARGIN * _typical(ratio) or AMPLIFICATION
            distance = gain * (residual.old.astype(float) + residual.new).max(1, keepdims=True)
        errors[residual.leaf.solution] = Error(np.nan_to_num(distance, posinf=0), size)
    return errors


def _relative(errors: dict[str | None, Error]) -> float | np.ndarray:
    return sum(error.distance / error.size for error in errors.values() if error.size)


def _accuracy(pair: Pair, errors: dict[str | None, Error]) -> tuple[float, float | np.ndarray]:
    """The relative and absolute error that the solves may have left in a leaf."""
    eps = max(pair.leaf.solve_eps, float(jnp.finfo(pair.leaf.dtype).eps))
    double = eps < 1e-10
    if pair.leaf.field == "x" and pair.leaf.solution in errors:
        return 1e-5 if double else max(1e-3, 4 * eps), errors[pair.leaf.solution].distance
    rtol, residual = (1e-4, 1e-3 * RESIDUAL) if double else (max(2e-3, 4 * eps), RESIDUAL)
    # What is computed from an answer is about as far off, for its size.
    return rtol, min(AMPLIFICATION * residual, FAR * pair.size) + _relative(errors) * pair.size


def _agrees_to_rounding(pair: Pair, change: Change) -> np.ndarray:
    if pair.is_exact:
        return pair.within(0, 0)
    eps = float(jnp.finfo(pair.leaf.dtype).eps)
    rtol = 100 * eps if change == Change.NOTHING else max(eps**0.5, 1e-5)
    return pair.within(rtol, rtol * _typical(np.abs(pair.old.astype(complex))))


def _typical(sizes: np.ndarray) -> float:
    finite = sizes[np.isfinite(sizes)]
    return float(np.median(finite)) if finite.size else 0.0
