"""Conversion between the user's PyTree and one flat real vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree


def leaf_names(name: str, tree: PyTree) -> list[str]:
    """How messages refer to each leaf, as in `x0['rates']`."""
    return [name + jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def as_inexact(tree: PyTree, name: str = "x0") -> PyTree:
    """Turn every leaf into a real or complex array."""

    def convert(path: Any, leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if jnp.issubdtype(array.dtype, jnp.inexact):
            # A weak type would make the next call, with an array, compile again.
            return array.astype(array.dtype) if getattr(array, "weak_type", False) else array
        if jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
            return array.astype(jnp.result_type(float))
        raise TypeError(
            f"{name}{jax.tree_util.keystr(path)} must be a real or complex number or array, "
            f"not {type(leaf).__name__} of dtype {array.dtype}."
        )

    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} has no leaves: give an array, a number or a PyTree of them.")
    return jax.tree.map_with_path(convert, tree)


@dataclasses.dataclass(frozen=True)
class Space:
    """The layout of a PyTree in a vector. A complex leaf takes its real, then imaginary parts."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Space":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(map(np.shape, leaves)), tuple(map(jnp.result_type, leaves)))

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
        return [math.prod(s) * (1 + c) for s, c in zip(self.shapes, self.is_complex, strict=True)]

    @property
    def names(self) -> list[str]:
        return leaf_names("x0", self.treedef.unflatten(range(len(self.shapes))))

    @property
    def eps(self) -> float:
        """The rounding unit of the least precise leaf, and at most that of float32."""
        used = [dtype for dtype, size in zip(self.dtypes, self.sizes, strict=True) if size]
        return min(max(float(jnp.finfo(dtype).eps) for dtype in used or self.dtypes), 2.0**-23)

    def flatten(self, tree: PyTree, xp: Any = jnp) -> Array:
        """The vector for `tree`; `xp=numpy` keeps the work on the host."""
        parts = []
        for leaf, dtype in zip(self.treedef.flatten_up_to(tree), self.dtypes, strict=True):
            flat = xp.asarray(leaf).astype(dtype).reshape(-1)
            parts += [flat.real, flat.imag] if dtype.kind == "c" else [flat]
        return xp.concatenate([part.astype(self.dtype) for part in parts])

    def unflatten(self, vector: Array) -> PyTree:
        """The PyTree for `vector`, with each leaf's shape and dtype. Leading axes are kept."""
        leaves = []
        for part, shape, dtype in zip(self._split(vector), self.shapes, self.dtypes, strict=True):
            if dtype.kind == "c":
                half = part.shape[-1] // 2
                part = part[..., :half] + 1j * part[..., half:]
            leaves.append(part.astype(dtype).reshape(vector.shape[:-1] + shape))
        return self.treedef.unflatten(leaves)

    def snap(self, vector: Array) -> Array:
        """Round to what the leaves can hold, so that a residual belongs to the returned point."""
        if all(jnp.finfo(dtype).eps == np.finfo(self.dtype).eps for dtype in self.dtypes):
            return vector
        formats = [jnp.finfo(dtype) for dtype in self.dtypes]
        parts = zip(self._split(vector), formats, strict=True)
        return jnp.concatenate([jax.lax.reduce_precision(p, f.nexp, f.nmant) for p, f in parts])

    def modulus(self, vector: Array) -> Array:
        """Absolute values. A complex entry has its modulus in the real place and 0 in the other."""
        if not any(self.is_complex):
            return jnp.abs(vector)
        parts = []
        for part, is_complex in zip(self._split(vector), self.is_complex, strict=True):
            if is_complex:
                real, imag = jnp.split(part, 2)
                parts += [jnp.hypot(real, imag), jnp.zeros_like(imag)]
            else:
                parts.append(jnp.abs(part))
        return jnp.concatenate(parts)

    def spread(self, per_leaf: list[float]) -> Array | float:
        """One number a leaf as one an entry; a plain number if they are all equal."""
        if len(set(per_leaf)) == 1:
            return per_leaf[0]
        pairs = zip(self.sizes, per_leaf, strict=True)
        return jnp.concatenate([jnp.full(size, value, self.dtype) for size, value in pairs])

    def check(self, tree: PyTree, source: str) -> None:
        """Raise unless `tree`, which `source` returned, fits this layout."""
        leaves, treedef = jax.tree.flatten(tree)
        if treedef != self.treedef:
            raise ValueError(
                f"{source} must return the structure of x0, {self.treedef}, but returned "
                f"{treedef}. If it returns a pair (x, aux), pass has_aux=True. A list is a "
                "PyTree of separate leaves: for one vector, use jnp.array(x0)."
            )
        for index, (leaf, shape) in enumerate(zip(leaves, self.shapes, strict=True)):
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

    def _split(self, vector: Array) -> list[Array]:
        sizes = self.sizes
        ends = np.cumsum(sizes).tolist()
        return [vector[..., end - size : end] for size, end in zip(sizes, ends, strict=True)]
