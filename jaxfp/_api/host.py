"""The driver for `jit=False`: a Python loop that calls the user's functions on concrete arrays.

The loop's own step is compiled, and reaches the objective through a callback that names the run
by a number. So it compiles once for each shape, whatever the functions.
"""

import contextlib
import itertools
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.bounds import Box
from .._arrays.layout import Layout
from .._arrays.tree import Space
from .._checks import is_traced
from .._loop.arrival import LIMIT
from .._loop.functions import Output, UserFunctions
from .._loop.loop import RUNNING, Carry, Loop
from .._loop.stopping import Accurate
from .._runtime.progress import Meter
from .._runtime.staging import compiled_for
from .._solution import Solution, Status
from .._types import Array, Function, PyTree
from ..solvers._base import Context
from .differences import Differences
from .options import Options, Request

RUNS: dict[int, "Run"] = {}


class Run:
    """The user's functions on flat NumPy vectors, for the length of one solve."""

    def __init__(self, user: UserFunctions, box: Box) -> None:
        self.user, self.box = user, jax.tree.map(np.asarray, box)
        self.n_objectives = 0
        self.error: BaseException | None = None
        self._slopes = Differences(self.objective, self.box)
        self._curvatures = Differences(self.gradient, self.box)
        self._jacobians: dict[Function | None, Differences] = {}

    def value(self, x: np.ndarray) -> tuple[Any, PyTree]:
        self.n_objectives += 1
        return self.user.value(x.copy(), np)

    def objective(self, x: np.ndarray) -> Any:
        return self.value(x)[0]

    def terms(self, x: np.ndarray, hook: Function | None = None) -> Any:
        self.n_objectives += hook is None
        return self.user.terms(hook, x.copy(), np)

    def jacobian(self, hook: Any, x: np.ndarray, centre: Any = None, review: bool = True) -> Any:
        if hook not in self._jacobians:
            self._jacobians[hook] = Differences(partial(self.terms, hook=hook), self.box)
        return self._jacobians[hook](x, centre, review).T

    def gradient(self, x: np.ndarray) -> Any:
        if self.user.gradient is not None:
            return self.user.own_gradient(x.copy(), np)
        if self.user.total == "squares":
            return (terms := self.terms(x)) @ self.jacobian(None, x, terms, review=False)
        return self._slopes(x, review=False)

    def hessian(self, x: np.ndarray) -> Any:
        matrix = self._curvatures(x)
        return (matrix + matrix.T) / 2

    def evaluate(self, x: np.ndarray) -> Output:
        if self.user.fn is not None:
            return self.user.image(x.copy(), np)
        if self.user.total == "squares":
            self.n_objectives += 1
            terms, aux = self.user.residuals(x.copy(), np)
            finite = np.isfinite(value := terms @ terms / 2)
            jacobian = self.jacobian(None, x, terms) if finite else np.outer(terms, x) * np.nan
            gradient = terms @ jacobian if self.user.gradient is None else self.gradient(x)
            output = Output(gradient, value, None, residuals=(terms, jacobian))
            return jax.tree.map(lambda a: np.asarray(a, x.dtype), output)._replace(aux=aux)
        value, aux = self.value(x)
        if self.user.derivative_free or not np.isfinite(value):
            gradient = x * np.nan
        else:
            gradient = self._slopes(x, value) if self.user.gradient is None else self.gradient(x)
        return Output(np.asarray(gradient, x.dtype), value.astype(x.dtype), aux)


