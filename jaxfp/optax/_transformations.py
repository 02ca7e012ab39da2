"""`acx` and `accelerate`, and optax's conventions for updates and states."""

import operator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from .._arrays.tree import Space
from .._arrays.vector import max_abs
from .._checks import whole_number
from .._runtime.closure import default_promotion
from .._runtime.control import select, update_if
from .._types import Array, PyTree
from ..solvers._acx import ACX
from ..solvers._auto import Auto
from ..solvers._base import AbstractSolver, check_accelerator
from ..solvers._minimizers.descent import Descent
from ._course import GradientSteps, Method, Move, Point
from ._pilot import Pilot
from ._prodigy import Prodigy

# Momentum of 0.9 has mostly forgotten an extrapolation after this many steps.
STATEFUL_PERIOD = 20


class State(NamedTuple):
    """The state of either transformation."""

    inner: PyTree
    # Bare arrays, so that optax's look-ups by name, such as that of a `value`, find only `inner`'s.
    acceleration: tuple[Array, ...]


def acx(orders: tuple[int, ...] = (3, 3, 2)) -> optax.GradientTransformationExtraArgs:
    """ACX gradient descent: a complete optimiser that finds and adapts its own step.

    It takes one gradient for each `update` and never needs the loss. A gradient that is not finite
    sends it back to its best point with a shorter step. The loss does not fall at every update.
    While the gradient is noisy it takes averaged, adaptive steps instead, also with no rate to set.

    See Lepage-Saucier (2021).

    Args:
        orders: The cycle of extrapolation orders.

    Example:
        >>> import optax
        >>> optimizer, x = jaxfp.optax.acx(), jnp.zeros(2)
        >>> state, update = optimizer.init(x), jax.jit(optimizer.update)
        >>> for _ in range(30):
        ...     updates, state = update(jnp.array([1.0, 50.0]) * (x - 1), state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> bool(jnp.allclose(x, 1, atol=1e-3))
        True
    """
    solver = Descent(ACX(orders))

    def init(params: PyTree) -> State:
        space, x = _start(params)
        return State(optax.EmptyState(), _pack(_acx_start(GradientSteps(solver, space), x)))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        if not jax.tree.leaves(updates):
            return updates, state
        params = None if params is None else _like(updates, params)
        moves, packed = _acx_update(solver, *jax.tree.map(jnp.asarray, (updates, state, params)))
        return moves, State(state.inner, packed)

    return optax.GradientTransformationExtraArgs(init, update)


def _acx_start(method: GradientSteps, x: Array) -> tuple[Pilot, Prodigy]:
    return Pilot.start(method, x, True), Prodigy.start(x, _eps(method.space))


@eqx.filter_jit
@default_promotion()
def _acx_update(solver: Descent, updates: PyTree, state: State, params: PyTree) -> Any:
    if params is None:
        expected = state.acceleration[0]  # the first field of the pilot
        params = _widened(Space.of(updates), expected.dtype).unflatten(expected)
    method = GradientSteps(solver, Space.of(params))
    point = _point(method.space, params, updates)
    pilot, prodigy = _unpack(state, jax.eval_shape(lambda: _acx_start(method, point.x)))

    def noisy_step(pair: tuple[Array, Prodigy]) -> tuple[Array, Prodigy]:
        before = select(pilot.probing, Prodigy.start(point.x, _eps(method.space)), pair[1])
        step, after = before.step(*point, pilot.projected > 0)
        finite = jnp.isfinite(max_abs(point.gradient) + max_abs(step))
        return select(finite, (step, after), (step + jnp.nan, before.shortened()))

    may_be_noisy = pilot.probing | ~pilot.accelerating
    step, prodigy = update_if(may_be_noisy, noisy_step, (jnp.zeros_like(point.x), prodigy))
    move, pilot = pilot.steer(method, point, step, _eps(Space.of(updates)))
    return _moves(move, point, method.space, updates), tuple(jax.tree.leaves((pilot, prodigy)))


