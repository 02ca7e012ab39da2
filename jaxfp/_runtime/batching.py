"""A while loop that `jax.vmap` turns into a scheduler.

A vmapped `while_loop` steps every element until the slowest ends. Here the elements queue for a
pool, which is narrow on a CPU and wide on an accelerator. Those that fill the vector instructions
by themselves go one at a time.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from .._types import Array, Function, PyTree
from . import kernel
from .closure import Closure, default_promotion
from .control import cond, fori_loop, select, update_if, vary, varying_axes, while_loop
from .cost import work
from .lanes import in_lanes
from .pieces import in_pieces
from .progress import Meter

# The widths of a CPU's pool. Its own arrays should fit the cache, unless shared data are larger.
MIN_WIDTH, MAX_WIDTH, CPU_ENTRIES = 16, 64, 2**19
# An accelerator is busy with this many entries. Below this much work it waits longer for the host's
# word than a pass takes.
ACCELERATOR_ENTRIES, ACCELERATOR_WORK = 2**22, 2**28
# A pool is refilled, or the host is asked whether to go on, once in so many passes.
PASSES = 4


class Iteration(NamedTuple):
    """A loop in four parts. `step` must leave the `result` of a finished carry as it is."""

    start: Any
    step: Any
    running: Any
    result: Any
    # With this a bar is shown. For one solve it gives the count of maps and the residual.
    watch: Any = None


class _Pool(NamedTuple):
    carry: PyTree
    idle: Array
    elements: Array  # the one in each place
    ended: Array  # how many have
    results: PyTree


@dataclass(frozen=True)
class Batch:
    """The loop under any number of `vmap`s, or none. They share one queue."""

    bind: Function  # the loop on given constants
    shape: tuple[int, ...]  # the size of each vmap, outermost first
    mapped: tuple[tuple[bool, ...], ...]  # for each constant, which of the vmaps map over it

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def in_turn(self, consts: list[Array], take_step: Any = Closure.__call__) -> PyTree:
        """One element after another, each by `take_step(its step, its carry)`."""
        meter = Meter(self.size, " solves") if self.shape else Meter(None, " maps")
        solve = partial(self._alone, consts, take_step, meter)
        elements = jnp.arange(self.size, dtype=jnp.int32)
        return jax.lax.map(solve, elements) if self.shape else solve(elements)

    def pooled(self, consts: list[Array], width: int, passes: int, fused: bool = False) -> PyTree:
        """Side by side. After so many passes, those that have ended make way for the next.

        In a kernel one element steps far faster than a pool does, so the last few start over alone.
        """
        size, meter, like = self.size, Meter(self.size, " solves"), self.bind(consts)
        store, last_few = (_one_by_one, width // 16) if fused else (_scatter, 0)

        def round_(pool: _Pool) -> _Pool:
            # Past the end of the queue a place keeps its finished carry, and stores nothing.
            queued = pool.elements.max() + jnp.cumsum(pool.idle, dtype=jnp.int32)
            elements = select(pool.idle, jnp.minimum(queued, size), pool.elements)
            loop = self.bind(self._gather(consts, elements))
            carry = select(pool.idle & (elements < size), in_lanes(loop.start, width), pool.carry)
            carry = fori_loop(passes, lambda _, own: in_lanes(loop.step, width, own), carry)
            idle = ~in_lanes(loop.running, width, carry)
            ended = pool.ended + jnp.sum(idle & (elements < size), dtype=jnp.int32)
            if loop.watch:
                share = 1 + size // 100
                due = (ended == size) | (ended // share > pool.ended // share)
                cond(due, meter.report, lambda *_: None, ended, ended == size)
            results = store(pool.results, elements, in_lanes(loop.result, width, carry))
            return _Pool(carry, idle, elements, ended, results)

        def finish(lane: Array, results: PyTree) -> PyTree:
            element = pool.elements[lane]
            alone = partial(self._alone, consts, Closure.__call__, meter)
            return update_if(~pool.idle[lane], lambda r: _put(r, element, alone(element)), results)

        carry = jax.tree.map(lambda s: jnp.zeros((*s.shape, width), s.dtype), like.start.result)
        # The last row takes what an empty place has to store.
        rows = jax.tree.map(lambda s: jnp.zeros((size + 1, *s.shape), s.dtype), like.result.result)

        def unfinished(pool: _Pool) -> Array:
            return (pool.ended < size - last_few) | (pool.elements.max() < size - 1)

        places = jnp.ones(width, bool), jnp.full(width, -1, jnp.int32)
        pool = while_loop(unfinished, round_, _Pool(carry, *places, jnp.int32(0), rows))
        results = fori_loop(width, finish, pool.results) if last_few else pool.results
        return jax.tree.map(lambda rows: rows[:size], results)

    def _alone(self, consts: list[Array], take_step: Any, meter: Meter, element: Array) -> PyTree:
        loop = self.bind(self._gather(consts, element))

        def step(carry: PyTree) -> PyTree:
            carry = take_step(loop.step, carry)
            if loop.watch and not self.shape:
                (count, residual), finished = loop.watch(carry), ~loop.running(carry)
                # A callback costs more than a cheap map, so long solves report less often.
                due = finished | (count % (1 + count // 128) == 0)
                cond(due, meter.report, lambda *_: None, count, finished, residual)
            return carry

        carry = while_loop(lambda carry: loop.running(carry), step, loop.start())
        if loop.watch and self.shape:
            meter.report(element + 1, element + 1 == self.size)
        return loop.result(carry)

    def _gather(self, consts: list[Array], elements: Array) -> list[Array]:
        """The constants of these elements, along a last axis. Shared data stay shared."""
        index = jnp.unravel_index(elements, self.shape) if self.shape else ()

        def own(const: Array, mapped: tuple[bool, ...]) -> Array:
            if not (where := tuple(i for i, m in zip(index, mapped, strict=True) if m)):
                return const
            rows = const.at[where].get(mode="clip")
            return jnp.moveaxis(rows, 0, -1) if elements.ndim else rows

        return list(map(own, consts, self.mapped))


def _scatter(results: PyTree, elements: Array, new: PyTree) -> PyTree:
    """`results` with each lane of `new` in its element's row."""
    return jax.tree.map(lambda r, n: r.at[elements].set(jnp.moveaxis(n, -1, 0)), results, new)


