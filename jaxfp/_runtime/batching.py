"""A while loop that `jax.vmap` turns into a scheduler.

A vmapped `while_loop` steps every element until the slowest ends. Here the elements queue for a
pool, which is narrow on a CPU and wide on an accelerator. Those that fill the vector instructions
by themselves go one at a time.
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
from .closure import Closure, default_promotion, equations
from .control import fori_loop, vary, varying_axes, while_loop
from .cost import work
from .pieces import in_pieces
from .schedules import Batch
from .schedules import Iteration as Iteration

# The widths of a CPU's pool. Its own arrays should fit the cache, unless shared data are larger.
MIN_WIDTH, MAX_WIDTH, CPU_ENTRIES = 16, 64, 2**19
# An accelerator is busy with this many entries. Below this much work it waits longer for the host's
# word than a pass takes.
ACCELERATOR_ENTRIES, ACCELERATOR_WORK = 2**22, 2**28
# A pool is refilled, or the host is asked whether to go on, once in so many passes.
PASSES = 4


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
    has_checks = any(hasattr(effect, "error_type") for effect in step.jaxpr.effects)
    if not has_checks and not _uses(step, "new_ref"):
        return _run(Batch(bind, (), ((),) * len(consts)), consts)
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
        shapes = batch.bind(consts).result.result
        return jax.tree.map(lambda s: jnp.zeros(batch.shape + s.shape, s.dtype), shapes)
    cpu, default = (functools.partial(plan, batch) for plan in (_on_cpu, _on_accelerator))
    results = jax.lax.platform_dependent(consts, cpu=cpu, default=default)
    lead = 1 if batch.shape else 0
    return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[lead:]), results)


def _on_cpu(batch: Batch, consts: list[Array]) -> PyTree:
    loop, width = batch.bind(consts), _width(batch, consts, CPU_ENTRIES)
    limit = kernel.limit_for(loop.start.result)
    if loop.watch or not kernel.can_fuse(loop.start.jaxpr, loop.step.jaxpr, limit=limit):
        if width >= MIN_WIDTH:
            return batch.pooled(consts, min(width, MAX_WIDTH), PASSES)
        if kernel.can_fuse() and not varying_axes(consts):
            return batch.in_turn(consts, functools.partial(in_pieces, limit))
        return batch.in_turn(consts)
    # In a kernel a pool gains only on tiny arrays, and loses if it must take every branch.
    width = min(
        width, MAX_WIDTH, kernel.MAX_ENTRIES // kernel.largest_intermediate(loop.step.jaxpr)
    )
    if width >= MIN_WIDTH and not _uses(loop.step, "cond", "while"):
        pool = Closure.of(lambda own: batch.pooled(own, width, PASSES, True), consts)
        if kernel.can_fuse(pool.jaxpr, limit=math.inf):
            return kernel.fuse(pool, consts)
    return kernel.fuse(batch.in_turn, consts)


def _on_accelerator(batch: Batch, consts: list[Array]) -> PyTree:
    loop, width = batch.bind(consts), _width(batch, consts, ACCELERATOR_ENTRIES)
    passes = PASSES if max(width, 1) * work(loop.step.jaxpr) < ACCELERATOR_WORK else 1
    if width > 1:
        return batch.pooled(consts, width, passes)
    return batch.in_turn(consts, lambda step, c: fori_loop(passes, lambda _, c: step(c), c))


def _width(batch: Batch, consts: list[Array], entries: int) -> int:
    """How many elements a pool of this many entries holds."""
    # JAX cannot batch a `cond` whose operands vary along different axes of a mesh.
    if varying_axes(consts):
        return 1
    step, shared = batch.bind(consts).step, 0
    own = kernel.largest_intermediate(step.jaxpr) + sum(shape.size for shape in step.shapes)
    for const, mapped in zip(consts, batch.mapped, strict=True):
        own += math.prod(const.shape[sum(mapped) :]) if any(mapped) else 0
        shared += 0 if any(mapped) else const.size
    return min(batch.size, max(entries, shared) // own)


def _uses(fn: Closure, *primitives: str) -> bool:
    return any(equation.primitive.name in primitives for equation in equations(fn.jaxpr))
