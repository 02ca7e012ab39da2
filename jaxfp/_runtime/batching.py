"""A while loop that `jax.vmap` turns into a scheduler.

A vmapped `while_loop` steps every element until the slowest ends. On CPU the elements queue
instead: one at a time if the loop is one kernel or its arrays are large, and otherwise for a small
pool of lanes. An accelerator takes the full width.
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
from .control import cond, select, vary, varying_axes, while_loop
from .effects import has_checks
from .progress import Meter

MAX_LANES, MIN_LANES = 64, 4
# The lanes' own arrays should fit the cache, unless shared data are larger still.
POOL_ENTRIES = 2**17
# Refill once this share of the lanes is idle.
IDLE_SHARE = 0.25


class Iteration(NamedTuple):
    """A loop in four parts. `step` must leave the `result` of a finished carry as it is."""

    start: Callable[[], PyTree]
    step: Callable[..., PyTree]
    running: Callable[[PyTree], Array]
    result: Callable[[PyTree], PyTree]
    # With this a bar is shown. For one solve it gives the count of maps and the residual.
    watch: Callable[[PyTree], tuple[Array, Array]] | None = None
    # With this the step is `step(carry, probe(carry))`, and may be a kernel without the probe.
    probe: Callable[[PyTree], PyTree] | None = None


def iterate(iteration: Iteration) -> PyTree:
    """Step while running, and return the result. No derivative flows through it."""

    def trace(widen: Callable[[PyTree], PyTree]) -> tuple[Closure, Closure, Closure]:
        start = Closure.of(lambda: widen(iteration.start()))
        probe = Closure.of(iteration.probe or (lambda _: None), start.result)
        step = iteration.step if iteration.probe else lambda carry, _: iteration.step(carry)
        return start, probe, Closure.of(lambda *xs: widen(step(*xs)), start.result, probe.result)

    start, probe, step = trace(lambda carry: carry)
    if axes := varying_axes((start, probe, step)):
        start, probe, step = trace(lambda carry: vary(carry, axes))
    # Traced, the parts hold no tracer, which the batching rule would keep beyond its trace.
    readers = [fn and Closure.of(fn, start.result) for fn in iteration[2:5]]
    treedef: Any
    leaves, treedef = jax.tree.flatten([start, step, *readers, probe])
    unique = {id(leaf): leaf for leaf in leaves}
    position = {key: index for index, key in enumerate(unique)}
    slots = [position[id(leaf)] for leaf in leaves]

    def bind(consts: list[Array], step_alone: bool = False) -> Iteration:
        """The loop on these constants, with the probe inside the step."""
        parts: Any = Iteration(*treedef.unflatten([consts[slot] for slot in slots]))
        step = functools.partial(kernel.fuse_step, parts.step) if step_alone else parts.step
        whole = parts._replace(step=lambda carry: step(carry, parts.probe(carry)), probe=None)
        return Iteration(*(part and functools.partial(part) for part in whole))  # for a hash

    consts = [jax.lax.stop_gradient(const) for const in unique.values()]
    limit = kernel.MAX_STORED if iteration.probe else kernel.MAX_ENTRIES
    small = kernel.can_fuse(start.jaxpr, step.jaxpr, limit=limit)
    fused = small and iteration.watch is None and kernel.can_fuse(probe.jaxpr)
    step_alone = small and not fused and not axes and iteration.probe is not None
    scratch = max(kernel.largest_intermediate(part.jaxpr) for part in (probe, step))
    batch = _Batch(bind, start.result, fused, step_alone, scratch, (), ((),) * len(consts))
    if not has_checks(step.jaxpr) and not has_checks(probe.jaxpr):
        return batch.run(consts)
    # `checkify` cannot see into a `custom_vmap`, so this loop goes without the scheduler.
    # Nor can JAX batch a checked loop unless its condition is the same for every element.
    loop = bind(consts)
    return loop.result(while_loop(lambda c: batch_max(loop.running(c)), loop.step, loop.start()))


@custom_vmap
def batch_max(value: Array) -> Array:
    """The largest `value` over all enclosing `vmap`s. A `cond` on it still skips its branch."""
    return value


@batch_max.def_vmap
def _(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(values, axis=0, initial=0).astype(values.dtype)), False


class _Pool(NamedTuple):
    carry: PyTree
    idle: Array
    elements: Array  # the element in each lane; past the end once the queue is empty
    taken: Array  # how many elements have left the queue
    results: PyTree


@dataclasses.dataclass(frozen=True)
class _Batch:
    """The loop under any number of `vmap`s, which share one queue."""

    bind: Callable[..., Iteration]
    carry: PyTree  # the shapes of one element's carry
    fused: bool  # whether a CPU runs the loop as one kernel
    step_alone: bool  # or else its step, without the probe
    scratch: int  # the size of one element's largest intermediate
    shape: tuple[int, ...]  # the size of each vmap, outermost first
    mapped: tuple[tuple[bool, ...], ...]  # for each constant, which of the vmaps map over it

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def run(self, consts: list[Array]) -> PyTree:
        run = custom_vmap(lambda consts: self._schedule(consts))

        @run.def_vmap
        def _(size: int, batched: list[list[bool]], consts: list[Array]) -> tuple[PyTree, PyTree]:
            mapped = tuple((new, *old) for new, old in zip(batched[0], self.mapped, strict=True))
            wider = dataclasses.replace(self, shape=(size, *self.shape), mapped=mapped)
            results = wider.run(consts)
            return results, jax.tree.map(lambda _: True, results)

        return run(consts)

    @default_promotion()
    def _schedule(self, consts: list[Array]) -> PyTree:
        if self.size == 0:
            results = self._blank_results(self.bind(consts))
        else:
            cpu, accelerator = self._plans(consts)
            results = jax.lax.platform_dependent(consts, cpu=cpu, default=accelerator)
        lead = 1 if self.shape else 0
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[lead:]), results)

    def _plans(self, consts: list[Array]) -> tuple[Callable[..., PyTree], Callable[..., PyTree]]:
        """How to run on a CPU, and on an accelerator."""
        single = functools.partial(self._alone, meter=Meter(None, " maps"))
        serial = functools.partial(self._in_turn) if self.shape else single
        cpu = functools.partial(serial, step_alone=self.step_alone)
        if self.fused:
            cpu = functools.partial(kernel.fuse, serial)
        # JAX cannot batch a `cond` whose operands vary along different axes of a `shard_map`.
        if not self.shape or varying_axes(consts):
            return cpu, serial
        if not self.fused and (lanes := self._cpu_lanes(consts)) >= MIN_LANES:
            cpu = functools.partial(self._pool, min(lanes, self.size))
        return cpu, functools.partial(self._wide)

    def _alone(
        self, consts: list[Array], meter: Meter | None = None, step_alone: bool = False
    ) -> PyTree:
        loop = self.bind(consts, step_alone)

        def step(carry: PyTree) -> PyTree:
            carry = loop.step(carry)
            if meter is not None and loop.watch is not None:
                count, residual = loop.watch(carry)
                finished = ~loop.running(carry)
                # A callback costs more than a cheap map, so long solves report less often.
                due = finished | (count % (1 + count // 128) == 0)
                cond(due, meter.report, lambda *_: None, count, finished, residual)
            return carry

        return loop.result(while_loop(loop.running, step, loop.start()))

    def _in_turn(self, consts: list[Array], step_alone: bool = False) -> PyTree:
        meter = Meter(self.size, " solves")

        def solve(element: Array) -> PyTree:
            result = self._alone(self._gather(consts, element), step_alone=step_alone)
            if self.bind(consts).watch is not None:
                meter.report(element + 1, element + 1 == self.size)
            return result

        return jax.lax.map(solve, jnp.arange(self.size, dtype=jnp.int32))

    def _wide(self, consts: list[Array]) -> PyTree:
        loop, meter, size = self.bind(consts), Meter(self.size, " solves"), self.size
        start, step, busy = self._in_lanes(consts)
        own = self._gather(consts, jnp.arange(size)) if len(self.shape) > 1 else consts

        def advance(carry: PyTree) -> PyTree:
            new = step(own, carry)
            if loop.watch is not None:
                left = busy(new)
                cond(left < busy(carry), meter.report, lambda *_: None, size - left, left == 0)
            return new

        return jax.vmap(loop.result)(while_loop(lambda carry: busy(carry) > 0, advance, start(own)))

    def _pool(self, lanes: int, consts: list[Array]) -> PyTree:
        loop, meter, size = self.bind(consts), Meter(self.size, " solves"), self.size
        start, step, busy = self._in_lanes(consts)

        def round_(pool: _Pool) -> _Pool:
            arrivals = jnp.cumsum(pool.idle, dtype=jnp.int32)
            elements = jnp.where(pool.idle, pool.taken + arrivals - 1, pool.elements)
            taken = jnp.minimum(pool.taken + arrivals[-1], size)
            own = self._gather(consts, elements)
            # A lane with no element left to take keeps its finished carry.
            carry = jax.vmap(select)(pool.idle & (elements < size), start(own), pool.carry)

            quorum = jnp.where(taken < size, int(lanes * (1 - IDLE_SHARE)), 0)
            if loop.watch is not None:
                quorum = jnp.maximum(quorum, busy(carry) - 1 - size // 100)
            carry = while_loop(lambda c: busy(c) > quorum, lambda c: step(own, c), carry)
            if loop.watch is not None:
                meter.report(taken - busy(carry), taken - busy(carry) == size)

            finished = jax.vmap(loop.result)(carry)
            results = jax.tree.map(
                lambda rows, new: rows.at[elements].set(new, mode="drop"), pool.results, finished
            )
            return _Pool(carry, ~jax.vmap(loop.running)(carry), elements, taken, results)

        carry = jax.tree.map(lambda s: jnp.zeros((lanes, *s.shape), s.dtype), self.carry)
        idle, elements = jnp.ones(lanes, bool), jnp.zeros(lanes, jnp.int32)
        pool = _Pool(carry, idle, elements, jnp.int32(0), self._blank_results(loop))
        return while_loop(lambda p: (p.taken < size) | ~p.idle.all(), round_, pool).results

    def _in_lanes(self, consts: list[Array]) -> tuple[Callable[..., Any], ...]:
        """`start` and `step`, given the lanes' own constants; and how many lanes are running."""
        axes, running = [0 if any(m) else None for m in self.mapped], self.bind(consts).running
        return (
            jax.vmap(lambda own: self.bind(own).start(), (axes,)),
            jax.vmap(lambda own, carry: self.bind(own).step(carry), (axes, 0)),
            lambda carry: jnp.sum(jax.vmap(running)(carry), dtype=jnp.int32),
        )

    def _cpu_lanes(self, consts: list[Array]) -> int:
        own = self.scratch + sum(leaf.size for leaf in jax.tree.leaves(self.carry))
        shared = 0
        for const, mapped in zip(consts, self.mapped, strict=True):
            own += math.prod(const.shape[sum(mapped) :]) if any(mapped) else 0
            shared += 0 if any(mapped) else const.size
        return min(MAX_LANES, max(POOL_ENTRIES, shared) // own)

    def _blank_results(self, loop: Iteration) -> PyTree:
        shapes = jax.eval_shape(loop.result, self.carry)
        return jax.tree.map(lambda s: jnp.zeros((self.size, *s.shape), s.dtype), shapes)

    def _gather(self, consts: list[Array], elements: Array) -> list[Array]:
        """The constants of these elements. Shared data stay shared."""
        index = jnp.unravel_index(elements, self.shape) if len(self.shape) > 1 else (elements,)

        def own(const: Array, mapped: tuple[bool, ...]) -> Array:
            where = tuple(i for i, m in zip(index, mapped, strict=True) if m)
            return const.at[where].get(mode="clip") if where else const

        return list(map(own, consts, self.mapped))
