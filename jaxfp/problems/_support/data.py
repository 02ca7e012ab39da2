"""Reading and checking the data that constructors receive."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..._checks import is_traced
from ..._floats import as_floats, check_precision, column_label, column_names
from ..._types import Array, Pair

ALIGNMENT = 64


def read(value: Any, name: str, ndim: Any, allow: str = "", nonnegative: bool = False) -> Any:
    """`value` as a float array, checked unless it is traced. A concrete one stays on the host.

    A vector passes for a matrix of one column, and the reverse. `allow` is "nan", "inf", or
    "offset" if the caller removes any offset before it rounds to float32.
    """
    if is_traced(value):
        array: Any = jnp.asarray(value)
        array = array.astype(jnp.result_type(array, float))
    else:
        array = as_floats(value, name)
    if ndim == 2 and array.ndim == 1:
        array = array[:, None]
    elif ndim == 1 and array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if ndim is not None and array.ndim != ndim:
        wanted = f"{ndim} dimension{'s' * (ndim != 1)}"
        raise ValueError(f"{name} must have {wanted}, not shape {array.shape}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}.")
    if is_traced(array):
        return array

    names = column_names(value)

    def refuse(wrong: np.ndarray, what: str) -> None:
        if wrong.any():
            at = tuple(int(i) for i in np.unravel_index(wrong.argmax(), wrong.shape))
            place = f"{name} has {what} at index {at[0] if len(at) == 1 else at}"
            if len(at) == 2:
                place = f"{column_label(name, names, at[1])} has {what} in row {at[0]}"
            raise ValueError(f"{place} ({wrong.sum()} in all).")

    # One fast pass clears most data.
    with np.errstate(all="ignore"):
        suspect = not np.isfinite(np.einsum("i->", array.ravel("K")))
    if suspect and allow != "nan":
        refuse(np.isnan(array), "a missing value")
    if suspect and allow != "inf":
        refuse(np.isinf(array), "an infinite value")
    if nonnegative:
        refuse(array < 0, "a negative value")
    if allow != "offset":
        check_precision(array, name, names)
    return array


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
    least = 1e-14 if gram.dtype == np.float64 else 1e-6
    if is_traced(gram) or (j := first_dependent(gram, least)) is None:
        return
    rounding = " If it is so only in float32, subtract its mean or use float64."
    raise ValueError(
        f"{column_label(name, names, j)} is zero or collinear with the columns before it, so its "
        f"coefficient is not identified. Drop it.{rounding * (gram.dtype != np.float64)}"
    )


def centre_and_spread(values: Array) -> Pair:
    """Each column's median, and a typical distance from it that no tie or outlier distorts."""
    centre = jnp.median(values, axis=0)
    gaps = jnp.sort(jnp.abs(values - centre), axis=0)
    # The median of the gaps that are not zero, less the largest.
    middle = jnp.maximum(((gaps == 0).sum(0) + len(gaps) - 2) // 2, 0)
    return centre, jnp.take_along_axis(gaps, middle[None], axis=0)[0]


def read_positive(value: Any, name: str, ndim: int | None) -> Any:
    array = read(value, name, ndim)
    if not is_traced(array) and not np.all(array > 0):
        raise ValueError(f"{name} must be positive, not {array}.")
    return array
