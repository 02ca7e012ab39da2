"""The driver for `jit=False`: a Python loop that calls the user's functions on concrete arrays.

The loop's own step is compiled, and reaches the objective through a callback that names the run
by a number. So it compiles once for each shape, whatever the functions.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arrays.layout import Layout
from .._arrays.tree import Space
from .._loop.arrival import LIMIT
from .._loop.functions import UserFunctions
from .._loop.loop import Carry, Loop
from .._loop.record import RUNNING
from .._loop.stopping import Accurate
from .._loop.task import Output, Task
from .._runtime.progress import Meter
from .._runtime.staging import compiled_for
from .._solution import Solution, Status
from .callbacks import RUNS, HostFunctions, Run
from .differences import Differences
from .options import Request

_TOKENS = itertools.count()


def _apply(_: None, settings: tuple[Callable[..., Any], Loop], *inputs: PyTree) -> PyTree:
    method, loop = settings
    return method(loop, *inputs)


def host_space(given: PyTree, x0: PyTree) -> Space:
    """The layout of `x0`. NumPy's float64 stays so, even where JAX defaults to float32."""
    space = Space.of(x0)
    dtypes = tuple(
        leaf.dtype
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "fc"
        else dtype
        for leaf, dtype in zip(space.numbers(given), space.dtypes, strict=True)
    )
    return dataclasses.replace(space, dtypes=dtypes, layout=Layout())


def precision_of(space: Space) -> Any:
    """A context in which JAX can hold this space's vectors."""
    return jax.enable_x64(space.dtype == np.float64 or jnp.result_type(float) == np.float64)


def solve_on_host(request: Request) -> Solution:
    """Solve in a Python loop.

    Differences of a noisy objective can vanish by chance. So such a minimum counts only if a second
    solve, from beside it, ends there too.
    """
    (solution, run), user, options = _solve(request), request.user, request.options
    by_differences = user.fn is None and user.gradient is None and not user.derivative_free
    if not (by_differences and solution.converged and isinstance(options.rule._core, Accurate)):
        return solution
    space = user.space
    x: Any = space.flatten(solution.x, np)
    found: Any = {"n_maps": int(solution.n_maps), "error": solution.error}
    steps = Differences(run.objective, run.box).noisy_steps(x)
    found["n_objectives"] = run.n_objectives
    if steps.any():
        beside = jax.tree.map(_in_kind, request.x0, space.numbers(space.unflatten(x + steps)))
        left = dataclasses.replace(options, max_maps=max(options.max_maps - found["n_maps"], 1))
        again = _solve(request._replace(x0=beside, options=left))[0]
        gap = abs(space.flatten(again.x, np) - x).max()
        size = max(abs(x).max(), abs(space.flatten(space.assemble(request.x0), np)).max() / 100)
        found = {name: found[name] + getattr(again, name) for name in ("n_maps", "n_objectives")}
        found["error"] = np.maximum(gap, np.asarray(solution.error))
        if not gap <= LIMIT[space.eps > 1e-10] * size:
            found |= {"converged": False, "status": Status.STALLED}
    typed: Any = {k: np.asarray(v, getattr(solution, k).dtype) for k, v in found.items()}
    return dataclasses.replace(solution, **typed)


def _solve(request: Request) -> tuple[Solution, Run]:
    user, options = request.user, request.options
    inputs = jax.tree.leaves((request.x0, user.args, request.bounds))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in inputs):
        raise TypeError("jit=False needs concrete arrays: it cannot run under jit, vmap or grad.")
    space, token = user.space, next(_TOKENS)
    precision = functools.partial(precision_of, space)
    with precision():
        x0, box = request.flatten()
    as_given = functools.partial(jax.tree.map, _in_kind, space.assemble(request.x0))
    run = Run(_receiving(as_given, user), box)
    first = run.evaluate(np.asarray(x0))
    with precision():
        n_terms = len(first.residuals[0]) if first.residuals else 0
        functions = HostFunctions(jnp.int32(token), user.objective is not None, n_terms)
        loop = options.loop(Task(functions, box, space), x0)
    stages: dict[Callable[..., Any], Callable[..., PyTree]] = {}
    RUNS[token] = run

    def compiled(method: Callable[..., Any], *inputs: PyTree) -> PyTree:
        # The carry has NaN for what is not yet known, which is no fault of the user's.
        with precision(), jax.debug_nans(False):
            if method not in stages:
                stages[method] = compiled_for(_apply, (method, loop), *inputs)
            result = jax.block_until_ready(stages[method](*inputs))
        if run.error is not None:
            raise run.error
        return result

    meter = Meter(None, " maps") if options.progress else None
    try:
        with precision():
            loop = jax.block_until_ready(loop.prepared())
        solution = _iterate(options.kind, run, compiled, first, meter)
    finally:
        del RUNS[token]
        if meter is not None:
            meter.close()
    return dataclasses.replace(solution, x=as_given(space.unflatten(solution.x))), run


def _iterate(
    kind: type[Loop], run: Run, compiled: Callable[..., Any], output: Output, meter: Meter | None
) -> Solution:
    # The loop tracks the number of the map, and the auxiliary outputs stay here, of any type.
    auxes: dict[int, Any] = {}
    carry: Carry = compiled(Loop.start, output._replace(aux=np.int32(0)))
    for index in itertools.count():
        auxes[index] = output.aux
        carry = compiled(kind.advance, carry, output._replace(aux=np.int32(index)))
        record = carry.record
        auxes = {int(s.aux): auxes[int(s.aux)] for s in (record.best, record.last) if s is not None}
        if meter is not None:
            meter.show(record.n_maps, False, record.best.residual)
        if int(record.status) != RUNNING:
            break
        x = np.asarray(carry.x)
        try:
            output = run.evaluate(x)
        except Exception:
            if run.user.fn is None or not carry.recovery.extrapolated:
                raise
            output = output._replace(vector=np.full_like(x, np.nan))

    solution = compiled(Loop.conclude, *compiled(Loop.harvest, carry))
    solution = jax.tree.map(lambda v: np.asarray(v) if _is_result(v) else v, solution)
    counted = np.asarray(run.n_objectives, np.int32)
    return dataclasses.replace(solution, aux=auxes[int(solution.aux)], n_objectives=counted)


def _is_result(leaf: Any) -> bool:
    """False for a leaf of the start that passed through to the history."""
    return isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _in_kind(given: Any, leaf: np.ndarray) -> Any:
    """`leaf` as the kind of array that the start had."""
    return jnp.asarray(leaf) if isinstance(given, jax.Array) else leaf


def _receiving(convert: Callable[[PyTree], PyTree], user: UserFunctions) -> UserFunctions:
    def wrap(fn: Callable[..., Any] | None) -> Callable[..., Any] | None:
        return None if fn is None else lambda x, *args: fn(convert(x), *args)

    return dataclasses.replace(
        user, fn=wrap(user.fn), objective=wrap(user.objective), gradient=wrap(user.gradient)
    )
