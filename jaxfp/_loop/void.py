"""Entries that a map holds at −∞, as the logarithm of a zero weight is.

They take no part in the solve: solvers and stopping rules see zeros in their place.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._arrays.vector import in_one_pass
from .task import Functions, Task


def hide(x: Array, void: ArrayLike) -> Array:
    return x if void is False else jnp.where(void, 0, x)


def restore(x: Array, void: ArrayLike) -> Array:
    return x if void is False else jnp.where(void, -jnp.inf, x)


def has_reshaped(x: Array, image: Array, may_grow: Array) -> Array:
    """Whether a map's only fault was to change which entries are void, and some are not."""
    was, is_now = jnp.isneginf(x), jnp.isneginf(image)
    sound = (was | jnp.isfinite(x)) & (jnp.isfinite(image) | (is_now & (was | may_grow)))
    unsound, changed, finite = in_one_pass([~sound, was != is_now, ~is_now])
    return ~unsound & changed & finite


def seeing(task: Task, void: ArrayLike) -> Task:
    """The task for points whose void entries are hidden. The user's functions still get −∞."""
    if void is False:
        return task
    return dataclasses.replace(task, functions=_Restoring(task.functions, void))


class _Restoring:
    def __init__(self, functions: Functions, void: ArrayLike) -> None:
        self._functions, self._void = functions, void

    def __getattr__(self, name: str) -> Any:
        return getattr(self._functions, name)

    def objective(self, x: Array) -> Array:
        return self._functions.objective(restore(x, self._void))

    def gradient(self, x: Array) -> Array:
        return hide(self._functions.gradient(restore(x, self._void)), self._void)

    def apply(
        self, hook: Callable[..., Any], points: tuple[Array, ...], finish: Any, like: Array
    ) -> Array:
        points = tuple(restore(x, self._void) if x.ndim else x for x in points)
        result = self._functions.apply(hook, points, finish, like)
        return hide(result, self._void) if like.ndim else result
