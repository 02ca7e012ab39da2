"""The default solver: Anderson acceleration that follows the path of plain iteration.

Plain iteration is Euler's method for dx/dt = r(x), where r = F(x) − x. An extrapolation is one
implicit Euler step of τ time units, δ = τ·r(x + δ), with r modelled by the last secants. That is
pseudo-transient continuation (Kelley and Keyes 1998), and as τ grows it becomes Anderson's step
(Walker and Ni 2011).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._arrays.small import combination, inner_products, line, write
from .._arrays.vector import in_one_pass, max_abs, reciprocal
from .._runtime.control import select
from ._base import AbstractSolver, Context, Evaluation, Proposal
from ._support.confine import Span, confine, spoils_a_covariance
from ._support.safeguards import no_worse
from ._support.secants import check_memory, foretells

# The trust radius and τ begin at this many plain steps, and change by this factor.
GROWTH = 3
# An extrapolation may double the residual, and more by this share of its length in plain steps:
# it stirs up fast modes, which soon fade.
STIRRING = 0.1
# A step has overshot if the residual points back along it by this share of what pointed forward.
OVERSHOOT = 0.9
# The first extrapolation waits until the secants leave this share of the residual unexplained,
# or for so many steps. Until then the map is still choosing its basin.
UNEXPLAINED, LONGEST_WAIT = 0.1, 20
# A ridge of this share of the residual bounds γ, and with it the rounding of what the map conserves.
RIDGE = 1e-5
# An entry that has never changed sign keeps this share of itself. Zero traps a multiplicative map.
KEEP = 0.1
# With few unknowns more secants cost little, and with many they cost too much memory.
SMALL, LARGE = 2**7, 2**14


class AutoState(NamedTuple):
    changes: Array  # the secants' Δr, by rows, in a ring
    moves: Array  # and their ΔF
    count: Array  # of the secants so far; −1 before the first point
    residual: Array  # at the last point that was accepted
    image: Array
    signs: Array  # 1 if an entry has been positive, plus 2 if it has been negative
    tau: Array  # 0 before the first extrapolation
    radius: Array  # the longest extrapolation allowed, in plain steps
    length: Array  # of the one to the current point; 0 if there was none
    relaxation: Array
    value: Array | None  # the objective at the last point proposed

    @property
    def newest(self) -> Array:
        """The row of the newest secant. Older ones follow it."""
        memory = jnp.int32(len(self.changes))
        return memory - 1 - jax.lax.rem(self.count + memory, memory)

    def with_secant(self, change: Array, move: Array) -> "AutoState":
        state = self._replace(count=self.count + 1)
        row = state.newest
        return state._replace(
            changes=write(self.changes, change, row), moves=write(self.moves, move, row)
        )


class Auto(AbstractSolver):
    """The default: fast where a secant model fits, and plain iteration where it does not.

    It takes Anderson steps, with each entry in units of its own size, inside a trust region, so
    that it follows the plain path. A step combines the map's own moves, and so keeps what the map
    conserves. It is reflected if it points at a repelling fixed point. It takes no entry across
    zero, and keeps covariance matrices definite. It must lower the objective and leave a sensible
    residual. If plain steps oscillate without shrinking, they are damped.

    Attributes:
        memory: How many secants to keep. By default 16 for up to 128 unknowns, 12 for up to
            16,384, and then 8. Up to that size a dear map gets 32, and a warm start 64.
        use_objective: If false, judge extrapolations by the residual alone. That suits a convex
            problem whose objective costs as much as its map.
        spacing: How many maps to take for each step of its own, which may cost more than a cheap
            map does. More saves time there, and costs maps. By default it is from 1 to 8, by the
            map's traced cost.

    Example:
        >>> import jax.numpy as jnp, jaxfp
        >>> bool(jaxfp.fixed_point(jnp.cos, jnp.ones(50), solver=jaxfp.Auto(memory=5)).converged)
        True
    """

    memory: int | None = eqx.field(default=None, static=True)
    use_objective: bool = eqx.field(default=True, static=True)
    spacing: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        for name in ("memory", "spacing"):
            if getattr(self, name) is not None:
                check_memory(self, name)

    def _plan(self, n: int, context: Context) -> tuple[int, int]:
        """The memory and the maps to a step, from the work of a map and that of a step."""
        n = max(n, 1)
        if context.is_warm:  # the map may differ from one solve to the next
            return min(n, self.memory or (64 if n <= LARGE else 8)), self.spacing or 1

        def step_in_maps(memory: int) -> float:
            return n * (memory + 12) ** 2 / max(context.work, n)

        usual = 8 if n > LARGE else 32 if step_in_maps(32) <= 1 else 16 if n <= SMALL else 12
        memory = min(n, self.memory or usual)
        spacing = 1 if n <= memory else min(1 + int((3 * step_in_maps(memory)) ** 0.5), 8)
        return memory, self.spacing or spacing

    def maps_per_step(self, x: Array, context: Context) -> int:
        return self._plan(x.size, context)[1]

    def init(self, x: Array, context: Context) -> AutoState:
        rows, zero = jnp.zeros((self._plan(x.size, context)[0], x.size), x.dtype), x.dtype.type(0)
        value = zero + jnp.inf if self.use_objective and context.has_objective else None
        scalars: Any = zero, zero + GROWTH, zero, zero + 1, value
        return AutoState(rows, rows, jnp.int32(-1), jnp.zeros_like(x), x, _signs(x), *scalars)

    def restart(self, state: AutoState, x: Array, context: Context) -> AutoState:
        return state._replace(
            count=jnp.int32(-1),
            radius=jnp.maximum(state.length / GROWTH, 1),
            tau=state.length / GROWTH,
            length=jnp.zeros_like(state.length),
            value=None if state.value is None else state.value + jnp.inf,
        )

    def warm_state(self, state: AutoState) -> dict[str, Any]:
        return {key: getattr(state, key) for key in ("changes", "moves", "count", "tau", "radius")}

    def with_warm_state(self, state: AutoState, kept: dict[str, Any]) -> AutoState:
        secant = line(state.changes, state.newest), line(state.moves, state.newest)
        past = state._replace(**kept)
        fits = foretells(past.changes, past.moves, *secant, state.image)
        return select(fits, past.with_secant(*secant), state)

    def step(self, state: AutoState, point: Evaluation, context: Context) -> Proposal:
        r, image, eps = point.residual, point.image, float(jnp.finfo(point.x.dtype).eps)
        weights = reciprocal(max_abs(image) + point.size if point.scale is None else point.scale)

        # Accept or undo the last extrapolation, and damp plain steps that overshoot.
        new, old = r * weights, state.residual * weights
        way = (point.x - state.image) * weights + old
        norm, before, ahead, behind = in_one_pass(sums=[new * new, old * old, new * way, old * way])
        norm, before, length = jnp.sqrt(norm), jnp.sqrt(before), state.length
        overshot = ahead < -OVERSHOOT * abs(behind)
        allowed = jnp.where(overshot, OVERSHOOT, 2 + STIRRING * length)
        rejected = (length > 0) & ~(norm <= allowed * before)
        radius = jnp.maximum(state.radius, GROWTH * length)
        tau = jnp.where(norm < before, GROWTH * state.tau, state.tau)
        tau = jnp.where(length > 0, jnp.clip(tau, radius, 1 / eps), state.tau)
        unstable = (length == 0) & (state.count >= 0) & overshot & (norm > eps**0.5)
        beta = jnp.where(unstable, state.relaxation / 2, state.relaxation)
        radius, tau = select(rejected, _shrunk(length), (radius, tau))
        known = jnp.where(state.count >= 0, 1, 0).astype(r.dtype)
        state = state.with_secant(known * (r - state.residual), known * (image - state.image))
        r, image, norm = select(rejected, (state.residual, state.image, before), (r, image, norm))
        plain, signs = image - (1 - beta) * r, state.signs | _signs(image)

        # Fit: δ = −ΔXγ solves r − ΔRγ = δ/τ as nearly as it can. Early secants mislead a nonlinear
        # map, so it uses few at first.
        damping = 1 / jnp.maximum(tau, radius)
        columns = ((1 + damping) * state.changes - damping * state.moves) * weights
        ridge = (RIDGE * norm) ** 2 + eps**2 * r.size

        def gram_row(k: Array) -> Array:
            own = jnp.arange(len(columns), dtype=k.dtype) == k
            return inner_products(columns, line(columns, k)) + jnp.where(own, ridge, 0)

        count = jnp.minimum(state.count, 4 + (state.count >> 2))
        directions = (1 - beta) * state.changes - state.moves
        span = Span.of(directions, gram_row, eps, state.newest, count)

        def solve(b: Array) -> tuple[Array, Array]:
            projection = inner_products(span.root, inner_products(columns, b * weights))
            return combination(combination(projection, span.root), directions), projection

        # A second solve is inverse iteration, and finds the slowest mode. If that grows, the fixed
        # point repels, and the step is reflected along it.
        move, projection = solve(r)
        step = move + beta * r
        slowest = solve(step)[0] + beta * step
        weights /= norm
        a, b, c = step * weights, slowest * weights, move * weights
        along, size, wanted = in_one_pass(sums=[a * b, b * b, c * c])
        move -= 2 * jnp.minimum(along / size, 0) * slowest
        move *= jnp.minimum(radius * jax.lax.rsqrt(wanted), 1)

        # Keep the bounds and the signs, without leaving the span of the map's moves.
        far = jnp.finfo(r.dtype).max
        low = context.limit(plain, jnp.where(signs < 2, KEEP * plain, -far)) - plain
        high = context.limit(plain, jnp.where(signs & 1 == 0, KEEP * plain, far)) - plain
        move = jnp.clip(confine(move, low, high, span, weights * norm)[0], low, high)
        length = jnp.sqrt(in_one_pass(sums=[(move * weights) ** 2])[0])

        explained = in_one_pass(sums=[(projection / norm) ** 2])[0]
        ready = (tau > 0) | (explained > 1 - UNEXPLAINED**2) | (state.count >= LONGEST_WAIT)
        going = ready & ~unstable & jnp.logical_not(point.stagnated) & (length < jnp.inf)
        refused = going & spoils_a_covariance(context.matrices(plain), context.matrices(move))
        x, value = jnp.where(going & ~refused, plain + move, plain), state.value
        if value is not None:
            value = context.objective(x)
            worse = going & ~refused & ~no_worse(value, state.value)
            x, value = select(worse, (plain, state.value), (x, value))
            refused |= worse
        radius, tau = select(refused, _shrunk(length), (radius, tau))
        length = jnp.where(going & ~refused, length, 0)
        state = AutoState(*state[:3], r, image, signs, tau, radius, length, beta, value)
        return Proposal(x, state, length > 0, int(value is not None), relaxation=beta)


def _shrunk(length: Array) -> tuple[Array, Array]:
    """The radius and τ after an extrapolation of this length has failed."""
    return (jnp.maximum(length / GROWTH, 1),) * 2


def _signs(x: Array) -> Array:
    return (x > 0).astype(jnp.int8) + 2 * (x < 0).astype(jnp.int8)
