"""Derivatives of a solution: one `custom_jvp` on the converged point, whatever the solver."""

import abc
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._arrays.bounds import Box
from .._arrays.small import matmul
from .._loop.goals import Goal
from .._runtime.batching import batch_max
from .._runtime.closure import Closure, default_promotion
from .._solution import Solution
from . import linear
from .masking import borrow, nan_tangent
from .unroll import repeat, steps_to_settle

# Above this many unknowns, forming the Jacobian costs more than a Krylov solve.
DENSE_LIMIT = 64


class System(eqx.Module):
    """The equation that a solution satisfies. Its leaves are all that derivatives reach."""

    evaluate: Closure
    objective: Closure | None
    box: Box
    x0: Array
    goal: Goal

    def residual(self, x: Array, length: Array | float = 1.0) -> Array:
        """clip(fn(x)) − x; under `minimize`, the projected gradient step of this length."""
        return self.goal.residual(x, self.evaluate(x).vector, self.box, length)

    def outputs(self, x: Array) -> tuple[PyTree, Array | None]:
        """The auxiliary output and the objective."""
        output = self.evaluate(x)
        if output.value is not None or self.objective is None:
            return output.aux, output.value
        return output.aux, self.objective(x)[0]


class Run(NamedTuple):
    """What an adjoint may know of the forward solve."""

    x: Array
    n_maps: Array
    max_maps: int
    relaxation: float | None  # that of `Plain`, if it was the solver


class Adjoint(eqx.Module):
    @abc.abstractmethod
    def _tangent(self, system: System, change: System, run: Run) -> tuple[Array, Array | bool]:
        """The change in the fixed point for a change in the system, and whether it is valid."""


class Implicit(Adjoint):
    """The implicit function theorem: one linear solve, and memory that does not grow with the maps.

    Attributes:
        linear_solver: `"dense"`, `"iterative"` (matrix-free), a Lineax solver, or `"auto"`, which
            is dense up to 64 unknowns.
        rtol: The largest residual of the linear solve, relative to its right-hand side, that is
            accepted. A larger one gives NaN. By default it suits the dtype.
        max_steps: The budget of Jacobian products for a matrix-free solve, and again for its
            fallback.
    """

    linear_solver: Any = "auto"
    rtol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=10_000, static=True)

    def __check_init__(self) -> None:
        solver = self.linear_solver
        if not hasattr(solver, "compute") and solver not in ("auto", "dense", "iterative"):
            raise ValueError(
                "Implicit: linear_solver must be 'auto', 'dense', 'iterative' or a Lineax solver, "
                f"not {solver!r}."
            )
        if (self.rtol is not None and not self.rtol > 0) or self.max_steps < 1:
            raise ValueError("Implicit: rtol and max_steps must be positive.")

    def _tangent(self, system: System, change: System, run: Run) -> tuple[Array, bool]:
        x, choice = run.x, self.linear_solver
        if x.size == 0:
            return jnp.zeros_like(x), True
        b = _push(lambda system: system.residual(x), system, change)
        accuracy = linear.Accuracy.of(self.rtol, self.max_steps, x.dtype)
        is_dense = choice == "dense" or (choice == "auto" and x.size <= DENSE_LIMIT)

        def typical() -> Array:
            (fixed, at), seeds = jax.lax.stop_gradient((system, x)), itertools.count()
            random = jax.tree.map(lambda leaf: linear.probe(leaf, next(seeds)), change)
            return _push(lambda system: system.residual(at), fixed, random)

        if is_dense:
            jacobian: linear.Operator = functools.partial(matmul, jax.jacfwd(system.residual)(x))
            method: linear.Method = linear.dense
            transposable = True
        else:
            _, jacobian = jax.linearize(system.residual, x)
            method = linear.by_iteration(system.goal)
            if transposable := linear.is_transposable(jacobian, x):
                first = linear.krylov if isinstance(choice, str) else linear.from_lineax(choice)
                method = linear.with_fallback(first, method)
        transposed = linear.projecting(method, typical, is_dense) if transposable else None
        dx = linear.solve(lambda v: -jacobian(v), b, linear.checked(method), transposed, accuracy)
        return dx, True


class OneStep(Adjoint):
    """The derivative of one plain step from the fixed point, which is held constant.

    It costs one map's derivative. Its relative error is the map's convergence rate, so it suits
    fast maps and Newton steps, or training that tolerates a biased gradient.
    """

    def _tangent(self, system: System, change: System, run: Run) -> tuple[Array, bool]:
        x, length = jax.lax.stop_gradient(run.x), _step_length(system, run)
        return _push(lambda system: system.residual(x, length), system, change), True


