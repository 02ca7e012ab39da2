"""One column of labels or several, as people pass them."""

from typing import Any

import numpy as np

from ..._floats import is_pandas
from .data import is_traced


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
