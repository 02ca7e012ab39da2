"""A while loop that `jax.vmap` turns into a scheduler.

A vmapped `while_loop` steps every element until the slowest ends. On a CPU the elements queue
instead: one at a time if the loop is one kernel or its arrays are large, and otherwise for a small
pool. An accelerator starts at full width and narrows as they end.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from . import kernel
from .closure import Closure, default_promotion
from .control import vary, varying_axes, while_loop
from .effects import has_checks, has_refs
from .pieces import in_pieces
from .platforms import deferred
from .schedules import Batch
from .schedules import Iteration as Iteration

# The widths of a CPU's pool. Its own arrays should fit the cache, unless shared data are larger.
MIN_WIDTH, MAX_WIDTH, POOL_ENTRIES = 4, 64, 2**17


def iterate(iteration: Iteration) -> PyTree:
    """Step while running, and return the result. No derivative flows through it."""
    start = Closure.of(iteration.start)
    step = Closure.of(iteration.step, start.result)
    if axes := varying_axes((start, step)):
        start = Closure.of(lambda: vary(iteration.start(), axes))
        step = Closure.of(lambda carry: vary(iteration.step(carry), axes), start.result)
    # Traced, the parts hold no tracer, which the batching rule would keep beyond its trace.
    readers = [fn and Closure.of(fn, start.result) for fn in iteration[2:]]
    treedef: Any
    leaves, treedef = jax.tree.flatten([start, step, *readers])
    unique = {id(leaf): leaf for leaf in leaves}
    position = {key: index for index, key in enumerate(unique)}
    slots = [position[id(leaf)] for leaf in leaves]

    def bind(consts: list[Array]) -> Iteration:
        return Iteration(*treedef.unflatten([consts[slot] for slot in slots]))

    consts = [jax.lax.stop_gradient(const) for const in unique.values()]
    if not has_checks(step.jaxpr) and not has_refs(step.jaxpr):
        return _run(Batch(bind, start.result, (), ((),) * len(consts)), consts)
    # Checks and `Ref`s cannot be inside a `custom_vmap`, and need one condition for a whole batch.
    loop = bind(consts)
    end = while_loop(lambda c: batch_max(loop.running(c)), lambda c: loop.step(c), loop.start())
    return loop.result(end)


@custom_vmap
def batch_max(value: Array) -> Array:
    """The largest `value` over all enclosing `vmap`s. A `cond` on it still skips its branch."""
    return value


@batch_max.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(values, axis=0, initial=0).astype(values.dtype)), False


def _run(batch: Batch, consts: list[Array]) -> PyTree:
    run = custom_vmap(lambda consts: _schedule(batch, consts))

    @run.def_vmap
    def _(size: int, batched: list[list[bool]], consts: list[Array]) -> tuple[PyTree, PyTree]:
        mapped = tuple((new, *old) for new, old in zip(batched[0], batch.mapped, strict=True))
        results = _run(
            dataclasses.replace(batch, shape=(size, *batch.shape), mapped=mapped), consts
        )
        return results, jax.tree.map(lambda _: True, results)

    return run(consts)


@default_promotion()
def _schedule(batch: Batch, consts: list[Array]) -> PyTree:
    if batch.size == 0:
        results = batch.blank_results(consts)
    else:
        cpu, default = (functools.partial(plan, batch) for plan in (_on_cpu, _on_accelerator))
        results = jax.lax.platform_dependent(consts, cpu=cpu, default=default)
    lead = 1 if batch.shape else 0
    return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[lead:]), results)


def _on_cpu(batch: Batch, consts: list[Array]) -> PyTree:
    loop: Any = batch.bind(consts)
    limit = kernel.limit_for(batch.carry)
    if loop.watch is None and kernel.can_fuse(loop.start.jaxpr, loop.step.jaxpr, limit=limit):
        return kernel.fuse(batch.in_turn, consts)
    if _is_wide(batch, consts) and (width := _width(batch, consts)) >= MIN_WIDTH:
        return batch.pooled(consts, min(width, batch.size))
    if kernel.can_fuse() and not varying_axes(consts):
        return batch.in_turn(consts, functools.partial(in_pieces, limit))
    return batch.in_turn(consts)


def _on_accelerator(batch: Batch, consts: list[Array]) -> PyTree:
    loop: Any = batch.bind(consts)
    plan = batch.shrinking if _is_wide(batch, consts) else batch.in_turn
    mesh = jax.sharding.get_abstract_mesh()
    is_local = mesh.empty or (mesh.are_all_axes_manual and not varying_axes(consts))
    if loop.watch or loop.start.jaxpr.effects or loop.step.jaxpr.effects or not is_local:
        return plan(consts)
    lead = (batch.size,) if batch.shape else ()
    shapes = jax.tree.map(
        lambda s: jax.ShapeDtypeStruct(lead + s.shape, s.dtype), loop.result.result
    )
    return deferred(plan, shapes, consts)


def _is_wide(batch: Batch, consts: list[Array]) -> bool:
    # JAX cannot batch a `cond` whose operands vary along different axes of a `shard_map`.
    return bool(batch.shape) and not varying_axes(consts)


def _width(batch: Batch, consts: list[Array]) -> int:
    step: Any = batch.bind(consts).step
    own = kernel.largest_intermediate(step.jaxpr) + sum(
        s.size for s in jax.tree.leaves(batch.carry)
    )
    shared = 0
    for const, mapped in zip(consts, batch.mapped, strict=True):
        own += math.prod(const.shape[sum(mapped) :]) if any(mapped) else 0
        shared += 0 if any(mapped) else const.size
    return min(MAX_WIDTH, max(POOL_ENTRIES, shared) // own)
