"""Gradient descent with an adaptive step α, as a map to accelerate: the ACX paper's §4."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._arrays.vector import dot, max_abs, or_one, two_norm
from ..._runtime.control import cond, select, update_if, while_loop
from ..._types import Array, Pair, PyTree
from .._base import AbstractMinimizer, AbstractSolver, Context, Evaluation, Proposal

ARMIJO, THETA, SIGMA_RANGE = 0.25, 1.5, (1.0, 2.0)
# Solvers with a memory lose it when α changes, so theirs is reviewed only this often.
REVIEW_PERIOD = 20
UNSET, ON_TRIAL, SETTLED = range(3)


class DescentState(NamedTuple):
    inner: PyTree
    alpha: Array
    stage: Any
    x: Array  # the previous point
    gradient: Array  # and the gradient there
    tally: Any  # how often σ's differences vanished; without σ, steps since the last review
    shortest: Array  # the smallest secant step, in units of α, since the last review


class Descent(AbstractMinimizer):
    """Presents x ↦ clip(x − α∇f(x)) to a fixed-point solver, and keeps α in a useful range.

    Under `ACX`, α shrinks when σ is below 1 and grows when it is above 2. The paper prints this
    rule the other way round; only this way reproduces its tables. Under other solvers, and for a
    first α where the paper tests the growth of the gradient, the secant of each step decides.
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
        has_sigma, none = self.inner.gives_step_length, jnp.int32(0)

        def review(pair: tuple[DescentState, Array]) -> tuple[DescentState, Array]:
            old = pair[0]
            new, (first, calls) = _by_secant(old, point, context), _first_alpha(old, point, context)
            new = select(old.stage == UNSET, old._replace(alpha=first, stage=ON_TRIAL), new)
            inner = select(new.alpha != old.alpha, self.inner.init(point.x, context), old.inner)
            return new._replace(inner=inner, alpha=jax.lax.stop_gradient(new.alpha)), calls

        # With σ to go by, the secant has no say once α has settled.
        state, calls = update_if((state.stage != SETTLED) | (not has_sigma), review, (state, none))
        alpha, step = state.alpha, -state.alpha * point.gradient
        image = context.clip(point.x + step)
        residual = jnp.where(image == point.x + step, step, image - point.x)
        # Such a solver uses the size only as a scale, so it is spared the measurement.
        size = alpha * point.size if has_sigma else max_abs(residual)
        mapped = point._replace(image=image, residual=residual, size=size)
        proposal = self.inner.step(state.inner, mapped, context)

        state = state._replace(inner=proposal.state, x=point.x, gradient=point.gradient)
        x = jnp.where(proposal.extrapolated, context.limit(image, proposal.x), proposal.x)
        state = _by_sigma(state, proposal) if has_sigma else state
        return proposal._replace(x=x, state=state, n_objectives=calls + proposal.n_objectives)


def _first_alpha(state: DescentState, point: Any, context: Context) -> Pair:
    """The largest α, to within a factor of 2, that lowers the objective by c·α·‖∇f‖².

    With no objective it is a short one. Also returns the calls made.
    """
    alpha = jnp.maximum(max_abs(point.x), 1) / or_one(point.size)
    gradient, value, active = point.gradient, point.value, state.stage == UNSET
    if not context.has_objective:
        return 1e-3 * alpha, jnp.int32(0)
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

    first = alpha, 0 * alpha, jnp.inf + alpha, jnp.int32(active & (point.value is None)), active
    trial, good, _, calls, _ = while_loop(lambda carry: carry[-1], attempt, first)
    return jnp.where(good > 0, good, trial), calls


def _by_sigma(state: DescentState, proposal: Any) -> DescentState:
    """The paper's rule, with its misprint reversed: α shrinks if σ is small, grows if large."""
    sigma, (low, high), alpha = proposal.step_length, SIGMA_RANGE, state.alpha
    factor = jnp.where(sigma < low, 1 / THETA, jnp.where(sigma > high, THETA, 1))
    # Footnote 3: differences lost to rounding need a much longer step.
    vanished = jnp.isinf(sigma) & proposal.ends_step
    leap = jnp.minimum(1, 2 ** (1 + state.tally.astype(alpha.dtype)) * alpha)
    adapted = jnp.where(proposal.ends_step, jnp.maximum(factor * alpha, vanished * leap), alpha)
    return state._replace(alpha=adapted, tally=state.tally + vanished)


def _by_secant(state: DescentState, point: Any, context: Context) -> DescentState:
    """Cut α at once if Barzilai and Borwein's step shows it unstable; raise it if that stays long.

    A new α is on trial, and so reviewed at every step, until a step bears it out.
    """
    move, measured = point.x - state.x, max_abs(state.gradient) > 0
    change = two_norm(jnp.where(move == 0, 0, state.alpha * (point.gradient - state.gradient)))
    secant = jnp.where(measured & (change > 0), two_norm(move) / change, jnp.inf)
    shortest, on_trial = jnp.minimum(state.shortest, secant), state.stage == ON_TRIAL
    due = on_trial | (shortest < 0.5) | (state.tally >= REVIEW_PERIOD)
    # The objective has shown that a first α is not too short.
    raises = due & measured & (shortest > 4) & ~(on_trial & context.has_objective)
    factor = jnp.where(raises, jnp.minimum(shortest / 2, 10), 1)
    factor = jnp.where(shortest < 0.5, jnp.maximum(shortest, 0.1), factor)
    stage = jnp.where(measured & (factor == 1), SETTLED, state.stage)
    tally, shortest = select(due, 0, state.tally + 1), select(due, jnp.inf, shortest)
    return state._replace(alpha=factor * state.alpha, stage=stage, tally=tally, shortest=shortest)
