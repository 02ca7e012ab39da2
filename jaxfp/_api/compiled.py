"""The compiled driver: trace the user's functions, run the loop, attach the derivatives."""

import contextlib
from dataclasses import replace
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays.layout import Blocks
from .._derivatives.adjoint import attach_derivatives
from .._derivatives.implicit import System
from .._loop.functions import TracedFunctions, UserFunctions, stage
from .._runtime.closure import refuse_collectives
from .._runtime.control import vary, varying_axes
from .._runtime.program import BoundRule
from .._runtime.sharding import on_mesh
from .._runtime.staging import is_builtin, run_compiled
from .._solution import Solution
from .._types import Args, Function
from ..solvers._base import Context
from .options import Request


def solve_compiled(request: Request) -> Solution:
    """Solve under `jit`. The code is shared by all functions that trace to the same programs."""
    return _with_points(_run(request), request.user.space.assemble)


def _run(request: Request) -> Solution:
    user = request.user
    # Inside shard_map the type of x depends on the functions, so they cannot be traced first.
    if not jax.sharding.get_abstract_mesh().manual_axes:
        with contextlib.suppress(BoundRule):
            staged = stage(user, request.x0)
            # Only a function inside a solver or a rule still needs args.
            has_hook = any(map(callable, jax.tree.leaves(request.options)))
            args = user.args if has_hook or not is_builtin(request.options) else ()
            # The staged functions go in as data, since the numbers that they hold may be Python's.
            request = request._replace(user=cast(Any, None))
            return run_compiled(_solve_staged, (args, staged), request)
    return run_compiled(_solve, user.args, request._replace(user=replace(user, args=())))


def _solve_staged(data: tuple[Any, UserFunctions], request: Request) -> Solution:
    args, user = data
    solve = _solve_in_blocks if isinstance(user.space.layout, Blocks) else _solve
    return solve(args, request._replace(user=user))


def _solve_in_blocks(args: Args, request: Request) -> Solution:
    """`_solve`, for an answer that is to be sharded as the start is."""
    layout: Any = request.user.space.layout
    with on_mesh(layout.mesh):  # so that the type of every vector shows that it may be split
        solution = _solve(args, request)
    return _with_points(solution, lambda leaves: layout.placed(leaves, request.x0))


def _solve(args: Args, request: Request) -> Solution:
    user, options = replace(request.user, args=args), request.options
    x0, box = request.flatten()
    functions = TracedFunctions.of(user, x0)
    refuse_collectives(functions.evaluate, functions.value)
    # Inside shard_map, x varies across devices as soon as anything that it depends on does.
    if (axes := varying_axes((functions, options, x0))) != varying_axes(x0):
        x0 = vary(x0, axes)
        functions = TracedFunctions.of(user, x0)

    loop = options.loop(Context(functions, box, user.space), x0)
    held = jax.lax.stop_gradient
    loop = jax.tree.map(lambda v: held(v) if eqx.is_inexact_array(v) else v, loop).prepared()
    solution = loop.run(loop.task.functions.evaluate, options.progress)

    evaluate, kind = loop.equation(functions.evaluate, solution.x)
    system = System(evaluate, functions.value, box, x0, kind)
    solution = attach_derivatives(solution, system, options.adjoint, loop)
    if solution.history is not None and jax.debug_nans.value:
        solution = replace(solution, history=jax.tree.map(_without_nans, solution.history))
    # The caller puts the numbers back in its own PyTree, which the cache then need not keep.
    solution = replace(solution, x=user.space.unflatten(solution.x))
    return _with_points(solution, user.space.numbers)


def _with_points(solution: Solution, convert: Function) -> Solution:
    """`solution` with its answer and its iterates converted."""
    history = solution.history
    if history is not None and history.x is not None:
        history = replace(history, x=convert(history.x))
    converted = object.__new__(Solution)  # far quicker than a module's constructor
    vars(converted).update(vars(solution), x=convert(solution.x), history=history)
    return converted


def _without_nans(rows: Any) -> Any:
    """Under `jax.debug_nans`, a history's unused rows must not look like a fault."""
    return jnp.where(jnp.isnan(rows), jnp.inf, rows) if eqx.is_inexact_array(rows) else rows
