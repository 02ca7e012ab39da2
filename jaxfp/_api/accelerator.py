"""The one loop, stepped by a user who cannot hand over their own."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.bounds import Box, as_bounds
from .._arrays.tree import Space, as_inexact
from .._checks import is_traced
from .._loop.fixed_point import FixedPoint
from .._loop.functions import Output, TracedFunctions
from .._loop.loop import RUNNING, Carry, Loop
from .._loop.stopping import Rule
from .._runtime.staging import run_compiled
from .._solution import Solution, Status, announce
from .._types import Args, Array, Function, PyTree
from ..solvers._auto import Auto
from ..solvers._base import AbstractSolver, Context, check_accelerator
from .host import host_space, precision_of
from .options import Options


class AcceleratorState(eqx.Module):
    """Where an `Accelerator` stands. It is a PyTree, and can be pickled.

    Attributes:
        x: The point to map next; once `done`, the answer or the best point.
        done: Whether the solve has ended, well or not.

    Example:
        >>> print(jaxfp.Accelerator().init(np.ones(2)).x)
        [1. 1.]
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
        bounds: Any = None,
        tol: float | Rule | None = None,
        max_maps: int = 10_000,
    ) -> None:
        solver = Auto() if solver is None else check_accelerator(solver)
        self._options = Options.of(FixedPoint, solver, {"tol": tol, "max_maps": max_maps})
        self._bounds = bounds

    def init(self, x: PyTree) -> AcceleratorState:
        """The state before the first map, which is at `x`."""
        arrays = as_inexact(x, "x")
        space = host_space(x, arrays)

        def copy(given: Any, leaf: Any, dtype: Any) -> Any:
            is_numpy = isinstance(given, np.ndarray | np.generic)
            return np.array(leaf, dtype) if is_numpy else jnp.asarray(leaf)

        numbers = list(map(copy, space.numbers(x), space.numbers(arrays), space.dtypes))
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
        numbers = [v if eqx.is_array(v) else np.asarray(v) for v in space.numbers(image)]
        x, (done, carry) = self._run(_advance, state.x, (numbers, state._x0, state._carry))
        return x, AcceleratorState(x, done, state._x0, carry)

    def solution(self, state: AcceleratorState) -> Solution:
        """The result so far. Before `state.done` it holds the best point, as `MAX_MAPS`."""
        _space_of(state)
        x, solution = self._run(_conclude, state.x, (state._x0, state._carry))
        solution = replace(solution, x=x)
        quiet = isinstance(state.done, jax.core.Tracer) or np.ndim(state.done) or not state.done
        return solution if quiet else announce(solution, throw=False)

    def _run(self, stage: Function, like: PyTree, data: PyTree) -> tuple[PyTree, Any]:
        """A compiled stage's point, in the kinds of array that `like` has, and the rest."""
        space = host_space(like, like)
        settings = self._options, as_bounds(self._bounds, space), space
        with precision_of(space), jax.debug_nans(False):
            numbers, rest = run_compiled(stage, data, settings)
        given = space.numbers(like)
        if is_traced(numbers) or all(isinstance(leaf, jax.Array) for leaf in given):
            return space.assemble(numbers), rest
        pairs = zip(given, numbers, strict=True)
        numbers = [new if isinstance(old, jax.Array) else np.array(new) for old, new in pairs]
        # As JAX arrays, float64 values would not survive a pickle where the default is float32.
        return space.assemble(numbers), jax.tree.map(np.asarray, rest)


def _space_of(state: Any) -> Space:
    if not isinstance(state, AcceleratorState):
        raise TypeError("state must come from Accelerator.init or update(image, state).")
    return host_space(state.x, state.x)


def _loop(x0: Array, settings: Args) -> Loop:
    options, bounds, space = settings
    return options.loop(Context(TracedFunctions.none(space), Box.of(bounds, space), space), x0)


def _start(numbers: list[Any], settings: Args) -> tuple[list[Any], tuple[Array, Carry]]:
    # The user maps this very point, so it is not clipped to the bounds.
    x0 = settings[2].flatten(settings[2].assemble(numbers))
    return numbers, (x0, _loop(x0, settings).start(Output(x0, None, None)))


def _advance(data: Any, settings: Args) -> tuple[list[Any], tuple[Array, Carry]]:
    (numbers, x0, carry), space = data, settings[2]
    image = space.assemble(numbers)
    output = Output(space.flatten(image), None, None, space.precision(image))
    carry = _loop(x0, settings).advance(carry, output)
    done = carry.record.status != RUNNING
    x = jnp.where(done, carry.record.best.x, carry.x)
    return space.numbers(space.unflatten(x)), (done, carry)


def _conclude(data: Any, settings: Args) -> tuple[list[Any], Solution]:
    (x0, carry), space = data, settings[2]
    status = jnp.where(carry.record.status == RUNNING, Status.MAX_MAPS, carry.record.status)
    record = carry.record._replace(status=status.astype(jnp.int32))
    solution = _loop(x0, settings).conclude(record, None)
    return space.numbers(space.unflatten(solution.x)), solution
