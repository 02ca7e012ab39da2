"""The compiled driver: trace the user's functions, run the loop, attach the derivatives."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array

from .._derivatives.adjoint import System, attach_derivatives
from .._loop.functions import NeedsArguments, StagedFunctions, TracedFunctions, UserFunctions
from .._loop.task import Task
from .._runtime.control import vary, varying_axes
from .._runtime.program import BoundRule
from .._runtime.staging import holds_objects, is_compiling, run_compiled, stage_function
from .._solution import Solution
from .options import Request


def solve_compiled(request: Request) -> Solution:
    """Solve under `jit`. The code is shared by all functions that trace to the same programs."""
    user = request.user
    if is_compiling():
        x, iterates, rest = _solve(user.args, request)
    else:
        x, iterates, rest = _run(request)
    solution = Solution(x=user.space.assemble(x), **rest)
    if iterates is None:
        return solution
    history = dataclasses.replace(rest["history"], x=user.space.assemble(iterates))
    return dataclasses.replace(solution, history=history)


def _run(request: Request) -> Any:
    user = request.user
    staged = None
    # Inside shard_map the type of x depends on the functions, so they cannot be traced first.
    if not jax.sharding.get_abstract_mesh().manual_axes:
        with contextlib.suppress(BoundRule):
            staged = request._replace(user=stage(user))
    if staged is None:
        return run_compiled(_solve, user.args, request._replace(user=_with_args(user, ())))
    # Only hooks still need args. An object there would compile again whenever it changed.
    if holds_objects(user.args):
        with contextlib.suppress(NeedsArguments):
            return run_compiled(_solve, None, staged)
    return run_compiled(_solve, user.args, staged)


def stage(user: UserFunctions) -> StagedFunctions:
    """The functions as the programs that they trace to now."""
    space = user.space
    x = jax.ShapeDtypeStruct((space.size,), space.dtype)

    def staged(method: Callable[..., Any], fn: Any) -> Any:
        settings = method, user.fn, user.objective, user.gradient, user.has_aux, space
        return None if fn is None else stage_function(_call, user.args, settings, x)

    return StagedFunctions(
        staged(UserFunctions.image, user.fn),
        staged(UserFunctions.raw_objective, user.objective),
        staged(UserFunctions.own_gradient, user.gradient),
        (),
        user.has_aux,
        space,
        user.total,
    )


def _call(args: tuple[Any, ...], settings: tuple[Any, ...], x: Array) -> Any:
    method, fn, objective, gradient, has_aux, space = settings
    return method(UserFunctions(fn, objective, gradient, args, has_aux, space), x)


def _with_args(user: UserFunctions, args: Any) -> UserFunctions:
    return dataclasses.replace(user, args=args)


def _solve(args: tuple[Any, ...] | None, request: Request) -> Any:
    user, options = _with_args(request.user, args), request.options
    x0, box = request.flatten()
    functions = TracedFunctions.of(user, x0)
    # Inside shard_map, x varies across devices as soon as anything that it depends on does.
    if (axes := varying_axes((functions, options, x0))) != varying_axes(x0):
        x0 = vary(x0, axes)
        functions = TracedFunctions.of(user, x0)

    loop = options.loop(Task(functions, box, user.space), x0)
    loop = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, loop
    )
    solution = loop.run(loop.task.functions.evaluate, options.progress)

    system = System(functions.evaluate, functions.value, box, x0, options.goal)
    solution = attach_derivatives(
        solution, system, options.adjoint, options.max_maps, options.solver._relaxation
    )
    # The caller puts the numbers back in its own PyTree, which the cache then need not keep.
    space, iterates = user.space, None
    rest = {field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)}
    if options.keep_iterates:
        iterates = space.numbers(rest["history"].x)
        rest["history"] = dataclasses.replace(rest["history"], x=None)
    return space.numbers(space.unflatten(rest.pop("x"))), iterates, rest
