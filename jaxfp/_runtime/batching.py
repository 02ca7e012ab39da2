"""A while loop that `jax.vmap` turns into a scheduler.

A vmapped `while_loop` steps every element until the slowest ends. On a CPU the elements queue
instead: one at a time if the loop is one kernel or its arrays are large, and otherwise for a small
pool of lanes. If they are many and tiny, and their steps even, a kernel runs across the lanes. An
accelerator starts at full width and narrows as they end.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from . import kernel
from .closure import Closure, default_promotion
from .control import vary, varying_axes, while_loop
from .effects import has_checks
from .fences import with_fences
from .hoisting import prepared
from .interpreting import has_inner_loop, straightened
from .iteration import Iteration, Manner, assembled
from .platforms import deferred
from .schedules import Batch

MAX_LANES, MIN_LANES = 64, 4
# The lanes' own arrays should fit the cache, unless shared data are larger still.
POOL_ENTRIES = 2**17
# This many elements, with no array beyond this size, repay the code for lanes.
MANY, TINY = 2000, 32
# Work on the data alone is done for a whole batch at once if its arrays are no larger than this.
PREPARED = 2**12


def iterate(iteration: Iteration) -> PyTree:
    """Step while running, and return the result. No derivative flows through it."""

    def trace(widen: Callable[[PyTree], PyTree]) -> tuple[Closure, Closure, Closure]:
        start = Closure.of(lambda: widen(iteration.start()))
        probe = Closure.of(iteration.probe or (lambda _: None), start.result)
        if jax.sharding.get_abstract_mesh().empty:  # else a batch may be typed for another mesh
            probe = prepared(probe, PREPARED)
        step = iteration.step if iteration.probe else lambda carry, _: iteration.step(carry)
        return start, probe, Closure.of(lambda *xs: widen(step(*xs)), start.result, probe.result)

    start, probe, step = trace(lambda carry: carry)
    if axes := varying_axes((start, probe, step)):
        start, probe, step = trace(lambda carry: vary(carry, axes))
    # JAX cannot batch a checked loop unless its condition is the same for every element.
    if checked := has_checks(step.jaxpr) or has_checks(probe.jaxpr):
        step = straightened(step)
    # Traced, the parts hold no tracer, which the batching rule would keep beyond its trace.
    readers = [fn and Closure.of(fn, start.result) for fn in iteration[2:5]]
    skip = iteration.skip and Closure.of(iteration.skip, start.result, probe.result)
    skip = skip if skip and skip.result is not None else None
    treedef: Any
    leaves, treedef = jax.tree.flatten([start, step, *readers, probe, skip])
    unique = {id(leaf): leaf for leaf in leaves}
    position = {key: index for index, key in enumerate(unique)}
    slots = [position[id(leaf)] for leaf in leaves]

    def bind(consts: list[Array], manner: Manner = Manner.GROUPED) -> Iteration:
        return assembled(Iteration(*treedef.unflatten([consts[slot] for slot in slots])), manner)

    consts = [jax.lax.stop_gradient(const) for const in unique.values()]
    if not checked:
        batch = Batch(bind, start.result, (), ((),) * len(consts))
        return _run(batch, _Traits.of(iteration, start, probe, step, skip, bool(axes)), consts)
    # `checkify` cannot see into a `custom_vmap`, so this loop goes without the scheduler.
    loop = bind(consts, Manner.LOCKSTEP)
    return loop.result(while_loop(lambda c: batch_max(loop.running(c)), loop.step, loop.start()))


@custom_vmap
def batch_max(value: Array) -> Array:
    """The largest `value` over all enclosing `vmap`s. A `cond` on it still skips its branch."""
    return value


@batch_max.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(values, axis=0, initial=0).astype(values.dtype)), False


class _Traits(NamedTuple):
    """What decides a loop's schedule."""

    fused: bool  # whether a CPU can run it as one kernel
    in_pieces: bool  # or else its step as kernels, without the probe
    scratch: int  # the size of one element's largest intermediate
    is_even: bool  # whether every step is about the same work
    is_pure: bool

    @classmethod
    def of(
        cls,
        iteration: Iteration,
        start: Closure,
        probe: Closure,
        step: Closure,
        skip: Closure | None,
        varying: bool,
    ) -> "_Traits":
        limit = kernel.MAX_STORED if iteration.probe else kernel.MAX_ENTRIES
        own = [part.jaxpr for part in (start, step, skip) if part]
        quiet = not iteration.watch
        small = kernel.can_fuse(probe.jaxpr, limit=kernel.MAX_DATA)
        return cls(
            quiet and small and kernel.can_fuse(*own, limit=limit),
            kernel.can_fuse() and not varying and iteration.probe is not None,
            max(kernel.largest_intermediate(part.jaxpr) for part in (probe, step)),
            skip is None and not any(has_inner_loop(part.jaxpr) for part in (probe, step)),
            quiet and not any(part.jaxpr.effects for part in (start, probe, step)),
        )


