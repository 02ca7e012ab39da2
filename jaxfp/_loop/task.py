"""The user's problem as the loop and the solvers see it: functions of one flat vector."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._arrays.bounds import Box
from .._arrays.tree import Space


class Output(NamedTuple):
    """The result of one counted call: of the map, or under `minimize` of the gradient."""

    vector: Any  # a NumPy array with `jit=False`
    value: Array | None
    aux: PyTree


class Functions(Protocol):
    """The user's functions on flat vectors, either traced or called on the host."""

    @property
    def has_objective(self) -> bool: ...

    def objective(self, x: Array) -> Array: ...

    def gradient(self, x: Array) -> Array: ...

    def hessian(self, x: Array) -> Array: ...

    def has_hessian(self, x: Array) -> bool:
        """Whether `hessian` is exact: not by differences, and not beyond what JAX can take."""

    def hessian_products(self, x: Array, directions: Array) -> Array: ...

    def terms(self, x: Array) -> Array: ...

    def jacobian(self, terms: Callable[..., Any] | None, x: Array) -> Array: ...

    def outer_product(self, terms: Callable[..., Any] | None, x: Array) -> Array: ...

    def apply(
        self, hook: Callable[..., Any], points: tuple[Array, ...], finish: Any, like: Array
    ) -> Array:
        """`finish(hook(*points, *args))`, with the points as PyTrees; it is shaped as `like`."""


class Task(eqx.Module):
    """A fixed-point or minimisation problem. It is the `Context` that solvers receive."""

    functions: Functions
    box: Box
    space: Space = eqx.field(static=True)
    tolerance: ArrayLike | None = None  # of a map's residual; a solver is told it only at its start

    # `lax.cond` hashes its branches, and a user's solver may pass it `context.objective`.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    @property
    def has_objective(self) -> bool:
        return self.functions.has_objective

    @property
    def work(self) -> float | None:
        """That of one map, in multiply-adds, if it is known."""
        return getattr(self.functions, "work", None)

    def objective(self, x: Array) -> Array:
        value = self.functions.objective(x)
        return jnp.where(jnp.isfinite(value), value, jnp.inf).astype(x.dtype)

    def gradient(self, x: Array) -> Array:
        return self.functions.gradient(x)

    def hessian(self, x: Array) -> Array:
        return self.functions.hessian(x)

    def has_hessian(self, x: Array) -> bool:
        return self.functions.has_hessian(x)

    def hessian_products(self, x: Array, directions: Array) -> Array:
        return self.functions.hessian_products(x, directions)

    def terms(self, x: Array) -> Array:
        return self.functions.terms(x).astype(x.dtype)

    def jacobian(self, terms: Callable[..., Any] | None, x: Array) -> Array:
        return self.functions.jacobian(terms, x).astype(x.dtype)

    def outer_product(self, terms: Callable[..., Any] | None, x: Array) -> Array:
        return self.functions.outer_product(terms, x)

    def clip(self, x: Array) -> Array:
        return self.box.clip(x)

    def limit(self, origin: Array, x: Array) -> Array:
        return self.space.snap(self.box.limit(origin, x))

    def apply(self, hook: Callable[..., Any], *points: Array, like: Array) -> Array:
        def finish(result: PyTree, xp: Any = jnp) -> Array:
            if like.ndim == 0:
                return xp.asarray(result, like.dtype).reshape(())
            self.space.check(result, getattr(hook, "__name__", "The solver's function"))
            return self.space.flatten(result, xp)

        return self.functions.apply(hook, points, finish, like)
