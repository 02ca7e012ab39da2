"""The user's problem as the loop and the solvers see it: functions of one flat vector."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._arrays.bounds import Box
from .._arrays.tree import Space
from .._runtime.modes import Operator

# To factorise a larger one at every step would cost more than the rest of the step.
LARGEST_MATRIX = 16


class Output(NamedTuple):
    """The result of one counted call: of the map, or under `minimize` of the gradient."""

    vector: Any  # a NumPy array with `jit=False`
    value: Array | None
    aux: PyTree
    # An empty array of the coarsest dtype that the map returned, if that is coarser than the start.
    precision: Any = None
    hvp: Operator | None = None
    residuals: tuple[Array, Any] | None = None  # of equations, with their Jacobian if it is formed


class Functions(Protocol):
    """The user's functions on flat vectors, either traced or called on the host."""

    @property
    def has_objective(self) -> bool: ...

    def vector(self, x: Array) -> Array:
        """`Output.vector`, outside the count of maps."""

    def objective(self, x: Array) -> Array: ...

    def gradient(self, x: Array) -> Array: ...

    def hessian(self, x: Array) -> Array: ...

    @property
    def n_terms(self) -> int: ...

    @property
    def holds_a_loop(self) -> bool: ...

    def hvp(self, x: Array) -> Operator | None: ...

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
    is_warm: bool = eqx.field(default=False, static=True)
    # The entries that the map holds at −∞. A solver sees zeros there, and the user's functions −∞.
    neginf_mask: Array | None = None

    # `lax.cond` hashes its branches, and a user's solver may pass it `context.objective`.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    @property
    def has_objective(self) -> bool:
        return self.functions.has_objective

    @property
    def work(self) -> float:
        return getattr(self.functions, "work", math.inf)

    def with_neginf(self, x: Array) -> Array:
        """A solver's point as the user's functions take it."""
        return x if self.neginf_mask is None else jnp.where(self.neginf_mask, -jnp.inf, x)

    def without_neginf(self, x: Array) -> Array:
        return x if self.neginf_mask is None else jnp.where(self.neginf_mask, 0, x)

    def objective(self, x: Array) -> Array:
        value = self.functions.objective(self.with_neginf(x))
        return jnp.where(jnp.isfinite(value), value, jnp.inf).astype(x.dtype)

    def gradient(self, x: Array) -> Array:
        return self.without_neginf(self.functions.gradient(self.with_neginf(x)))

    def hessian(self, x: Array) -> Array:
        return self.functions.hessian(x)

    def hvp(self, x: Array) -> Operator | None:
        return self.functions.hvp(x)

    @property
    def n_terms(self) -> int:
        return self.functions.n_terms

    @property
    def holds_a_loop(self) -> bool:
        return self.functions.holds_a_loop

    def outer_product(self, terms: Callable[..., Any] | None, x: Array) -> Array:
        return self.functions.outer_product(terms, x)

    def clip(self, x: Array) -> Array:
        return self.box.clip(x)

    def limit(self, origin: Array, x: Array) -> Array:
        return self.space.snap(self.box.limit(origin, x))

    def matrices(self, x: Array) -> list[Array]:
        stacks: dict[int, list[Array]] = {}
        for leaf in self.space.numbers(self.space.unflatten(x)):
            order = leaf.shape[-1] if leaf.ndim > 1 and leaf.size else 0
            if 1 < order <= LARGEST_MATRIX and leaf.shape[-2] == order and leaf.dtype.kind != "c":
                stacks.setdefault(order, []).append(leaf.reshape(-1, order, order).astype(x.dtype))
        return [jnp.concatenate(stack) for stack in stacks.values()]

    def apply(self, hook: Callable[..., Any], *points: Array, like: Array) -> Array:
        def finish(result: PyTree, xp: Any = jnp) -> Array:
            if like.ndim == 0:
                return xp.asarray(result, like.dtype).reshape(())
            self.space.check(result, getattr(hook, "__name__", "The solver's function"))
            return self.space.flatten(result, xp)

        points = tuple(self.with_neginf(x) if x.ndim else x for x in points)
        result = self.functions.apply(hook, points, finish, like)
        return self.without_neginf(result) if like.ndim else result
