"""The two orders in which the elements of a batch can take their steps: in turn, or in a pool."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .closure import Closure
from .control import cond, fori_loop, select, update_if, while_loop
from .lanes import in_lanes
from .progress import Meter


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


@dataclasses.dataclass(frozen=True)
class Batch:
    """The loop under any number of `vmap`s, or none. They share one queue."""

    bind: Callable[[list[Array]], Iteration]  # the loop on given constants
    shape: tuple[int, ...]  # the size of each vmap, outermost first
    mapped: tuple[tuple[bool, ...], ...]  # for each constant, which of the vmaps map over it

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def in_turn(self, consts: list[Array], take_step: Any = Closure.__call__) -> PyTree:
        """One element after another, each by `take_step(its step, its carry)`."""
        meter = Meter(self.size, " solves") if self.shape else Meter(None, " maps")
        solve = functools.partial(self._alone, consts, take_step, meter)
        elements = jnp.arange(self.size, dtype=jnp.int32)
        return jax.lax.map(solve, elements) if self.shape else solve(elements)

    def pooled(
        self, consts: list[Array], width: int, passes: int, is_kernel: bool = False
    ) -> PyTree:
        """Side by side. After so many passes, those that have ended make way for the next.

        In a kernel one element steps far faster than a pool does, so the last few start over alone.
        """
        size, meter, shapes = self.size, Meter(self.size, " solves"), self.bind(consts)
        store, last_few = (_one_by_one, width // 16) if is_kernel else (_scatter, 0)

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
                due = (ended == size) | (
                    ended // (1 + size // 100) > pool.ended // (1 + size // 100)
                )
                cond(due, meter.report, lambda *_: None, ended, ended == size)
            results = store(pool.results, elements, in_lanes(loop.result, width, carry))
            return _Pool(carry, idle, elements, ended, results)

        def finish(lane: Array, results: PyTree) -> PyTree:
            element = pool.elements[lane]
            alone = functools.partial(self._alone, consts, Closure.__call__, meter)
            return update_if(
                ~pool.idle[lane], lambda rows: _put(rows, element, alone(element)), results
            )

        carry = jax.tree.map(lambda s: jnp.zeros((*s.shape, width), s.dtype), shapes.start.result)
        # The last row takes what an empty place has to store.
        rows = jax.tree.map(
            lambda s: jnp.zeros((size + 1, *s.shape), s.dtype), shapes.result.result
        )
        pool = _Pool(
            carry, jnp.ones(width, bool), jnp.full(width, -1, jnp.int32), jnp.int32(0), rows
        )
        pool = while_loop(
            lambda p: (p.ended < size - last_few) | (p.elements.max() < size - 1), round_, pool
        )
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
    return jax.tree.map(
        lambda r, n: jax.lax.dynamic_update_index_in_dim(r, n, element, 0), results, new
    )