def accelerate(
    inner: Any, solver: AbstractSolver | None = None, *, period: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Accelerate any optimiser, by treating its steps as a fixed-point map of the parameters.

    Each `update` calls `inner.update` once, with any extra arguments, and needs `params`. The
    updates are `inner`'s own until the gradients show themselves deterministic, and again whenever
    they turn noisy. If `inner` has momentum or other floating state, an extrapolation is undone
    unless the gradients on its two sides show that the loss fell. `state.inner` is `inner`'s state.

    Args:
        inner: A complete optimiser or chain, learning rate included.
        solver: A fixed-point solver that needs no objective; `Auto()` by default.
        period: How many inner steps make one map: by default 1, or 20 with floating state.

    Example:
        >>> import optax
        >>> optimizer, x = jaxfp.optax.accelerate(optax.sgd(0.01)), jnp.zeros(1)
        >>> state, update = optimizer.init(x), jax.jit(optimizer.update)
        >>> for _ in range(30):
        ...     updates, state = update(x - 1, state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(f"{x[0]:.3f}")
        1.000
    """
    solver = Auto() if solver is None else check_accelerator(solver)
    if period is not None:
        period = whole_number(period, "period", 1)
    wrapped = optax.with_extra_args_support(inner)

    def method(space: Space, inner_state: PyTree) -> Method:
        stateful = _has_momentum(inner_state)
        return Method(solver, space, period or (STATEFUL_PERIOD if stateful else 1), stateful)

    def init(params: PyTree) -> State:
        inner_state, (space, x) = wrapped.init(params), _start(params)
        return State(inner_state, _pack(Pilot.start(method(space, inner_state), x, False)))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        if params is None:
            raise ValueError("accelerate needs params: call update(grads, state, params).")
        steps, inner_state = wrapped.update(updates, state.inner, params, **extra)
        if not jax.tree.leaves(updates):
            return steps, State(inner_state, state.acceleration)
        params, updates = jax.tree.map(jnp.asarray, (_like(updates, params), updates))
        chosen = method(Space.of(params), inner_state)
        return _accelerate_update(chosen, updates, state, params, (steps, inner_state))

    return optax.GradientTransformationExtraArgs(init, update)


@eqx.filter_jit
@default_promotion()
def _accelerate_update(method: Method, updates: Any, state: State, params: Any, taken: Any) -> Any:
    point, (steps, inner) = _point(method.space, params, updates), taken
    pilot = _unpack(state, jax.eval_shape(lambda: Pilot.start(method, point.x, False)))
    step = _widened(method.space).flatten(steps)
    move, pilot = pilot.steer(method, point, step, _eps(Space.of(steps)))
    # An optimiser that has dealt with a bad gradient itself keeps its record of that.
    finite = jnp.isfinite(max_abs(point.gradient))
    kept = select(move.took_step | (~finite & jnp.isfinite(max_abs(step))), inner, state.inner)
    inner = _forget_cache(_with_counts(kept, inner), ~move.is_plain)
    # An entry that the optimiser holds still, as with a learning rate of zero, stays still.
    held = finite & (step == 0) & ((point.gradient != 0) | (max_abs(step) == 0))
    move = move._replace(x=jnp.where(held, point.x, move.x))
    moves = select(move.is_plain, steps, _moves(move, point, method.space, steps))
    return moves, State(inner, tuple(jax.tree.leaves(pilot)))


def _start(params: PyTree) -> tuple[Space, Array]:
    """With no parameters the state keeps its structure, which `tree_map_params` relies on."""
    params = params if jax.tree.leaves(params) else jnp.zeros(1)
    space = Space.of(params)
    return space, space.flatten(params)


def _pack(tree: PyTree) -> tuple[Array, ...]:
    """Each array gets a buffer of its own, or the state could not be donated."""
    return tuple(jnp.array(leaf, leaf.dtype) for leaf in jax.tree.leaves(tree))


def _unpack(state: State, like: PyTree) -> PyTree:
    leaves = jax.tree.leaves(like)
    if [leaf.shape for leaf in leaves] != [jnp.shape(leaf) for leaf in state.acceleration]:
        cause = "The state was made for other parameters, another solver or another release."
        raise ValueError(f"{cause} Use optimizer.init(params)._replace(inner=state.inner).")
    arrays = map(jnp.astype, state.acceleration, [leaf.dtype for leaf in leaves])
    return jax.tree.unflatten(jax.tree.structure(like), arrays)


def _point(space: Space, params: PyTree, gradient: PyTree) -> Point:
    return Point(space.flatten(params), _widened(space).flatten(gradient))


def _moves(move: Move, point: Point, space: Space, like: PyTree) -> PyTree:
    """The updates that make the move, in the dtypes of `like`, as `apply_if_finite` needs."""
    vector = move.x - point.x
    moves = _widened(space).unflatten(jnp.where(jnp.isfinite(vector), vector, 0))
    return jax.tree.map(lambda new, old: new.astype(old.dtype), moves, like)


def _widened(space: Space, least: Any = jnp.float32) -> Space:
    """The same layout with room for a step or a gradient that short parameters would round."""
    dtypes = tuple(jnp.promote_types(dtype, least) for dtype in space.dtypes)
    return replace(space, dtypes=dtypes)


def _eps(space: Space) -> float:
    return max(float(jnp.finfo(dtype).eps) for dtype in space.dtypes)


def _like(updates: PyTree, params: PyTree) -> PyTree:
    """The leaves of `params` that have a gradient; a whole Equinox model has others."""
    is_none = partial(operator.is_, None)
    return jax.tree.map(lambda u, p: u if u is None else p, updates, params, is_leaf=is_none)


def _has_momentum(state: PyTree) -> bool:
    """Whether the state has floating arrays, other than those of `inject_hyperparams`."""

    def injects(node: Any) -> bool:
        return hasattr(node, "hyperparams") and hasattr(node, "inner_state")

    nodes = jax.tree.leaves(state, injects)
    own = (jnp.issubdtype(jnp.result_type(v), jnp.inexact) for v in nodes if not injects(v))
    return any(own) or any(_has_momentum(node.inner_state) for node in nodes if injects(node))


def _with_counts(state: PyTree, updated: PyTree) -> PyTree:
    """Schedules count every update, taken or not. The count of L-BFGS is a place in its memory."""

    def choose(path: Any, old: Any, new: Any) -> Any:
        return new if path and getattr(path[-1], "name", None) == "count" else old

    whole = optax.ScaleByLBFGSState
    return jax.tree.map_with_path(choose, state, updated, is_leaf=lambda v: isinstance(v, whole))


def _forget_cache(state: PyTree, moved: Array) -> PyTree:
    """After any other move than its own, what a line search cached belongs to another point."""
    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState

    def forget(node: Any) -> Any:
        is_cache = isinstance(node, kinds)
        return node._replace(value=jnp.where(moved, jnp.inf, node.value)) if is_cache else node

    return jax.tree.map(forget, state, is_leaf=lambda node: isinstance(node, kinds))
