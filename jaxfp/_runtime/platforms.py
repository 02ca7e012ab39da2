"""Programs that differ between a CPU and an accelerator."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import PyTree

from .closure import default_promotion

_Flat = Callable[[list[Any]], PyTree]


def deferred(
    fn: _Flat, shapes: PyTree, arrays: list[Any], on_cpu: Callable[..., list[Any]] | None = None
) -> PyTree:
    """`fn(arrays)`, traced only if it is lowered: a CPU then pays nothing for another's program.

    `fn` returns arrays of these shapes. It must have no effects, close over no tracer, and need no
    derivative. A CPU runs `on_cpu(fn, arrays)` if that is given, with any `vmap` inside the `fn`.
    """
    treedef: Any
    leaves, treedef = jax.tree.flatten(shapes)
    x64 = jax.enable_x64.value

    def flat(arrays: list[Any]) -> list[Any]:
        with default_promotion():
            return jax.tree.leaves(fn(arrays))

    types = tuple(jax.core.ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)
    return treedef.unflatten(_DEFERRED.bind(*arrays, fn=flat, types=types, x64=x64, on_cpu=on_cpu))


def _call(*arrays: Any, fn: _Flat, x64: bool, **_: Any) -> list[Any]:
    with jax.enable_x64(x64):
        return fn(list(arrays))


def _call_on_cpu(*arrays: Any, fn: _Flat, on_cpu: Any, **params: Any) -> list[Any]:
    return _call(*arrays, fn=functools.partial(on_cpu, fn) if on_cpu else fn, **params)


def _batched(arrays: Any, axes: Any, *, fn: _Flat, types: Any, **params: Any) -> tuple[Any, Any]:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    types = tuple(jax.core.ShapedArray((size, *t.shape), t.dtype) for t in types)
    results = _DEFERRED.bind(*arrays, fn=jax.vmap(fn, (list(axes),)), types=types, **params)
    return results, [0] * len(results)


_DEFERRED = Primitive("jaxfp_deferred")
_DEFERRED.multiple_results = True
_DEFERRED.def_impl(_call)
_DEFERRED.def_abstract_eval(lambda *_, types, **__: list(types))
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_call, multiple_results=True))
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_call_on_cpu, multiple_results=True), "cpu")
batching.primitive_batchers[_DEFERRED] = _batched
