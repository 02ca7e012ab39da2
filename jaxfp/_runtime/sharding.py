"""Arrays on a mesh. With explicit axes a sharding is part of a type, and ours are replicated."""

import contextlib
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree


def explicit_sharding(leaf: Any) -> NamedSharding | None:
    """The sharding in the type of `leaf`, if it splits any axis."""
    if not isinstance(leaf, jax.Array):
        return None
    sharding = jax.typeof(leaf).sharding
    return sharding if sharding.mesh.explicit_axes and any(sharding.spec) else None


def mesh_of(tree: PyTree) -> Any:
    """The mesh that is set, or else that of the first leaf that has one. It may be empty."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty or jax.device_count() == 1:
        return mesh
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((found for found in meshes if not found.empty), mesh)


def on_mesh(mesh: Any) -> contextlib.AbstractContextManager[Any]:
    """Make new arrays on `mesh`, so that the branches and carries that hold them agree in type."""
    return contextlib.nullcontext() if mesh.empty else jax.sharding.use_abstract_mesh(mesh)


def ravel(array: Any) -> Any:
    """`array` as a vector whose type is replicated. NumPy arrays stay so."""
    if (sharding := explicit_sharding(array)) is None:
        return array.reshape(-1)
    whole = NamedSharding(sharding.mesh, PartitionSpec())
    return jax.lax.reshape(array, (array.size,), out_sharding=whole)


def unravel(vectors: Any, shape: tuple[int, ...], sharding: NamedSharding | None) -> Any:
    """The inverse of `ravel`, along the last axis."""
    lead = vectors.shape[:-1]
    if sharding is None:
        return vectors.reshape(lead + shape)
    spec = PartitionSpec(*[None] * len(lead), *sharding.spec)
    return jax.lax.reshape(vectors, lead + shape, out_sharding=NamedSharding(sharding.mesh, spec))
