"""The user's functions under `jit=False`: on NumPy vectors, and as the compiled loop calls them."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .._arrays.bounds import Box
from .._loop.functions import UserFunctions
from .._loop.task import Output
from .differences import Differences

RUNS: dict[int, "Run"] = {}


class Run:
    """The user's functions on flat NumPy vectors, for the length of one solve."""

    def __init__(self, user: UserFunctions, box: Box) -> None:
        self.user, self.box = user, jax.tree.map(np.asarray, box)
        self.n_objectives = 0
        self.error: BaseException | None = None
        self._slopes = Differences(self.objective, self.box)
        self._curvatures = Differences(self.gradient, self.box)
        self._jacobians: dict[Callable[..., Any] | None, Differences] = {}

    def value(self, x: np.ndarray) -> tuple[Any, PyTree]:
        self.n_objectives += 1
        return self.user.value(x.copy(), np)

    def objective(self, x: np.ndarray) -> Any:
        return self.value(x)[0]

    def terms(self, x: np.ndarray, hook: Callable[..., Any] | None = None) -> Any:
        self.n_objectives += hook is None
        return self.user.terms(hook, x.copy(), np)

    def jacobian(self, hook: Any, x: np.ndarray, centre: Any = None, review: bool = True) -> Any:
        if hook not in self._jacobians:
            self._jacobians[hook] = Differences(functools.partial(self.terms, hook=hook), self.box)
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

    def outer_product(self, terms: Callable[..., Any] | None, x: Array) -> Array:
        def call(run: Run, x: np.ndarray) -> Any:
            jacobian = run.jacobian(terms, x)
            return jacobian.T @ jacobian

        return self._call(call, 2 * x.shape, x)

    def apply(
        self, hook: Callable[..., Any], points: tuple[Array, ...], finish: Any, like: Array
    ) -> Array:
        def call(run: Run, *xs: np.ndarray) -> Any:
            return finish(run.user.hook(hook, *xs), np)

        return self._call(call, like.shape, *points)

    def _call(self, fn: Callable[..., Any], shape: tuple[int, ...], *xs: Array) -> Array:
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
