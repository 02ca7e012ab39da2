"""The default solver: Anderson acceleration that follows the path of plain iteration.

Plain iteration is Euler's method for dx/dt = r(x), where r = F(x) − x. An extrapolation is one
implicit Euler step of τ time units, δ = τ·r(x + δ), with r modelled by the last secants. That is
pseudo-transient continuation (Kelley and Keyes 1998), and as τ grows it becomes Anderson's step
(Walker and Ni 2011).
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.small import combination, inner_products, inverse_root, matmul, solve_gram
from .._arrays.trips import line, write
from .._arrays.vector import dot, in_one_pass, max_abs, reciprocal
from .._runtime.control import select
from .._types import Array, Pair
from ._base import AbstractSolver, Context, Evaluation, Proposal, count
from ._support.safeguards import Span, confine, room_in_box, spoils_a_covariance

# The trust radius and τ begin at this many plain steps, and change by this factor.
GROWTH = 3
# An extrapolation may double the residual, and more by this share of its length in plain steps:
# it stirs up fast modes, which soon fade.
STIRRING = 0.02
# A step has overshot if the residual points back along it by this share of what pointed forward.
OVERSHOOT = 0.9
# The first extrapolation waits until the secants leave this share of the residual unexplained,
# or for so many steps. Until then the map is still choosing its basin.
UNEXPLAINED, LONGEST_WAIT = 0.1, 20
# A ridge of this share of the residual bounds γ, and so the rounding of what the map conserves.
RIDGE = 1e-5
# Zero traps a multiplicative map. So an entry that has never changed sign keeps at least this share
# of itself, and loses no more than this unless its own steps would within the radius.
KEEP = 0.1
# Secants from another problem are used if they predict one of this problem to within this share
# of its Δx.
MISFIT = 0.1
# With few unknowns more secants cost little, and with many they cost too much memory.
SMALL, LARGE = 2**7, 2**14


class AutoState(NamedTuple):
    changes: Array  # the secants' Δr, by rows, in a ring
    moves: Array  # and their ΔX + βΔr, which is ΔF unless plain steps are damped
    n_secants: Array  # so far; −1 before the first point
    residual: Array  # at the last point that was accepted
    image: Array
    was_positive: Array  # whether each entry has ever been
    was_negative: Array
    tau: Array  # 0 before the first extrapolation
    radius: Array  # the longest extrapolation allowed, in plain steps
    length: Array  # of the one to the current point; 0 if there was none
    relaxation: Array
    value: Array | None  # the objective at the last point proposed

    @property
    def newest(self) -> Array:
        """The row of the newest secant. Older ones follow it."""
        memory = np.int32(len(self.changes))
        return memory - 1 - jax.lax.rem(self.n_secants, memory)

    def with_secant(self, change: Array, move: Array) -> "AutoState":
        state = self._replace(n_secants=self.n_secants + 1)
        row = state.newest
        changes, moves = write(self.changes, change, row), write(self.moves, move, row)
        return state._replace(changes=changes, moves=moves)


class Auto(AbstractSolver):
    """The default: fast where a secant model fits, and plain iteration where it does not.

    It takes Anderson steps, with each entry in units of its own size, inside a trust region, so
    that it follows the plain path. A step combines the map's own moves, and so keeps what the map
    conserves. It is reflected if it points at a repelling fixed point. It takes no entry across
    zero, and keeps covariance matrices definite. It must lower the objective and leave a sensible
    residual. If plain steps oscillate without shrinking, they are damped.

    See Kelley and Keyes (1998), and Walker and Ni (2011).

    Attributes:
        memory: How many secants to keep. By default 16 for up to 128 unknowns, 12 for up to
            16,384, and then 8. Up to that size a dear map gets 32, and a warm start 64.
        use_objective: If false, judge extrapolations by the residual alone. That suits a convex
            problem whose objective costs as much as its map.
        spacing: How many maps to take for each step of its own, which may cost more than a cheap
            map does. More saves time there, and costs maps. By default it is from 1 to 8, by the
            map's traced cost.

    Example:
        >>> bool(jaxfp.fixed_point(jnp.cos, jnp.ones(50), solver=jaxfp.Auto(memory=5)).converged)
        True
    """

    _guards_its_path: ClassVar[bool] = True

    memory: int | None = count(None)
    use_objective: bool = eqx.field(default=True, static=True)
    spacing: int | None = count(None)

    def _plan(self, n: int, context: Context) -> tuple[int, int]:
        """The memory and the maps to a step, from the work of a map and that of a step."""
        n = max(n, 1)
        if context.is_warm:  # the map may differ from one solve to the next
            return min(2 * n, self.memory or (64 if n <= LARGE else 8)), self.spacing or 1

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
        return AutoState(rows, rows, jnp.int32(-1), jnp.zeros_like(x), x, x > 0, x < 0, *scalars)

    def restart(self, state: AutoState, x: Array, context: Context) -> AutoState:
        shorter = state.length / GROWTH
        value = None if state.value is None else state.value + jnp.inf
        state = state._replace(radius=jnp.maximum(shorter, 1), tau=shorter, value=value)
        return state._replace(n_secants=jnp.int32(-1), length=jnp.zeros_like(shorter))

    def warm_state(self, state: AutoState) -> dict[str, Any]:
        return {k: getattr(state, k) for k in ("changes", "moves", "n_secants", "tau", "radius")}

    def with_warm_state(self, state: AutoState, kept: dict[str, Any]) -> AutoState:
        """Take up the earlier secants if they predict this map's first ΔF from its Δx."""
        change, move = line(state.changes, state.newest), line(state.moves, state.newest)
        past, weights = state._replace(**kept), reciprocal(abs(state.image) + abs(move))
        # Each is brought to the size of the new one, unless it is unused or mostly rounding.
        sizes, memory = abs(past.changes * weights).max(1, initial=0), len(past.changes)
        used = (jnp.arange(memory) - past.newest) % memory < past.n_secants
        used &= sizes > jnp.finfo(sizes.dtype).eps ** (2 / 3)
        factors = jnp.where(used, max_abs(change * weights) / sizes, 0)[:, None]
        past = past._replace(changes=factors * past.changes, moves=factors * past.moves)

        steps, step = (past.moves - past.changes) * weights, (move - change) * weights
        ridge = RIDGE * jnp.sum(step * step) * jnp.eye(memory, dtype=step.dtype)
        gamma = solve_gram(matmul(steps, steps.T) + ridge, inner_products(steps, step))[0]
        misfit = max_abs((combination(gamma, past.moves) - move) * weights)
        # A number of secants with the same place in the ring, at which the fit uses every row.
        past = past._replace(n_secants=past.n_secants % memory + 4 * memory)
        return select(misfit < MISFIT * max_abs(step), past.with_secant(change, move), state)

    def step(self, state: AutoState, point: Evaluation, context: Context) -> Proposal:
        r, image, eps = point.residual, point.image, float(jnp.finfo(point.x.dtype).eps)
        weights = reciprocal(max_abs(image) + point.size if point.scale is None else point.scale)

        # Accept or undo the last extrapolation, and damp plain steps that overshoot.
        new, old = r * weights, state.residual * weights
        way = (point.x - state.image) * weights + old
        sums = [new * new, old * old, new * way, old * way, way * way]
        was_signed = state.was_positive | state.was_negative
        if r.size > SMALL:
            sums += [leaving := select(was_signed, 0, jnp.sign(image)), abs(leaving)]
        norm, before, ahead, behind, distance, *left = in_one_pass(sums=sums)
        norm, before, length = jnp.sqrt(norm), jnp.sqrt(before), state.length
        overshot = ahead < -OVERSHOOT * abs(behind)
        allowed = select(overshot, OVERSHOOT, 2 + STIRRING * length)
        extrapolated = length > 0
        rejected = extrapolated & ~(norm <= allowed * before)
        radius = jnp.maximum(state.radius, GROWTH * length)
        tau = select(norm < before, GROWTH * state.tau, state.tau)
        tau = select(extrapolated, jnp.minimum(jnp.maximum(tau, radius), 1 / eps), state.tau)
        radius, tau = select(rejected, _shrunk(length), (radius, tau))
        # Along the way the map's slope is below −1. Noise looks so too, but does not grow large.
        beta, fall = state.relaxation, behind - ahead
        unstable = beta * fall > 2 * OVERSHOOT * distance
        unstable &= norm > jnp.maximum(OVERSHOOT * before, eps**0.25 * r.size**0.5)
        damps = unstable & ~extrapolated & (state.n_secants >= 0) & (beta > 2**-6)
        beta = select(damps, jnp.maximum(distance / fall, beta / 4), beta)
        state = state._replace(n_secants=select(damps, 0, state.n_secants))  # β is part of them
        change = r - state.residual
        state = state.with_secant(change, image - state.image - (1 - beta) * change)
        r, image, norm = select(rejected, (state.residual, state.image, before), (r, image, norm))
        # Half steps end a cycle of two, which an even spacing would never see.
        is_even = self.maps_per_step(r, context) % 2 == 0
        plain = image - (1 - (select(point.stagnated, beta / 2, beta) if is_even else beta)) * r
        signs = state.was_positive | (image > 0), state.was_negative | (image < 0)
        if left:
            # Entries that leave zero in both directions have no sign to keep. Among many, some
            # would always be about to cross, and block every step.
            either = ~was_signed & (abs(left[0]) < left[1])
            signs = signs[0] | either, signs[1] | either

        # Fit: δ = −ΔXγ solves r − ΔRγ = δ/τ as nearly as it can. Early secants mislead a nonlinear
        # map, so it uses few at first.
        rounding = eps * r.size**0.5  # of a secant, which must still show beside ΔX/τ
        longest = jnp.minimum(jnp.maximum(tau, radius), jnp.sqrt(distance) / (2 * rounding))
        damping = select(longest > 1, 1 / longest, 1)
        columns = (damping * state.moves - (1 + damping * beta) * state.changes) * weights
        ridge = (RIDGE * norm) ** 2 + rounding**2
        used = jnp.minimum(state.n_secants, 4 + (state.n_secants >> 2))

        def gram_row(k: Array) -> Array:
            return inner_products(columns, line(columns, k))

        span = Span(state.moves, inverse_root(gram_row, columns, (state.newest, used), ridge))

        def solve(b: Array) -> Pair:
            projection = inner_products(span.root, inner_products(columns, b))
            return combination(combination(projection, span.root), state.moves), projection

        # A second solve is inverse iteration, and finds the slowest mode. If that grows, the fixed
        # point repels, and the step is reflected along it.
        move, projection = solve(new := r * weights)
        step = move + beta * r
        slowest = solve(a := step * weights)[0] + beta * step
        b, c = slowest * weights, move * weights
        sums = [a * b, b * b, c * c, a * a, a * new, b * new]
        along, size, wanted, whole, forward, share = in_one_pass(sums=sums)
        reflection = 2 * jnp.minimum(along / size, 0)
        move, forward = move - reflection * slowest, forward - reflection * share
        # Noise can fake that, so the last move must have shown growth too. And a step must not go
        # far against the map's own direction, or at all after clear growth.
        has_grown, turns_back = (fall < 0) & (behind > 0), -2 * forward > norm * jnp.sqrt(whole)
        is_clear = fall < -(1 - OVERSHOOT) * behind
        backward = select(has_grown, (forward < 0) & is_clear, (along < 0) | turns_back)
        wanted = jnp.sqrt(wanted) / norm
        allowed = jnp.minimum(wanted, radius)

        # Keep the bounds and the signs, without leaving the span of the map's moves.
        size = abs(plain)
        loss = jax.lax.clamp(kept := KEEP * size, r * jnp.sign(plain) / -damping, size - kept)
        low, high = select(signs[1], -jnp.inf, -loss), select(signs[0], jnp.inf, loss)
        if (room := room_in_box(plain, context)) is not None:
            low, high = jnp.maximum(low, room[0]), jnp.minimum(high, room[1])
        move = confine(allowed / wanted * move, low, high, span, weights)[0]
        move = jax.lax.clamp(low, move, high)
        length = jnp.sqrt(in_one_pass(sums=[(move * weights) ** 2])[0]) / norm

        # What is left of a step that was all but blocked is mostly magnified rounding. A shorter
        # one may get through.
        blocked = GROWTH * length < allowed
        radius = select(blocked, _shrunk(allowed)[0], radius)
        explained = dot(projection, projection) > (1 - UNEXPLAINED**2) * norm**2
        ready = (tau > 0) | explained | (state.n_secants >= LONGEST_WAIT)
        ready &= extrapolated | (norm > UNEXPLAINED * before)  # a fast map needs no help
        doubtful = rejected | unstable | backward | blocked | point.stagnated
        going, value = ready & ~doubtful & (length < jnp.inf), state.value

        # Refuse a step that flattens a covariance matrix or raises the objective.
        refused = []
        if matrices := context.matrices(plain):
            refused.append(going & spoils_a_covariance(matrices, context.matrices(move)))
            going &= ~refused[-1]
        if state.value is not None:
            value = context.objective(select(going, plain + move, plain))
            # Cancellation can leave an objective far noisier than its last digit.
            ceiling = state.value + eps**0.5 * abs(state.value)
            refused.append(going & ~(jnp.isfinite(value) & (value <= ceiling)))
            going, value = going & ~refused[-1], select(refused[-1], state.value, value)
        for refusal in refused:
            radius, tau = select(refusal, _shrunk(length), (radius, tau))
        # XLA would copy all the tests above into each reader of `going`, but never copies a root.
        length = jnp.sqrt(select(going, length * length, jnp.inf))
        going = length < jnp.inf
        length = select(going, length, 0)
        state = AutoState(*state[:3], r, image, *signs, tau, radius, length, beta, value)
        x = select(going, plain + move, plain)
        return Proposal(x, state, going, int(value is not None), relaxation=beta)


def _shrunk(length: Array) -> Pair:
    """The radius and τ after an extrapolation of this length has failed."""
    return (jnp.maximum(length / GROWTH, 1),) * 2
