"""Optimisers from optax and Optimistix, as solvers for `minimize`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from ..._arrays.tree import Space
from .._base import AbstractMinimizer, Context, Evaluation, Proposal
from .nelder_mead import NelderMead


def adapt(solver: Any, space: Space) -> AbstractMinimizer:
    """Wrap another library's optimiser."""
    if all(hasattr(solver, name) for name in ("init", "step", "terminate", "postprocess")):
        # Optimistix's simplex starts flat from three dimensions on, so its own test would mislead.
        if type(solver).__name__ == "NelderMead":
            return NelderMead(float(solver.rtol), float(solver.atol))
        return OptimistixSolver(solver)
    if hasattr(solver, "init") and hasattr(solver, "update"):
        return OptaxSolver(solver, space)
    raise TypeError(
        "solver must be a jaxfp solver, an optax optimiser or an Optimistix minimiser, "
        f"not {type(solver).__name__}."
    )


def _differentiable(context: Context) -> Callable[[Array], Array]:
    """The objective with the problem's own gradient, which may be the user's or on the host."""

    @jax.custom_jvp
    def objective(x: Array) -> Array:
        return context.objective(x)

    @objective.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return objective(*primals), jnp.sum(context.gradient(*primals) * tangents[0])

    return objective


class OptaxSolver(AbstractMinimizer):
    """One `update` for each gradient. It sees the user's PyTree, so labels and masks work."""

    optimizer: Any
    space: Space = eqx.field(static=True)

    @property
    def _name(self) -> str:
        return "an optax optimiser"

    def init(self, x: Array, context: Context) -> PyTree:
        return self.optimizer.init(self.space.unflatten(x))

    def step(self, state: PyTree, point: Evaluation, context: Context) -> Proposal:
        import optax

        assert point.gradient is not None
        space, objective = self.space, _differentiable(context)
        gradient = space.unflatten(point.gradient)
        updates, state = optax.with_extra_args_support(self.optimizer).update(
            gradient,
            state,
            space.unflatten(point.x),
            value=context.objective(point.x) if point.value is None else point.value,
            grad=gradient,
            value_fn=lambda params: objective(space.flatten(params)),
        )
        searches = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
        calls = sum(count for _, count in searches) + (point.value is None)
        return Proposal(point.x + space.flatten(updates), state, n_objectives=calls)


class OptimistixSolver(AbstractMinimizer):
    """One step of the minimiser for each gradient. Our stopping rule replaces its own."""

    minimiser: Any

    @property
    def _name(self) -> str:
        return f"Optimistix's {type(self.minimiser).__name__}"

    def init(self, x: Array, context: Context) -> PyTree:
        return eqx.filter(self._fresh(x, context), eqx.is_array)

    def step(self, state: PyTree, point: Evaluation, context: Context) -> Proposal:
        static = eqx.filter(self._fresh(point.x, context), eqx.is_array, inverse=True)
        y, inner = eqx.combine(state, static)
        y, inner, _ = self.minimiser.step(self._function(context), y, None, {}, inner, frozenset())
        state = eqx.filter((y, inner), eqx.is_array)
        return Proposal(y, state, n_objectives=1)

    def _fresh(self, x: Array, context: Context) -> PyTree:
        value = jax.ShapeDtypeStruct((), x.dtype)
        return x, self.minimiser.init(
            self._function(context), x, None, {}, value, None, frozenset()
        )

    def _function(self, context: Context) -> Callable[[Array, None], tuple[Array, None]]:
        objective = _differentiable(context)
        return lambda y, _: (objective(y), None)
