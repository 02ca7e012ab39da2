"""Matching the rows of pandas inputs by their labels.

Indexes that hold the same labels in another order are matched. A plain index, 0 to n − 1, is most
often an accident of construction, so it stands for position, as does an array.
"""

import sys
from typing import Any

import numpy as np

from .cautions import caution
from .floats import is_pandas

BY_POSITION = "If position is what you mean, pass arrays, from to_numpy()."


def matched(**inputs: Any) -> list[Any]:
    """The inputs, with their rows in the order of the first that has labels."""
    labels = {name: value.index for name, value in inputs.items() if is_pandas(value)}
    named = [name for name, index in labels.items() if not _is_plain(index)]
    if not named:
        return list(inputs.values())
    leader, result = named[0], dict(inputs)
    for name in labels:
        result[name] = in_order(inputs[name], labels[leader], name, leader)
    moved = [name for name in named if result[name] is not inputs[name]]
    bare = [name for name, value in inputs.items() if name not in named and _has_rows(value)]
    if moved and bare:
        caution(
            f"The index of {moved[0]} is in another order than that of {leader}, and {bare[0]} "
            f"has no labels. Its rows are taken to be in the order of {leader}."
        )
    return list(result.values())


def in_order(value: Any, labels: Any, name: str, other: str) -> Any:
    """`value`, with its rows in the order of `labels`, which are those of `other`."""
    order = _order(value.index, _index(labels), name, other) if is_pandas(value) else None
    return value if order is None else value.iloc[order]


def like_table(value: Any, table: Any, name: str, other: str) -> Any:
    """`value`, with its rows and its columns in the order of those of `table`."""
    if not (_is_frame(value) and _is_frame(table)):
        return value
    return in_order(in_order(value, table.index, name, other).T, table.columns, name, other).T


def square(table: Any, name: str) -> Any:
    """A table whose rows and columns name the same things, with the rows in the columns' order."""
    if not _is_frame(table) or table.index.nlevels != table.columns.nlevels:
        return table
    rows, columns = table.index, table.columns
    if not rows.isin(columns).any():
        # A file's header is read as text, even where its first column is read as numbers.
        rows, columns = (_index([str(label) for label in side]) for side in (rows, columns))
    lone = [*rows[~rows.isin(columns)], *columns[~columns.isin(rows)]]
    displaced = any(a != b and a in columns for a, b in zip(rows, columns, strict=False))
    if lone and displaced and not (_is_plain(rows) or _is_plain(columns)):
        raise ValueError(
            f"{name} must have the same labels in its index and its columns, but {lone[0]!r} is "
            "in only one of them."
        )
    order = _order(rows, columns, name, "its columns")
    return table if order is None else table.iloc[order]


def matched_columns(labels: dict[str, Any], **inputs: Any) -> tuple[dict[str, Any], list[Any]]:
    """`matched`, for the inputs and for named columns of labels together."""
    result = matched(**inputs, **labels)
    return dict(zip(labels, result[len(inputs) :], strict=True)), result[: len(inputs)]


def fingerprints(*inputs: Any) -> np.ndarray | None:
    """The row labels that `matched` follows, as an array for a model to keep; empty if plain."""
    indexes = sorted((value.index for value in inputs if is_pandas(value)), key=_is_plain)
    if not indexes:
        return None
    # In halves, which JAX does not narrow.
    return _keys(indexes[0][: 0 if _is_plain(indexes[0]) else None]).view(np.uint32)


def as_remembered(value: Any, remembered: Any, name: str, other: str) -> Any:
    """`in_order`, for labels that were kept as `fingerprints`."""
    if not is_pandas(value) or remembered is None:
        return value
    keys = np.array(remembered).view(np.int64) if len(remembered) else range(len(value))
    return in_order(value.set_axis(_keys(value.index)), keys, name, other)


def _order(index: Any, wanted: Any, name: str, other: str) -> np.ndarray | None:
    """The rows of `index` that hold the labels `wanted`; `None` to go by position."""
    if index.nlevels > 1 and None not in index.names and set(index.names) == set(wanted.names):
        index = index.reorder_levels(wanted.names)
    if len(index) != len(wanted) or index.nlevels != wanted.nlevels or index.equals(wanted):
        return None
    if not (index.is_unique and wanted.is_unique):
        if np.array_equal(np.sort(_keys(index)), np.sort(_keys(wanted))):
            caution(
                f"The index of {name} is in another order than that of {other}, but its labels "
                f"repeat, so the rows are matched by position. {BY_POSITION}"
            )
        return None
    order = index.get_indexer(wanted)
    shared = np.flatnonzero(order >= 0)
    plain = _is_plain(index) or _is_plain(wanted)
    if len(shared) == len(order) and not plain:
        return order
    # Labels that are all shifted alike are a lag, and meant.
    if len(np.unique(order[shared] - shared)) > 1 and (len(shared) == len(order) or not plain):
        caution(
            f"{name} and {other} are matched by position, although the same index labels stand "
            f"at different rows. To match by label, use reindex. {BY_POSITION}"
        )
    return None


def _is_plain(index: Any) -> bool:
    return index.dtype.kind in "iu" and index.equals(_index(range(len(index))))


def _keys(index: Any) -> np.ndarray:
    """A number for each label."""
    if index.dtype.kind in "iu" and not index.hasnans:
        return np.array(index, np.int64)
    hashes = sys.modules["pandas"].util.hash_pandas_object(index)
    return np.array(hashes).view(np.int64)


def _index(labels: Any) -> Any:
    return labels if hasattr(labels, "nlevels") else sys.modules["pandas"].Index(labels)


def _is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2


def _has_rows(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
