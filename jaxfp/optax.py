"""Accelerated gradient descent as optax transformations, for full-batch gradients."""

import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import PyTree

from ._arrays.bounds import Box
from ._arrays.tree import Space
from ._arrays.vector import dot, max_abs
from ._checks import instantiated, whole_number
from ._loop.goals import FixedPoint, Goal
from ._loop.loop import Carry, Loop
from ._loop.minimum import Minimum
from ._loop.stopping import Endless
from ._loop.task import Output, Task
from ._runtime.control import cond, select
from .solvers._acx import ACX
from .solvers._auto import Auto
from .solvers._base import AbstractSolver, accelerates
from .solvers._minimizers.descent import Descent

__all__ = ["accelerate", "acx"]

# Momentum of 0.9 has mostly forgotten a jump after this many steps.
STATEFUL_PERIOD = 20


def acx(orders: tuple[int, ...] = (3, 3, 2)) -> optax.GradientTransformationExtraArgs:
    """ACX gradient descent: a complete optimiser that finds and adapts its own step.

    It takes one gradient for each `update` and never needs the loss. A gradient that is not finite
    sends it back to its best point with a shorter step. The loss does not fall at every update.

    Args:
        orders: The cycle of extrapolation orders.

    Example:
        >>> import jax, jax.numpy as jnp, optax, jaxfp
        >>> optimizer, x = jaxfp.optax.acx(), jnp.zeros(2)
        >>> state, update = optimizer.init(x), jax.jit(optimizer.update)
        >>> for _ in range(30):
        ...     updates, state = update(jnp.array([1.0, 50.0]) * (x - 1), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> bool(jnp.allclose(x, 1, atol=1e-3))
        True
    """
    solver = Descent(ACX(orders))

    def init(params: PyTree) -> Carry | optax.EmptyState:
        if not jax.tree.leaves(params):
            return optax.EmptyState()
        space = Space.of(params)
        x = space.flatten(params)
        return _loop(solver, space, x, Minimum()).start(Output(x, None, None))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, Any]:
        if not jax.tree.leaves(updates):
            return updates, state
        space = Space.of(updates)
        x = state.x if params is None else space.flatten(_like(updates, params))
        state = _loop(solver, space, x, Minimum()).resume(
            state, Output(space.flatten(updates), None, None)
        )
        return space.unflatten(state.x - x), state

    return optax.GradientTransformationExtraArgs(init, update)


class _AccelerateState(NamedTuple):
    inner: PyTree
    carry: Carry | None  # its `x` is where the current run of inner steps began
    phase: Array
    last: tuple[Array, Array] | None  # the point and gradient before a jump, to judge it by


def accelerate(
    inner: optax.GradientTransformation,
    solver: AbstractSolver | None = None,
    *,
    period: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Accelerate any optimiser, by treating its steps as a fixed-point map of the parameters.

    Each `update` calls `inner.update` once, with any extra arguments, and needs `params`. If
    `inner` has momentum or other floating state, a jump is undone unless the gradients on its two
    sides show that the loss fell.

    Args:
        inner: A complete optimiser or chain, learning rate included.
        solver: A fixed-point solver that needs no objective; `Auto()` by default.
        period: How many inner steps make one map: by default 1, or 20 with floating state.
    """
    solver = Auto() if solver is None else instantiated(solver, "solver")
    if not accelerates(solver) or solver.needs_objective:
        raise ValueError(
            f"solver must be a fixed-point solver that needs no objective, not {solver!r}."
        )
    if period is not None:
        period = whole_number(period, "period", 1)
    wrapped = optax.with_extra_args_support(inner)

    def init(params: PyTree) -> _AccelerateState:
        inner_state = wrapped.init(params)
        if not jax.tree.leaves(params):
            return _AccelerateState(inner_state, None, jnp.int32(0), None)
        space = Space.of(params)
        x = space.flatten(params)
        carry = _loop(solver, space, x, FixedPoint()).start(Output(x, None, None))
        stateful = any(
            jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
            for leaf in jax.tree.leaves(inner_state)
        )
        return _AccelerateState(
            inner_state, carry, jnp.int32(0), (x, jnp.zeros_like(x)) if stateful else None
        )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError(
                "jaxfp.optax.accelerate needs params: call update(grads, state, params)."
            )
        steps, inner_state = wrapped.update(updates, state.inner, params, **extra)
        if state.carry is None:
            return steps, state._replace(inner=inner_state)
        params = _like(updates, params)
        space = Space.of(params)
        x, gradient = space.flatten(params), space.flatten(updates)
        image = x + space.flatten(steps)

        landed = (state.phase == 0) & state.carry.recovery.extrapolated
        rejected = landed & ~jnp.isfinite(max_abs(image))
        if state.last is not None:
            # The trapezoid rule for the change in the loss, exact for a quadratic.
            rejected |= landed & ~(dot(gradient + state.last[1], x - state.last[0]) <= 0)
        ends = rejected | (
            state.phase + 1 >= (period or (1 if state.last is None else STATEFUL_PERIOD))
        )

        origin = jnp.where(state.phase == 0, x, state.carry.x)
        loop, output = (
            _loop(solver, space, origin, FixedPoint()),
            Output(jnp.where(rejected, jnp.nan, image), None, None),
        )
        carry = cond(
            ends, lambda: loop.resume(state.carry, output), lambda: state.carry._replace(x=origin)
        )
        jumped = ends & carry.recovery.extrapolated
        inner_state = select(rejected, state.inner, _forget_cache(inner_state, jumped))
        last = state.last and select(rejected, state.last, (x, gradient))
        moves = select(ends & (carry.x != image).any(), space.unflatten(carry.x - x), steps)
        return moves, _AccelerateState(
            inner_state, carry, jnp.where(ends, 0, state.phase + 1), last
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _loop(solver: AbstractSolver, space: Space, x: Array, goal: Goal) -> Loop:
    """A loop that the caller drives, and that has no function to call."""
    nothing: Any = types.SimpleNamespace(has_objective=False)
    task = Task(nothing, Box(None, None, 1.0), space)
    return Loop(task, goal, solver, Endless(), x, 2**31 - 1)


def _like(updates: PyTree, params: PyTree) -> PyTree:
    """The leaves of `params` that have a gradient; a whole Equinox model has others."""
    return jax.tree.map(
        lambda u, p: None if u is None else p, updates, params, is_leaf=lambda u: u is None
    )


def _forget_cache(state: PyTree, jumped: Array) -> PyTree:
    """After a jump, the value that a line search cached belongs to another point."""
    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState

    def forget(node: Any) -> Any:
        return (
            node._replace(value=jnp.where(jumped, jnp.inf, node.value))
            if isinstance(node, kinds)
            else node
        )

    return jax.tree.map(forget, state, is_leaf=lambda node: isinstance(node, kinds))
