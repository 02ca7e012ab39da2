"""Columns of labels as integer codes."""

import sys
from typing import Any

import numpy as np

from .data import is_traced
from .floats import is_pandas, missing


def label_columns(groups: Any, name: str, rows: int) -> dict[str, Any]:
    """One column of labels or several, under the distinct names that messages use."""
    if is_traced(groups):
        raise TypeError(f"{name} must be concrete: the labels fix the shapes. Close over them.")
    titled = _titled_columns(groups, name, rows)
    if not titled:
        raise ValueError(f"{name} is empty: give at least one column of labels.")
    titles = [title for title, _ in titled]
    keys = [repr(t) if t is not None and titles.count(t) == 1 else i for i, t in enumerate(titles)]
    if len(set(map(str, keys))) < len(keys):  # a title such as 0 is another column's position
        keys = list(range(len(keys)))
    return {f"{name}[{key}]": column for key, (_, column) in zip(keys, titled, strict=True)}


def encode(column: Any, name: str) -> np.ndarray:
    """Codes from 0, in order of first appearance, or of value for small integers."""
    values = column if hasattr(column, "dtype") else np.fromiter(column, object, len(column))
    if np.ndim(values) != 1:
        raise ValueError(f"{name} must be one column of labels, not of shape {np.shape(values)}.")
    codes = _codes(values if is_pandas(values) else np.asarray(values))
    gaps = missing(values) if np.ma.isMaskedArray(values) else codes < 0
    if gaps.any():
        raise ValueError(f"{name} has a missing value in row {np.argmax(gaps)}.")
    return codes.astype(np.int32, copy=False)


def _titled_columns(groups: Any, name: str, rows: int) -> list[tuple[Any, Any]]:
    if hasattr(groups, "levels"):  # a MultiIndex
        groups = groups.to_frame(allow_duplicates=True)
    if isinstance(groups, dict) or (is_pandas(groups) and groups.ndim == 2):
        return list(groups.items())
    if hasattr(groups, "columns"):
        return [(title, groups[title]) for title in groups.columns]
    if isinstance(groups, str) or not hasattr(groups, "__len__"):
        raise TypeError(f"{name} must hold the labels, one for each row, not {groups!r}.")
    if getattr(groups, "ndim", 1) == 2:
        groups = list(np.asanyarray(groups).T)
    elif len(groups) and _is_label(next(iter(groups)), rows):
        groups = [groups]
    return [(getattr(column, "name", None), column) for column in groups]


def _is_label(item: Any, rows: int) -> bool:
    """A tuple is one label, unless it is as long as a column."""
    return len(item) != rows if isinstance(item, tuple) else np.ndim(item) == 0


def _codes(values: Any) -> np.ndarray:
    """With −1 for a missing label."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu" and len(values):
        array = np.asarray(values)
        if int(array.max()) - int(array.min()) < 4 * len(array):
            shifted = array.astype(np.int64) - array.min().astype(np.int64)
            return (np.cumsum(np.bincount(shifted) > 0, dtype=np.int32) - 1)[shifted]
    if "pandas" in sys.modules:
        return sys.modules["pandas"].factorize(values)[0]
    seen: dict[Any, int] = {}
    codes = np.array([seen.setdefault(label, len(seen)) for label in values.tolist()])
    return np.where(missing(values), -1, codes)
