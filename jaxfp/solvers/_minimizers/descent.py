"""Gradient descent with an adaptive step α, as a map to accelerate: the ACX paper's §4."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..._arrays.vector import dot, max_abs, two_norm
from ..._runtime.control import cond, update_if, while_loop
from .._base import AbstractMinimizer, AbstractSolver, Context, Evaluation, Proposal

ARMIJO, GRADIENT_GROWTH, THETA, SIGMA_RANGE = 0.25, 2.0, 1.5, (1.0, 2.0)
# Solvers with a memory lose it when α changes, so theirs is reviewed only this often.
REVIEW_PERIOD = 20
UNSET, ON_TRIAL, SETTLED = range(3)


class DescentState(NamedTuple):
    inner: PyTree
    alpha: Array
    stage: Array
    x: Array  # the previous point
    gradient: Array  # and the gradient there
    tally: Array  # how often σ's differences vanished; without σ, steps since the last review
    shortest: Array  # the smallest secant step, in units of α, since the last review


class Descent(AbstractMinimizer):
    """Presents x ↦ clip(x − α∇f(x)) to a fixed-point solver, and keeps α in a useful range.

    Under `ACX`, α shrinks when σ is below 1 and grows when it is above 2. The paper prints this
    rule the other way round; only this way reproduces its tables.
    """

    honours_bounds = True

    inner: AbstractSolver

    @property
    def _name(self) -> str:
        return self.inner._name

    def init(self, x: Array, context: Context) -> DescentState:
        one, zero = jnp.ones((), x.dtype), jnp.int32(0)
        inner = self.inner.init(x, context)
        return DescentState(inner, one, jnp.int32(UNSET), x, jnp.zeros_like(x), zero, one * jnp.inf)

    def restart(self, state: DescentState, x: Array, context: Context) -> DescentState:
        inner = self.inner.restart(state.inner, x, context)
        # A failed trial is made again, shorter; the zero gradient marks it as unmeasured.
        return state._replace(inner=inner, alpha=state.alpha / 2, x=x, gradient=jnp.zeros_like(x))

    def step(self, state: DescentState, point: Evaluation, context: Context) -> Proposal:
        assert point.gradient is not None
        alpha, stage, calls = cond(
            state.stage == SETTLED,
            lambda: (state.alpha, state.stage, jnp.int32(0)),
            lambda: self._first_alpha(state, point, context),
        )
        if not self.inner.gives_step_length:
            alpha, state = _review(alpha, state, point)
        alpha = jax.lax.stop_gradient(alpha)
        inner = update_if(
            alpha != state.alpha, lambda _: self.inner.init(point.x, context), state.inner
        )

        image = context.clip(point.x - alpha * point.gradient)
        residual = jnp.where(
            image == point.x - alpha * point.gradient, -alpha * point.gradient, image - point.x
        )
        # Such a solver uses the size only as a scale, so it is spared the measurement.
        size = alpha * point.size if self.inner.gives_step_length else max_abs(residual)
        mapped = point._replace(image=image, residual=residual, size=size)
        proposal = self.inner.step(inner, mapped, context)

        count = state.tally
        if self.inner.gives_step_length:
            alpha, count = _follow_sigma(alpha, count, proposal)
        return proposal._replace(
            x=jnp.where(proposal.extrapolated, context.limit(image, proposal.x), proposal.x),
            state=DescentState(
                proposal.state, alpha, stage, point.x, point.gradient, count, state.shortest
            ),
            n_objectives=calls + proposal.n_objectives,
        )

    def _first_alpha(
        self, state: DescentState, point: Evaluation, context: Context
    ) -> tuple[Array, Array, Array]:
        """Choose α at the start, then keep it only if the gradient after that step bears it out."""
        assert point.gradient is not None
        unset = state.stage == UNSET
        unit = jnp.maximum(max_abs(point.x), 1) / jnp.where(point.size > 0, point.size, 1)
        measured = max_abs(state.gradient) > 0
        if context.has_objective:
            guess, calls = _armijo(unit, unset, point, context)
            grew = two_norm(point.gradient) > GRADIENT_GROWTH * two_norm(state.gradient)
            factor = jnp.where(measured & grew, 0.5, 1)
        else:
            guess, calls = 1e-3 * unit, jnp.int32(0)
            sigma = _secant_step(state, point)
            factor = jnp.where(
                measured & ((sigma < 0.5) | (sigma > 2)), jnp.clip(sigma, 1e-3, 10), 1
            )
        alpha = jnp.where(unset, guess, state.alpha * factor)
        # One correction by the secant is enough unless it was cut short.
        settled = ~unset & measured & (factor != 0.5) & (factor != 10) & (factor != 1e-3)
        return alpha, jnp.where(settled, SETTLED, ON_TRIAL).astype(jnp.int32), calls


def _armijo(
    alpha: Array, active: Array, point: Evaluation, context: Context
) -> tuple[Array, Array]:
    """The largest α, to within a factor of 2, that lowers the objective by c·α·‖∇f‖²."""
    gradient = point.gradient
    assert gradient is not None
    value = point.value
    if value is None:
        value = cond(active, context.objective, lambda _: alpha, point.x)
    noise = 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)

    def attempt(carry: Any) -> Any:
        trial, good, bad, calls, _ = carry
        x = context.limit(point.x, point.x - trial * gradient)
        fall = dot(gradient, point.x - x)
        passes = context.objective(x) <= value - ARMIJO * fall + noise
        # Against a bound a longer step gains nothing, and would pass for ever.
        passes &= (good == 0) | (fall >= 0.1 * trial * dot(point.residual, point.residual))
        good, bad = jnp.where(passes, trial, good), jnp.where(passes, bad, trial)
        middle = jnp.where(good == 0, bad / 16, jnp.sqrt(good) * jnp.sqrt(bad))
        trial = jnp.where(jnp.isinf(bad), 16 * good, middle)
        return trial, good, bad, calls + 1, (bad > 2.01 * good) & (calls < 30)

    first = (
        alpha,
        0 * alpha,
        jnp.inf + alpha,
        jnp.int32(0) + (active & (point.value is None)),
        active,
    )
    trial, good, _, calls, _ = while_loop(lambda carry: carry[-1], attempt, first)
    return jnp.where(good > 0, good, trial), calls


def _secant_step(state: DescentState, point: Evaluation) -> Array:
    """The Barzilai–Borwein step between the last two points, in units of α; inf where flat."""
    assert point.gradient is not None
    move = point.x - state.x
    change = jnp.where(move == 0, 0, state.alpha * (point.gradient - state.gradient))
    size = max_abs(change)
    known = (size > 0) & (max_abs(state.gradient) > 0)
    return jnp.where(known, two_norm(move) / two_norm(change), jnp.inf)


def _follow_sigma(alpha: Array, count: Array, proposal: Proposal) -> tuple[Array, Array]:
    """The paper's rule, with its misprint reversed: α shrinks if σ is small, grows if large."""
    sigma = proposal.step_length
    assert sigma is not None
    factor = jnp.where(
        sigma < SIGMA_RANGE[0], 1 / THETA, jnp.where(sigma > SIGMA_RANGE[1], THETA, 1)
    )
    # Footnote 3: differences lost to rounding need a much longer step.
    vanished = jnp.isinf(sigma) & proposal.ends_step
    leap = jnp.minimum(1, 2 ** (1 + count.astype(alpha.dtype)) * alpha)
    adapted = jnp.maximum(factor * alpha, jnp.where(vanished, leap, 0))
    return jnp.where(proposal.ends_step, adapted, alpha), count + vanished


def _review(alpha: Array, state: DescentState, point: Evaluation) -> tuple[Array, DescentState]:
    """Cut α at once if it is unstable; raise it if a whole period found little curvature."""
    shortest = jnp.minimum(state.shortest, _secant_step(state, point))
    due = (state.stage == SETTLED) & ((shortest < 0.5) | (state.tally >= REVIEW_PERIOD))
    factor = jnp.where(shortest < 0.5, jnp.maximum(shortest, 0.1), 1)
    factor = jnp.where(shortest > 4, jnp.minimum(shortest / 2, 100), factor)
    reset = due | (state.stage != SETTLED)
    state = state._replace(
        tally=jnp.where(reset, 0, state.tally + 1), shortest=jnp.where(reset, jnp.inf, shortest)
    )
    return jnp.where(due, alpha * factor, alpha), state
