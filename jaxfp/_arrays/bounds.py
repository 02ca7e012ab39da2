"""Box constraints."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced
from .._types import Array, PyTree
from .tree import Space


class Bounds(eqx.Module):
    """A box that the iteration never leaves.

    Attributes:
        lower: `None`, a number, or a PyTree prefix of `x0` whose leaves broadcast to those of `x0`.
        upper: The same, from above.
        omega: An extrapolation covers at most this fraction of the way to a bound, which keeps
            it off the degenerate fixed points that often lie there.

    Example:
        >>> print(jaxfp.fixed_point(jnp.cos, 0.0, bounds=jaxfp.Bounds(None, 0.5)).x)
        0.5
    """

    lower: PyTree = None
    upper: PyTree = None
    omega: float = eqx.field(default=0.9, static=True, converter=float)

    def __check_init__(self) -> None:
        if not 0 < self.omega <= 1:
            raise ValueError(f"Bounds: omega must be in (0, 1], not {self.omega}.")


def as_bounds(bounds: Any, space: Space) -> Bounds:
    """Check the `bounds` argument, and give each side as one array, or `None`, for each leaf."""
    if bounds is None:
        return _unbounded(len(space.shapes))
    if hasattr(bounds, "lb"):  # SciPy's class
        bounds = Bounds(np.squeeze(bounds.lb), np.squeeze(bounds.ub))
    elif _are_pairs(bounds, space):
        low = [-np.inf if v is None else v for v, _ in bounds]
        high = [np.inf if v is None else v for _, v in bounds]
        bounds = Bounds(low, high) if len(low) > 1 else Bounds(*low, *high)
    elif isinstance(bounds, tuple | list) and len(bounds) == 2:
        bounds = Bounds(*bounds)
    elif not isinstance(bounds, Bounds):
        scipys = "if x0 is one vector, a pair (low, high) for each of its entries"
        raise TypeError(f"bounds must be a pair (lower, upper), a jaxfp.Bounds or, {scipys}.")
    lower, upper = _side(bounds.lower, "lower", space), _side(bounds.upper, "upper", space)
    for index, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if isinstance(low, np.ndarray) and isinstance(high, np.ndarray) and np.any(low > high):
            raise ValueError(f"bounds: lower is above upper for {space.names[index]}.")
    return Bounds(lower, upper, bounds.omega)


@functools.lru_cache(maxsize=16)
def _unbounded(count: int) -> Bounds:
    return Bounds([None] * count, [None] * count)


def _are_pairs(bounds: Any, space: Space) -> bool:
    """Whether `bounds` is SciPy's (low, high) for each entry of a vector or a list of numbers."""
    is_listed = isinstance(space.assemble(space.sizes), tuple | list) and not any(space.shapes)
    is_vector = space.treedef.num_nodes == 1 and len(space.shapes[0]) <= 1
    if not (is_vector or is_listed) or not _is_sequence(bounds, sum(map(math.prod, space.shapes))):
        return False
    if not all(_is_sequence(row, 2) and all(map(_is_limit, row)) for row in bounds):
        return False
    if len(bounds) != 2:
        return True

    # With two parameters, (lower, upper) has that shape too.
    (a, b), (c, d) = entries = [list(row) for row in bounds]
    is_bare = not isinstance(bounds, np.ndarray) and not isinstance(bounds[0], tuple | list)
    like_sides = is_bare or (isinstance(bounds, tuple) and isinstance(bounds[0], list))
    if is_traced(a, b, c, d):
        if like_sides or isinstance(bounds, tuple):
            return False
    else:
        # How much room each reading leaves each parameter: −1, 0 or 1.
        sides, pairs = [_room(a, c), _room(b, d)], [_room(a, b), _room(c, d)]
        if min(pairs) < 0 or (b is not None and b == c and None not in (a, d)):
            return False
        if min(sides) < 0 or max(sides) == 0 or (is_vector and None in (a, b, c, d)):
            return True
        if like_sides or min(sides) > min(pairs):
            return False
        if min(sides) < min(pairs) and isinstance(bounds, list):
            return True
    cause = f"bounds={entries} could be (lower, upper) or a (low, high) for each parameter."
    raise ValueError(f"{cause} Pass jaxfp.Bounds(lower, upper).")


def _room(low: Any, high: Any) -> int:
    return 1 if low is None or high is None else int(high > low) - int(high < low)


def _is_sequence(value: Any, length: int) -> bool:
    shape = (len(value),) if isinstance(value, tuple | list) else getattr(value, "shape", ())
    return shape[:1] == (length,)


def _is_limit(entry: Any) -> bool:
    return isinstance(entry, int | float | None) or getattr(entry, "shape", None) == ()


