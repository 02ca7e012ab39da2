"""The one loop, stepped by a user who cannot hand over their own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._arrays.bounds import Bounds, Box, as_bounds
from .._arrays.tree import Space, as_inexact
from .._checks import instantiated
from .._loop.fixed_point import FixedPoint
from .._loop.functions import TracedFunctions
from .._loop.loop import Carry, Loop
from .._loop.record import RUNNING
from .._loop.stopping import Rule
from .._loop.task import Output, Task
from .._runtime.staging import run_compiled
from .._solution import Solution, Status, announce
from ..solvers._auto import Auto
from ..solvers._base import AbstractSolver, accelerates
from .host import host_space, precision_of
from .options import Options


class AcceleratorState(eqx.Module):
    """Where an `Accelerator` stands. It is a PyTree, and can be pickled.

    Attributes:
        x: The point to map next; once `done`, the answer or the best point.
        done: Whether the solve has ended, well or not.
    """

    x: PyTree
    done: Array
    _x0: Array
    _carry: Carry


class Accelerator(eqx.Module):
    """`fixed_point` for a loop that you own: give it each image, and it gives the next point.

    The arguments are those of `fixed_point`. All three methods are pure, and work under `jit` and
    `vmap`. NumPy arrays come back as such, and float64 stays so even if JAX defaults to float32.

    Example:
        >>> import numpy as np, jaxfp
        >>> accelerator, x = jaxfp.Accelerator(), np.ones(2)
        >>> state = accelerator.init(x)
        >>> while not state.done:
        ...     x, state = accelerator.update(np.cos(x), state)
        >>> accelerator.solution(state).x.round(9)
        array([0.73908513, 0.73908513])
    """

    _options: Options
    _bounds: Any

    def __init__(
        self,
        solver: AbstractSolver | None = None,
        bounds: Bounds | tuple[PyTree, PyTree] | None = None,
        tol: float | Rule | None = None,
        max_maps: int = 10_000,
    ) -> None:
        solver = Auto() if solver is None else instantiated(solver, "solver")
        if not accelerates(solver) or solver.needs_objective:
            raise ValueError(
                f"solver must be a fixed-point solver that needs no objective, not {solver!r}."
            )
        self._options = Options.of(FixedPoint, solver, tol, None, max_maps=max_maps)
        self._bounds = bounds

    def init(self, x: PyTree) -> AcceleratorState:
        """The state before the first map, which is at `x`."""
        arrays = as_inexact(x, "x")
        space = host_space(x, arrays)
        numbers = [
            np.array(leaf, dtype)
            if isinstance(given, np.ndarray | np.generic)
            else jnp.asarray(leaf)
            for given, leaf, dtype in zip(
                space.numbers(x), space.numbers(arrays), space.dtypes, strict=True
            )
        ]
        x = space.assemble(numbers)
        x0, carry = self._run(_start, x, numbers)[1]
        return AcceleratorState(x, carry.record.status != RUNNING, x0, carry)

    def update(self, image: PyTree, state: AcceleratorState) -> tuple[PyTree, AcceleratorState]:
        """Take the image of the last point; return the next point and state.

        Mark a point where the map failed by an image with a NaN, and the solve steps back. Once
        `state.done`, further updates change nothing.
        """
        space = _space_of(state)
        space.check(image, "The map given to update")
        numbers = [
            leaf if eqx.is_array(leaf) else np.asarray(leaf) for leaf in space.numbers(image)
        ]
        x, (done, carry) = self._run(_advance, state.x, (numbers, state._x0, state._carry))
        return x, AcceleratorState(x, done, state._x0, carry)

    def solution(self, state: AcceleratorState) -> Solution:
        """The result so far. Before `state.done` it holds the best point, as `MAX_MAPS`."""
        _space_of(state)
        x, solution = self._run(_conclude, state.x, (state._x0, state._carry))
        solution = dataclasses.replace(solution, x=x)
        quiet = isinstance(state.done, jax.core.Tracer) or np.ndim(state.done) or not state.done
        return solution if quiet else announce(solution, throw=False)

    def _run(self, stage: Callable[..., Any], like: PyTree, data: PyTree) -> tuple[PyTree, Any]:
        """A compiled stage's point, in the kinds of array that `like` has, and the rest."""
        space = host_space(like, like)
        settings = self._options, as_bounds(self._bounds, space), space
        with precision_of(space), jax.debug_nans(False):
            numbers, rest = run_compiled(stage, data, settings)
        given = space.numbers(like)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in numbers)
        if traced or all(isinstance(leaf, jax.Array) for leaf in given):
            return space.assemble(numbers), rest
        pairs = zip(given, numbers, strict=True)
        numbers = [new if isinstance(old, jax.Array) else np.array(new) for old, new in pairs]
        # As JAX arrays, float64 values would not survive a pickle where the default is float32.
        return space.assemble(numbers), jax.tree.map(np.asarray, rest)


_Settings = tuple[Options, Bounds, Space]


def _space_of(state: Any) -> Space:
    if not isinstance(state, AcceleratorState):
        raise TypeError(
            f"state must come from Accelerator.init or update, not be a {type(state).__name__}. "
            "The call is update(image, state)."
        )
    return host_space(state.x, state.x)


def _loop(x0: Array, settings: _Settings) -> Loop:
    options, bounds, space = settings
    return options.loop(Task(TracedFunctions.none(space), Box.of(bounds, space), space), x0)


def _start(numbers: list[Any], settings: _Settings) -> tuple[list[Any], tuple[Array, Carry]]:
    # The user maps this very point, so it is not clipped to the bounds.
    x0 = settings[2].flatten(settings[2].assemble(numbers))
    return numbers, (x0, _loop(x0, settings).start(Output(x0, None, None)))


def _advance(data: Any, settings: _Settings) -> tuple[list[Any], tuple[Array, Carry]]:
    (numbers, x0, carry), space = data, settings[2]
    image = space.flatten(space.assemble(numbers))
    carry = _loop(x0, settings).advance(
        carry, Output(image, None, None, space.precision(space.assemble(numbers)))
    )
    done = carry.record.status != RUNNING
    x = jnp.where(done, carry.record.best.x, carry.x)
    return space.numbers(space.unflatten(x)), (done, carry)


def _conclude(data: Any, settings: _Settings) -> tuple[list[Any], Solution]:
    (x0, carry), space = data, settings[2]
    status = jnp.where(carry.record.status == RUNNING, Status.MAX_MAPS, carry.record.status)
    record = carry.record._replace(status=status.astype(jnp.int32))
    solution = _loop(x0, settings).conclude(record, None)
    return space.numbers(space.unflatten(solution.x)), solution
