"""Momentum for the maps that pass between two steps of a solver.

The weights are those of Chebyshev's polynomials of the fourth kind. After k maps a slow mode has
moved as far as in k(k + 1)/3 plain ones, and no mode with a rate in [−1, 1] has grown. That needs
no estimate of the rates, and no inner product. A mode with a complex rate may grow, so the solver
must watch what comes of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays.vector import in_one_pass
from .._runtime.control import update_if
from .task import Task

# The least share of its image that an entry must keep, if zero may be a barrier to it.
KEEP = 0.1


class Momentum(NamedTuple):
    move: Array  # that led to the current point
    is_on: Array

    @classmethod
    def start(cls, x: Array) -> "Momentum":
        return cls(jnp.zeros_like(x), jnp.bool_(False))

    def onward(
        self, x: Array, image: Array, earlier: Array, signs: Array, task: Task
    ) -> tuple["Momentum", Array]:
        """The momentum and the next point, after a map that had so many `earlier` ones.

        It ends with a plain step if it would take an entry too near to a bound, or to zero.
        """
        k = earlier.astype(x.dtype)
        kept = jnp.where(earlier == 0, 0, (2 * k - 1) / (2 * k + 3) * self.move)
        move = kept + (4 * k + 2) / (2 * k + 3) * (image - x)
        ahead = task.space.snap(x + move)
        trespasses = signs.astype(x.dtype) * (ahead - KEEP * image) < 0
        (barred,) = in_one_pass([trespasses | (task.box.limit(image, ahead) != ahead)])
        return Momentum(move, ~barred), update_if(barred, lambda _: image, ahead)
