"""The default solver: Anderson steps inside a trust region, between plain steps."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._arrays.vector import dot, two_norm
from .._runtime.control import cond
from ._base import AbstractSolver, Context, Evaluation, Proposal
from ._support.safeguards import noise
from ._support.secants import Secants, check_memory

# The trust radius is in plain steps. The condition limit follows it, so early fits stay simple.
FIRST_RADIUS, GROWTH, SHRINKAGE = 2.0, 3.0, 3.0
FIRST_CONDITION, MAX_CONDITION = 20.0, 1e6
# How far a jump that the radius cut short bends towards the map's own direction.
BEND = 0.3
# The least share of itself that an entry keeps, if the map is shrinking it and if it is not.
KEEP_SHRINKING, KEEP_GROWING = 0.1, 0.5
# After this many maps without progress acceleration pauses, each time four times as long.
PATIENCE, MAX_PAUSES = 60, 3


class Trust(NamedTuple):
    radius: Array
    condition: Array
    failures: Array  # in a row
    wait: Array  # plain steps before the next jump

    def after(self, success: Array, failure: Array, length: Array) -> "Trust":
        """After a jump of `length` plain steps succeeded, or failed, or neither."""
        at_edge = length > self.radius / 2
        radius = jnp.where(success & at_edge, GROWTH * self.radius, self.radius)
        radius = jnp.where(failure, jnp.maximum(length / SHRINKAGE, 1), radius)
        condition = jnp.where(success, GROWTH * self.condition, self.condition)
        condition = jnp.where(failure, FIRST_CONDITION * radius, condition)
        failures = jnp.where(success, 0, self.failures + failure)
        wait = jnp.where(failure, (1 << jnp.minimum(failures, 24)) >> 3, self.wait)
        return Trust(radius, jnp.minimum(condition, MAX_CONDITION), failures, wait)


class Watchdog(NamedTuple):
    lowest: Array  # the smallest residual so far
    idle: Array  # accelerated maps since then
    pauses: Array


class AutoState(NamedTuple):
    secants: Secants
    residual: Array  # of the previous evaluation
    image: Array
    norm: Array
    rate: Array  # how the last plain step scaled the residual
    signs: Array  # of the entries that no plain step has taken across zero; else 0
    length: Array  # of the jump to the current point, in plain steps; 0 after a plain step
    verified: Array  # whether the objective vouched for that jump
    value: Array  # the objective after the last jump, if that was taken
    first_value: Array
    trust: Trust
    watchdog: Watchdog


class Auto(AbstractSolver):
    """The default: fast where a secant model fits, and plain iteration where it does not.

    Every other map it takes an Anderson jump, under four safeguards. The jump stays within a trust
    radius, so that it follows the plain path. It is mirrored if it points at a repelling fixed
    point. It takes no entry across zero unless the map has. And it must lower the objective or,
    without one, leave a sensible residual. After failures it waits ever longer before trying again.

    Attributes:
        memory: How many differences to keep; the state has twice that many vectors, and three more.
        use_objective: If false, judge jumps by the residual alone. That suits a convex problem
            whose objective costs as much as its map.
    """

    memory: int = eqx.field(default=10, static=True)
    use_objective: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        check_memory(self, "memory")

    def init(self, x: Array, context: Context) -> AutoState:
        zero, count = jnp.zeros((), x.dtype), jnp.int32(0)
        inf = zero + jnp.inf
        return AutoState(
            secants=Secants.empty(self.memory, x),
            residual=jnp.zeros_like(x),
            image=x,
            norm=inf,
            rate=zero,
            signs=jnp.sign(x),
            length=zero,
            verified=jnp.bool_(False),
            value=inf,
            first_value=inf,
            trust=Trust(zero + FIRST_RADIUS, zero + FIRST_CONDITION, count, count + 2),
            watchdog=Watchdog(inf, count, count),
        )

    def restart(self, state: AutoState, x: Array, context: Context) -> AutoState:
        trust = state.trust.after(jnp.bool_(False), jnp.bool_(True), state.length)
        # The secants are forgotten at the next step; leaving them in place saves clearing them.
        fresh = self.init(x, context)._replace(secants=state.secants, trust=trust)
        return fresh._replace(watchdog=state.watchdog, first_value=state.first_value)

    def step(self, state: AutoState, point: Evaluation, context: Context) -> Proposal:
        norm, jumped, first = two_norm(point.residual), state.length > 0, jnp.isinf(state.norm)
        undone = jumped & ~state.verified & ~_is_sensible(state, point, norm)
        trust = state.trust.after(jumped & ~undone, undone, state.length)
        watchdog, pause = _watch(state, norm)
        # A map that is speeding up by itself, as Newton's does, is left alone.
        rate = jnp.where(jumped | first, state.rate, norm / state.norm)
        due = ~jumped & ~first & (trust.wait <= 0) & ~(rate < 0.5 * jnp.minimum(state.rate, 0.5))

        secants = state.secants.push(point.residual - state.residual, point.image - state.image)
        fallback = jnp.where(undone, state.image, point.image)
        state = state._replace(
            secants=secants.keep(jnp.where(first, 0, jnp.where(undone, 1, secants.memory))),
            residual=point.residual,
            image=point.image,
            norm=norm,
            rate=rate,
            signs=jnp.where(jumped | (state.signs * point.image > 0), state.signs, 0),
            trust=trust._replace(wait=jnp.maximum(trust.wait - 1, pause)),
            watchdog=watchdog,
        )

        jump = cond(due, lambda: _jump(state, point, context), lambda: _Jump.none(fallback, state))
        if self.use_objective and context.has_objective:
            jump = cond(
                jump.length > 0, lambda j: _verify(j, state, point, context), lambda j: j, jump
            )
        x, length, verified, refused, value, calls = jump
        state = state._replace(
            length=jnp.where(refused, 0, length),
            verified=verified,
            value=jnp.where(undone, jnp.inf, value),
            first_value=jnp.where(jnp.isinf(state.first_value), value, state.first_value),
            trust=state.trust.after(jnp.bool_(False), refused, length),
        )
        abandoned = (watchdog.pauses > MAX_PAUSES) & (point.gradient is None)
        return Proposal(x, state, state.length > 0, calls, stalled=abandoned)


class _Jump(NamedTuple):
    x: Array
    length: Array
    verified: Array
    refused: Array
    value: Array
    n_objectives: Array

    @classmethod
    def none(cls, x: Array, state: AutoState) -> "_Jump":
        return cls(
            x,
            jnp.zeros_like(state.norm),
            jnp.bool_(False),
            jnp.bool_(False),
            state.value,
            jnp.int32(0),
        )


def _jump(state: AutoState, point: Evaluation, context: Context) -> _Jump:
    """Anderson's jump from the image, cut to the radius and kept off zero."""
    secants, radius, r = state.secants, state.trust.radius, point.residual
    model = secants.model(state.trust.condition)
    jump = model(r)
    # The fixed point that the model sees repels if it lies against the map's direction. Fast modes
    # can mislead that test, so it is made again with the model's slowest; if they differ, wait.
    step = (jump + r) / state.norm
    jump *= (jnp.sign(dot(step, r)) + jnp.sign(dot(step, step + model(step)))) / 2
    length = two_norm(jump) / state.norm
    share = jnp.minimum(radius / length, 1)
    jump = share * jump + BEND * (1 - share) * (radius * r - share * jump)

    # Zero traps a multiplicative update, and beyond it lie weights and variances that are negative.
    floor = jnp.where(state.signs * r < 0, KEEP_SHRINKING, KEEP_GROWING) * point.image
    x = jnp.where(state.signs * (point.image + jump - floor) < 0, floor, point.image + jump)
    x = context.limit(point.image, x)
    return _Jump.none(x, state)._replace(length=jnp.where(length > 0, jnp.fmin(length, radius), 0))


