"""A loop of a traced length that can be differentiated in both modes."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.vector import max_abs
from .._runtime.batching import Iteration, batch_max, iterate
from .._runtime.control import cond
from .units import balanced_jacobian, probe

LEVELS = 3


def repeat(step: Callable[[Array], Array], x: Array, count: Array, limit: int) -> Array:
    """Apply `step` `count` times, at most `limit`, keeping about 3·∛limit checkpoints."""
    base, longest = math.ceil(limit ** (1 / LEVELS)), batch_max(count)

    def block(level: int, x: Array, first: Array) -> Array:
        if level == 0:
            return jnp.where(first < count, step(x), x)

        # The cond sits inside the checkpoint so that scan stores the data once, not once a step.
        @jax.checkpoint
        def part(x: Array, start: Array) -> tuple[Array, None]:
            return cond(start < longest, lambda: block(level - 1, x, start), lambda: x), None

        return jax.lax.scan(
            part, x, first + base ** (level - 1) * jnp.arange(base, dtype=jnp.int32)
        )[0]

    return block(LEVELS, x, jnp.int32(0))


def steps_to_settle(step: Callable[[Array], Array], x: Array, limit: int) -> Array:
    """The steps after which a disturbance of the fixed point `x` stops changing, or `limit + 1`."""
    jacobian = balanced_jacobian(step, x)
    tol = 1e-10 if x.dtype == jnp.float64 else 1e-6

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v, count, running = carry
        w = jacobian(v)
        change = max_abs(w - v)
        count = jnp.where(running & jnp.isinf(change), limit + 1, count + running)
        return w, count, running & (change > tol) & (count <= limit)

    def start() -> tuple[Array, Array, Array]:
        return disturbance, jnp.int32(0), jnp.bool_(True)

    disturbance = probe(x)
    return iterate(Iteration(start, advance, lambda carry: carry[2], lambda carry: carry[1]))
