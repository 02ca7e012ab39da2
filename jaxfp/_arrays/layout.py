"""The order of the entries in a flat vector: leaf by leaf, or device by device."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from .._runtime.sharding import Placed, automatic, axis_names, explicit_sharding, ravel
from .._types import Array

# A smaller leaf, whose sharding is not known, is likely to be replicated and is cheap to gather.
WORTH_SPLITTING = 4096


@dataclass(frozen=True)
class Layout:
    """Leaf after leaf, each in its own order. The methods keep any leading axes of a vector."""

    shardings: tuple[Any, ...] = ()  # of each leaf over explicit axes, or none at all

    @classmethod
    def of(cls, leaves: list[Any]) -> "Layout":
        shardings = tuple(map(explicit_sharding, leaves))
        return cls(shardings if any(shardings) else ())

    def length(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape)

    def ravel(self, array: Any, index: int, padding: str = "constant") -> Any:
        """The part of the vector for leaf number `index`. `padding` is a mode of `jnp.pad`."""
        return ravel(array)

    def unravel(self, part: Any, shape: tuple[int, ...], index: int) -> Any:
        lead = part.shape[:-1]
        if not self.shardings or (sharding := self.shardings[index]) is None:
            return part.reshape(lead + shape)
        spec = PartitionSpec(*[None] * len(lead), *sharding.spec)
        return jax.lax.reshape(part, lead + shape, out_sharding=sharding.update(spec=spec))

    def join(self, parts: list[Any], xp: Any = jnp) -> Any:
        return xp.concatenate(parts, axis=-1)

    def split(self, vector: Any, lengths: list[int]) -> list[Any]:
        ends = np.cumsum(lengths).tolist()
        return [vector[..., end - n : end] for n, end in zip(lengths, ends, strict=True)]


@dataclass(frozen=True, kw_only=True)
class Blocks(Layout):
    """One block for each device, with that device's share of every leaf, so nothing has to move.

    A leaf that is not split over every device is dealt out among them, padded with zeros. It works
    with the mesh's axes automatic.
    """

    mesh: AbstractMesh
    specs: tuple[PartitionSpec, ...]
    guessed: tuple[bool, ...]  # whether each is only a guess, and must not be imposed on the leaf

    @classmethod
    def on(cls, mesh: AbstractMesh, leaves: list[Any]) -> Layout:
        """The layout for leaves on this mesh, which is plain if none is split."""
        guessed = tuple(isinstance(v, jax.core.Tracer) and not mesh.explicit_axes for v in leaves)
        pairs = zip(leaves, guessed, strict=True)
        specs = tuple((_guess if unknown else _spec)(leaf, mesh) for leaf, unknown in pairs)
        blocks = cls(mesh=automatic(mesh), specs=specs, guessed=guessed)
        return blocks if blocks.axes else Layout()

    @property
    def axes(self) -> tuple[str, ...]:
        used = {name for spec in self.specs for entry in spec for name in axis_names(entry)}
        return tuple(name for name in self.mesh.axis_names if name in used)

    @property
    def count(self) -> int:
        return math.prod(self.mesh.shape[name] for name in self.axes)

    def length(self, shape: tuple[int, ...]) -> int:
        return -(-math.prod(shape) // self.count) * self.count

    def ravel(self, array: Any, index: int, padding: str = "constant") -> Any:
        factors, order, grid, shuffle = self._plan(array.shape, index)
        shares = math.prod(grid[: len(order) - array.ndim])
        rows = array.reshape(factors).transpose(order).reshape(shares, array.size // shares)
        extra = (self.length(array.shape) - array.size) // shares
        blocks = jnp.pad(rows, ((0, 0), (0, extra)), padding).reshape(grid).transpose(shuffle)
        return self._spread(blocks.reshape(-1))

    def unravel(self, part: Any, shape: tuple[int, ...], index: int) -> Any:
        if part.ndim > 1:
            return jax.vmap(lambda row: self.unravel(row, shape, index))(part)
        factors, order, grid, shuffle = self._plan(shape, index)
        shares = math.prod(grid[: len(order) - len(shape)])
        blocks = part.reshape([grid[i] for i in shuffle]).transpose(np.argsort(shuffle))
        rows = blocks.reshape(shares, part.size // shares)[:, : math.prod(shape) // shares]
        array = rows.reshape([factors[i] for i in order]).transpose(np.argsort(order))
        array = array.reshape(shape)
        return array if self.guessed[index] else self._constrain(array, self.specs[index])

    def join(self, parts: list[Any], xp: Any = jnp) -> Any:
        return self._as_vector(jnp.concatenate(list(map(self._as_blocks, parts)), axis=-1))

    def split(self, vector: Any, lengths: list[int]) -> list[Any]:
        parts = super().split(self._as_blocks(vector), [n // self.count for n in lengths])
        return list(map(self._as_vector, parts))

    def placed(self, leaves: list[Array], starts: list[Array]) -> list[Placed]:
        """Leaves as results, sharded as those of the start are. They may have a leading axis."""

        def place(leaf: Array, start: Array, spec: PartitionSpec, guessed: bool) -> Placed:
            spec = PartitionSpec(*[None] * (leaf.ndim - start.ndim), *spec)
            return Placed(_sharded_as(start, leaf) if guessed else leaf, spec)

        return list(map(place, leaves, starts, self.specs, self.guessed))

    def _plan(self, shape: tuple[int, ...], index: int) -> tuple[list[int], ...]:
        """Two reshapes, each with a transposition.

        The first brings the mesh axes that split the leaf to the front. The second cuts what is
        left by the other mesh axes, and puts them all in the mesh's order.
        """
        entries, sizes = [*self.specs[index], *[None] * len(shape)], self.mesh.shape
        factors: list[int] = []
        places: dict[str, int] = {}
        for length, names in zip(shape, map(axis_names, entries), strict=False):
            places |= {name: len(factors) + i for i, name in enumerate(names)}
            ways = [sizes[name] for name in names]
            factors += [*ways, length // math.prod(ways)]
        order = [*places.values(), *(i for i in range(len(factors)) if i not in places.values())]
        cuts = [*places, *(name for name in self.axes if name not in places)]
        grid = [*(sizes[name] for name in cuts), self.length(shape) // self.count]
        return factors, order, grid, [*map(cuts.index, self.axes), len(cuts)]

    def _as_blocks(self, vector: Array) -> Array:
        return vector.reshape(*vector.shape[:-1], self.count, vector.shape[-1] // self.count)

    def _as_vector(self, blocks: Array) -> Array:
        return self._spread(blocks.reshape(*blocks.shape[:-2], math.prod(blocks.shape[-2:])))

    def _spread(self, vector: Array) -> Array:
        return self._constrain(vector, PartitionSpec(*[None] * (vector.ndim - 1), self.axes))

    def _constrain(self, array: Array, spec: PartitionSpec) -> Array:
        return jax.lax.with_sharding_constraint(array, NamedSharding(self.mesh, spec))


def _sharded_as(model: Array, array: Array) -> Array:
    """`array`, chosen from the two in a way that the compiler cannot see through."""
    never = jax.lax.optimization_barrier(jnp.bool_(False))
    return jnp.where(never, jax.lax.stop_gradient(model), array)  # the first one's sharding wins


def _spec(leaf: Any, mesh: AbstractMesh) -> PartitionSpec:
    traced = isinstance(leaf, jax.core.Tracer)
    sharding = jax.typeof(leaf).sharding if traced else getattr(leaf, "sharding", None)
    if isinstance(sharding, NamedSharding) and sharding.mesh.shape == mesh.shape:
        return sharding.spec
    return PartitionSpec()


def _guess(leaf: Any, mesh: AbstractMesh) -> PartitionSpec:
    """Under a transformation, only the compiler knows how automatic axes split a leaf.

    If the guess is wrong, the devices at worst exchange their shares, and none holds the whole.
    """
    even = [axis for axis, length in enumerate(leaf.shape) if length % mesh.size == 0]
    if mesh.size == 1 or leaf.size < WORTH_SPLITTING or not even:
        return PartitionSpec()
    return PartitionSpec(*[None] * even[0], mesh.axis_names)