def _side(side: PyTree, which: str, space: Space) -> list[Any]:
    given: list[Any] = [None] * len(space.others)

    def assign(slot: Any, bound: Any) -> None:
        # Where x0 has an array, the bound may be a list of numbers.
        if isinstance(slot, int) or bound is None or jax.tree_util.all_leaves([bound]):
            for index in jax.tree.leaves(slot):
                given[index] = bound
            return
        slots, bounds = _children(slot), _children(bound)
        if slots.keys() != bounds.keys():
            found = f"it has the entries {list(bounds)} where x0 has {list(slots)}"
            raise ValueError(f"bounds: {which} is not a PyTree prefix of x0: {found}.")
        for key in slots:
            assign(slots[key], bounds[key])

    assign(space.treedef.unflatten(range(len(given))), side)
    return [_leaf(given[place], which, index, space) for index, place in enumerate(space.places)]


def _children(node: Any) -> dict[str, Any]:
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path): child for path, child in pairs}


def _leaf(bound: Any, which: str, index: int, space: Space) -> Any:
    if bound is None:
        return None
    shape, dtype = space.shapes[index], space.dtypes[index]
    where = f"bounds: {which} for {space.names[index]}"
    if dtype.kind == "c":
        raise ValueError(f"{where} must be None: complex numbers have no order.")
    array = jnp.asarray(bound, dtype) if is_traced(bound) else _inward(bound, which, dtype, where)
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(a not in (1, b) for a, b in pairs):
        raise ValueError(f"{where} has shape {array.shape}, which does not broadcast to {shape}.")
    return array


def _inward(bound: Any, which: str, dtype: np.dtype, where: str) -> np.ndarray:
    """A concrete bound in the leaf's dtype; one that underflows stays clear of zero."""
    try:
        exact = np.asarray(bound, float)
    except (TypeError, ValueError):
        raise TypeError(f"{where} must be a number or an array, not {bound!r}.") from None
    if np.isnan(exact).any():
        raise ValueError(f"{where} has a NaN or None entry. Use ±inf for an entry with no bound.")
    tiny, inward = float(jnp.finfo(dtype).tiny), 1 if which == "lower" else -1
    with np.errstate(over="ignore"):
        lost = (inward * exact > 0) & (np.abs(exact) < tiny)
        return np.where(lost, inward * tiny, exact).astype(dtype)


class Box(eqx.Module):
    """Bounds on the flat vector. A side is `None` if no leaf has it."""

    lower: Array | None
    upper: Array | None
    omega: float = eqx.field(static=True)

    @classmethod
    def of(cls, bounds: Bounds, space: Space) -> "Box":
        """Flatten what `as_bounds` returned."""

        def flatten(side: list[Any], absent: float) -> Array | None:
            if all(bound is None for bound in side):
                return None
            if len(side) == 1 and side[0].ndim == 0:
                return jnp.asarray(side[0], space.dtype)
            return space.fill([absent if bound is None else bound for bound in side])

        return cls(flatten(bounds.lower, -np.inf), flatten(bounds.upper, np.inf), bounds.omega)

    @property
    def is_bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def sides(self) -> list[np.ndarray]:
        """Both, on the host, and infinite where there is none."""
        pairs = (self.lower, -np.inf), (self.upper, np.inf)
        return [np.asarray(absent if side is None else side) for side, absent in pairs]

    def clip(self, x: Array) -> Array:
        """The nearest point of the box. NaN stays NaN, and a bound that `x` touches is active."""
        if self.lower is not None:
            x = jnp.where(x <= self.lower, self.lower, x)
        if self.upper is not None:
            x = jnp.where(x >= self.upper, self.upper, x)
        if self.lower is not None and self.upper is not None:
            # Traced bounds cannot be checked beforehand; an empty box ends as NONFINITE.
            x = jnp.where(self.lower <= self.upper, x, jnp.nan)
        return x

    def inset(self, margin: Array) -> "Box":
        """The box that lies this far inside, or at most a quarter of the way across."""
        if self.lower is not None and self.upper is not None:
            margin = jnp.minimum(margin, (self.upper - self.lower) / 4)
        lower = None if self.lower is None else self.lower + margin
        return Box(lower, None if self.upper is None else self.upper - margin, self.omega)

    def around(self, origin: Array) -> "Box":
        """The box of the steps that can be taken from `origin`."""
        return jax.tree.map(lambda bound: bound - origin, self)

    def limit(self, origin: Array, x: Array) -> Array:
        """`x`, held to the fraction `omega` of the way from `origin` to each bound (ACX §4.2).

        An entry that is not finite stays at `origin`.
        """
        x = jnp.where(jnp.isfinite(x), x, origin)
        if self.lower is not None:
            x = jnp.maximum(x, jnp.maximum(origin + self.omega * (self.lower - origin), self.lower))
        if self.upper is not None:
            x = jnp.minimum(x, jnp.minimum(origin + self.omega * (self.upper - origin), self.upper))
        return x
