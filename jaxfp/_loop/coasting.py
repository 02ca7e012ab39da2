"""Maps that the solver has asked not to be told of, since a cheap map outruns its own work.

The loop only glances at such a map: enough to count it, to keep it in the history, and to examine
it in full after all if it failed or may be the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.vector import in_one_pass
from .._runtime.control import update_if
from ..solvers._base import Evaluation, Pace
from .momentum import Momentum
from .record import Record, Sample, remember
from .stopping import Rule
from .task import Output, Task

# A map that lets its residual grow this many times over is not left to itself again.
GROWTH = 4


class Coasted(NamedTuple):
    """The maps that went unexamined."""

    lately: Array  # how many since the last one that did not
    ever: Array
    first: Array  # the residual of the first of those lately
    is_tame: Array
    momentum: Momentum | None

    @classmethod
    def start(cls, x: Array, pace: Pace) -> "Coasted":
        zero, momentum = jnp.int32(0), None if pace.swung is None else Momentum.start(x)
        return cls(zero, zero, jnp.zeros((), x.dtype), jnp.bool_(True), momentum)

    def glance(
        self, x: Array, output: Output, record: Record, pace: Pace, rule: Rule, task: Task
    ) -> tuple["Coasted", Array, Record]:
        """These counts, the next point and the record, with the map at `x` passed if it may be."""
        image, momentum, maps = task.clip(output.vector), self.momentum, pace.plain
        size, magnitude = in_one_pass([task.space.modulus(image - x), x])
        verdict = rule._core._glance(Evaluation(x, image, image - x, size), task, magnitude)
        begins = self.lately == 0
        first = jnp.where(begins, size, self.first)
        grew = blamed = size > GROWTH * first
        if momentum is not None and pace.swung is not None:
            momentum = momentum._replace(is_on=(pace.swung > 0) & (momentum.is_on | begins))
            maps, blamed = jnp.where(momentum.is_on, pace.swung, maps), grew & (pace.swung == 0)
        is_tame = self.is_tame & ~blamed
        passes = (self.lately + 1 < maps) & ~verdict.met & (size > 8 * task.space.eps * magnitude)
        passes &= is_tame & ~grew & jnp.isfinite(size)
        sample = Sample(x, verdict.residual, size, None, None)
        history = remember(record.history, sample, passes, task)
        if momentum is None:
            x = jnp.where(passes, image, x)
        else:
            x = update_if(passes & ~momentum.is_on, lambda _: image, x)
            momentum, x = update_if(
                passes & momentum.is_on,
                lambda pair: pair[0].onward(pair[1], image, self.lately, pace.signs, task),
                (momentum, x),
            )
        lately = jnp.where(passes, self.lately + 1, 0)
        return (
            Coasted(lately, self.ever + passes, first, is_tame, momentum),
            x,
            record._replace(n_maps=record.n_maps + passes, history=history),
        )
