"""Anderson acceleration, and its damped form DAAREM (Henderson and Varadhan 2019)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._arrays.small import solve_gram
from .._arrays.vector import dot
from .._runtime.control import cond, fori_loop, select
from ._base import AbstractSolver, Context, Evaluation, Proposal
from ._support.confine import within_bounds
from ._support.safeguards import forward, no_worse
from ._support.secants import Secants, check_memory

# Without an objective, a proposal is undone if it multiplies the residual by more than this.
RESIDUAL_GROWTH = 2.0
MAX_RELAXATION = 3.0


class Memory(NamedTuple):
    """The secants (Δr, ΔF), and the last evaluation, from which the next secant starts."""

    secants: Secants
    residual: Array
    image: Array
    size: Array  # infinite before the first evaluation
    extrapolated: Array  # whether the current point is a proposal
    roundoff_bound: Array  # how far that may have left the map's invariants

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Memory":
        inf = jnp.full((), jnp.inf, x.dtype)
        return cls(
            Secants.empty(memory, x),
            jnp.zeros_like(x),
            x,
            inf,
            jnp.bool_(False),
            jnp.zeros_like(inf),
        )

    def including(self, point: Evaluation) -> Secants:
        changes = point.residual - self.residual, point.image - self.image
        secants = self.secants.push(*changes, jnp.finfo(point.x.dtype).eps + self.roundoff_bound)
        return secants.keep(jnp.where(jnp.isinf(self.size), 0, secants.memory))

    def settle(
        self,
        secants: Secants,
        extrapolation: Array,
        gamma: Array,
        point: Evaluation,
        context: Context,
        ceiling: Array,
    ) -> tuple[Array, "Memory", Array]:
        """The next point, the next memory, and the objective at the proposal.

        With an objective the proposal is judged now; without, by the residual after it is mapped.
        """
        x, roundoff_bound = within_bounds(extrapolation, secants.span(point.size), point, context)
        # The errors of the moves partly cancel, as the moves do; but not in a mirrored step.
        errors = abs(gamma * secants.roundoff_bound)
        mirrored = dot(secants.combine(gamma, secants.moves), extrapolation) > 0
        roundoff_bound += jnp.where(mirrored, 2 * errors.sum(), errors.max() / 3)
        proposing, value = secants.used > 0, ceiling
        if context.has_objective:
            value = cond(proposing, context.objective, lambda _: ceiling, x)
            undone, accepted = jnp.bool_(False), proposing & no_worse(value, ceiling)
        else:
            undone = self.extrapolated & (point.size > RESIDUAL_GROWTH * self.size)
            accepted = proposing & ~undone
        x = jnp.where(accepted, x, jnp.where(undone, self.image, point.image))
        secants = secants.keep(jnp.where(accepted, secants.memory, ~undone))
        roundoff_bound = jnp.where(
            accepted | undone, jnp.where(undone, self.roundoff_bound, roundoff_bound), 0
        )
        return (
            x,
            Memory(secants, point.residual, point.image, point.size, accepted, roundoff_bound),
            value,
        )


class AndersonState(NamedTuple):
    memory: Memory
    mixed_residual: Array  # r − ΔRγ at the last proposal
    relaxation: Array


class Anderson(AbstractSolver):
    """Anderson acceleration: the combination of recent images whose residual is least.

    γ minimises ‖r − ΔRγ‖, and the proposal is F(x) − ΔFγ + (β − 1)(r − ΔRγ). It is dropped if it
    raises the objective or, without one, doubles the residual.

    Attributes:
        memory: How many differences to keep; at most the number of unknowns are used.
        max_condition: A difference is left out if newer ones span it to within one part in this.
            The columns are scaled first, so the test does not depend on the problem's scale.
        relaxation: β. By default it adapts, between 1 and 3, to the last proposal's outcome.
    """

    memory: int = eqx.field(default=10, static=True)
    max_condition: float = 1e6
    relaxation: float | None = None

    def __check_init__(self) -> None:
        check_memory(self, "memory")
        if isinstance(self.max_condition, int | float) and not self.max_condition > 1:
            raise ValueError(f"Anderson: max_condition must exceed 1, not {self.max_condition}.")
        if isinstance(self.relaxation, int | float) and not self.relaxation > 0:
            raise ValueError(f"Anderson: relaxation must be positive, not {self.relaxation}.")

    def init(self, x: Array, context: Context) -> AndersonState:
        return AndersonState(Memory.empty(self.memory, x), jnp.zeros_like(x), jnp.ones((), x.dtype))

    def step(self, state: AndersonState, point: Evaluation, context: Context) -> Proposal:
        secants = state.memory.including(point)
        gamma = secants.fit(point.residual, point.size, self.max_condition)
        mixed = point.residual - secants.combine(gamma, secants.changes)
        beta = self._adapt(state, point) if self.relaxation is None else self.relaxation
        extrapolation = forward(-secants.combine(gamma, secants.moves), point) + (beta - 1) * mixed

        ceiling = context.objective(point.image) if context.has_objective else point.size
        x, memory, _ = state.memory.settle(secants, extrapolation, gamma, point, context, ceiling)
        calls = context.has_objective * (1 + (secants.used > 0))
        return Proposal(
            x, AndersonState(memory, mixed, jnp.asarray(beta)), memory.extrapolated, calls
        )

    def _adapt(self, state: AndersonState, point: Evaluation) -> Array:
        """The β that would have brought the last proposal nearest to its own image."""
        mixed, r = state.mixed_residual / point.size, point.residual / point.size
        beta = state.relaxation + dot(r, mixed) / dot(mixed, mixed)
        # Starting over from 1 once β is too long mixes short and long steps, as Chebyshev would.
        return jnp.where(state.memory.extrapolated & (beta > 1) & (beta <= MAX_RELAXATION), beta, 1)


class DAAREMState(NamedTuple):
    memory: Memory
    c: Array
    tick: Array  # steps into the cycle
    earlier_merit: Array  # at the start of the cycle before
    cycle_merit: Array  # at the cycle's start
    value: Array  # the objective at the current point, if that is a proposal


class DAAREM(AbstractSolver):
    """Damped Anderson acceleration with restarts and ε-monotonicity (Henderson and Varadhan 2019).

    A ridge shrinks ‖γ‖² to the fraction 1 / (1 + 1.2^(25 − c)) of its unpenalised value, where c
    rises with each accepted proposal. Without an objective, the residual stands in for it.

    Attributes:
        memory: The length of a cycle, after which the differences are forgotten.
        allowance: How far a proposal may raise the objective. The default is a thousandth of its
            fall in the last cycle, which is free of scale.
    """

    memory: int = eqx.field(default=10, static=True)
    allowance: float | None = None

    def __check_init__(self) -> None:
        check_memory(self, "memory")

    def init(self, x: Array, context: Context) -> DAAREMState:
        zero, inf = jnp.int32(0), jnp.full((), jnp.inf, x.dtype)
        return DAAREMState(Memory.empty(self.memory, x), zero, zero, inf, inf, inf)

    def step(self, state: DAAREMState, point: Evaluation, context: Context) -> Proposal:
        secants = state.memory.including(point)
        fraction = 1 / (1 + 1.2 ** (25 - state.c.astype(point.x.dtype)))
        gamma = _damped_fit(
            secants.used_gram(point.size), secants.products(point.residual / point.size), fraction
        )
        extrapolation = forward(-point.size * secants.combine(gamma, secants.moves), point)

        merit, known = point.size, state.memory.extrapolated
        if context.has_objective:
            merit = cond(known, lambda _: state.value, context.objective, point.x)
        allowance: Array | float | None = self.allowance
        if allowance is None:
            allowance = 1e-3 * jnp.nan_to_num(jnp.fmax(state.earlier_merit - merit, 0), posinf=0)
        x, memory, value = state.memory.settle(
            secants, extrapolation, point.size * gamma, point, context, merit + allowance
        )

        ends = state.tick + 1 >= secants.memory
        c = state.c + memory.extrapolated
        c = jnp.where(ends & (merit > state.cycle_merit), jnp.maximum(c - secants.memory, -50), c)
        memory = memory._replace(secants=memory.secants.keep(jnp.where(ends, 0, secants.memory)))
        merits = select(ends, (state.cycle_merit, merit), (state.earlier_merit, state.cycle_merit))
        state = DAAREMState(memory, c, jnp.where(ends, 0, state.tick + 1), *merits, value)
        calls = context.has_objective * (jnp.int32(~known) + (secants.used > 0))
        return Proposal(x, state, memory.extrapolated, calls)


def _damped_fit(gram: Array, rhs: Array, fraction: Array) -> Array:
    """The ridge solution whose squared norm is about `fraction` of the least-squares one's."""
    threshold = 1e4 * jnp.finfo(rhs.dtype).eps ** 1.125
    free, pivots = solve_gram(gram, rhs, threshold)
    kept = pivots > 0
    rhs = jnp.where(kept, rhs, 0)
    gram, identity = jnp.where(kept & kept[:, None], gram, 0), jnp.diag(kept).astype(rhs.dtype)
    target = jnp.sqrt(fraction * dot(free, free))

    def newton(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # 1/‖γ‖ is almost linear in the ridge (Moré and Sorensen), so a few steps are enough.
        ridge = carry[1]
        inverse = solve_gram(gram + ridge * identity, identity)[0]
        gamma = (inverse * rhs).sum(1)
        squared = dot(gamma, gamma)
        step = (jnp.sqrt(squared) / target - 1) * squared / dot(gamma, (inverse * gamma).sum(1))
        return gamma, ridge + jnp.fmax(step, 0)

    return fori_loop(4, newton, (free, 0 * target))[0]