def _run(batch: Batch, traits: _Traits, consts: list[Array]) -> PyTree:
    run = custom_vmap(lambda consts: _schedule(batch, traits, consts))

    @run.def_vmap
    def _(size: int, batched: list[list[bool]], consts: list[Array]) -> tuple[PyTree, PyTree]:
        mapped = tuple((new, *old) for new, old in zip(batched[0], batch.mapped, strict=True))
        wider = dataclasses.replace(batch, shape=(size, *batch.shape), mapped=mapped)
        results = _run(wider, traits, consts)
        return results, jax.tree.map(lambda _: True, results)

    return run(consts)


@default_promotion()
def _schedule(batch: Batch, traits: _Traits, consts: list[Array]) -> PyTree:
    if batch.size == 0:
        results = batch.blank_results(consts)
    else:
        plans = {"cpu": _on_cpu, "default": _on_accelerator}
        bound = {name: functools.partial(plan, batch, traits) for name, plan in plans.items()}
        results = jax.lax.platform_dependent(consts, **bound)
    lead = 1 if batch.shape else 0
    return jax.tree.map(lambda leaf: leaf.reshape(batch.shape + leaf.shape[lead:]), results)


def _on_cpu(batch: Batch, traits: _Traits, consts: list[Array]) -> PyTree:
    is_wide, is_tiny = _is_wide(batch, consts), traits.scratch <= TINY and traits.is_even
    if traits.fused and is_wide and is_tiny and batch.size >= MANY:
        return batch.pooled(consts, MAX_LANES, tiny=True)
    if traits.fused:
        return kernel.fuse(with_fences(batch.in_turn) if batch.shape else batch.alone, consts)
    if is_wide and (lanes := _cpu_lanes(batch, traits, consts)) >= MIN_LANES:
        return batch.pooled(consts, min(lanes, batch.size))
    manner = Manner.STEP_FUSED if traits.in_pieces else Manner.ALONE
    return (batch.in_turn if batch.shape else batch.alone)(consts, manner)


def _on_accelerator(batch: Batch, traits: _Traits, consts: list[Array]) -> PyTree:
    plan: Any = batch.in_turn if batch.shape else batch.alone
    plan = batch.shrinking if _is_wide(batch, consts) else plan
    mesh = jax.sharding.get_abstract_mesh()
    is_local = mesh.empty or (mesh.are_all_axes_manual and not varying_axes(consts))
    if not traits.is_pure or not is_local:
        return plan(consts)
    shapes = jax.eval_shape(batch.bind(consts).result, batch.carry)
    lead = (batch.size,) if batch.shape else ()
    shapes = jax.tree.map(lambda s: jax.ShapeDtypeStruct(lead + s.shape, s.dtype), shapes)
    return deferred(plan, shapes, consts)


def _is_wide(batch: Batch, consts: list[Array]) -> bool:
    # JAX cannot batch a `cond` whose operands vary along different axes of a `shard_map`.
    return bool(batch.shape) and not varying_axes(consts)


def _cpu_lanes(batch: Batch, traits: _Traits, consts: list[Array]) -> int:
    own, shared = traits.scratch + sum(leaf.size for leaf in jax.tree.leaves(batch.carry)), 0
    for const, mapped in zip(consts, batch.mapped, strict=True):
        own += math.prod(const.shape[sum(mapped) :]) if any(mapped) else 0
        shared += 0 if any(mapped) else const.size
    return min(MAX_LANES, max(POOL_ENTRIES, shared) // own)
