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
from .control import cond, fori_loop, select, while_loop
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

        def solve(element: Array) -> PyTree:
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

        elements = jnp.arange(self.size, dtype=jnp.int32)
        return jax.lax.map(solve, elements) if self.shape else solve(elements)

    def pooled(self, consts: list[Array], width: int, passes: int, store: Any) -> PyTree:
        """Side by side. After so many passes, those that have ended make way for the next."""
        size, meter, shapes = self.size, Meter(self.size, " solves"), self.bind(consts)

        def round_(pool: tuple[Any, ...]) -> tuple[Any, ...]:
            carry, idle, elements, ended, results = pool
            # Past the end of the queue a place keeps its finished carry, and stores nothing.
            queued = elements.max() + jnp.cumsum(idle, dtype=jnp.int32)
            elements = select(idle, jnp.minimum(queued, size), elements)
            loop = self.bind(self._gather(consts, elements))
            carry = select(idle & (elements < size), in_lanes(loop.start, width), carry)
            carry = fori_loop(passes, lambda _, own: in_lanes(loop.step, width, own), carry)
            idle = ~in_lanes(loop.running, width, carry)
            now = ended + jnp.sum(idle & (elements < size), dtype=jnp.int32)
            if loop.watch:
                due = (now == size) | (now // (1 + size // 100) > ended // (1 + size // 100))
                cond(due, meter.report, lambda *_: None, now, now == size)
            results = store(results, elements, in_lanes(loop.result, width, carry))
            return carry, idle, elements, now, results

        carry = jax.tree.map(lambda s: jnp.zeros((*s.shape, width), s.dtype), shapes.start.result)
        # The last row takes what an empty place has to store.
        rows = jax.tree.map(
            lambda s: jnp.zeros((size + 1, *s.shape), s.dtype), shapes.result.result
        )
        first = carry, jnp.ones(width, bool), jnp.full(width, -1, jnp.int32), jnp.int32(0), rows
        results = while_loop(lambda pool: pool[3] < size, round_, first)[4]
        return jax.tree.map(lambda rows: rows[:size], results)

    def _gather(self, consts: list[Array], elements: Array) -> list[Array]:
        """The constants of these elements, along a last axis. Shared data stay shared."""
        index = jnp.unravel_index(elements, self.shape) if self.shape else ()

        def own(const: Array, mapped: tuple[bool, ...]) -> Array:
            if not (where := tuple(i for i, m in zip(index, mapped, strict=True) if m)):
                return const
            rows = const.at[where].get(mode="clip")
            return jnp.moveaxis(rows, 0, -1) if elements.ndim else rows

        return list(map(own, consts, self.mapped))


def scatter(results: PyTree, elements: Array, new: PyTree) -> PyTree:
    """`results` with each lane of `new` in its element's row."""
    return jax.tree.map(lambda r, n: r.at[elements].set(jnp.moveaxis(n, -1, 0)), results, new)


def one_by_one(results: PyTree, elements: Array, new: PyTree) -> PyTree:
    """`scatter` in a form that a CPU kernel can hold."""

    def put(lane: Array, rows: Array, own: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, own[..., lane], elements[lane], 0)

    return fori_loop(
        len(elements), lambda i, rows: jax.tree.map(functools.partial(put, i), rows, new), results
    )