class HostFunctions(eqx.Module):
    token: Array
    has_objective: bool = eqx.field(static=True)
    n_terms: int = eqx.field(static=True)
    work: ClassVar[float] = np.inf
    holds_a_loop: ClassVar[bool] = False

    def vector(self, x: Array) -> Array:
        return self._call(lambda run, x: run.evaluate(x).vector, x.shape, x)

    def objective(self, x: Array) -> Array:
        return self._call(Run.objective, (), x)

    def gradient(self, x: Array) -> Array:
        return self._call(Run.gradient, x.shape, x)

    def hessian(self, x: Array) -> Array:
        return self._call(Run.hessian, 2 * x.shape, x)

    def hvp(self, x: Array) -> None:
        """Differences of the gradient stand in."""

    def outer_product(self, terms: Function | None, x: Array) -> Array:
        def call(run: Run, x: np.ndarray) -> Any:
            jacobian = run.jacobian(terms, x)
            return jacobian.T @ jacobian

        return self._call(call, 2 * x.shape, x)

    def apply(self, hook: Function, points: tuple[Array, ...], finish: Any, like: Array) -> Array:
        def call(run: Run, *xs: np.ndarray) -> Any:
            return finish(run.user.hook(hook, *xs), np)

        return self._call(call, like.shape, *points)

    def _call(self, fn: Function, shape: tuple[int, ...], *xs: Array) -> Array:
        dtype = xs[0].dtype

        # Values cross as bytes, since the callback's thread may not have 64-bit types enabled.
        def callback(token: Any, *raw: Any) -> np.ndarray:
            run = RUNS[int(token)]
            try:
                result = fn(run, *(np.array(r).view(dtype)[..., 0] for r in raw))
            except BaseException as error:
                run.error, result = error, np.full(shape, np.nan)
            return np.array(result, dtype, order="C")[..., None].view(np.uint8)

        out = jax.ShapeDtypeStruct((*shape, dtype.itemsize), np.uint8)
        raw = [jax.lax.bitcast_convert_type(x, np.uint8) for x in xs]
        result = jax.pure_callback(callback, out, self.token, *raw, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(result, dtype)


_TOKENS = itertools.count()


def _apply(_: None, settings: tuple[Function, Loop], *inputs: PyTree) -> PyTree:
    method, loop = settings
    return method(loop, *inputs)


def host_space(given: PyTree, x0: PyTree) -> Space:
    """The layout of `x0`. NumPy's float64 stays so, even where JAX defaults to float32."""
    space = Space.of(x0)

    def kept(leaf: Any, dtype: Any) -> Any:
        is_numpy = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "fc"
        return leaf.dtype if is_numpy else dtype

    dtypes = tuple(map(kept, space.numbers(given), space.dtypes))
    return replace(space, dtypes=dtypes, layout=Layout())


def precision_of(space: Space) -> Any:
    """A context in which JAX can hold this space's vectors."""
    return jax.enable_x64(space.dtype == np.float64 or jnp.result_type(float) == np.float64)


def solve_on_host(request: Request) -> Solution:
    """Solve in a Python loop.

    Differences of a noisy objective can vanish by chance. So such a minimum counts only if a second
    solve, from beside it, ends there too.
    """
    (sol, run), user, options = _solve(request), request.user, request.options
    by_differences = user.fn is None and user.gradient is None and not user.derivative_free
    if not (by_differences and sol.converged and isinstance(options.rule._core, Accurate)):
        return sol
    space, x = user.space, np.asarray(user.space.flatten(sol.x, np))
    steps = Differences(run.objective, run.box).noisy_steps(x)
    sol = _with_fields(sol, n_objectives=run.n_objectives)
    if not steps.any():
        return sol
    beside = jax.tree.map(_in_kind, request.x0, space.numbers(space.unflatten(x + steps)))
    left = replace(options, max_maps=max(options.max_maps - int(sol.n_maps), 1))
    again = _solve(request._replace(x0=beside, options=left))[0]
    gap = abs(space.flatten(again.x, np) - x).max()
    size = max(abs(x).max(), abs(space.flatten(space.assemble(request.x0), np)).max() / 100)
    if not gap <= LIMIT[space.eps > 1e-10] * size:
        sol = _with_fields(sol, converged=False, status=Status.STALLED)
    counts = {n: getattr(sol, n) + getattr(again, n) for n in ("n_maps", "n_objectives")}
    return _with_fields(sol, error=np.maximum(gap, np.asarray(sol.error)), **counts)


def _with_fields(sol: Solution, **values: Any) -> Solution:
    typed: Any = {name: np.asarray(v, getattr(sol, name).dtype) for name, v in values.items()}
    return replace(sol, **typed)


def _solve(request: Request) -> tuple[Solution, Run]:
    user, options = request.user, request.options
    if is_traced(request.x0, user.args, request.bounds):
        raise TypeError("jit=False needs concrete arrays: it cannot run under jit, vmap or grad.")
    space, token = user.space, next(_TOKENS)
    precision = partial(precision_of, space)
    with precision():
        x0, box = request.flatten()
    as_given = partial(jax.tree.map, _in_kind, space.assemble(request.x0))
    run = Run(_receiving(as_given, user), box)
    first = run.evaluate(np.asarray(x0))
    with precision():
        n_terms = len(first.residuals[0]) if first.residuals else 0
        functions = HostFunctions(jnp.int32(token), user.objective is not None, n_terms)
        loop = options.loop(Context(functions, box, space), x0)
    stages: dict[Function, Function] = {}
    RUNS[token] = run

    def compiled(method: Function, *inputs: PyTree) -> PyTree:
        # The carry has NaN for what is not yet known, which is no fault of the user's.
        with precision(), jax.debug_nans(False):
            if method not in stages:
                stages[method] = compiled_for(_apply, (method, loop), *inputs)
            result = jax.block_until_ready(stages[method](*inputs))
        if run.error is not None:
            raise run.error
        return result

    try:
        with precision():
            loop = jax.block_until_ready(loop.prepared())
        with contextlib.closing(Meter(None, " maps")) as meter:
            solution = _iterate(options, run, compiled, first, meter)
    finally:
        del RUNS[token]
    return replace(solution, x=as_given(space.unflatten(solution.x))), run


def _iterate(options: Options, run: Run, compiled: Any, output: Output, meter: Meter) -> Solution:
    # The loop tracks the number of the map, and the auxiliary outputs stay here, of any type.
    auxes: dict[int, Any] = {}
    carry: Carry = compiled(Loop.start, output._replace(aux=np.int32(0)))
    for index in itertools.count():
        auxes[index] = output.aux
        carry = compiled(options.kind.advance, carry, output._replace(aux=np.int32(index)))
        record = carry.record
        auxes = {int(s.aux): auxes[int(s.aux)] for s in (record.best, record.last) if s is not None}
        if options.progress:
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
    solution = replace(solution, aux=auxes[int(solution.aux)])
    return _with_fields(solution, n_objectives=run.n_objectives)


def _is_result(leaf: Any) -> bool:
    """False for a leaf of the start that passed through to the history."""
    return isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _in_kind(given: Any, leaf: np.ndarray) -> Any:
    """`leaf` as the kind of array that the start had."""
    return jnp.asarray(leaf) if isinstance(given, jax.Array) else leaf


def _receiving(convert: Function, user: UserFunctions) -> UserFunctions:
    def wrap(fn: Function | None) -> Any:
        return None if fn is None else lambda x, *args: fn(convert(x), *args)

    functions = {name: wrap(getattr(user, name)) for name in ("fn", "objective", "gradient")}
    return replace(user, **functions)
