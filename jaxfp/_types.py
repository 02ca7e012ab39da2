"""The types that annotations use throughout."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

__all__ = ["Args", "Array", "ArrayLike", "Function", "Operator", "Pair", "PyTree", "Triple"]

Function = Callable[..., Any]
Operator = Callable[[Array], Array]
Args = tuple[Any, ...]  # the further arguments of a user's function
Pair = tuple[Array, Array]
Triple = tuple[Array, Array, Array]
