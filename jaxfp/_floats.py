"""Lists, arrays and tables as numbers, with NaN for whatever marks a gap."""

from typing import Any

import jax
import numpy as np

SINGLE = np.finfo(np.float32)
SAMPLED_ROWS = 100


def column_names(value: Any) -> tuple[str, ...] | None:
    """The column names of a DataFrame, or the name of a Series."""
    if hasattr(value, "columns"):
        return tuple(map(str, value.columns))
    return None if getattr(value, "name", None) is None else (str(value.name),)


def column_label(name: str, names: tuple[str, ...] | None, index: int) -> str:
    return f"column {index if names is None else repr(names[index])} of {name}"


def is_pandas(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame."""
    return hasattr(value, "iloc")


def as_array(table: Any, name: str) -> np.ndarray:
    """A table as JAX is to receive it. Whole numbers stay so, for they may be indices."""
    array = np.asarray(table)
    array = array if array.dtype.kind in "biufc" else as_floats(table, name)
    check_precision(array, name, column_names(table))
    return array


def as_floats(value: Any, name: str) -> np.ndarray:
    """`value` on the host, in float32 if it was so, and otherwise in float64."""
    if not is_pandas(value) or (value.ndim == 2 and all(map(_is_numeric, value.dtypes))):
        return _of_one_type(value, name)
    names = column_names(value)
    if value.ndim == 1:
        return _of_one_type(value, column_label(name, names, 0) if names else name)
    columns = enumerate(column for _, column in value.items())
    return np.column_stack([_of_one_type(c, column_label(name, names, j)) for j, c in columns])


def encode(column: Any, name: str) -> np.ndarray:
    """Labels of any type as integer codes from 0, in order of first appearance."""
    import pandas as pd

    values = column if hasattr(column, "dtype") else np.fromiter(column, object, len(column))
    if np.ndim(column if hasattr(column, "shape") else values) != 1:
        raise ValueError(f"{name} must be one column of labels, not of shape {np.shape(column)}.")
    codes = pd.factorize(values if hasattr(values, "iloc") else np.asarray(values))[0]
    gaps = (codes < 0) | (np.ma.isMaskedArray(values) and np.ma.getmaskarray(values))
    if gaps.any():
        raise ValueError(f"{name} has a missing value in row {np.argmax(gaps)}.")
    return codes.astype(np.int32)


def check_precision(array: np.ndarray, name: str, names: tuple[str, ...] | None) -> None:
    """Raise if JAX is about to narrow these numbers to 32 bits, and so lose them."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype == narrow or array.ndim == 0 or array.size == 0 or narrow.kind == "c":
        return
    rows = array if array.ndim == 2 else array.ravel("K")[:, None]
    size = np.fmax(np.fmax.reduce(rows), -np.fmin.reduce(rows).astype(float))
    lost = np.isfinite(size) & (size > (SINGLE if narrow.kind == "f" else np.iinfo(narrow)).max)
    sample = rows[:: 1 + len(rows) // SAMPLED_ROWS]
    middle = np.sort(sample, axis=0)[len(sample) // 2]
    if narrow.kind == "f":
        with np.errstate(all="ignore"):
            gaps = np.abs(sample / middle - 1)
        # Of the entries that differ by more than float64's rounding, most keep under two digits.
        varies = gaps > 1e-14
        lost |= 2 * (varies & (gaps < 100 * SINGLE.eps)).sum(0) > varies.sum(0)
    if lost.any():
        j = int(lost.argmax())
        where = column_label(name, names, j) if array.ndim == 2 or names else name
        cause = f"{where} has values near {middle[j]:.6g} that {narrow} cannot tell apart."
        raise ValueError(f"{cause} Centre them, or set jax.config.update('jax_enable_x64', True).")


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _of_one_type(value: Any, name: str) -> np.ndarray:
    dtype: Any = getattr(value, "dtype", None)
    if getattr(dtype, "kind", None) in ("m", "M"):
        if (gaps := np.flatnonzero(value != value)).size:
            raise ValueError(f"{name} has a missing value at index {gaps[0]}.")
        remedy = "Choose one, as in (t - t.min()) / numpy.timedelta64(1, 'D') for dates."
        raise TypeError(f"{name} holds dates or durations, which have no unit as numbers. {remedy}")
    # Zeros and ones are their own dummy.
    if str(dtype) == "category" and not set(dtype.categories) <= {0, 1}:
        remedy = "Use pandas.get_dummies(..., drop_first=True), or for amounts astype(float)."
        raise TypeError(f"{name} is categorical. {remedy}")
    try:
        return _converted(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None


def _converted(value: Any) -> np.ndarray:
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    array = np.asarray(value)
    if array.dtype.kind in "cmM":
        raise TypeError("it is complex" if array.dtype.kind == "c" else "it holds dates")
    if _is_numeric(array.dtype) and not np.ma.isMaskedArray(value):
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)
    import pandas as pd

    known = ~(pd.isna(array) | (np.ma.isMaskedArray(value) and np.ma.getmaskarray(value)))
    floats = np.full(array.shape, np.nan)
    floats[known] = array[known].astype(float)
    return floats
