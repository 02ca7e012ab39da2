"""The default solver: Anderson steps inside a trust region, between plain steps."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._arrays.units import Units
from .._arrays.vector import in_one_pass, max_abs
from .._runtime.control import cond, select, update_if
from ._base import AbstractSolver, Context, Evaluation, Pace, Proposal
from ._support.budget import cold_memory, longest_swing, usual_spacing, warm_memory
from ._support.confine import confine
from ._support.definite import possible_covariances, spoils_a_covariance
from ._support.model import Basis, Model, Pairs
from ._support.safeguards import noise
from ._support.scales import FEW, Previous, Reading, Scales
from ._support.secants import check_memory
from ._support.spacing import Course, Spacing
from ._support.swing import Swing
from ._support.trust import Trust, Watchdog

# The least share of itself that an entry keeps, if the map is shrinking it fast and if it is not.
KEEP_SHRINKING, KEEP_GROWING = 0.1, 0.9
# The first jump waits until the secants are nearly dependent, for until then the map is still
# choosing its basin; but for no more steps than this.
LONGEST_WAIT = 30
# Early secants mislead a nonlinear map, so it fits few at first, and one more for so many steps.
FIRST_WINDOW, STEPS_A_SECANT = 4, 4
# The norm is reviewed once in so many steps.
REVIEW = 8
# While plain steps still give independent secants, one late jump beats several early ones.
# So it takes another plain step for so many of those, unless a jump leaves this share or less.
SECANTS_A_STEP, LONGEST_STRIDE, GAINFUL = 12, 4, 0.75
# A jump that leaves less than this share of the residual has taught a warm solve nothing.
FORETOLD = 0.02


class Jump(NamedTuple):
    """How the current point was reached."""

    length: Array  # in plain steps; 0 after a plain step
    doubt: Array  # how far it may have left the map's invariants
    verified: Array  # whether the objective vouched for it
    value: Array  # the objective after the last jump, if that was taken

    @classmethod
    def none(cls, value: Array) -> "Jump":
        zero = jnp.zeros_like(value)
        return cls(zero, zero, jnp.bool_(False), value)


class AutoState(NamedTuple):
    pairs: Pairs
    window: Array  # the most pairs to fit without a past; a warm solve stores more
    seasoned: Array | None  # whether it has a past; `None` without a warm start
    basis: Basis | None
    lacking: Array  # how many of the newest pairs that lacks
    scales: Scales
    previous: Previous
    rate: Array  # how the last plain step scaled the residual
    jump: Jump
    stride: Array  # steps from one jump to the next
    age: Array  # in steps
    settled: Array  # whether the path has chosen its basin
    vetoes: Array  # of jumps that thinned a covariance matrix while the map was shrinking it
    first_value: Array
    trust: Trust
    watchdog: Watchdog
    spacing: Spacing | None  # if the map is cheap, and the secants cannot span its unknowns
    swing: Swing | None  # if those are also many


class Auto(AbstractSolver):
    """The default: fast where a secant model fits, and plain iteration where it does not.

    Every few maps it takes an Anderson jump, fitted with each entry in units of the largest size
    that it has had, or in the user's if those prove better. The jump combines the map's own
    moves, so it keeps what the map conserves. It stays within a trust radius, so that it follows
    the plain path. It is mirrored if it points at a repelling fixed point. It takes no entry across
    zero unless the map would, and keeps covariance matrices definite. And it must lower the
    objective or, without one, leave a sensible residual. After failures it waits ever longer.

    Attributes:
        memory: How many differences to keep, three vectors each. By default 32 for up to 128
            unknowns, 16 for up to 16,384 and then 10; more for a dear map, and 5 for a large,
            cheap one.
        use_objective: If false, judge jumps by the residual alone. That suits a convex problem
            whose objective costs as much as its map.
        spacing: How many maps to take for each step of its own, which may cost more than a cheap
            map does. More saves time there, and costs maps. By default it follows the map's traced
            cost and the run: up to 8, or 32 with momentum. A number sets the least and rules out
            momentum, and 1 examines every map.
    """

    _recall_after: ClassVar[int] = 0
    _curates: ClassVar[bool] = True

    memory: int | None = eqx.field(default=None, static=True)
    use_objective: bool = eqx.field(default=True, static=True)
    spacing: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        for name in ("memory", "spacing"):
            if getattr(self, name) is not None:
                check_memory(self, name)

    def init(self, x: Array, context: Context) -> AutoState:
        n, work = x.size, getattr(context, "work", None)
        memory = max(1, min(n, self.memory)) if self.memory else cold_memory(n, work)
        state, usual = _blank(x, memory, context), self.spacing or usual_spacing(n, memory, work)
        if usual is None or self.spacing == 1:
            return state
        state = state._replace(spacing=Spacing.start(usual, x, at_once=self.spacing is not None))
        # Nothing checks momentum against the objective, or keeps it from thinning a covariance.
        checks = self.use_objective and context.has_objective
        if self.spacing or checks or possible_covariances(getattr(context, "space", None)):
            return state
        longest = longest_swing(n, memory, work)
        return state._replace(swing=Swing.start(longest) if longest else None)

    def _init_warm(self, x: Array, context: Context) -> AutoState:
        cold = self.init(x, context)
        state = _blank(x, cold.pairs.memory if self.memory else warm_memory(x.size), context)
        return state._replace(window=cold.window, seasoned=jnp.bool_(False))

    def _pace(self, state: AutoState) -> Pace | None:
        if not (spacing := getattr(state, "spacing", None)):  # a subclass may keep another state
            return None
        return Pace(spacing.maps, state.swing and state.swing.maps, state.scales.units.signs)

    def _lesson(self, state: AutoState) -> dict[str, Any]:
        return {"pairs": state.pairs._asdict(), "radius": state.trust.radius}

    def _recall(self, state: AutoState, lesson: dict[str, Any]) -> AutoState:
        pairs = Pairs(**lesson["pairs"])
        return state._replace(
            pairs=pairs._replace(used=pairs.held),
            seasoned=jnp.bool_(True),
            settled=jnp.bool_(True),
            trust=state.trust.seasoned(lesson["radius"]),
        )

    def _is_misled(self, state: AutoState) -> Array:
        return (state.age == 2) & (state.trust.failures > 0)  # its first jump was undone

    def _forget(self, state: AutoState, n_steps: Array) -> AutoState:
        return state._replace(
            pairs=state.pairs.keep(n_steps, state.window),
            seasoned=jnp.bool_(False),
            settled=jnp.bool_(False),
            trust=Trust.start(0 * state.rate)._replace(wait=0 * state.window),
        )

    def restart(self, state: AutoState, x: Array, context: Context) -> AutoState:
        zero, scales = jnp.zeros_like(state.rate), state.scales
        return state._replace(
            pairs=state.pairs.keep(0, 0),
            scales=scales._replace(units=scales.units._replace(signs=Units.of(x).signs)),
            previous=state.previous._replace(norm=zero + jnp.inf),
            rate=zero,
            jump=Jump.none(zero + jnp.inf),
            stride=0 * state.stride,
            spacing=state.spacing and state.spacing._replace(maps=jnp.int32(1)),
            swing=state.swing and state.swing._replace(maps=jnp.int32(0)),
            trust=state.trust.after(jnp.bool_(False), jnp.bool_(True), state.jump.length),
        )

    def step(self, state: AutoState, point: Evaluation, context: Context) -> Proposal:
        state, x, due = _learn(state, point)
        if x.size > FEW:
            state = update_if((state.age % REVIEW == 0) & (state.pairs.used > 2), _review, state)
        state, x = update_if(due, lambda pair: _attempt(pair[0], point, context), (state, x))
        jump, calls = state.jump, jnp.int32(0)
        if self.use_objective and context.has_objective:
            refused, value, verified, calls = cond(
                jump.length > 0,
                lambda: _verify(x, state, point, context),
                lambda: (jnp.bool_(False), jump.value, jnp.bool_(False), calls),
            )
            x = jnp.where(refused, point.image, x)
            state = state._replace(
                jump=select(
                    refused, Jump.none(value), jump._replace(verified=verified, value=value)
                ),
                stride=jnp.where(refused, 0, state.stride),
                first_value=jnp.where(jnp.isinf(state.first_value), value, state.first_value),
                trust=state.trust.after(jnp.bool_(False), refused, jump.length),
            )
        abandoned = state.watchdog.gives_up & (point.gradient is None)
        return Proposal(x, state, state.jump.length > 0, calls, stalled=abandoned)


def _blank(x: Array, memory: int, context: Context) -> AutoState:
    zero, inf, count = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype), jnp.int32(0)
    pairs = Pairs.empty(memory, x)
    return AutoState(
        pairs=pairs,
        window=jnp.int32(memory),
        seasoned=None,
        basis=Basis.to_keep(pairs, x),
        lacking=count,
        scales=Scales.of(x, getattr(context, "tolerance", None)),
        previous=Previous(jnp.zeros_like(x), x, inf),
        rate=zero,
        jump=Jump.none(inf),
        stride=count,
        age=count,
        vetoes=count,
        settled=jnp.bool_(False),
        first_value=inf,
        trust=Trust.start(zero),
        watchdog=Watchdog(inf, count, count),
        spacing=None,
        swing=None,
    )


def _learn(state: AutoState, point: Evaluation) -> tuple[AutoState, Array, Array]:
    """Take in one map: the state, the plain step to fall back on, and whether a jump is due."""
    last, jump = state.previous, state.jump
    first, jumped = jnp.isinf(last.norm), jump.length > 0

    def fails(reading: Reading) -> Array:
        """A long jump may stir up fast modes, but neither overshoot nor meet a far steeper map."""
        allowed = jnp.where(reading.overshot, 1, jnp.clip(jump.length, 2, 3 + jump.length / 10))
        return jumped & ~jump.verified & (reading.norm > allowed * reading.before)

    scales, reading = state.scales.after(point, last, jumped, fails)
    undone, left = fails(reading), reading.norm / reading.before
    trust = state.trust.after(jumped & ~undone, undone, jump.length)
    watchdog, pause = state.watchdog.after(reading.norm, jump.verified, state.trust.wait <= 0)
    # A map that is speeding up by itself, as Newton's does, is left alone.
    rate = jnp.where(jumped | first, state.rate, left)
    heir, lacking = first & (state.pairs.held > 0), state.lacking + 1
    due = (~first | heir) & (trust.wait <= 0) & ~(rate < 0.5 * jnp.minimum(state.rate, 0.5))
    due &= jnp.where(jumped, left < trust.encore, lacking >= state.stride)

    news: ArrayLike = True
    window = jnp.minimum(state.window, FIRST_WINDOW + state.age // STEPS_A_SECANT)
    if state.seasoned is not None:
        # What the past foretold would only push out some other part of it.
        news = ~(heir | (state.seasoned & jumped & (left < FORETOLD)))
        window = jnp.where(state.seasoned, state.pairs.memory, window)
    changes = point.residual - last.residual, point.image - last.image
    doubt = jnp.finfo(left.dtype).eps + jump.doubt
    pairs = state.pairs.push(*changes, doubt, reading.norm + reading.before, news)
    course = Course(state.age, rate, undone, trust.binding, scales.is_symmetric)
    lost = jnp.where(jumped, undone, left >= 1)
    new = state._replace(
        pairs=pairs.keep(jnp.where(first & ~heir, 0, pairs.memory), window),
        scales=scales,
        previous=Previous(point.residual, point.image, reading.norm),
        lacking=lacking,
        stride=jnp.where(jumped & (left < GAINFUL), 2, state.stride),
        rate=rate,
        age=state.age + 1,
        jump=Jump.none(jnp.where(undone, jnp.inf, jump.value)),
        trust=trust._replace(wait=jnp.maximum(trust.wait - 1, pause)),
        watchdog=watchdog,
        spacing=state.spacing and state.spacing.after(reading.norm, course, pairs.memory),
        swing=state.swing and state.swing.after(lost, state.age, trust, course.is_symmetric),
    )
    return new, jnp.where(undone, last.image, point.image), due


def _attempt(state: AutoState, point: Evaluation, context: Context) -> tuple[AutoState, Array]:
    """Factorise the secants, and jump if they show that the path has chosen its basin."""
    pairs, trust, weights, size = state.pairs, state.trust, state.scales.weights, point.x.size
    if state.basis is None:
        basis = Basis.of(pairs, weights, trust.drag)
    else:
        basis = state.basis.updated(pairs, weights, trust.drag, state.lacking)
    model = Model.of(pairs, basis, state.previous.norm, trust)
    settled = state.settled | (state.age >= LONGEST_WAIT)
    settled |= (model.rank < pairs.used) | (pairs.used >= size)
    stride = jnp.full_like(state.stride, 2 if size > FEW else 0)
    state = state._replace(
        basis=state.basis and basis, lacking=0 * state.lacking, stride=stride, settled=settled
    )
    return update_if(settled, lambda c: _jump(c[0], model, point, context), (state, point.image))


def _jump(
    state: AutoState, model: Model, point: Evaluation, context: Context
) -> tuple[AutoState, Array]:
    """Anderson's jump from the image, cut to the radius and kept off zero and the bounds."""
    pairs, trust, weights = state.pairs, state.trust, state.scales.weights
    r, image, norm = point.residual, point.image, state.previous.norm
    gamma = model.fit(r)
    inherited = max_abs(gamma * pairs.doubt)
    # Steps that do not change at all put the fixed point beyond the radius, if there is one.
    jump = jnp.where(inherited == 0, trust.reach * r, model.jump(gamma))

    # The fixed point that the model sees repels if it lies against the map's direction. Fast modes
    # can mislead that test, so it is made again with the model's slowest; if they differ, wait.
    step = jump + r
    vectors = jump, step, r, step + model.jump(model.fit(step))
    own, step, *ways = (v * weights * (1 / norm) for v in vectors)
    square, *tests = in_one_pass(sums=[own * own, *(step * way for way in ways)])
    way = (jnp.sign(tests[0]) + jnp.sign(tests[1])) / 2
    length = abs(way) * jnp.sqrt(square)
    share = jnp.minimum(trust.reach / length, 1)
    jump *= way * share

    # Zero traps a multiplicative update, and beyond it lie weights and variances that are negative.
    # A variance that falls ahead of its own steps also freezes the entries whose steps it scales.
    signs = state.scales.units.signs.astype(r.dtype)
    side, size = jnp.sign(image), abs(image)
    left = size + side * trust.reach * r
    floor = side * jnp.clip(left, KEEP_SHRINKING * size, KEEP_GROWING * size)

    def held(jump: Array) -> Array:
        x = image + jump
        return context.limit(image, jnp.where(signs * (x - floor) < 0, floor, x))

    jump, doubt = confine(jump, lambda jump: held(jump) - image, model.span, weights, model.root)
    x = held(jump)
    clipped, moved = in_one_pass([(x - image - jump) * weights, jump != 0])
    moved &= jnp.isfinite(length)
    doubt += share * inherited + clipped
    length = jnp.fmin(length, trust.radius)
    space = getattr(context, "space", None)
    if found := spoils_a_covariance(point, x, trust.reach, space, state.vetoes):
        spoils, shrinks = found
        veto = moved & spoils
        trust, moved = trust.after(jnp.bool_(False), veto, length), moved & ~veto
        state = state._replace(vetoes=state.vetoes + (veto & shrinks))
    taken = state.jump._replace(length=length, doubt=doubt)
    stride = jnp.minimum(2 + model.rank // SECANTS_A_STEP, LONGEST_STRIDE) * moved
    state = state._replace(
        jump=select(moved, taken, state.jump),
        stride=stride if state.seasoned is None else jnp.where(state.seasoned, 0, stride),
        trust=trust,
    )
    return state, jnp.where(moved, x, image)


def _review(state: AutoState) -> AutoState:
    """Let the secants choose the norm. The watchdog's record holds only in the old one."""
    scales = state.scales.reviewed(state.pairs)
    changed = (scales.common > 0) != (state.scales.common > 0)
    lowest = jnp.where(changed, jnp.inf, state.watchdog.lowest)
    return state._replace(scales=scales, watchdog=state.watchdog._replace(lowest=lowest))


def _verify(
    x: Array, state: AutoState, point: Evaluation, context: Context
) -> tuple[Array, Array, Array, Array]:
    """Refuse a jump that raises the objective. One too close to call is left to the residual.

    Returns whether it is refused, the objective, whether that clearly fell, and the calls made.
    """
    reference, stale = point.value, jnp.bool_(False)
    if reference is None:
        stale = jnp.isinf(state.jump.value)
        reference = cond(stale, context.objective, lambda _: state.jump.value, point.image)
    value = context.objective(x)
    # An objective near zero may be a difference of large terms; its fall so far shows how large.
    fall = jnp.nan_to_num(state.first_value - reference, posinf=0)
    margin = noise(reference) + 16 * noise(fall)
    refused = jnp.isinf(value) | (value > reference + margin)
    calls = 1 + stale.astype(jnp.int32)
    return refused, jnp.where(refused, jnp.inf, value), value < reference - margin, calls
