"""Pairing the rows of pandas inputs by their labels. An array has none, and goes by position."""

from typing import Any

import numpy as np

from ..._floats import is_pandas

BY_POSITION = "To pair the rows by position, pass .to_numpy()."


def matched(**inputs: Any) -> list[Any]:
    """The inputs, with their rows in the order of the first that has labels."""
    leader = next((name for name, value in inputs.items() if is_pandas(value)), None)
    if leader is None:
        return list(inputs.values())
    result = {name: in_order(v, inputs[leader].index, name, leader) for name, v in inputs.items()}
    moved = [name for name in inputs if result[name] is not inputs[name]]
    bare = [name for name, value in inputs.items() if not is_pandas(value) and np.iterable(value)]
    if moved and bare:
        cause = f"{leader} and {moved[0]} have labels in different orders, and {bare[0]} has none."
        raise ValueError(f"{cause} Give it an index. {BY_POSITION}")
    return list(result.values())


def in_order(value: Any, labels: Any, name: str, other: str) -> Any:
    """`value`, with its rows in the order of the index `labels`, which is that of `other`."""
    if not is_pandas(value) or len(value) != len(labels):  # the caller compares the lengths
        return value
    index = value.index
    if index.nlevels > 1 and None not in index.names and set(index.names) == set(labels.names):
        index = index.reorder_levels(labels.names)
    if index.equals(labels):
        return value
    if not (index.is_unique and labels.is_unique):
        raise ValueError(f"The labels of {name} and {other} differ, and some repeat. {BY_POSITION}")
    order = index.to_flat_index().get_indexer(labels.to_flat_index())
    if (order < 0).any():
        cause = f"row {order.argmin()} of {other} has no match in {name}"
        raise ValueError(f"{name} and {other} have different labels: {cause}. {BY_POSITION}")
    return value.iloc[order]


def by_names(value: Any, names: Any, name: str, other: str) -> Any:
    """`in_order`, for rows that stand for columns. Rows that are merely numbered go by position.

    Names are compared as text, since a file's header is read so even where its first column is not.
    """
    if not is_pandas(value):
        return value
    import pandas as pd

    rows, wanted = (pd.Index(list(map(str, side))) for side in (value.index, names))
    numbers = list(map(str, range(len(rows))))
    if set(rows) != set(wanted) and numbers in (list(rows), list(wanted)):
        return value
    return value.iloc[in_order(pd.Series(range(len(rows)), rows), wanted, name, other).to_numpy()]


def square(table: Any, name: str) -> Any:
    """A table whose rows and columns name the same things, with the rows in the columns' order."""
    return by_names(table, table.columns, name, "its columns") if _is_frame(table) else table


def like_table(value: Any, table: Any, name: str, other: str) -> Any:
    """`value`, with its rows and its columns in the order of those of `table`."""
    if not (_is_frame(value) and _is_frame(table)):
        return value
    return by_names(by_names(value, table.index, name, other).T, table.columns, name, other).T


def hashed_index(*inputs: Any) -> np.ndarray | None:
    """The labels that `matched` follows, as an array for a model to keep."""
    index = next((value.index for value in inputs if is_pandas(value)), None)
    return None if index is None else _hashes(index).to_numpy().view(np.uint32)  # JAX narrows more


def in_hashed_order(value: Any, hashed: Any, name: str, other: str) -> Any:
    """`in_order`, for labels that were kept by `hashed_index`."""
    if not is_pandas(value) or hashed is None:
        return value
    index = _hashes(value.index)
    kept = type(index)(np.array(hashed).view(np.uint64))
    return in_order(value.set_axis(index), kept, name, other)


def _hashes(index: Any) -> Any:
    import pandas as pd

    return pd.Index(pd.util.hash_pandas_object(index))


def _is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim == 2
