"""Columns of labels as integer codes."""

import sys
from typing import Any

import numpy as np

from .data import is_traced


def label_columns(groups: Any, name: str) -> dict[str, Any]:
    """The columns of a list, dict, DataFrame or matrix, under the names that messages use."""
    if is_traced(groups):
        raise TypeError(f"{name} must be concrete: the labels fix the shapes. Close over them.")
    if hasattr(groups, "columns") or isinstance(groups, dict):
        return {f"{name}[{key!r}]": groups[key] for key in groups}
    if getattr(groups, "ndim", 1) == 2:
        groups = list(np.asarray(groups).T)
    elif len(groups) and np.ndim(next(iter(groups))) == 0:
        groups = [groups]
    return {
        f"{name}[{index if getattr(c, 'name', None) is None else repr(c.name)}]": c
        for index, c in enumerate(groups)
    }


def encode(column: Any, name: str) -> np.ndarray:
    """Codes from 0, in order of first appearance, or of value for small integers."""
    values = column if hasattr(column, "dtype") else np.fromiter(column, object, len(column))
    if np.ndim(values) != 1:
        raise ValueError(f"{name} must be one column of labels, not of shape {np.shape(values)}.")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu" and len(values):
        array = np.asarray(values)
        if int(array.max()) - int(array.min()) < 4 * len(array):
            shifted = array.astype(np.int64) - int(array.min())
            return (np.cumsum(np.bincount(shifted) > 0, dtype=np.int32) - 1)[shifted]
    if "pandas" in sys.modules:
        codes = sys.modules["pandas"].factorize(
            values if hasattr(values, "iloc") else np.asarray(values)
        )[0]
    else:
        seen: dict[Any, int] = {}
        codes = np.array(
            [-1 if v is None or v != v else seen.setdefault(v, len(seen)) for v in values.tolist()]
        )
    if (codes < 0).any():
        raise ValueError(f"{name} has a missing value in row {np.argmax(codes < 0)}.")
    return codes.astype(np.int32)
