"""How far the default solver trusts its model, and when it stops trying."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The trust radius is in plain steps. The condition limit follows it, so early fits stay simple.
FIRST_RADIUS, GROWTH, SHRINKAGE = 2.0, 3.0, 3.0
FIRST_CONDITION, MAX_CONDITION = 20.0, 1e6
ENCORE = 0.6
# Secants from different problems disagree a little, which an ill-conditioned fit would magnify.
WARM_CONDITION, WARM_ENCORE = 30.0, 1.0
# After this many steps without progress acceleration pauses, each time four times as long.
PATIENCE, MAX_PAUSES = 60, 3


class Trust(NamedTuple):
    radius: Array
    condition: Array
    failures: Array  # in a row
    wait: Array  # plain steps before the next jump
    binding: Array  # whether the radius held the last jump back
    ceiling: Array  # of the condition
    encore: Array  # a jump that leaves less than this share of the residual gets another at once

    @classmethod
    def start(cls, zero: Array) -> "Trust":
        counts, limits = (jnp.int32(0), jnp.int32(2)), (zero + MAX_CONDITION, zero + ENCORE)
        return cls(zero + FIRST_RADIUS, zero + FIRST_CONDITION, *counts, jnp.bool_(True), *limits)

    def seasoned(self, radius: Array) -> "Trust":
        """The trust in a model that has served a similar problem up to this radius."""
        condition, encore = (jnp.full_like(radius, v) for v in (WARM_CONDITION, WARM_ENCORE))
        no = jnp.bool_(False)
        return Trust(
            GROWTH * radius, condition, self.failures, 0 * self.wait, no, condition, encore
        )

    @property
    def reach(self) -> Array:
        """The longest jump, and the stretch of the plain path that a held-back jump stands for."""
        return 2 * self.radius

    @property
    def drag(self) -> Array:
        """While the radius binds, Δr − Δx/τ is fitted in place of Δr, and this is 1/τ.

        The jump is then an implicit Euler step over τ plain ones: it settles the modes that die
        within that time, and follows the others.
        """
        return jnp.where(self.binding, 1 / self.reach, 0)

    def after(self, success: Array, failure: Array, length: Array) -> "Trust":
        """After a jump of `length` plain steps succeeded, or failed, or neither."""
        at_edge = length > self.radius / 2
        radius = jnp.where(success & at_edge, GROWTH * self.radius, self.radius)
        radius = jnp.where(failure, jnp.maximum(length / SHRINKAGE, 1), radius)
        condition = jnp.where(success, GROWTH * self.condition, self.condition)
        condition = jnp.where(failure, FIRST_CONDITION * radius, condition)
        failures = jnp.where(success, 0, self.failures + failure)
        wait = jnp.where(failure, (1 << jnp.minimum(failures, 24)) >> 3, self.wait)
        binding = jnp.where(success, 4 * length > self.radius, self.binding | failure)
        return Trust(
            radius, jnp.minimum(condition, self.ceiling), failures, wait, binding, *self[5:]
        )


class Watchdog(NamedTuple):
    lowest: Array  # the smallest residual so far
    idle: Array  # accelerated steps since then
    pauses: Array

    def after(self, norm: Array, verified: Array, active: Array) -> tuple["Watchdog", Array]:
        """The watchdog after one map, and the length of the pause that it calls, if any."""
        lowest, idle, pauses = self
        lower = norm < 0.99 * lowest
        idle = jnp.where(lower | verified, 0, idle + active)
        calls = idle > PATIENCE
        pause = jnp.where(calls, (PATIENCE // 4) << (2 * jnp.minimum(pauses, 10)), 0)
        lowest, pauses = jnp.where(lower, norm, lowest), jnp.where(lower, 0, pauses + calls)
        return Watchdog(lowest, jnp.where(calls, 0, idle), pauses), pause

    @property
    def gives_up(self) -> Array:
        return self.pauses > MAX_PAUSES
