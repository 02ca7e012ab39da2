"""The compiled driver: trace the user's functions, run the loop, attach the derivatives."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._arrays.bounds import Bounds, Box
from .._derivatives.adjoint import System, attach_derivatives
from .._loop.functions import TracedFunctions, UserFunctions
from .._loop.task import Task
from .._runtime.control import vary, varying_axes
from .._runtime.staging import run_compiled
from .._solution import Solution
from .options import Options


def solve_compiled(user: UserFunctions, x0: PyTree, bounds: Bounds, options: Options) -> Solution:
    """Solve under `jit`."""
    return run_compiled(
        _solve, user.args, (dataclasses.replace(user, args=()), x0, bounds, options)
    )


def _solve(
    args: tuple[Any, ...], settings: tuple[UserFunctions, PyTree, Bounds, Options]
) -> Solution:
    user, x0, bounds, options = settings
    user, space, minimizing = dataclasses.replace(user, args=args), user.space, user.fn is None
    box = Box.of(bounds, space)
    start = box.clip(space.flatten(x0))
    functions = TracedFunctions.of(user, start)
    # Inside shard_map, x varies across devices as soon as anything that it depends on does.
    if (axes := varying_axes((functions, options, start))) != varying_axes(start):
        start = vary(start, axes)
        functions = TracedFunctions.of(user, start)

    loop = options.loop(Task(functions, box, space, minimizing), start)
    loop = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, loop
    )
    solution = loop.run(loop.task.functions.evaluate, options.progress)

    system = System(functions.evaluate, functions.value, box, start, minimizing)
    solution = attach_derivatives(solution, system, options)
    return dataclasses.replace(solution, x=space.unflatten(solution.x))
