"""Anderson acceleration, and its damped form DAAREM (Henderson and Varadhan 2019)."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._arrays.small import solve_gram
from .._arrays.vector import dot
from .._runtime.control import cond, fori_loop, select
from .._types import Array, Pair
from ._base import AbstractSolver, Context, Evaluation, Proposal, count, positive, setting
from ._support.safeguards import RESIDUAL_GROWTH, forward, no_worse, within_bounds
from ._support.secants import Secants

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
        zero = jnp.zeros((), x.dtype)
        return cls(Secants.empty(memory, x), 0 * x, x, zero + jnp.inf, jnp.bool_(False), zero)

    def including(self, point: Evaluation) -> Secants:
        changes = point.residual - self.residual, point.image - self.image
        secants = self.secants.push(*changes, jnp.finfo(point.x.dtype).eps + self.roundoff_bound)
        return secants.keep(jnp.where(jnp.isinf(self.size), 0, secants.memory))

    def settle(self, secants: Secants, fit: Pair, point: Any, context: Any, ceiling: Any) -> Any:
        """The next point, the next memory, and the objective at the proposal.

        With an objective the proposal is judged now; without, by the residual after it is mapped.
        """
        extrapolation, gamma = fit
        x, bound = within_bounds(extrapolation, secants.span(point.size), point, context)
        # The errors of the moves partly cancel, as the moves do; but not in a mirrored step.
        errors = abs(gamma * secants.roundoff_bound)
        mirrored = dot(secants.combine(gamma, secants.moves), extrapolation) > 0
        bound += jnp.where(mirrored, 2 * errors.sum(), errors.max() / 3)
        proposing, value = secants.used > 0, ceiling
        if context.has_objective:
            value = cond(proposing, context.objective, lambda _: ceiling, x)
            undone, accepted = jnp.bool_(False), proposing & no_worse(value, ceiling)
        else:
            undone = self.extrapolated & (point.size > RESIDUAL_GROWTH * self.size)
            accepted = proposing & ~undone
        x = jnp.where(accepted, x, jnp.where(undone, self.image, point.image))
        secants = secants.keep(jnp.where(accepted, secants.memory, ~undone))
        bound = jnp.where(undone, self.roundoff_bound, jnp.where(accepted, bound, 0))
        return x, Memory(secants, point.residual, point.image, point.size, accepted, bound), value


class AndersonState(NamedTuple):
    memory: Memory
    mixed_residual: Array  # r − ΔRγ at the last proposal
    relaxation: Array


class Anderson(AbstractSolver):
    """Anderson acceleration: the combination of recent images whose residual is least.

    γ minimises ‖r − ΔRγ‖, and the proposal is F(x) − ΔFγ + (β − 1)(r − ΔRγ). It is dropped if it
    raises the objective or, without one, doubles the residual.

    See Walker and Ni (2011).

    Attributes:
        memory: How many differences to keep; at most the number of unknowns are used.
        max_condition: A difference is left out if newer ones span it to within one part in this.
            The columns are scaled first, so the test does not depend on the problem's scale.
        relaxation: β. By default it adapts, between 1 and 3, to the last proposal's outcome.

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, 1.0, solver=jaxfp.Anderson(memory=5))
        >>> print(f"{sol.x:.3f}")
        0.739
    """

    memory: int = count(10)
    max_condition: float = setting(1e6, "above 1", lambda value: value > 1)
    relaxation: float | None = positive(None)

    def init(self, x: Array, context: Context) -> AndersonState:
        return AndersonState(Memory.empty(self.memory, x), jnp.zeros_like(x), jnp.ones((), x.dtype))

    def step(self, state: AndersonState, point: Evaluation, context: Context) -> Proposal:
        secants = state.memory.including(point)
        gamma = secants.fit(point.residual, point.size, self.max_condition)
        mixed = point.residual - secants.combine(gamma, secants.changes)
        beta = self._adapt(state, point) if self.relaxation is None else self.relaxation
        extrapolation = forward(-secants.combine(gamma, secants.moves), point) + (beta - 1) * mixed

        ceiling = context.objective(point.image) if context.has_objective else point.size
        x, memory, _ = state.memory.settle(secants, (extrapolation, gamma), point, context, ceiling)
        calls = context.has_objective * (1 + (secants.used > 0))
        state = AndersonState(memory, mixed, jnp.asarray(beta))
        return Proposal(x, state, memory.extrapolated, calls)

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

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, 1.0, solver=jaxfp.DAAREM())
        >>> print(f"{sol.x:.3f}")
        0.739
    """

    memory: int = count(10)
    allowance: float | None = None

    def init(self, x: Array, context: Context) -> DAAREMState:
        zero, inf = jnp.int32(0), jnp.full((), jnp.inf, x.dtype)
        return DAAREMState(Memory.empty(self.memory, x), zero, zero, inf, inf, inf)

    def step(self, state: DAAREMState, point: Evaluation, context: Context) -> Proposal:
        secants = state.memory.including(point)
        fraction = 1 / (1 + 1.2 ** (25 - state.c.astype(point.x.dtype)))
        products = secants.products(point.residual / point.size)
        gamma = _damped_fit(secants.used_gram(point.size), products, fraction)
        extrapolation = forward(-point.size * secants.combine(gamma, secants.moves), point)

        merit, known = point.size, state.memory.extrapolated
        if context.has_objective:
            merit = cond(known, lambda _: state.value, context.objective, point.x)
        fall = jnp.nan_to_num(jnp.fmax(state.earlier_merit - merit, 0), posinf=0)
        allowance = 1e-3 * fall if self.allowance is None else self.allowance
        fit = extrapolation, point.size * gamma
        x, memory, value = state.memory.settle(secants, fit, point, context, merit + allowance)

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
    free, pivots = solve_gram(gram, rhs, 1e4 * jnp.finfo(rhs.dtype).eps ** 1.125)
    kept = pivots > 0
    rhs = jnp.where(kept, rhs, 0)
    gram, identity = jnp.where(kept & kept[:, None], gram, 0), jnp.diag(kept).astype(rhs.dtype)
    target = jnp.sqrt(fraction * dot(free, free))

    def newton(_: int, carry: Pair) -> Pair:
        # 1/‖γ‖ is almost linear in the ridge (Moré and Sorensen), so a few steps are enough.
        ridge = carry[1]
        inverse = solve_gram(gram + ridge * identity, identity)[0]
        gamma = (inverse * rhs).sum(1)
        squared = dot(gamma, gamma)
        step = (jnp.sqrt(squared) / target - 1) * squared / dot(gamma, (inverse * gamma).sum(1))
        return gamma, ridge + jnp.fmax(step, 0)

    return fori_loop(4, newton, (free, 0 * target))[0]