def _verify(jump: _Jump, state: AutoState, point: Evaluation, context: Context) -> _Jump:
    """Refuse a jump that raises the objective. One too close to call is left to the residual."""
    reference, stale = point.value, jnp.bool_(False)
    if reference is None:
        stale = jnp.isinf(state.value)
        reference = cond(stale, context.objective, lambda _: state.value, point.image)
    value = context.objective(jump.x)
    # An objective near zero may be a difference of large terms; its fall so far shows how large.
    fall = jnp.nan_to_num(state.first_value - reference, posinf=0)
    margin = noise(reference) + 16 * noise(fall)
    refused = jnp.isinf(value) | (value > reference + margin)
    x, verified = jnp.where(refused, point.image, jump.x), value < reference - margin
    return _Jump(
        x,
        jump.length,
        verified,
        refused,
        jnp.where(refused, jnp.inf, value),
        1 + stale.astype(jnp.int32),
    )


def _is_sensible(state: AutoState, point: Evaluation, norm: Array) -> Array:
    """Whether a jump lowered the residual, or else neither overshot nor met a far steeper map."""
    move = (point.x - state.image + state.residual) / state.norm
    onward = dot(2 * state.residual / state.norm + point.residual / state.norm, move) >= 0
    growth, length = norm / state.norm, jnp.sqrt(dot(move, move))
    return (growth <= 1) | (onward & (growth <= jnp.minimum(length, 3 + length / 10)))


def _watch(state: AutoState, norm: Array) -> tuple[Watchdog, Array]:
    """The watchdog after this map, and the length of the pause that it calls, if any."""
    lowest, idle, pauses = state.watchdog
    lower = norm < 0.99 * lowest
    idle = jnp.where(lower | state.verified, 0, idle + (state.trust.wait <= 0))
    calls = idle > PATIENCE
    pause = jnp.where(calls, (PATIENCE // 4) << (2 * jnp.minimum(pauses, 10)), 0)
    lowest, pauses = jnp.where(lower, norm, lowest), jnp.where(lower, 0, pauses + calls)
    return Watchdog(lowest, jnp.where(calls, 0, idle), pauses), pause
