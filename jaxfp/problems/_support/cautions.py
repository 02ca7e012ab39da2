"""Warnings about the data, which point to the user's own line."""

import inspect
import warnings


def caution(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(
        ("jaxfp.", "equinox.", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
