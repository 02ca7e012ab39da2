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

from .control import cond, select, while_loop
from .progress import Meter

# A pool is refilled once this share of it is idle.
IDLE_SHARE = 0.25
# An accelerator works on more than one element in `WASTE` of those that it steps. Each width is a
# copy of the step to compile, so the next is narrower by much more than that.
WASTE, NARROWING = 3, 8


class Iteration(NamedTuple):
    """A loop in four parts. `step` must leave the `result` of a finished carry as it is."""

    start: Callable[[], PyTree]
    step: Callable[[PyTree], PyTree]
    running: Callable[[PyTree], Array]
    result: Callable[[PyTree], PyTree]
    # With this a bar is shown. For one solve it gives the count of maps and the residual.
    watch: Callable[[PyTree], tuple[Array, Array]] | None = None


class _Pool(NamedTuple):
    carry: PyTree
    idle: Array
    elements: Array  # the element in each place; past the end once the queue is empty
    taken: Array  # how many elements have left the queue
    results: PyTree


@dataclasses.dataclass(frozen=True)
class Batch:
    """The loop under any number of `vmap`s, or none. They share one queue."""

    bind: Callable[[list[Array]], Iteration]  # the loop on given constants
    carry: PyTree  # the shapes of one element's carry
    shape: tuple[int, ...]  # the size of each vmap, outermost first
    mapped: tuple[tuple[bool, ...], ...]  # for each constant, which of the vmaps map over it

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def in_turn(self, consts: list[Array], call: Any = lambda fn, own: fn(own)) -> PyTree:
        """One element after another, each by `call(fn, its constants)`."""
        meter = Meter(self.size, " solves")

        def solve(element: Array) -> PyTree:
            result = call(self._alone, self._gather(consts, element))
            if self.bind(consts).watch is not None:
                meter.report(element + 1, element + 1 == self.size)
            return result

        if not self.shape:
            return call(self._alone, consts)
        return jax.lax.map(solve, jnp.arange(self.size, dtype=jnp.int32))

    def pooled(self, consts: list[Array], width: int) -> PyTree:
        """A few at a time, each making way for the next as it ends."""
        loop, meter, size = self.bind(consts), Meter(self.size, " solves"), self.size

        def round_(pool: _Pool) -> _Pool:
            arrivals = jnp.cumsum(pool.idle, dtype=jnp.int32)
            elements = jnp.where(pool.idle, pool.taken + arrivals - 1, pool.elements)
            taken = jnp.minimum(pool.taken + arrivals[-1], size)
            own = self._gather(consts, elements)
            # A place with no element left to take keeps its finished carry.
            carry = jax.vmap(select)(pool.idle & (elements < size), self._start(own), pool.carry)

            quorum = jnp.where(taken < size, int(width * (1 - IDLE_SHARE)), 0)
            if loop.watch is not None:
                quorum = jnp.maximum(quorum, _busy(loop, carry) - 1 - size // 100)
            carry = self._together(own, carry, quorum)
            if loop.watch is not None:
                meter.report(taken - _busy(loop, carry), taken - _busy(loop, carry) == size)

            results = _store(pool.results, elements, _each(loop.result, carry))
            return _Pool(carry, ~_each(loop.running, carry), elements, taken, results)

        carry = jax.tree.map(lambda s: jnp.zeros((width, *s.shape), s.dtype), self.carry)
        idle, elements = jnp.ones(width, bool), jnp.zeros(width, jnp.int32)
        pool = _Pool(carry, idle, elements, jnp.int32(0), self.blank_results(consts))
        return while_loop(lambda p: (p.taken < size) | ~p.idle.all(), round_, pool).results

    def shrinking(self, consts: list[Array]) -> PyTree:
        """All at once, and then in ever narrower groups of those that are still running."""
        loop, meter, size = self.bind(consts), Meter(self.size, " solves"), self.size

        def report(carry: PyTree) -> PyTree:
            if loop.watch is not None:
                meter.report(size - _busy(loop, carry), _busy(loop, carry) == 0)
            return carry

        def advance(width: int, carry: PyTree) -> PyTree:
            elements = jnp.argsort(~_each(loop.running, carry))[:width]
            group = jax.tree.map(lambda rows: rows[elements], carry)
            group = self._together(self._gather(consts, elements), group, width // WASTE)
            return report(_store(carry, elements, group))

        own = self._gather(consts, jnp.arange(size)) if len(self.shape) > 1 else consts
        carry, width = report(self._together(own, self._start(own), size // WASTE)), size
        while width >= WASTE:
            width = -(-width // NARROWING)
            going = functools.partial(lambda least, c: _busy(loop, c) > least, width // WASTE)
            carry = while_loop(going, functools.partial(advance, width), carry)
        return _each(loop.result, carry)

    def blank_results(self, consts: list[Array]) -> PyTree:
        shapes = jax.eval_shape(lambda carry: self.bind(consts).result(carry), self.carry)
        return jax.tree.map(lambda s: jnp.zeros((self.size, *s.shape), s.dtype), shapes)

    def _alone(self, consts: list[Array]) -> PyTree:
        loop, meter = self.bind(consts), Meter(None, " maps")

        def step(carry: PyTree) -> PyTree:
            carry = loop.step(carry)
            if loop.watch is not None and not self.shape:
                count, residual = loop.watch(carry)
                finished = ~loop.running(carry)
                # A callback costs more than a cheap map, so long solves report less often.
                due = finished | (count % (1 + count // 128) == 0)
                cond(due, meter.report, lambda *_: None, count, finished, residual)
            return carry

        return loop.result(while_loop(lambda carry: loop.running(carry), step, loop.start()))

    @property
    def _axes(self) -> list[int | None]:
        return [0 if any(mapped) else None for mapped in self.mapped]

    def _start(self, own: list[Array]) -> PyTree:
        return jax.vmap(lambda own: self.bind(own).start(), (self._axes,))(own)

    def _together(self, own: list[Array], carry: PyTree, quorum: Any) -> PyTree:
        """Step a group, on its own constants, until no more than `quorum` are running."""
        step = jax.vmap(lambda own, carry: self.bind(own).step(carry), (self._axes, 0))
        return while_loop(
            lambda c: _busy(self.bind(own), c) > quorum, lambda c: step(own, c), carry
        )

    def _gather(self, consts: list[Array], elements: Array) -> list[Array]:
        """The constants of these elements. Shared data stay shared."""
        index = jnp.unravel_index(elements, self.shape) if len(self.shape) > 1 else (elements,)

        def own(const: Array, mapped: tuple[bool, ...]) -> Array:
            where = tuple(i for i, m in zip(index, mapped, strict=True) if m)
            return const.at[where].get(mode="clip") if where else const

        return list(map(own, consts, self.mapped))


def _each(fn: Callable[[PyTree], PyTree], carry: PyTree) -> PyTree:
    return jax.vmap(lambda own: fn(own))(carry)


def _store(tree: PyTree, elements: Array, new: PyTree) -> PyTree:
    return jax.tree.map(lambda rows, own: rows.at[elements].set(own, mode="drop"), tree, new)


def _busy(loop: Iteration, carry: PyTree) -> Array:
    return jnp.sum(_each(loop.running, carry), dtype=jnp.int32)
