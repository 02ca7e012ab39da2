"""Conversion between the user's PyTree and one flat real vector."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from .layout import Layout
from .vector import max_abs

# With more, one scatter compiles sooner than a reduction for each.
FEW_LEAVES = 12


def leaf_names(name: str, tree: PyTree) -> list[str]:
    """How messages refer to each leaf, as in `x0['rates']`."""
    return [name + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def are_unknowns(tree: PyTree) -> list[bool]:
    """Which leaves are solved for. Beside those, a flag or a model's integer is a setting."""
    leaves, flags = jax.tree.leaves(tree), []
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, eqx.Module)):
        is_model = isinstance(node, eqx.Module)
        flags += [is_number(v) and (not is_model or _is_inexact(v)) for v in jax.tree.leaves(node)]
    numbers = list(map(is_number, leaves))
    return next(filter(any, (flags, numbers)), [isinstance(leaf, bool) for leaf in leaves])


def _is_inexact(number: Any) -> bool:
    dtype = number.dtype if hasattr(number, "dtype") else np.asarray(number).dtype
    return jnp.issubdtype(dtype, jnp.inexact)


def is_number(leaf: Any) -> bool:
    """Whether a leaf is a number or an array of them; a random key or a Python flag is not."""
    if isinstance(leaf, int | float | complex):
        return not isinstance(leaf, bool)
    if not hasattr(leaf, "shape") and not hasattr(leaf, "__array__") and type(leaf) is not range:
        return False
    is_typed = isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)
    dtype = leaf.dtype if is_typed else np.asarray(leaf).dtype
    return jnp.issubdtype(dtype, jnp.number) or dtype == np.bool_