def _one_by_one(results: PyTree, elements: Array, new: PyTree) -> PyTree:
    """`_scatter` in a form that a CPU kernel can hold."""

    def put(lane: Array, results: PyTree) -> PyTree:
        return _put(results, elements[lane], jax.tree.map(lambda own: own[..., lane], new))

    return fori_loop(len(elements), put, results)


def _put(results: PyTree, element: Array, new: PyTree) -> PyTree:
    put = partial(jax.lax.dynamic_update_index_in_dim, index=element, axis=0)
    return jax.tree.map(put, results, new)


def iterate(iteration: Iteration) -> PyTree:
    """Step while running, and return the result. No derivative flows through it."""
    start = Closure.of(iteration.start)
    step = Closure.of(iteration.step, start.result)
    if axes := varying_axes((start, step)):
        start = Closure.of(lambda: vary(iteration.start(), axes))
        step = Closure.of(lambda carry: vary(iteration.step(carry), axes), start.result)
    # Traced, the parts hold no tracer, which the batching rule would keep beyond its trace.
    readers = [fn and Closure.of(fn, start.result) for fn in iteration[2:]]
    leaves, treedef = jax.tree.flatten([start, step, *readers])
    unique = {id(leaf): leaf for leaf in leaves}
    position = {key: index for index, key in enumerate(unique)}
    slots = [position[id(leaf)] for leaf in leaves]

    def bind(consts: list[Array]) -> Iteration:
        return Iteration(*jax.tree.unflatten(treedef, [consts[slot] for slot in slots]))

    consts = [jax.lax.stop_gradient(const) for const in unique.values()]
    has_checks = any(hasattr(effect, "error_type") for effect in step.jaxpr.effects)
    if not has_checks and not step.uses("new_ref"):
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
        results = _run(replace(batch, shape=(size, *batch.shape), mapped=mapped), consts)
        return results, jax.tree.map(lambda _: True, results)

    return run(consts)


@default_promotion()
def _schedule(batch: Batch, consts: list[Array]) -> PyTree:
    if batch.size == 0:
        shapes = batch.bind(consts).result.result
        return jax.tree.map(lambda s: jnp.zeros(batch.shape + s.shape, s.dtype), shapes)
    cpu, default = (partial(plan, batch) for plan in (_on_cpu, _on_accelerator))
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
            return batch.in_turn(consts, partial(in_pieces, limit))
        return batch.in_turn(consts)
    # In a kernel a pool gains only on tiny arrays, and loses if it must take every branch.
    fitting = kernel.MAX_ENTRIES // kernel.largest_intermediate(loop.step.jaxpr)
    width = min(width, MAX_WIDTH, fitting)
    if width >= MIN_WIDTH and not loop.step.uses("cond", "while"):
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
