"""Checks of plain arguments."""

import operator
from typing import Any

import numpy as np

# A larger array would exhaust the memory, or abort Python.
MOST_ROWS, MOST_ENTRIES = 10**8, 2**32


def whole_number(value: Any, name: str, least: int, most: float = MOST_ROWS) -> int:
    """`value` as an int. A float such as 1e5 passes if it is whole."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        number = operator.index(None if value is True else value)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"{name} must be a concrete integer, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    if number > most:
        raise ValueError(f"{name} must be at most {most:,}, not {number:,}.")
    return number


def as_args(args: Any) -> tuple[Any, ...]:
    """Check the `args` argument."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, not {type(args).__name__}. For one, write args=(value,)."
        )
    return tuple(args)


def instantiated(value: Any, name: str) -> Any:
    """Refuse a class where an instance is meant."""
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance: write {value.__name__}(), with the brackets.")
    return value


def check_callable(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")


def require_memory(count: int, each: int, name: str) -> None:
    """Refuse a count of items, of so many bytes each, that the system would not allocate."""
    try:
        np.empty((count, each), np.uint8)
    except MemoryError:
        raise ValueError(
            f"{name}={count:,} needs about {count * each / 1e9:,.0f} GB: beyond the memory."
        ) from None
