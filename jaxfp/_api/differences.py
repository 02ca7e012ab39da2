"""Finite differences that stay inside the bounds, for functions that JAX cannot trace."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays.bounds import Box


def finite_differences(
    fn: Callable[[np.ndarray], Any], x: np.ndarray, box: Box, power: float
) -> np.ndarray:
    """The derivatives of `fn` along each axis, to second order, with steps of eps**power."""
    below = x - (-np.inf if box.lower is None else np.asarray(box.lower))
    above = (np.inf if box.upper is None else np.asarray(box.upper)) - x
    steps = np.finfo(x.dtype).eps ** power * np.maximum(np.abs(x), 1)

    def along(axis: int) -> Any:
        def at(step: float) -> Any:
            moved = x.copy()
            moved[axis] += step
            return np.asarray(fn(moved), float)

        h, forward = steps[axis], above[axis] >= below[axis]
        if min(below[axis], above[axis]) > h:
            ahead, behind = at(h), at(-h)
            if np.isfinite(ahead).all() and np.isfinite(behind).all():
                return (ahead - behind) / (2 * h)
            forward = np.isfinite(ahead).all()
        h = min(h, above[axis] / 3) if forward else -min(h, below[axis] / 3)
        return (4 * at(h) - 3 * at(0) - at(2 * h)) / (2 * h) if h else 0 * at(0)

    with np.errstate(invalid="ignore"):
        return np.stack([along(axis) for axis in range(x.size)])
