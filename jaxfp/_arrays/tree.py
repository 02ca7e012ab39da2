"""Conversion between the user's PyTree and one flat real vector."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, PyTree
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


def _dtype(leaf: Any) -> Any:
    is_typed = isinstance(leaf, jax.Array | jax.ShapeDtypeStruct)
    return leaf.dtype if is_typed else np.asarray(leaf).dtype


def _is_inexact(number: Any) -> bool:
    return jnp.issubdtype(_dtype(number), jnp.inexact)


def is_number(leaf: Any) -> bool:
    """Whether a leaf is a number or an array of them; a random key or a Python flag is not."""
    if isinstance(leaf, int | float | complex):
        return not isinstance(leaf, bool)
    if not hasattr(leaf, "shape") and not hasattr(leaf, "__array__") and type(leaf) is not range:
        return False

    return jnp.issubdtype(_dtype(leaf), jnp.number) or _dtype(leaf) == np.bool_


def as_inexact(tree: PyTree, name: str = "x0") -> PyTree:
    """Turn every number into a real or complex array. Other leaves stay as they are."""

    def convert(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            return array.astype(jnp.result_type(float))
        # A weak type would make the next call, with an array, compile again.
        return array.astype(array.dtype) if getattr(array, "weak_type", False) else array

    if not (leaves := jax.tree.leaves(tree)):
        raise ValueError(f"{name} has no leaves: give an array, a number or a PyTree of them.")
    if not any(numbers := are_unknowns(tree)):
        found = f"{leaf_names(name, tree)[0]} is of type {type(leaves[0]).__name__}"
        raise TypeError(f"{name} must be a number, an array or a PyTree of them, but {found}.")
    flags = iter(numbers)
    return jax.tree.map(lambda leaf: convert(leaf) if next(flags) else leaf, tree)


@dataclass(frozen=True)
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
    others: tuple[Any, ...] = field(compare=False)  # `None` in those places

    @classmethod
    def of(cls, tree: PyTree) -> "Space":
        leaves, treedef = jax.tree.flatten(tree)
        flags = are_unknowns(tree)
        places = tuple(index for index, flag in enumerate(flags) if flag)
        numbers = [leaves[index] for index in places]
        shapes, dtypes = tuple(map(np.shape, numbers)), tuple(map(jnp.result_type, numbers))
        others = tuple(None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True))
        return cls(treedef, shapes, dtypes, Layout.of(numbers), places, others)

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
        parts = zip(self.split(vector), map(jnp.finfo, self.dtypes), strict=True)
        return self.join([jax.lax.reduce_precision(p, f.nexp, f.nmant) for p, f in parts])

    def modulus(self, vector: Array) -> Array:
        """Absolute values. A complex entry has its modulus in the real place and 0 in the other."""

        def of_complex(part: Array) -> Array:
            real, imag = self._halves(part)
            return self.join([jnp.hypot(real, imag), jnp.zeros_like(imag)])

        if not any(self.is_complex):
            return jnp.abs(vector)
        pairs = zip(self.split(vector), self.is_complex, strict=True)
        return self.join([of_complex(part) if flag else abs(part) for part, flag in pairs])

    def precision(self, tree: PyTree) -> np.ndarray | None:
        """An empty array of the coarsest dtype in `tree`, if a leaf has fewer digits than here."""
        pairs = zip(self.numbers(tree), map(jnp.finfo, self.dtypes), strict=True)
        given = [(jnp.finfo(_dtype(v)), own) for v, own in pairs if _is_inexact(v)]
        coarser = [new for new, own in given if new.nmant < own.nmant]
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
        pairs = zip(self.others, self.treedef.flatten_up_to(tree), strict=True)
        for index, (old, new) in enumerate(pairs):
            if source == "fn" and is_number(old) and is_number(new) and _is_inexact(new):
                cause = "a model's integers are settings and not unknowns. Start it from a float."
                raise TypeError(f"fn changes {leaf_names('x0', tree)[index]}, but {cause}")
        for index, (leaf, shape) in enumerate(zip(self.numbers(tree), self.shapes, strict=True)):
            if np.shape(leaf) != shape:
                wanted = f"{self.names[index]}, which has shape {shape}"
                raise ValueError(f"{source} returned shape {np.shape(leaf)} for {wanted}.")
            if np.iscomplexobj(leaf) and self.dtypes[index].kind != "c":
                wanted = f"{self.names[index]}, which is real. Start it from 0j, say"
                raise TypeError(f"{source} returned complex values for {wanted}.")

    def _halves(self, part: Array) -> list[Array]:
        return self.layout.split(part, [part.shape[-1] // 2] * 2)

    def _fits(self, tree: PyTree) -> bool:
        """A leaf that passes through may come back as `None`, as it does in a gradient."""
        try:
            return jax.tree_util.all_leaves(self.numbers(tree))
        except (TypeError, ValueError):
            return False
