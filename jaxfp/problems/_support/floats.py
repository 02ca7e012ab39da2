"""Lists, arrays and tables as floating-point numbers, with NaN for whatever marks a gap."""

import sys
from typing import Any

import jax
import numpy as np

from .cautions import caution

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


def as_floats(value: Any, name: str) -> np.ndarray:
    """`value` on the host, in float32 if it was so, and otherwise in float64."""
    if not is_pandas(value) or (value.ndim == 2 and all(map(_is_numeric, value.dtypes))):
        return _whole(value, name)
    names = column_names(value)
    if value.ndim == 1:
        return _whole(value, column_label(name, names, 0) if names else name)
    columns = [
        _whole(value.iloc[:, j], column_label(name, names, j)) for j in range(value.shape[1])
    ]
    return np.column_stack(columns)


def missing(value: Any) -> np.ndarray:
    """Where `value` is masked, or holds None, NaN, NaT or pandas' NA."""
    array = np.asarray(value)
    if "pandas" in sys.modules:
        gaps = sys.modules["pandas"].isna(array)
    else:
        gaps = (array != array) | (array.dtype == object and np.equal(array, np.array(None)))
    return gaps | np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else np.asarray(gaps)


def check_precision(array: np.ndarray, name: str, names: tuple[str, ...] | None) -> None:
    """Warn if JAX is about to round these numbers to float32, and so lose their variation."""
    if array.dtype == jax.dtypes.canonicalize_dtype(array.dtype) or array.ndim == 0:
        return
    rows = array if array.ndim == 2 else array.ravel("K")[:, None]
    sample = rows[:: 1 + len(rows) // SAMPLED_ROWS]
    middle = np.sort(sample, axis=0)[len(sample) // 2]
    with np.errstate(all="ignore"):
        gaps = np.abs(sample / middle - 1)
    # Of the entries that differ by more than float64's own rounding, most keep under two digits.
    varies = gaps > 1e-14
    lost = np.flatnonzero(2 * (varies & (gaps < 100 * SINGLE.eps)).sum(0) > varies.sum(0))
    if len(lost):
        label = column_label(name, names, lost[0]) if array.ndim == 2 else name
        caution(
            f"{label} varies too little about {middle[lost[0]]:.6g} for float32. Subtract that "
            "offset, or use float64: jax.config.update('jax_enable_x64', True)."
        )


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _whole(value: Any, name: str) -> np.ndarray:
    """`as_floats` for values of one type."""
    dtype: Any = getattr(value, "dtype", None)
    categorical = str(dtype) == "category"
    remedy = "Pass its dummies, from pandas.get_dummies(..., drop_first=True)"
    try:
        array = _converted(value)
    except (TypeError, ValueError) as error:
        cause = f"it is categorical. {remedy}." if categorical else error
        raise TypeError(f"{name} must be a rectangular array of real numbers: {cause}") from None
    if getattr(dtype, "kind", None) in ("m", "M") and not np.isnan(array).any():
        unit = getattr(dtype, "unit", None) or np.datetime_data(dtype)[0]
        caution(
            f"{name} holds times, which are read as counts of the unit {unit!r}. "
            "To choose the unit, divide a difference of times by it."
        )
    # Zeros and ones are their own dummy.
    if categorical and not np.isin(array[~np.isnan(array)], (0, 1)).all():
        caution(
            f"{name} is categorical, but its labels are read as amounts. {remedy}, "
            "or if they are amounts use astype(float)."
        )
    return array


def _converted(value: Any) -> np.ndarray:
    if is_pandas(value) and getattr(getattr(value, "dtype", None), "tz", None):
        value = value.dt.tz_convert(None)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError("it is complex")
    if _is_numeric(array.dtype) and not np.ma.isMaskedArray(value):
        return array if array.dtype in (np.float32, np.float64) else array.astype(float)
    known, floats = ~missing(value), np.full(array.shape, np.nan)
    floats[known] = array[known].astype(float)
    return floats
