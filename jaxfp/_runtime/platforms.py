"""Programs that differ between a CPU and an accelerator."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import PyTree


def serial_or_parallel(serial: Callable[..., Any], parallel: Callable[..., Any], *xs: Any) -> Any:
    """Either of two ways to one result: the first only on a CPU, and outside any `vmap`."""

    @custom_vmap
    def either(*xs: Any) -> Any:
        return jax.lax.platform_dependent(*xs, cpu=serial, default=parallel)

    @either.def_vmap
    def _(size: int, batched: list[Any], *xs: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, tuple(batched))
        result = jax.vmap(parallel, axes)(*xs)
        return result, jax.tree.map(lambda _: True, result)

    return either(*xs)


def deferred(fn: Callable[[list[Any]], PyTree], shapes: PyTree, arrays: list[Any]) -> PyTree:
    """`fn(arrays)`, traced only if it is lowered: a CPU then pays nothing for another's program.

    `fn` returns arrays of these shapes. It must have no effects, and close over no tracer.
    """
    treedef: Any
    leaves, treedef = jax.tree.flatten(shapes)
    x64 = jax.enable_x64.value

    def flat(*arrays: Any) -> list[Any]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(fn(list(arrays)))

    types = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)
    return treedef.unflatten(_DEFERRED.bind(*arrays, fn=flat, types=types))


def _call(*arrays: Any, fn: Callable[..., list[Any]], types: Any) -> list[Any]:
    return fn(*arrays)


_DEFERRED = Primitive("jaxfp_deferred")
_DEFERRED.multiple_results = True
_DEFERRED.def_impl(_call)
_DEFERRED.def_abstract_eval(lambda *_, fn, types: list(types))
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_call, multiple_results=True))
