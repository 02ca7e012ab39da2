"""Optimisers from optax and Optimistix, as solvers for `minimize`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._arrays.tree import Space
from ..._types import Array, Function, Operator, Pair, PyTree
from .._base import AbstractMinimizer, Context, Evaluation, Proposal
from .nelder_mead import NelderMead
from .objective import value_at


def adapt(solver: Any, space: Space) -> AbstractMinimizer:
    """Wrap another library's optimiser."""
    if all(hasattr(solver, name) for name in ("init", "step", "terminate", "postprocess")):
        # Optimistix's simplex starts flat from three dimensions on, so its own test would mislead.
        if type(solver).__name__ == "NelderMead":
            return NelderMead(float(solver.rtol), float(solver.atol))
        return OptimistixSolver(solver)
    if hasattr(solver, "init") and hasattr(solver, "update"):
        return OptaxSolver(solver, space)
    kinds = "a jaxfp solver, an optax optimiser or an Optimistix minimiser"
    raise TypeError(f"solver must be {kinds}, not {type(solver).__name__}.")


def _differentiable(context: Context) -> Operator:
    """The objective with the problem's own gradient, which may be the user's or on the host."""

    @jax.custom_jvp
    def objective(x: Array) -> Array:
        return context.objective(x)

    @objective.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
        return objective(*primals), jnp.sum(context.gradient(*primals) * tangents[0])

    return objective


class OptaxSolver(AbstractMinimizer):
    """One `update` for each gradient. It sees the user's PyTree, so labels and masks work."""

    optimizer: Any
    space: Space = eqx.field(static=True)

    _name = "an optax optimiser"

    def init(self, x: Array, context: Context) -> PyTree:
        return self.optimizer.init(self.space.unflatten(x))

    def step(self, state: PyTree, point: Evaluation, context: Context) -> Proposal:
        import optax

        space, objective = self.space, _differentiable(context)
        gradient = space.unflatten(point.gradient)
        value, calls = value_at(point, context)
        extra = {"value": value, "grad": gradient}
        extra["value_fn"] = lambda params: objective(space.flatten(params))
        optimizer = optax.with_extra_args_support(self.optimizer)
        updates, state = optimizer.update(gradient, state, space.unflatten(point.x), **extra)
        searches = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
        calls += sum(count for _, count in searches)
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
        return Proposal(y, eqx.filter((y, inner), eqx.is_array), n_objectives=1)

    def _fresh(self, x: Array, context: Context) -> PyTree:
        fn, value = self._function(context), jax.ShapeDtypeStruct((), x.dtype)
        return x, self.minimiser.init(fn, x, None, {}, value, None, frozenset())

    def _function(self, context: Context) -> Function:
        objective = _differentiable(context)
        return lambda y, _: (objective(y), None)