class Unrolled(Adjoint):
    """Automatic differentiation through plain steps, with checkpoints.

    Under `Plain` these are the solve's own steps from `x0`. An accelerator's extrapolations have
    erratic derivatives, so under any other solver the steps are taken from the point it found.
    Either way they go on until the derivative has settled, and give NaN if it does not.

    Attributes:
        max_steps: The most steps to differentiate through; `max_maps` by default. Memory grows
            with its cube root.
    """

    max_steps: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.max_steps is not None and self.max_steps < 1:
            raise ValueError(f"Unrolled: max_steps must be at least 1, not {self.max_steps}.")

    def _tangent(self, system: System, change: System, run: Run) -> tuple[Array, Array]:
        x, length = jax.lax.stop_gradient(run.x), _step_length(system, run)
        limit, fixed = self.max_steps or run.max_maps, jax.lax.stop_gradient(system)
        count = steps_to_settle(lambda y: y + fixed.residual(y, length), x, limit)
        replay = run.relaxation == 1
        if replay:
            count = jnp.maximum(count, run.n_maps - 1)

        def unroll(system: System) -> Array:
            start = system.x0 if replay else x + (system.x0 - fixed.x0)
            steps = jnp.where(count <= limit, count, 0)
            return repeat(lambda y: y + system.residual(y, length), start, steps, limit)

        return _push(unroll, system, change), count <= limit


def _step_length(system: System, run: Run) -> Array | float:
    """The length of a plain step. For a gradient step it is one over the largest curvature."""

    def curvature() -> Array:
        fixed, x = jax.lax.stop_gradient((system, run.x))
        _, hessian = jax.linearize(lambda y: fixed.evaluate(y).vector, x)
        return linear.operator_norm(hessian, x)

    return run.relaxation or system.goal.step_length(curvature)


def _push(fn: Callable[..., PyTree], primal: PyTree, tangent: PyTree) -> PyTree:
    """The forward derivative. Leaves whose tangent is `None` are constants."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(primal)
    tangents = treedef.flatten_up_to(tangent)
    moving = [index for index, leaf in enumerate(tangents) if leaf is not None]

    def of_moving(values: list[Array]) -> PyTree:
        replaced = dict(zip(moving, values, strict=True))
        return fn(treedef.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ([leaves[i] for i in moving],), ([tangents[i] for i in moving],))[1]


def attach_derivatives(
    solution: Solution, system: System, adjoint: Adjoint, max_maps: int, relaxation: float | None
) -> Solution:
    """Make `x`, `aux` and `objective` differentiable functions of the system."""
    if not isinstance(adjoint, Unrolled):
        # Even a zero cotangent would turn to NaN in a start that has no finite derivative.
        system = dataclasses.replace(system, x0=jax.lax.stop_gradient(system.x0))

    @jax.custom_jvp
    def found(system: System, values: PyTree, ok: Array, n_maps: Array) -> PyTree:
        return values

    @default_promotion()
    def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        system, _, ok, n_maps = primals
        change = jax.tree.map(lambda t: None if _is_zero(t) else t, tangents[0])
        values = found(*primals)  # again, for higher derivatives

        # A failed element must add exactly zero to a masked sum, so it borrows healthy values.
        x = jnp.where(ok, values[0], jax.lax.stop_gradient(values[0]))
        healthy, x, n_maps = borrow(ok, (system, x, n_maps))
        own = jax.tree.map(lambda t: jnp.where(batch_max(ok), t, 0), change)
        dx, valid = adjoint._tangent(healthy, own, Run(x, n_maps, max_maps, relaxation))
        rest = _push(lambda pair: pair[0].outputs(pair[1]), (healthy, x), (own, dx))

        def finish(tangent: Array) -> Array:
            if tangent.dtype == jax.dtypes.float0:
                return tangent
            return jnp.where(ok & valid, tangent, 0) + nan_tangent(
                ~(ok & valid), tangent, system, change
            )

        return values, jax.tree.map(finish, (dx, *rest))

    found.defjvp(rule, symbolic_zeros=True)
    values = solution.x, solution.aux, solution.objective
    x, aux, objective = found(system, values, solution.converged, solution.n_maps)
    return dataclasses.replace(solution, x=x, aux=aux, objective=objective)


def _is_zero(tangent: Any) -> bool:
    return (
        isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        or tangent.dtype == jax.dtypes.float0
    )
