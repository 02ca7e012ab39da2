"""Plain steps that the solver has asked not to be told of, since a cheap map outruns its own work.

The loop only glances at such a map: enough to count it, to keep it in the history, and to examine
it in full after all if it failed or may be the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.vector import in_one_pass
from ..solvers._base import Evaluation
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

    @classmethod
    def start(cls, x: Array) -> "Coasted":
        return cls(jnp.int32(0), jnp.int32(0), jnp.zeros((), x.dtype), jnp.bool_(True))

    def glance(
        self, x: Array, output: Output, record: Record, wanted: Array, rule: Rule, task: Task
    ) -> tuple["Coasted", Array, Record]:
        """These counts, the next point and the record, with the map at `x` passed if it may be."""
        image = task.clip(output.vector)
        size, magnitude = in_one_pass([task.space.modulus(image - x), x])
        verdict = rule._core._glance(Evaluation(x, image, image - x, size), task, magnitude)
        first = jnp.where(self.lately == 0, size, self.first)
        passes = wanted & ~verdict.met & (size > 8 * task.space.eps * magnitude)
        is_tame = self.is_tame & ~(size > GROWTH * first)
        passes &= is_tame & jnp.isfinite(size)
        sample = Sample(x, verdict.residual, size, None, None)
        history = remember(record.history, sample, passes, task)
        return (
            Coasted(jnp.where(passes, self.lately + 1, 0), self.ever + passes, first, is_tame),
            jnp.where(passes, image, x),
            record._replace(n_maps=record.n_maps + passes, history=history),
        )
