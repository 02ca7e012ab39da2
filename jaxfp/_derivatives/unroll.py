"""Plain steps that can be differentiated in both modes, and how many of them to take."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from .._arrays.scaling import balanced_jacobian, probe
from .._arrays.vector import max_abs
from .._runtime.batching import batch_max
from .._runtime.control import cond, while_loop
from .._types import Array, Operator, Pair

LEVELS = 3


def repeat(step: Operator, x: Array, count: Array, limit: int) -> Array:
    """Apply `step` `count` times, at most `limit`, keeping about 3·∛limit checkpoints."""
    base, longest = math.ceil(limit ** (1 / LEVELS)), batch_max(count)

    def block(level: int, x: Array, first: Array) -> Array:
        if level == 0:
            return jnp.where(first < count, step(x), x)

        # The cond sits inside the checkpoint so that scan stores the data once, not once a step.
        @jax.checkpoint
        def part(x: Array, start: Array) -> tuple[Array, None]:
            return cond(start < longest, lambda: block(level - 1, x, start), lambda: x), None

        starts = first + base ** (level - 1) * jnp.arange(base, dtype=jnp.int32)
        return jax.lax.scan(part, x, starts)[0]

    return block(LEVELS, x, jnp.int32(0))


def steps_to_settle(step: Operator, x: Array, limit: Array) -> Pair:
    """The steps until a disturbance of `x` stops changing, or `limit + 1`; and whether it fades."""
    jacobian, tol = balanced_jacobian(step, x), 1e-10 if x.dtype == jnp.float64 else 1e-6

    def is_changing(pair: Pair) -> Array:
        return ~(max_abs(pair[0] - pair[1]) <= tol)

    count, (v, _) = _count(lambda c: (jacobian(c[0]), c[0]), is_changing, (probe(x), 0 * x), limit)
    return count, max_abs(v) <= tol * count * 10


def steps_to_reach(step: Operator, start: Array, x: Array, slack: Array, limit: Array) -> Array:
    """The steps that lead from `start` to within `slack` of `x`, or `limit + 1`."""
    return _count(step, lambda y: ~(abs(y - x) <= slack).all(), start, limit)[0]


def _count(step: Any, running: Any, carry: Any, limit: Array) -> tuple[Array, Any]:
    def onward(c: Any) -> Any:
        return c[0] + 1, step(c[1])

    return while_loop(lambda c: (c[0] <= limit) & running(c[1]), onward, (jnp.int32(0), carry))
