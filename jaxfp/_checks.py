"""Checks of plain arguments."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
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
        raise TypeError(f"args must be a tuple, as in args=(value,), not {type(args).__name__}.")
    return tuple(args)


def instantiated(value: Any, name: str) -> Any:
    """Refuse a class where an instance is meant."""
    if isinstance(value, type):
        raise TypeError(f"{name} must be an instance: write {value.__name__}(), with the brackets.")
    return value


def check_callable(**functions: Any) -> None:
    """All but the first may be `None`."""
    for place, (name, function) in enumerate(functions.items()):
        if not callable(function) and not (place and function is None):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")


def require_memory(count: int, each: int, name: str) -> None:
    """Refuse a count of items, of so many bytes each, that the system would not allocate."""
    try:
        np.empty((count, each), np.uint8)
    except MemoryError:
        size = f"{count * each / 1e9:,.0f} GB"
        raise ValueError(f"{name}={count:,} needs about {size}: beyond the memory.") from None


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def choice(value: Any, name: str, allowed: Any) -> Any:
    if value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def by_precision(data: Any, double: float, single: float) -> float:
    """One number or the other, by the dtype of `data`."""
    return double if jnp.finfo(jnp.result_type(data)).bits > 32 else single
