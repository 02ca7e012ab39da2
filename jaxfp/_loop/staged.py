"""The user's functions as the programs that they trace to now."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._arrays.layout import Blocks
from .._arrays.tree import Space
from .._runtime.sharding import automatic, is_explicit, mesh_of, on_mesh, retyped
from .._runtime.staging import forget_with, stage_function
from .functions import StagedFunctions, UserFunctions


def stage(user: UserFunctions, x: list[Any]) -> StagedFunctions:
    """The functions at points like the numbers `x`, laid out for the mesh that they are on."""
    mesh = mesh_of(jax.tree.leaves((x, user.args)))
    if mesh.empty:
        staged = _stage(user, mesh)
        # Data that a function closes over come to light only as it is traced.
        if (mesh := mesh_of(jax.tree.leaves(staged))).empty:
            return staged
    space = dataclasses.replace(user.space, layout=Blocks.on(mesh, x))
    return _stage(dataclasses.replace(user, space=space), mesh)


def _stage(user: UserFunctions, mesh: AbstractMesh) -> StagedFunctions:
    space, bare = user.space, dataclasses.replace(user, args=()) if user.args else user
    x = _vector(space.size, space.dtype, mesh)

    def staged(method: Callable[..., Any], fn: Any) -> Any:
        if fn is None:
            return None
        program = stage_function(_call, user.args, (method, bare, mesh), x)
        if program.program.holds_objects:
            forget_with(fn, program.program)
        return dataclasses.replace(program, mesh=mesh) if is_explicit(mesh) else program

    return StagedFunctions(
        staged(UserFunctions.image, user.fn),
        staged(UserFunctions.raw_objective, user.objective),
        staged(UserFunctions.own_gradient, user.gradient),
        (),
        user.has_aux,
        space,
        user.total,
        user.derivative_free,
    )


@functools.lru_cache(maxsize=64)
def _vector(size: int, dtype: Any, mesh: AbstractMesh) -> jax.ShapeDtypeStruct:
    sharding = None if mesh.empty else NamedSharding(automatic(mesh), PartitionSpec())
    return jax.ShapeDtypeStruct((size,), dtype, sharding=sharding)


def _call(args: tuple[Any, ...], settings: tuple[Any, ...], x: Array) -> Any:
    method, user, mesh = settings
    if is_explicit(mesh):
        given = {name: getattr(user, name) for name in ("fn", "objective", "gradient")}
        wrapped = {n: _explicitly(f, mesh, user.space) for n, f in given.items() if f is not None}
        user = dataclasses.replace(user, **wrapped)
    with on_mesh(automatic(mesh)):
        return method(dataclasses.replace(user, args=args), x)


def _explicitly(fn: Callable[..., Any], mesh: AbstractMesh, space: Space) -> Callable[..., Any]:
    """`fn`, which expects the user's explicit axes, for a caller that has made them automatic."""
    layout = space.layout
    specs = layout.specs if isinstance(layout, Blocks) else [None] * len(space.shapes)

    def call(x: PyTree, *args: Any) -> PyTree:
        pairs = zip(space.numbers(x), specs, strict=True)
        with on_mesh(mesh):
            result = fn(space.assemble(retyped(leaf, mesh, spec) for leaf, spec in pairs), *args)
        return jax.tree.map(lambda leaf: retyped(leaf, automatic(mesh)), result)

    return call
