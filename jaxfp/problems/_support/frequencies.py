"""Frequency tables, whose labels are the values that were counted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._checks import is_traced
from ..._floats import as_floats, is_pandas
from .data import read

# The table has an entry for every value up to the largest.
LARGEST = 10**7


def read_frequencies(counts: Any, name: str) -> Any:
    """How often each of 0, 1, 2, … was observed."""
    labels, is_tally, is_column = None, isinstance(counts, Mapping), False
    if is_tally:
        labels, counts = list(counts), list(counts.values())
    table = read(counts, name, 1, nonnegative=True)
    if is_pandas(counts):
        if counts.index.nlevels > 1:
            raise ValueError(f"{name} counts several columns together. Count the values of one.")
        labels, title = counts.index.get_level_values(0), getattr(counts, "name", "")
        is_tally = title in ("count", "proportion")
        is_column = title is not None and counts.index.names == [None]
    if not is_tally and (is_column or (not is_traced(table) and _is_shapeless(table))):
        remedy = "If so, pass their value_counts() or Counter; if not, a dict of value: frequency."
        raise ValueError(f"{name} must be frequencies, and may be raw observations. {remedy}")
    if labels is None:
        return table
    values = as_floats(np.asarray(labels), f"The index of {name}")
    wrong = (values < 0) | (values > LARGEST) | (values != np.round(values))
    if wrong.any():
        label = values[wrong][0]
        found = "a missing value" if np.isnan(label) else label
        wanted = f"the values counted, which are whole numbers from 0 to {LARGEST:,}"
        raise ValueError(f"The index of {name} must hold {wanted}, but it has {found}.")
    return np.bincount(values.astype(int), table).astype(table.dtype)


def _is_shapeless(table: np.ndarray) -> bool:
    """Whether many entries only rise, or have no tail and bear no relation to their neighbours."""
    if len(table) < 30:
        return False
    gaps = table - table.mean()
    is_even = min(part.sum() for part in np.array_split(table, 4)) > table.sum() / 10
    is_sorted = (np.diff(table) >= 0).all() and table[len(table) // 2] > 0
    return bool(is_sorted or (is_even and gaps[1:] @ gaps[:-1] < 0.35 * gaps @ gaps))
