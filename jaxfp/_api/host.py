"""The driver for `jit=False`: a Python loop that calls the user's functions on concrete arrays.

The loop's own step is compiled, and reaches the objective through a callback that names the run
by a number. So it compiles once for each shape, whatever the functions.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._arrays.bounds import Box
from .._arrays.layout import Layout
from .._arrays.tree import Space
from .._loop.functions import UserFunctions
from .._loop.loop import RUNNING, Carry, Loop
from .._loop.task import Output, Task
from .._runtime.progress import Meter
from .._runtime.staging import Staged, stage_computation
from .._solution import Solution
from .differences import finite_differences
from .options import Request

_RUNS: dict[int, "_Run"] = {}
_TOKENS = itertools.count()


class _Run:
    """The user's functions on flat NumPy vectors, for the length of one solve."""

    def __init__(self, user: UserFunctions, box: Box) -> None:
        self.user, self.box = user, jax.tree.map(np.asarray, box)
        self.n_objectives = 0
        self.error: BaseException | None = None

    def value(self, x: np.ndarray) -> tuple[Any, PyTree]:
        self.n_objectives += 1
        return self.user.value(x.copy(), np)

    def objective(self, x: np.ndarray) -> Any:
        try:
            return self.value(x)[0]
        except Exception:
            return np.inf

    def gradient(self, x: np.ndarray) -> Any:
        if self.user.gradient is None:
            return finite_differences(self.objective, x, self.box, power=1 / 3)
        return self.user.own_gradient(x.copy(), np)

    def hessian(self, x: np.ndarray) -> Any:
        matrix = finite_differences(self.gradient, x, self.box, power=1 / 4)
        return (matrix + matrix.T) / 2

    def evaluate(self, x: np.ndarray) -> Output:
        if self.user.fn is not None:
            return self.user.image(x.copy(), np)
        value, aux = self.value(x)
        gradient = self.gradient(x) if np.isfinite(value) else x * np.nan
        return Output(np.asarray(gradient, x.dtype), value.astype(x.dtype), aux)


class HostFunctions(eqx.Module):
    token: Array
    has_objective: bool = eqx.field(static=True)

    def objective(self, x: Array) -> Array:
        return self._call(_Run.objective, (), x)

    def gradient(self, x: Array) -> Array:
        return self._call(_Run.gradient, x.shape, x)

    def hessian(self, x: Array) -> Array:
        return self._call(_Run.hessian, 2 * x.shape, x)

    def has_hessian(self, x: Array) -> bool:
        return False

    def outer_product(self, terms: Callable[..., Any] | None, x: Array) -> Array:
        def call(run: _Run, x: np.ndarray) -> Any:
            rows = finite_differences(
                lambda y: run.user.terms(terms, y, np), x, run.box, power=1 / 3
            )
            return rows @ rows.T

        return self._call(call, 2 * x.shape, x)

    def apply(
        self, hook: Callable[..., Any], points: tuple[Array, ...], finish: Any, like: Array
    ) -> Array:
        def call(run: _Run, *xs: np.ndarray) -> Any:
            return finish(run.user.hook(hook, *xs), np)

        return self._call(call, like.shape, *points)

    def _call(self, fn: Callable[..., Any], shape: tuple[int, ...], *xs: Array) -> Array:
        dtype = xs[0].dtype

        # Values cross as bytes, since the callback's thread may not have 64-bit types enabled.
        def callback(token: Any, *raw: Any) -> np.ndarray:
            run = _RUNS[int(token)]
            try:
                result = fn(run, *(np.array(r).view(dtype)[..., 0] for r in raw))
            except BaseException as error:
                run.error, result = error, np.full(shape, np.nan)
            return np.array(result, dtype, order="C")[..., None].view(np.uint8)

        out = jax.ShapeDtypeStruct((*shape, dtype.itemsize), np.uint8)
        raw = [jax.lax.bitcast_convert_type(x, np.uint8) for x in xs]
        return jax.lax.bitcast_convert_type(
            jax.pure_callback(callback, out, self.token, *raw), dtype
        )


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


def solve_on_host(request: Request) -> Solution:
    """Solve in a Python loop."""
    user, options = request.user, request.options
    inputs = jax.tree.leaves((request.x0, user.args, request.bounds))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in inputs):
        raise TypeError("jit=False needs concrete arrays: it cannot run under jit, vmap or grad.")
    space, token = user.space, next(_TOKENS)
    precision = functools.partial(
        jax.enable_x64, space.dtype == np.float64 or jnp.result_type(float) == np.float64
    )
    with precision():
        x0, box = request.flatten()
        functions = HostFunctions(jnp.int32(token), user.objective is not None)
        loop = options.loop(Task(functions, box, space), x0)
    as_given = functools.partial(jax.tree.map, _in_kind, space.assemble(request.x0))
    stages: dict[Callable[..., Any], Staged] = {}
    run = _RUNS[token] = _Run(_receiving(as_given, user), box)

    def compiled(method: Callable[..., Any], *inputs: PyTree) -> PyTree:
        # The carry has NaN for what is not yet known, which is no fault of the user's.
        with precision(), jax.debug_nans(False):
            if method not in stages:
                stages[method] = stage_computation(_apply, None, (method, loop), *inputs)
            result = jax.block_until_ready(stages[method].run(*inputs))
        if run.error is not None:
            raise run.error
        return result

    meter = Meter(None, " maps") if options.progress else None
    try:
        solution = _iterate(run, compiled, np.asarray(x0), meter)
    finally:
        del _RUNS[token]
        if meter is not None:
            meter.close()
    return dataclasses.replace(solution, x=as_given(space.unflatten(solution.x)))


def _iterate(
    run: _Run, compiled: Callable[..., Any], x: np.ndarray, meter: Meter | None
) -> Solution:
    if run.user.fn is not None and run.user.objective is not None:
        run.value(x)  # Later an exception only rejects a point, so a faulty objective shows here.
    output = run.evaluate(x)
    # The loop tracks the number of the map, and the auxiliary outputs stay here, of any type.
    auxes: dict[int, Any] = {}
    carry: Carry = compiled(Loop.start, output._replace(aux=np.int32(0)))
    for index in itertools.count():
        auxes[index] = output.aux
        carry = compiled(Loop.advance, carry, output._replace(aux=np.int32(index)))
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
            if not carry.recovery.extrapolated:
                raise
            output = output._replace(vector=np.full_like(x, np.nan))

    solution = compiled(Loop.conclude, carry.record)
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
