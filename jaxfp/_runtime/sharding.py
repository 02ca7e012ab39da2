"""Arrays on a mesh.

Along an explicit axis a sharding is part of a type, and every operation must state its own. So the
library computes with those axes made automatic, and restores them around the user's functions.
"""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from .._types import Function, PyTree


@dataclass(frozen=True)
class Placed:
    """A result of `automatically` that is not to be replicated."""

    array: Any
    spec: Any


def mesh_of(leaves: Iterable[Any]) -> AbstractMesh:
    """The mesh that is set, or else that of the first leaf that has one. It may be empty."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return mesh
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, jax.Array))
    return next((found for found in meshes if not found.empty), mesh)


def automatic(mesh: AbstractMesh) -> AbstractMesh:
    """`mesh` with its explicit axes left to the compiler."""
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def on_mesh(mesh: AbstractMesh) -> contextlib.AbstractContextManager[Any]:
    """Make new arrays on `mesh`, if it is not empty."""
    return contextlib.nullcontext() if mesh.empty else jax.sharding.use_abstract_mesh(mesh)


def retyped(leaf: Any, mesh: AbstractMesh, spec: PartitionSpec | None = None) -> Any:
    """An array as one on `mesh`, split as `spec` says along the axes that are explicit there."""
    if not isinstance(leaf, jax.Array):
        return leaf
    names = ([n for n in axis_names(entry) if n in mesh.explicit_axes] for entry in spec or ())
    with on_mesh(mesh):
        return jax.sharding.reshard(leaf, PartitionSpec(*(tuple(kept) or None for kept in names)))


def automatically(fn: Function, mesh: AbstractMesh, *inputs: PyTree) -> PyTree:
    """Call `fn` with no explicit axes. What it returns is replicated unless it is `Placed`."""
    if not mesh.explicit_axes:
        return jax.tree.map(lambda v: v.array if isinstance(v, Placed) else v, fn(*inputs))
    inner = automatic(mesh)
    with on_mesh(inner):
        result = fn(*jax.tree.map(lambda leaf: retyped(leaf, inner), inputs))
    placed = jax.tree.map(lambda v: v if isinstance(v, Placed) else Placed(v, None), result)
    return jax.tree.map(lambda v: retyped(v.array, mesh, v.spec), placed)


def axis_names(entry: Any) -> tuple[str, ...]:
    """The mesh axes in one entry of a `PartitionSpec`."""
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def explicit_sharding(leaf: Any) -> NamedSharding | None:
    """The sharding in the type of `leaf`, if it splits any axis."""
    if not isinstance(leaf, jax.Array):
        return None
    sharding = jax.typeof(leaf).sharding
    return sharding if sharding.mesh.explicit_axes and any(sharding.spec) else None


def ravel(array: Any) -> Any:
    """`array` as a vector whose type is replicated. NumPy arrays stay so."""
    if (sharding := explicit_sharding(array)) is None:
        return array.reshape(-1)
    whole = NamedSharding(sharding.mesh, PartitionSpec())
    return jax.lax.reshape(array, (array.size,), out_sharding=whole)
