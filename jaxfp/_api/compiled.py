"""The compiled driver: trace the user's functions, run the loop, attach the derivatives."""

import dataclasses
from typing import Any

import equinox as eqx
import jax

from .._derivatives.adjoint import System, attach_derivatives
from .._loop.functions import TracedFunctions
from .._loop.task import Task
from .._runtime.control import vary, varying_axes
from .._runtime.staging import run_compiled
from .._solution import Solution
from .options import Request


def solve_compiled(request: Request) -> Solution:
    """Solve under `jit`."""
    bare = dataclasses.replace(request, user=dataclasses.replace(request.user, args=()))
    return run_compiled(_solve, request.user.args, bare)


def _solve(args: tuple[Any, ...], request: Request) -> Solution:
    user, options = dataclasses.replace(request.user, args=args), request.options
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
    return dataclasses.replace(solution, x=user.space.unflatten(solution.x))
