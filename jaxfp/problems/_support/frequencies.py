"""Frequency tables, whose labels are the values that were counted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .data import read
from .floats import as_floats, is_pandas

# The table has an entry for every value up to the largest.
LARGEST = 10**7


def read_frequencies(counts: Any, name: str) -> Any:
    """How often each of 0, 1, 2, … was observed. Labels that are not numbers are ignored."""
    labels = None
    if isinstance(counts, Mapping):
        labels, counts = list(counts), list(counts.values())
    elif is_pandas(counts) and counts.index.nlevels == 1:
        labels = counts.index.get_level_values(0)
    table = read(counts, name, 1, nonnegative=True)
    values = None if labels is None else _numbers(labels)
    if values is None:
        return table
    wrong = (values < 0) | (values > LARGEST) | (values != np.round(values))
    if wrong.any():
        label = values[wrong][0]
        raise ValueError(
            f"The index of {name} must hold the values counted, which are whole numbers from 0 to "
            f"{LARGEST:,}, but it has {'a missing value' if np.isnan(label) else label}."
        )
    return np.bincount(values.astype(int), table).astype(table.dtype)


def _numbers(labels: Any) -> np.ndarray | None:
    array = np.asarray(labels)
    try:
        return None if array.dtype.kind in "mM" else as_floats(array, "labels")
    except TypeError:
        return None
