"""Nelder and Mead's simplex, with Gao and Han's (2012) coefficients for the dimension."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from ..._arrays.vector import ROUNDOFF, largest
from ..._runtime.control import select, update_if, while_loop
from ..._types import Array, Pair, Triple
from .._base import AbstractMinimizer, Context, Convergence, Evaluation, Proposal, nonnegative
from .objective import value_at

# The first simplex moves each entry by this share of itself, and an entry of zero by this much.
FIRST_SHARE, FIRST_STEP = 0.05, 2.5e-4


class Simplex(NamedTuple):
    vertices: Array  # by rows, the best first
    values: Array
    calls: Array

    @property
    def widths(self) -> Array:
        return jnp.abs(self.vertices - self.vertices[0]).max(0)

    @property
    def spread(self) -> Array:
        return self.values[-1] - self.values[0]

    def sorted(self) -> "Simplex":
        order = jnp.argsort(self.values, stable=True)
        return Simplex(self.vertices[order], self.values[order], self.calls)

    def moved(self, others: Array, context: Context) -> "Simplex":
        """With these in place of all vertices but the best."""
        values = self.values.at[1:].set(jax.lax.map(context.objective, others))
        return Simplex(self.vertices.at[1:].set(others), values, self.calls + len(others)).sorted()

    def iterate(self, context: Context) -> "Simplex":
        """Reflect the worst vertex, then expand or contract; if nothing gains, shrink."""
        vertices, values, n = self.vertices, self.values, max(len(self.values) - 1, 2)
        centre = vertices[:-1].mean(0)

        def at(length: Any) -> Pair:
            x = context.space.snap(context.clip(centre + length * (centre - vertices[-1])))
            return x, context.objective(x)

        reflected = at(1)
        expands, contracts = reflected[1] < values[0], reflected[1] >= values[-2]
        inward = jnp.where(reflected[1] < values[-1], 1, -1) * (0.75 - 0.5 / n)
        length = jnp.where(expands, 1 + 2 / n, inward).astype(centre.dtype)
        second = update_if(expands | contracts, lambda _: at(length), reflected)
        x, value = select(second[1] < reflected[1], second, reflected)
        shrinks = contracts & ~(second[1] < jnp.minimum(reflected[1], values[-1]))

        calls = self.calls + 1 + (expands | contracts)
        replaced = Simplex(vertices.at[-1].set(x), values.at[-1].set(value), calls).sorted()
        closer = vertices[0] + (1 - 1 / n) * (vertices[1:] - vertices[0])
        counted = self._replace(calls=calls)
        return update_if(shrinks, lambda _: counted.moved(closer, context), replaced)


class SimplexState(NamedTuple):
    simplex: Simplex
    unit: Array  # the size of each entry at the start, or 1
    origin: Array  # of this round
    level: Array  # the objective there; infinite in the first round
    resolution: Array  # the widths when the values last differed by more than rounding
    due: Array  # whether a new round is
    convergence: Triple


class NelderMead(AbstractMinimizer):
    """Nelder and Mead's simplex search, which needs no derivatives and bears noise and kinks.

    A simplex can collapse anywhere, so it starts afresh from its best point until that gains
    nothing. `Solution.error` and `Solution.residual` then tell how far the last round moved. A
    `tol` given to `minimize` stands for `atol` and `rtol`.

    See Gao and Han (2012).

    Attributes:
        rtol: With `atol`, stop once the vertices, and their values, are within
            `atol + rtol * abs(best)`. With neither, the error of each entry must be below 1e-5 of
            its size in float64, and 0.5% in float32.
        atol: The absolute part of that tolerance.

    Example:
        >>> sol = jaxfp.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=jaxfp.NelderMead())
        >>> print(f"{sol.x:.2f}")
        3.00
    """

    honours_bounds: ClassVar[bool] = True
    _derivative_free: ClassVar[bool] = True

    rtol: Any = nonnegative(None)
    atol: Any = nonnegative(None)

    def init(self, x: Array, context: Context) -> SimplexState:
        inf, no = jnp.full((), jnp.inf, x.dtype), jnp.bool_(False)
        simplex = Simplex(jnp.tile(x, (x.size + 1, 1)), jnp.full(x.size + 1, inf), jnp.int32(0))
        unit = jnp.where(x == 0, 1, jnp.abs(x))
        return SimplexState(simplex, unit, x, inf, x + inf, ~no, (inf, no, no))

    def step(self, state: SimplexState, point: Evaluation, context: Context) -> Proposal:
        value, calls = value_at(point, context)
        # The new value replaces the old, which noise may have flattered.
        vertices, values, _ = state.simplex
        simplex = Simplex(vertices.at[0].set(point.x), values.at[0].set(value), jnp.int32(calls))
        simplex = update_if(state.due, lambda s: _afresh(s, state, context), simplex).sorted()

        def advance(carry: tuple[Simplex, Array, Array]) -> tuple[Simplex, Array, Array]:
            simplex, resolution, count = carry
            clear = simplex.spread > ROUNDOFF / 4 * context.space.eps * abs(simplex.values[0])
            return simplex.iterate(context), jnp.where(clear, simplex.widths, resolution), count + 1

        def unchanged(carry: tuple[Simplex, Array, Array]) -> Array:
            simplex, _, count = carry
            idle = (simplex.vertices[0] == point.x).all() & (count < 10 * point.x.size)
            return (idle | (count == 0)) & ~self._has_collapsed(simplex, state.unit, context)

        first = simplex, state.resolution, jnp.int32(0)
        simplex, resolution, _ = while_loop(unchanged, advance, first)
        state = self._conclude(state._replace(simplex=simplex, resolution=resolution), context)
        return Proposal(simplex.vertices[0], state, False, simplex.calls)

    def _convergence(self, state: SimplexState, point: Evaluation) -> Convergence:
        error, met, stalled = state.convergence
        return Convergence(error, met, False, stalled)

    def _conclude(self, state: SimplexState, context: Context) -> SimplexState:
        """After a collapse, either end or call for another round."""
        simplex = state.simplex
        x, value = simplex.vertices[0], simplex.values[0]
        collapsed = self._has_collapsed(simplex, state.unit, context)
        errors = jnp.maximum(jnp.maximum(simplex.widths, state.resolution), abs(x - state.origin))
        close = (errors <= self._allowed(x, errors, state.unit, context)).all()
        noise = 2 * simplex.spread + ROUNDOFF * context.space.eps * abs(value)
        if self._is_explicit:
            close, noise = self._is_level(simplex), jnp.maximum(noise, self._tolerance(value))
        ends = collapsed & jnp.isfinite(state.level)
        ends &= (state.level - value <= noise) | (close & (not self._is_explicit))
        error = largest(jnp.where(collapsed, errors, simplex.widths))
        origin, level = select(collapsed, (x, value), (state.origin, state.level))
        state = state._replace(origin=origin, level=level, due=collapsed & ~ends)
        return state._replace(convergence=(error, ends & close, ends))

    def _has_collapsed(self, simplex: Simplex, unit: Array, context: Context) -> Array:
        x, widths = simplex.vertices[0], simplex.widths
        allowed = self._allowed(x, widths, unit, context)
        if not self._is_explicit:
            return (widths <= allowed / 100).all()
        spent = widths <= 4 * context.space.eps * jnp.maximum(jnp.abs(x), context.space.eps * unit)
        return ((widths <= allowed).all() & self._is_level(simplex)) | spent.all()

    def _allowed(self, x: Array, errors: Array, unit: Array, context: Context) -> Array:
        if self._is_explicit:
            return self._tolerance(x)
        # An entry that cannot be told from zero is judged by its start.
        size = jnp.abs(x) + jnp.where(jnp.abs(x) <= 100 * errors, unit / 10, 0)
        return (1e-5, 5e-3)[context.space.eps > 1e-10] * size

    def _is_level(self, simplex: Simplex) -> Array:
        return simplex.spread <= self._tolerance(simplex.values[0])

    def _tolerance(self, best: Array) -> Any:
        parts = (self.atol, 1), (self.rtol, abs(best))
        return sum(tol * size for tol, size in parts if tol is not None)

    @property
    def _is_explicit(self) -> bool:
        return self.rtol is not None or self.atol is not None


def _afresh(simplex: Simplex, state: SimplexState, context: Context) -> Simplex:
    """A full simplex about the best vertex, on the side of it that has more room."""
    x = simplex.vertices[0]
    steps = jnp.maximum(FIRST_SHARE * jnp.abs(x), FIRST_STEP * state.unit)
    ahead, behind = context.clip(x + steps), context.clip(x - steps)
    corners = jnp.where(ahead - x >= (x - behind) / 2, ahead, behind)
    return simplex.moved(jnp.where(jnp.eye(x.size, dtype=bool), corners, x), context)