def as_inexact(tree: PyTree, name: str = "x0") -> PyTree:
    """Turn every number into a real or complex array. Other leaves stay as they are."""

    def convert(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.astype(jnp.result_type(float))
        # A weak type would make the next call, with an array, compile again.
        return array.astype(array.dtype) if getattr(array, "weak_type", False) else array

    treedef: Any
    leaves, treedef = jax.tree.flatten(tree)
    if not leaves:
        raise ValueError(f"{name} has no leaves: give an array, a number or a PyTree of them.")
    if not any(numbers := are_unknowns(tree)):
        raise TypeError(
            f"{name} must be a real or complex number or array, or a PyTree that holds one, but "
            f"{leaf_names(name, tree)[0]} is of type {type(leaves[0]).__name__}."
        )
    pairs = zip(leaves, numbers, strict=True)
    return treedef.unflatten(convert(leaf) if flag else leaf for leaf, flag in pairs)


@dataclasses.dataclass(frozen=True)
class Space:
    """The layout of a PyTree in a vector. A complex leaf takes its real, then imaginary parts.

    Leaves that are not numbers pass through: they have no place in the vector, nor in any list
    here that has an item for each leaf.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    layout: Layout
    places: tuple[int, ...]  # of the numbers, among all the leaves
    others: tuple[Any, ...] = dataclasses.field(compare=False)  # `None` in those places

    @classmethod
    def of(cls, tree: PyTree) -> "Space":
        leaves, treedef = jax.tree.flatten(tree)
        flags = are_unknowns(tree)
        places = tuple(index for index, flag in enumerate(flags) if flag)
        numbers = [leaves[index] for index in places]
        return cls(
            treedef,
            tuple(map(np.shape, numbers)),
            tuple(map(jnp.result_type, numbers)),
            Layout.of(numbers),
            places,
            tuple(None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)),
        )

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def numbers(self, tree: PyTree) -> list[Any]:
        """The leaves of `tree` that have a place in the vector."""
        leaves = self.treedef.flatten_up_to(tree)
        return [leaves[index] for index in self.places]

    def assemble(self, numbers: Iterable[Any]) -> PyTree:
        """The PyTree with these in place of its numbers."""
        rest = iter(numbers)
        return self.treedef.unflatten(next(rest) if leaf is None else leaf for leaf in self.others)

    @property
    def dtype(self) -> np.dtype:
        """The vector's dtype: that of the most precise leaf, and at least float32."""
        wide = any(jnp.finfo(dtype).bits > 32 for dtype in self.dtypes)
        return np.dtype(np.float64 if wide else np.float32)

    @property
    def is_complex(self) -> list[bool]:
        return [dtype.kind == "c" for dtype in self.dtypes]

    @property
    def sizes(self) -> list[int]:
        pairs = zip(self.shapes, self.is_complex, strict=True)
        return [self.layout.length(shape) * (1 + is_complex) for shape, is_complex in pairs]

    @property
    def names(self) -> list[str]:
        names = leaf_names("x0", self.treedef.unflatten(range(len(self.others))))
        return [names[index] for index in self.places]

    @property
    def eps(self) -> float:
        """The rounding unit of the least precise leaf, and at most that of float32."""
        used = [dtype for dtype, size in zip(self.dtypes, self.sizes, strict=True) if size]
        return min(max(float(jnp.finfo(dtype).eps) for dtype in used or self.dtypes), 2.0**-23)

    @property
    def rounding_units(self) -> Array | float:
        """That of each entry's own dtype."""
        return self.spread([float(jnp.finfo(dtype).eps) for dtype in self.dtypes])

    def flatten(self, tree: PyTree, xp: Any = jnp) -> Array:
        """The vector for `tree`; `xp=numpy` keeps the work on the host."""
        parts = []
        for index, (leaf, dtype) in enumerate(zip(self.numbers(tree), self.dtypes, strict=True)):
            flat = self.layout.ravel(xp.asarray(leaf).astype(dtype), index)
            parts += [flat.real, flat.imag] if dtype.kind == "c" else [flat]
        return self.layout.join([part.astype(self.dtype) for part in parts], xp)

    def unflatten(self, vector: Array) -> PyTree:
        """The PyTree for `vector`, with each leaf's shape and dtype. Leading axes are kept."""
        leaves = []
        for index, (part, dtype) in enumerate(zip(self.split(vector), self.dtypes, strict=True)):
            if dtype.kind == "c":
                real, imag = self._halves(part)
                part = real + 1j * imag
            leaves.append(self.layout.unravel(part.astype(dtype), self.shapes[index], index))
        return self.assemble(leaves)

    def split(self, vector: Array) -> list[Array]:
        """The entries of each leaf, as vectors. Leading axes are kept."""
        return self.layout.split(vector, self.sizes)

    def join(self, parts: list[Array]) -> Array:
        """The inverse of `split`."""
        return self.layout.join(parts)

    def fill(self, values: list[Any]) -> Array:
        """The vector with one value a leaf: a number or, for a real leaf, an array to broadcast."""

        def part(index: int, value: Any) -> Array:
            if np.ndim(value) == 0:
                return jnp.full(self.sizes[index], value, self.dtype)
            array = jnp.broadcast_to(value, self.shapes[index]).astype(self.dtype)
            return self.layout.ravel(array, index, "edge")

        return self.join([part(index, value) for index, value in enumerate(values)])

    def snap(self, vector: Array) -> Array:
        """Round to what the leaves can hold, so that a residual belongs to the returned point."""
        if all(jnp.finfo(dtype).eps == np.finfo(self.dtype).eps for dtype in self.dtypes):
            return vector
        formats = [jnp.finfo(dtype) for dtype in self.dtypes]
        parts = zip(self.split(vector), formats, strict=True)
        return self.join([jax.lax.reduce_precision(p, f.nexp, f.nmant) for p, f in parts])

    def modulus(self, vector: Array) -> Array:
        """Absolute values. A complex entry has its modulus in the real place and 0 in the other."""
        if not any(self.is_complex):
            return jnp.abs(vector)
        parts = []
        for part, is_complex in zip(self.split(vector), self.is_complex, strict=True):
            if is_complex:
                real, imag = self._halves(part)
                parts.append(self.join([jnp.hypot(real, imag), jnp.zeros_like(imag)]))
            else:
                parts.append(jnp.abs(part))
        return self.join(parts)

    def precision(self, tree: PyTree) -> np.ndarray | None:
        """An empty array of the coarsest dtype in `tree`, if a leaf has fewer digits than here."""
        given = [np.dtype(getattr(leaf, "dtype", float)) for leaf in self.numbers(tree)]
        coarser = [
            jnp.finfo(new)
            for new, old in zip(given, self.dtypes, strict=True)
            if jnp.issubdtype(new, jnp.inexact) and jnp.finfo(new).nmant < jnp.finfo(old).nmant
        ]
        return np.zeros(0, min(coarser, key=lambda info: info.nmant).dtype) if coarser else None

    def leaf_maxima(self, vector: Array) -> Array:
        """For each entry of a nonnegative vector, the largest of its leaf."""
        if len(self.sizes) <= FEW_LEAVES:
            return self.join([jnp.full_like(part, max_abs(part)) for part in self.split(vector)])
        leaf = self.fill(list(range(len(self.sizes)))).astype(jnp.int32)
        return jax.ops.segment_max(vector, leaf, len(self.sizes))[leaf]

    def spread(self, per_leaf: list[float]) -> Array | float:
        """One number a leaf as one an entry; a plain number if they are all equal."""
        return per_leaf[0] if len(set(per_leaf)) == 1 else self.fill(per_leaf)

    def check(self, tree: PyTree, source: str) -> None:
        """Raise unless `tree`, which `source` returned, fits this layout."""
        if not self._fits(tree):
            raise ValueError(
                f"{source} must return the structure of x0, {self.treedef}, but returned "
                f"{jax.tree.structure(tree)}. If it returns a pair (x, aux), pass has_aux=True. "
                "A list is a PyTree of separate leaves: for one vector, use jnp.array(x0)."
            )
        for index, (old, new) in enumerate(
            zip(self.others, self.treedef.flatten_up_to(tree), strict=True)
        ):
            if source == "fn" and is_number(old) and is_number(new) and _is_inexact(new):
                raise TypeError(
                    f"fn changes {leaf_names('x0', tree)[index]}, but the integers of a model are "
                    "settings and not unknowns. Start it from a float."
                )
        for index, (leaf, shape) in enumerate(zip(self.numbers(tree), self.shapes, strict=True)):
            if np.shape(leaf) != shape:
                raise ValueError(
                    f"{source} returned shape {np.shape(leaf)} for {self.names[index]}, "
                    f"which has shape {shape}."
                )
            if np.iscomplexobj(leaf) and self.dtypes[index].kind != "c":
                raise TypeError(
                    f"{source} returned complex values for {self.names[index]}, which is real. "
                    "Start from a complex value, such as 0j."
                )

    def _halves(self, part: Array) -> list[Array]:
        return self.layout.split(part, [part.shape[-1] // 2] * 2)

    def _fits(self, tree: PyTree) -> bool:
        """A leaf that passes through may come back as `None`, as it does in a gradient."""
        try:
            return jax.tree_util.all_leaves(self.numbers(tree))
        except (TypeError, ValueError):
            return False
