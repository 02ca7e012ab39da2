"""Forward derivatives that JAX can transpose, even of a function that has only one mode."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._arrays.small import matmul
from .._arrays.tree import Space
from .._runtime.modes import Modes, on_basis, pullback
from .._types import Array, Function, Operator, PyTree

STEP = "the map, or the objective's gradient,"  # how messages name what is differentiated


class Moving(NamedTuple):
    """A PyTree and its tangent, in which `None` marks a leaf that is constant."""

    primal: PyTree
    tangent: PyTree

    @property
    def changes(self) -> list[Array]:
        return jax.tree.leaves(self.tangent)

    @property
    def values(self) -> list[Array]:
        return [leaf for leaf, change in self._pairs() if change is not None]

    def at(self, values: list[Array]) -> PyTree:
        """The primal, with these in place of the leaves that move."""
        rest, changes = iter(values), (change for _, change in self._pairs())
        return jax.tree.map(lambda leaf: leaf if next(changes) is None else next(rest), self.primal)

    def held(self) -> "Moving":
        """The same, out of reach of an outer derivative."""
        return self._replace(primal=jax.lax.stop_gradient(self.primal))

    def modes(self, fn: Function, name: str) -> Modes:
        return Modes.of(lambda values: fn(self.at(values)), self.values, name)

    def jvp(self, fn: Function, changes: list[Array]) -> PyTree:
        return jax.jvp(lambda values: fn(self.at(values)), (self.values,), (changes,))[1]

    def flat(self, fn: Function) -> tuple[Operator, Array]:
        """`fn` as a function of one real vector, and that vector."""
        space = Space.of(self.values)
        return lambda z: fn(self.at(space.unflatten(z))), space.flatten(self.values)

    def _pairs(self) -> Iterator[tuple[Any, Any]]:
        treedef: Any = jax.tree.structure(self.primal)
        return zip(jax.tree.leaves(self.primal), treedef.flatten_up_to(self.tangent), strict=True)


def push(fn: Function, moving: Moving, name: str) -> PyTree:
    """The change in `fn`, which returns floating arrays."""
    modes = moving.modes(fn, name)
    if all(modes):
        return moving.jvp(fn, moving.changes)
    outputs = Space.of(jax.eval_shape(fn, moving.primal))
    live, held = (m.flat(lambda tree: outputs.flatten(fn(tree))) for m in (moving, moving.held()))
    forward = (lambda v: jax.jvp(held[0], (held[1],), (v,))[1]) if modes.forward else None
    backward = (lambda c: pullback(*held)(c)) if modes.reverse else None
    exact, dense = (lambda v, at=at: matmul(modes.matrix(*at), v) for at in (live, held))
    return outputs.unflatten(in_either_mode(moving, exact, forward, backward, dense))


def in_either_mode(moving: Moving, exact: Any, forward: Any, backward: Any, dense: Any) -> Array:
    """A linear function of the flat tangent, carried out in the way that suits the caller's mode.

    Only the way that is used gets compiled.

    Args:
        moving: The point and the tangent.
        exact: The function by dense Jacobians, which higher derivatives differentiate.
        forward: The function in forward mode, at the held point, if there is that mode.
        backward: Its transpose in reverse mode, likewise.
        dense: `exact` at the held point, to stand in for a mode that is missing.
    """
    v = Space.of(moving.values).flatten(moving.changes)
    image = jax.eval_shape(exact, v)
    wide = jnp.result_type(v, image)

    def transposed(c: Array) -> Array:
        if backward is not None:
            return backward(c)
        if forward is not None and v.size < c.size:
            return on_basis(lambda unit: matmul(forward(unit), c), jnp.zeros(v.shape, v.dtype))
        return jax.linear_transpose(dense, jax.ShapeDtypeStruct(v.shape, v.dtype))(c)[0]

    # Solving [[I, 0], [−L, I]] applies L. No other public primitive takes its transpose as given.
    def below(operator: Operator, z: Array) -> Array:
        head, tail = jnp.split(z, [v.size])
        return jnp.concatenate([head, tail + operator(head.astype(v.dtype))])

    def above(z: Array) -> Array:
        head, tail = jnp.split(z, [v.size])
        return jnp.concatenate([head + transposed(tail.astype(image.dtype)), tail])

    b = jnp.concatenate([v.astype(wide), jnp.zeros(image.shape, wide)])
    ways = lambda _, z: below(forward or dense, z), lambda _, z: above(z)
    solved = jax.lax.custom_linear_solve(lambda z: below(lambda head: -exact(head), z), b, *ways)
    return solved[v.size :].astype(image.dtype)
