"""Labels of any type as integer codes."""

from typing import Any

import numpy as np


def encode(column: Any, name: str) -> np.ndarray:
    """Codes from 0, in order of first appearance."""
    import pandas as pd

    values = column if hasattr(column, "dtype") else np.fromiter(column, object, len(column))
    if np.ndim(column if hasattr(column, "shape") else values) != 1:
        raise ValueError(f"{name} must be one column of labels, not of shape {np.shape(column)}.")
    codes = pd.factorize(values if hasattr(values, "iloc") else np.asarray(values))[0]
    gaps = (codes < 0) | (np.ma.isMaskedArray(values) and np.ma.getmaskarray(values))
    if gaps.any():
        raise ValueError(f"{name} has a missing value in row {np.argmax(gaps)}.")
    return codes.astype(np.int32)
