"""Derivatives of a solution: one `custom_jvp` on the converged point, whatever the solver."""

import abc
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._arrays.scaling import operator_norm
from .._arrays.vector import max_abs
from .._runtime.batching import batch_max
from .._runtime.closure import default_promotion
from .._runtime.modes import NotDifferentiable
from .._solution import Solution, Status
from .._types import Array, Pair, PyTree
from .implicit import System, implicit_tangent
from .masking import borrow, nan_tangent
from .pushing import STEP, Moving, push
from .unroll import repeat, steps_to_reach, steps_to_settle


class ForwardSolve(NamedTuple):
    """What an adjoint may know of the forward solve."""

    x: Array
    max_maps: int
    relaxation: float | None  # that of `Plain`, if it was the solver
    converged: Array
    n_maps: Array
    error: Array


class Adjoint(eqx.Module):
    @abc.abstractmethod
    def _tangent(self, system: Moving, run: ForwardSolve) -> tuple[Array, Array | bool]:
        """The change in the point reached for a change in the system, and whether it is valid."""


class Implicit(Adjoint):
    """The implicit function theorem: one linear solve, and memory that does not grow with the maps.

    Attributes:
        linear_solver: `"dense"`, `"iterative"` (matrix-free), a Lineax solver, or `"auto"`, which
            is dense up to 64 unknowns.
        rtol: The largest estimated error of the linear solve that is accepted, relative to its
            solution. A larger one gives NaN. By default it is 1e-6 in float64 and 1e-3 in float32,
            or up to 1% where rounding allows no better.
        max_steps: The budget of Jacobian products for a matrix-free solve.
        strict: If false, give the derivative at the point reached, converged or not, and as far as
            `max_steps` products find it. That suits training on a budget.

    Example:
        >>> def limit(t):
        ...     return jaxfp.fixed_point(lambda x: t * x + 1, 0.0, adjoint=jaxfp.Implicit()).x
        >>> print(f"{jax.grad(limit)(0.5):.1f}")
        4.0
    """

    linear_solver: Any = "auto"
    rtol: float | None = eqx.field(default=None, static=True)
    max_steps: int = eqx.field(default=10_000, static=True)
    strict: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        solver = self.linear_solver
        if not hasattr(solver, "compute") and solver not in ("auto", "dense", "iterative"):
            wanted = "'auto', 'dense', 'iterative' or a Lineax solver"
            raise ValueError(f"Implicit: linear_solver must be {wanted}, not {solver!r}.")
        if (self.rtol is not None and not self.rtol > 0) or self.max_steps < 1:
            raise ValueError("Implicit: rtol and max_steps must be positive.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"strict": True} | state)  # a stored one may be older than the field

    def _tangent(self, system: Moving, run: ForwardSolve) -> tuple[Array, bool]:
        return implicit_tangent(system, run.x, self) if run.x.size else 0 * run.x, True


class OneStep(Adjoint):
    """The derivative of one plain step from the point reached, converged or not.

    It costs one map's derivative. Its relative error is the map's convergence rate, so it suits
    fast maps and Newton steps, or training that tolerates a biased gradient.

    Example:
        >>> def limit(t):
        ...     return jaxfp.fixed_point(lambda x: t * x + 1, 0.0, adjoint=jaxfp.OneStep()).x
        >>> print(f"{jax.grad(limit)(0.5):.1f}")
        2.0
    """

    def _tangent(self, system: Moving, run: ForwardSolve) -> tuple[Array, bool]:
        fixed, x = jax.lax.stop_gradient((system.primal, run.x))
        length = run.relaxation or _step_length(fixed, x, 1.0)
        return push(lambda system: system.residual(x, length), system, STEP), True


class Unrolled(Adjoint):
    """Automatic differentiation through plain steps, with checkpoints.

    The steps begin at `x0` if the answer depends on it, and else at the answer. They go on until
    the derivative has settled, and give NaN if it does not. A solve that ran out of maps gets as
    many steps as it took: under `Plain` its own, and otherwise from the point reached.

    Attributes:
        max_steps: The most steps to differentiate through: by default `max_maps`, and at least
            10,000. Memory grows with its cube root.

    Example:
        >>> def limit(t):
        ...     return jaxfp.fixed_point(lambda x: t * x + 1, 0.0, adjoint=jaxfp.Unrolled()).x
        >>> print(f"{jax.grad(limit)(0.5):.1f}")
        4.0
    """

    max_steps: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.max_steps is not None and self.max_steps < 1:
            raise ValueError(f"Unrolled: max_steps must be at least 1, not {self.max_steps}.")

    def _tangent(self, system: Moving, run: ForwardSolve) -> Pair:
        fixed, x = jax.lax.stop_gradient((system.primal, run.x))
        length = run.relaxation or _step_length(fixed, x, fixed.lengths(x))
        limit = self.max_steps or max(run.max_maps, 10_000)

        def step(system: System, y: Array) -> Array:
            return y + system.residual(y, length)

        plain, taken = partial(step, fixed), jnp.minimum(run.n_maps, limit)
        settling, isolated = steps_to_settle(plain, x, limit * run.converged)
        # An accelerator's extrapolations have erratic derivatives, so plain steps retrace the way.
        error = jnp.nan_to_num(run.error, posinf=0)
        slack = run.converged * (jnp.finfo(x.dtype).eps ** 0.5 * max_abs(x) + 10 * error)
        most = jnp.where(run.converged, limit * ~isolated, taken * (run.relaxation is not None))
        way = steps_to_reach(plain, fixed.x0, x, slack + 16 * jnp.spacing(abs(x)), most)
        replays = way <= most
        count = jnp.where(replays, way, 0) + jnp.where(run.converged, settling, taken * ~replays)

        def unroll(system: System) -> Array:
            start = jnp.where(replays, system.x0, x)
            return repeat(partial(step, system), start, count * (count <= limit), limit)

        needs_start = run.converged & ~isolated & (system.tangent.x0 is not None)
        return push(unroll, system, STEP), (count <= limit) & (replays | ~needs_start)


def _step_length(system: System, x: Array, lengths: Array | float) -> Array | float:
    """The multiple of `lengths` at which plain steps contract."""

    def curvature() -> Array:
        hessian, root = system.hessian(x), lengths**0.5
        return operator_norm(lambda v: root * hessian(root * v), x)

    return lengths * system.kind.step_length(curvature)


def attach_derivatives(solution: Solution, system: System, adjoint: Adjoint, loop: Any) -> Solution:
    """Make `x`, `aux` and `objective` differentiable functions of the system."""
    budget = loop.max_maps, loop.solver._relaxation
    if not isinstance(adjoint, Unrolled):
        # Even a zero cotangent would turn to NaN in a start that has no finite derivative.
        system = replace(system, x0=jax.lax.stop_gradient(system.x0))

    @jax.custom_jvp
    def found(system: System, values: PyTree, ok: Array, facts: PyTree) -> PyTree:
        return values

    @default_promotion()
    def rule(primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
        system, _, ok, facts = primals
        change = jax.tree.map(lambda t: None if _is_zero(t) else t, tangents[0])
        values = found(*primals)  # again, for higher derivatives

        # A failed element must add exactly zero to a masked sum, so it borrows healthy values.
        x = jnp.where(ok, values[0], jax.lax.stop_gradient(values[0]))
        healthy, x = borrow(ok, (system, x))
        own = jax.tree.map(lambda t: jnp.where(batch_max(ok), t, 0), change)
        leaves, treedef = jax.tree.flatten(values)
        dx, valid = adjoint._tangent(Moving(healthy, own), ForwardSolve(x, *budget, *facts))
        places = [i for i, leaf in enumerate(leaves[1:]) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
        rest = _of_outputs(Moving((healthy, x), (own, dx)), places)

        def finish(leaf: Array, tangent: Array | None) -> Any:
            if not jnp.issubdtype(leaf.dtype, jnp.inexact):
                return np.zeros(leaf.shape, jax.dtypes.float0)
            known = ok & valid & (tangent is not None)
            poison = nan_tangent(~known, leaf, Moving(system, change))
            return poison if tangent is None else jnp.where(known, tangent, 0) + poison

        changes = [dx, *map(rest.get, range(len(leaves) - 1))]
        return values, jax.tree.unflatten(treedef, map(finish, leaves, changes))

    found.defjvp(rule, symbolic_zeros=True)
    values = solution.x, solution.aux, solution.objective
    strict = isinstance(adjoint, Implicit) and adjoint.strict
    ok = solution.converged if strict else solution.status != Status.NONFINITE
    facts = solution.converged, solution.n_maps, solution.error
    x, aux, objective = found(system, values, ok, facts)
    return replace(solution, x=x, aux=aux, objective=objective)


def _of_outputs(moving: Moving, places: list[int]) -> dict[int, Array]:
    """The changes in these leaves of `aux` and the objective, less any that has no derivative.

    JAX asks for them all, even if the user wants only that of `x`.
    """
    if not places:
        return {}
    try:
        changes = push(lambda pair: pair[0].outputs(pair[1], places), moving, "an output")
    except NotDifferentiable:
        alone = [_of_outputs(moving, [place]) for place in places if len(places) > 1]
        return {place: change for found in alone for place, change in found.items()}
    return dict(zip(places, changes, strict=True))


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
