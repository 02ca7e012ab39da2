"""The orders in which the elements of a batch can take their steps."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from . import kernel
from .closure import Closure
from .control import cond, select, while_loop
from .fences import with_fences
from .interpreting import straightened
from .iteration import Iteration, Manner
from .lanes import in_lanes
from .progress import Meter

# A pool is refilled once this share of its lanes is idle.
IDLE_SHARE = 0.25
# The last few tiny elements are quicker one at a time.
STRAGGLERS = 16
# An accelerator works on more than one element in `WASTE` of those that it steps. Each width is a
# copy of the step to compile, so the next is narrower by much more than that.
WASTE, NARROWING = 3, 8


class _Pool(NamedTuple):
    carry: PyTree
    idle: Array
    elements: Array  # the element in each lane; past the end once the queue is empty
    taken: Array  # how many elements have left the queue
    results: PyTree


@dataclasses.dataclass(frozen=True)
class Batch:
    """The loop under any number of `vmap`s, which share one queue."""

    bind: Callable[..., Iteration]  # the loop on given constants, with the probe inside the step
    carry: PyTree  # the shapes of one element's carry
    shape: tuple[int, ...]  # the size of each vmap, outermost first
    mapped: tuple[tuple[bool, ...], ...]  # for each constant, which of the vmaps map over it

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def alone(self, consts: list[Array], manner: Manner = Manner.ALONE) -> PyTree:
        """One element."""
        loop, meter = self.bind(consts, manner), Meter(None, " maps")

        def step(carry: PyTree) -> PyTree:
            carry = loop.step(carry)
            if loop.watch is not None and not self.shape:
                count, residual = loop.watch(carry)
                finished = ~loop.running(carry)
                # A callback costs more than a cheap map, so long solves report less often.
                due = finished | (count % (1 + count // 128) == 0)
                cond(due, meter.report, lambda *_: None, count, finished, residual)
            return carry

        return loop.result(while_loop(loop.running, step, loop.start()))

    def in_turn(self, consts: list[Array], manner: Manner = Manner.ALONE) -> PyTree:
        """One element after another."""
        meter = Meter(self.size, " solves")

        def solve(element: Array) -> PyTree:
            result = self.alone(self._gather(consts, element), manner)
            if self.bind(consts).watch is not None:
                meter.report(element + 1, element + 1 == self.size)
            return result

        return jax.lax.map(solve, jnp.arange(self.size, dtype=jnp.int32))

    def pooled(self, consts: list[Array], lanes: int, tiny: bool = False) -> PyTree:
        """A few at a time, each making way for the next as it ends."""
        loop, meter, size = self.bind(consts), Meter(self.size, " solves"), self.size

        stragglers = STRAGGLERS if tiny else 0

        def round_(pool: _Pool) -> _Pool:
            arrivals = jnp.cumsum(pool.idle, dtype=jnp.int32)
            elements = jnp.where(pool.idle, pool.taken + arrivals - 1, pool.elements)
            taken = jnp.minimum(pool.taken + arrivals[-1], size)
            own = self._gather(consts, elements)
            # A lane with no element left to take keeps its finished carry.
            carry = jax.vmap(select)(pool.idle & (elements < size), self._start(own), pool.carry)

            quorum = jnp.where(taken < size, int(lanes * (1 - IDLE_SHARE)), stragglers)
            if loop.watch is not None:
                quorum = jnp.maximum(quorum, _busy(loop, carry) - 1 - size // 100)
            carry = (self._run_tiny if tiny else self._run)(own, carry, quorum)
            if loop.watch is not None:
                meter.report(taken - _busy(loop, carry), taken - _busy(loop, carry) == size)

            results = _store(pool.results, elements, jax.vmap(loop.result)(carry))
            return _Pool(carry, ~jax.vmap(loop.running)(carry), elements, taken, results)

        carry = jax.tree.map(lambda s: jnp.zeros((lanes, *s.shape), s.dtype), self.carry)
        idle, elements = jnp.ones(lanes, bool), jnp.zeros(lanes, jnp.int32)
        pool = _Pool(carry, idle, elements, jnp.int32(0), self.blank_results(consts))
        pool = while_loop(lambda p: (p.taken < size) | ((~p.idle).sum() > stragglers), round_, pool)
        if not tiny:
            return pool.results

        def finish(operand: tuple[list[Array], PyTree, Array]) -> PyTree:
            def alone(lane: tuple[PyTree, Array]) -> PyTree:
                loop = self.bind(self._gather(operand[0], lane[1]))
                return loop.result(while_loop(loop.running, loop.step, lane[0]))

            return jax.lax.map(alone, operand[1:])

        finished = kernel.fuse(finish, (consts, pool.carry, pool.elements))
        return _store(pool.results, pool.elements, finished)

    def shrinking(self, consts: list[Array]) -> PyTree:
        """All at once, and then in ever narrower groups of those that are still running."""
        loop, meter, size = self.bind(consts), Meter(self.size, " solves"), self.size

        def in_lockstep(own: list[Array], carry: PyTree) -> PyTree:
            return self.bind(own, Manner.LOCKSTEP).step(carry)

        one = jax.eval_shape(self._gather, consts, jnp.int32(0))
        step = functools.partial(straightened(Closure.of(in_lockstep, one, self.carry)))

        def report(carry: PyTree) -> PyTree:
            if loop.watch is not None:
                meter.report(size - _busy(loop, carry), _busy(loop, carry) == 0)
            return carry

        def advance(width: int, carry: PyTree) -> PyTree:
            elements = jnp.argsort(~jax.vmap(loop.running)(carry))[:width]
            group = jax.tree.map(lambda rows: rows[elements], carry)
            group = self._run(self._gather(consts, elements), group, width // WASTE, step)
            return report(_store(carry, elements, group))

        own = self._gather(consts, jnp.arange(size)) if len(self.shape) > 1 else consts
        carry, width = report(self._run(own, self._start(own), size // WASTE, step)), size
        while width >= WASTE:
            width = -(-width // NARROWING)
            going = functools.partial(_busier, loop, width // WASTE)
            carry = while_loop(going, functools.partial(advance, width), carry)
        return jax.vmap(loop.result)(carry)

    def blank_results(self, consts: list[Array]) -> PyTree:
        shapes = jax.eval_shape(self.bind(consts).result, self.carry)
        return jax.tree.map(lambda s: jnp.zeros((self.size, *s.shape), s.dtype), shapes)

    @property
    def _axes(self) -> list[int | None]:
        return [0 if any(mapped) else None for mapped in self.mapped]

    def _start(self, own: list[Array]) -> PyTree:
        return jax.vmap(lambda own: self.bind(own).start(), (self._axes,))(own)

    def _step(self, own: list[Array], carry: PyTree) -> PyTree:
        return self.bind(own).step(carry)

    def _run(self, own: list[Array], carry: PyTree, quorum: Any, step: Any = None) -> PyTree:
        """Step a group, on its own constants, until no more than `quorum` are running."""
        advance = functools.partial(jax.vmap(step or self._step, (self._axes, 0)), own)
        return while_loop(functools.partial(_busier, self.bind(own), quorum), advance, carry)

    def _run_tiny(self, own: list[Array], carry: PyTree, quorum: Array) -> PyTree:
        """`_run` as one kernel, whose vector instructions run along the group."""
        treedef: Any
        leaves, treedef = jax.tree.flatten(carry)
        mapped, count = [axis == 0 for axis in self._axes], len(own)

        def step(*arrays: Array) -> list[Array]:
            loop = self.bind(arrays[:count])
            carry = loop.step(treedef.unflatten(arrays[count:]))
            return [loop.running(carry), *jax.tree.leaves(carry)]

        def run(operand: Any) -> list[Array]:
            own, state, quorum = operand
            advance = in_lanes(step, mapped + [True] * len(leaves), len(leaves[0]))
            return while_loop(lambda s: s[0].sum() > quorum, lambda s: advance(*own, *s[1:]), state)

        state = [jax.vmap(self.bind(own).running)(carry), *(jnp.moveaxis(v, 0, -1) for v in leaves)]
        own = [jnp.moveaxis(v, 0, -1) if m else v for v, m in zip(own, mapped, strict=True)]
        leaves = kernel.fuse(with_fences(run), (own, state, quorum))[1:]
        return treedef.unflatten(jnp.moveaxis(leaf, -1, 0) for leaf in leaves)

    def _gather(self, consts: list[Array], elements: Array) -> list[Array]:
        """The constants of these elements. Shared data stay shared."""
        index = jnp.unravel_index(elements, self.shape) if len(self.shape) > 1 else (elements,)

        def own(const: Array, mapped: tuple[bool, ...]) -> Array:
            where = tuple(i for i, m in zip(index, mapped, strict=True) if m)
            return const.at[where].get(mode="clip") if where else const

        return list(map(own, consts, self.mapped))


def _store(tree: PyTree, elements: Array, new: PyTree) -> PyTree:
    return jax.tree.map(lambda rows, own: rows.at[elements].set(own, mode="drop"), tree, new)


def _busy(loop: Iteration, carry: PyTree) -> Array:
    return jnp.sum(jax.vmap(loop.running)(carry), dtype=jnp.int32)


def _busier(loop: Iteration, quorum: Any, carry: PyTree) -> Array:
    return _busy(loop, carry) > quorum
