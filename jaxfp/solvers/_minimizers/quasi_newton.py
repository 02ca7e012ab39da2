"""Line-search methods that learn the curvature from gradients (Nocedal and Wright, §6.1, §7.2)."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._arrays.small import matmul
from ..._arrays.vector import dot, in_one_pass
from ..._runtime.control import select
from ..._types import Array, Operator, Pair
from .._base import Evaluation, count
from .line_search import Base, LineSearchMethod, Secant, first_length
from .objective import value_at

# The scales of L-BFGS rest on about this many steps and a quarter of the run.
RECENT = 10
# Scales within this factor of the common one are more likely chance than units.
ALIKE = 5.0
# A line is taken for a parabola if it fits to this share of its curvature.
PARABOLIC = 1e-3


class SteepestDescent(LineSearchMethod):
    """Steps along the negative gradient, with a Wolfe line search.

    The first trial of each search is Barzilai and Borwein's length, ⟨s, y⟩ / ⟨y, y⟩.

    See Nocedal and Wright (2006), chapter 3.

    Example:
        >>> sol = jaxfp.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=jaxfp.SteepestDescent())
        >>> print(f"{sol.x:.2f}")
        3.00
    """

    c2: ClassVar[float] = 0.1

    def _direction(self, memory: None, base: Base, secant: Secant, *_: Any) -> Any:  # type: ignore[override]
        length = select(secant.usable, secant.product / dot(secant.y, secant.y), first_length(base))
        return -length * base.free * base.gradient, None, base, 0


class BFGS(LineSearchMethod):
    """Broyden, Fletcher, Goldfarb and Shanno's method, with a Wolfe line search.

    After a step s, over which the gradient changes by y, the inverse Hessian H becomes
    (I − ρsy′) H (I − ρys′) + ρss′, with ρ = 1 / ⟨s, y⟩. It suits up to a few thousand parameters.

    See Nocedal and Wright (2006), chapter 6.

    Example:
        >>> round(float(jaxfp.minimize(lambda x: (x - 3) ** 2, 0.0, solver=jaxfp.BFGS()).x), 4)
        3.0
    """

    def _memory(self, x: Array) -> Array:
        return jnp.zeros((x.size, x.size), x.dtype)

    def _direction(self, memory: Array, base: Base, secant: Secant, *_: Any) -> Any:  # type: ignore[override]
        s, y = _normalized(secant)
        # The first H is the multiple of the identity that suits the first step: their (6.20).
        memory += jnp.eye(s.size) * jnp.where(secant.usable & ~memory.any(), 1 / dot(y, y), 0)
        image = matmul(memory, y)
        half = s[:, None] * ((1 + dot(y, image)) / 2 * s - image)
        memory += half + half.T
        gradient = base.free * base.gradient
        step = jnp.where(memory.any(), matmul(memory, gradient), first_length(base) * gradient)
        return -step * base.free, memory, base, 0


class Pairs(NamedTuple):
    """Steps s and changes y of the gradient, in a ring. Each pair is scaled so that ⟨s, y⟩ = 1.

    The two loops of Nocedal's recursion are triangular solves, so four products with the stored
    pairs replace them (Byrd, Nocedal and Schnabel 1994).
    """

    moves: Array
    changes: Array
    inverse: Array  # of the matrix of ⟨sᵢ, yⱼ⟩ for i no newer than j
    stored: Array

    def push(self, s: Array, y: Array, usable: Array) -> "Pairs":
        """With a pair in place of the oldest."""
        slot = self.stored % len(self.moves)
        moves = lax.dynamic_update_index_in_dim(self.moves, s, slot, 0)
        changes = lax.dynamic_update_index_in_dim(self.changes, y, slot, 0)
        new = jnp.arange(len(moves)) == slot
        kept = jnp.where(new | new[:, None], 0, self.inverse)
        column = jnp.where(new, 1, -jnp.sum(kept * matmul(moves, y), axis=1))
        return Pairs(moves, changes, jnp.where(new, column[:, None], kept), self.stored + usable)

    def apply_inverse_hessian(self, v: Array, initial: Operator) -> Array:
        """For the `initial` inverse Hessian that the pairs correct."""
        first = jnp.sum(self.inverse * matmul(self.moves, v), axis=1)
        middle = initial(v - matmul(first, self.changes))
        second = jnp.sum(self.inverse.T * (first - matmul(self.changes, middle)), axis=1)
        return middle + matmul(second, self.moves)


class LBFGS(LineSearchMethod):
    """Limited-memory BFGS (Liu and Nocedal 1989), the default of `minimize` for many parameters.

    Unlike the paper's, its first matrix has a scale for each entry, learned from the steps. On a
    long run it moves to the minimum of any line that proves a parabola, which costs no gradient.

    Attributes:
        memory: How many pairs of a step and a change in the gradient to keep.

    Example:
        >>> sol = jaxfp.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=jaxfp.LBFGS())
        >>> print(f"{sol.x:.2f}")
        3.00
    """

    memory: int = count(10)

    def _memory(self, x: Array) -> tuple[Pairs, Any]:
        rows, square = jnp.zeros((self.memory, x.size), x.dtype), (self.memory, self.memory)
        return Pairs(rows, rows, jnp.zeros(square, x.dtype), jnp.int32(0)), (0 * x, 0 * x, 0 * x)

    def _direction(self, memory: Any, base: Base, secant: Secant, point: Any, context: Any) -> Any:
        (s, y), (pairs, learned) = _normalized(secant), memory
        initial, learned = self._initial(learned, (s, y), base, secant.usable, pairs.stored)
        pairs = pairs.push(s, y, secant.usable)
        # An exact line search keeps a long run's steps conjugate. Only values can show a parabola.
        if not context.box.is_bounded and getattr(self, "uses_values", True):
            exact = secant.usable & (secant.misfit < PARABOLIC * secant.product)
            exact &= pairs.stored > 2 * self.memory
            by = select(exact, -secant.slope / secant.product - 1, 0)
            x, value = base.x + by * secant.s, base.value - by * by * secant.product / 2
            base = Base(x, value, base.gradient + by * secant.y, base.free, by != 0)
        free = base.free if context.box.is_bounded else 1
        step = pairs.apply_inverse_hessian(free * base.gradient, lambda v: free * initial(free * v))
        return -step * free, (pairs, learned), base, 0

    def _initial(self, learned: Any, pair: Pair, base: Base, usable: Array, stored: Array) -> Any:
        """The inverse Hessian that the pairs correct, and what it keeps: Σs², Σy² and itself."""
        (s, y), kept = pair, select(usable, 1 - 1 / (RECENT + stored.astype(base.x.dtype) / 4), 1)
        moved, changed = kept * learned[0] + s * s, kept * learned[1] + y * y
        totals = in_one_pass(sums=[moved, changed])
        own = jnp.sqrt(moved * (1 / totals[0]) / (changed * (1 / totals[1])))
        shape = jnp.maximum(jnp.minimum(own * ALIKE, 1), own * (1 / ALIKE))
        shape = jnp.where((own > 0) & jnp.isfinite(own), shape, 1)
        diagonal = select(stored > 0, learned[2], first_length(base))
        diagonal = select(usable, shape * (1 / dot(y, shape * y)), diagonal)
        return lambda v: diagonal * v, (moved, changed, diagonal)


class PreconditionedLBFGS(LBFGS):
    """For a model with a convex objective, which knows a matrix B near its Hessian."""

    divide: Any = None  # (g, x) ↦ B⁻¹g
    judge: Any = None  # an `Evaluation` ↦ a `Convergence`; by default the loop judges
    # The slopes can judge a step too, which spares a pass over the data.
    uses_values: bool = eqx.field(default=True, static=True)

    def _value(self, point: Evaluation, context: Any) -> tuple[Array, int]:
        return value_at(point, context) if self.uses_values else (jnp.zeros_like(point.size), 0)

    def _initial(self, learned: Any, pair: Pair, base: Base, usable: Array, stored: Array) -> Any:
        stretch = select(stored > 0, learned[2], 1)
        stretch = select(usable, 1 / dot(pair[1], self.divide(pair[1], base.x)), stretch)
        return lambda v: stretch * self.divide(v, base.x), (*learned[:2], stretch)

    @property
    def _convergence(self) -> Any:  # type: ignore[override]
        return self.judge and (lambda state, point: self.judge(point))


def _normalized(secant: Secant) -> Pair:
    """The pair, scaled to an inner product of 1; or zeros if it is not usable."""
    scale = lax.rsqrt(secant.product)
    return select(secant.usable, secant.s * scale, 0), select(secant.usable, secant.y * scale, 0)
