"""Reading and checking the data that constructors receive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

ALIGNMENT = 64


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def column_names(value: Any) -> tuple[str, ...] | None:
    """The column names of a DataFrame, or the name of a Series."""
    if hasattr(value, "columns"):
        return tuple(map(str, value.columns))
    return None if getattr(value, "name", None) is None else (str(value.name),)


def column_label(name: str, names: tuple[str, ...] | None, index: int) -> str:
    return f"column {index if names is None else repr(names[index])} of {name}"


def read(
    value: Any, name: str, ndim: int | None, *, allow: str = "", nonnegative: bool = False
) -> Any:
    """`value` as a float array, checked unless it is traced. A concrete one stays on the host.

    A vector passes for a matrix of one column, and the reverse. `allow` may name "nan" or "inf".
    """
    array = _as_floats(value, name)
    if ndim == 2 and array.ndim == 1:
        array = array[:, None]
    elif ndim == 1 and array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if ndim is not None and array.ndim != ndim:
        raise ValueError(
            f"{name} must have {ndim} dimension{'s' * (ndim != 1)}, not shape {array.shape}."
        )
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}.")
    if is_traced(array):
        return array

    def refuse(wrong: np.ndarray, what: str) -> None:
        if wrong.any():
            at = tuple(int(i) for i in np.unravel_index(wrong.argmax(), wrong.shape))
            place = f"{name} has {what} at index {at[0] if len(at) == 1 else at}"
            if len(at) == 2:
                place = (
                    f"{column_label(name, column_names(value), at[1])} has {what} in row {at[0]}"
                )
            raise ValueError(f"{place} ({wrong.sum()} in all).")

    # One fast pass clears most data.
    flat = array.ravel("K")
    with np.errstate(all="ignore"):
        suspect = not np.isfinite(np.einsum("i->", flat))
    if suspect and allow != "nan":
        refuse(np.isnan(array), "a missing value")
    if suspect and allow != "inf":
        refuse(np.isinf(array), "an infinite value")
    if nonnegative:
        refuse(array < 0, "a negative value")
    return array


def _as_floats(value: Any, name: str) -> Any:
    if is_traced(value):
        array = jnp.asarray(value)
        return array.astype(jnp.result_type(array, float))
    try:
        if hasattr(value, "iloc"):
            frame = np.asarray(value)
            value = frame if frame.dtype.kind in "fc" else value.to_numpy(float, na_value=np.nan)
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(np.ma.asarray(value, float), np.nan)
        host = np.asarray(value)
        if host.dtype.kind == "c":
            raise TypeError("it is complex")
        return host if host.dtype in (np.float32, np.float64) else host.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None


def on_device(array: Any, given: Any = None, dtype: Any = None) -> Array:
    """`array` as a JAX array. If `given` was one already it is kept, with its sharding."""
    if isinstance(given, jax.Array) and given.shape == array.shape and given.dtype == array.dtype:
        array = given
    if isinstance(array, np.ndarray):
        array = jax.device_put(_aligned_copy(array))
    return jnp.asarray(array, dtype)


def _aligned_copy(array: np.ndarray) -> np.ndarray:
    """JAX may share a host buffer, so it gets a private one, aligned to save it a second copy."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    size = array.size * dtype.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    copy = raw[-raw.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(array.shape)
    copy[...] = array
    return copy


def read_design(x: Any, y: Any, **checks: Any) -> tuple[Array, Array]:
    """A regression's matrix and response, in one dtype."""
    matrix, response = on_device(read(x, "x", 2), x), read(y, "y", 1, **checks)
    same_rows(x=matrix, y=response)
    return matrix, on_device(response, y, matrix.dtype)


def same_rows(**arrays: Any) -> None:
    counts = {name: len(array) for name, array in arrays.items() if array is not None}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ValueError(f"The numbers of rows differ: {listed}.")


def first_dependent(gram: Any, threshold: float) -> int | None:
    """The first column that the earlier ones span, to a squared sine of `threshold`."""
    gram = np.asarray(gram, float)
    scale = np.sqrt(np.where(np.diagonal(gram) > 0, np.diagonal(gram), 1))
    root, failed = scipy.linalg.lapack.dpotrf(gram / scale / scale[:, None])
    small = np.flatnonzero(np.diagonal(root)[: failed - 1 if failed else None] ** 2 <= threshold)
    return int(small[0]) if len(small) else failed - 1 if failed else None


def require_full_rank(gram: Any, name: str, names: tuple[str, ...] | None) -> None:
    """Raise, naming the column, if a concrete Gram matrix is singular."""
    if not is_traced(gram):
        index = first_dependent(gram, 1e-14 if gram.dtype == np.float64 else 1e-6)
        if index is not None:
            raise ValueError(
                f"{column_label(name, names, index)} is zero or collinear with the columns before "
                "it, so its coefficient is not identified. Drop it."
            )


def choice(value: Any, name: str, allowed: Any) -> Any:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def positive(value: Any, name: str) -> Any:
    if not is_traced(value) and not np.all(np.asarray(value) > 0):
        raise ValueError(f"{name} must be positive, not {value}.")
    return value
