"""The default solver: Anderson steps inside a trust region, between plain steps."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._arrays.units import Units, reciprocal
from .._arrays.vector import dot, max_abs
from .._runtime.control import cond, select
from ._base import AbstractSolver, Context, Evaluation, Proposal
from ._support.confine import confine
from ._support.model import Model, Pairs, Products
from ._support.safeguards import noise
from ._support.secants import check_memory
from ._support.trust import Trust, Watchdog

# The least share of itself that an entry keeps, if the map is shrinking it and if it is not.
KEEP_SHRINKING, KEEP_GROWING = 0.1, 0.9
# The first jump waits until the secants are nearly dependent, for until then the map is still
# choosing its basin; but for no more maps than this.
LONGEST_WAIT = 30
# With a warm start it stores this many secants, as far as their two arrays stay within this size.
WARM_MEMORY, WARM_ENTRIES = 64, 2**22
# A jump that leaves less than this share of the residual has taught a warm solve nothing.
FORETOLD = 0.02


class Jump(NamedTuple):
    """How the current point was reached."""

    length: Array  # in plain steps; 0 after a plain step
    doubt: Array  # how far it may have left the map's invariants
    verified: Array  # whether the objective vouched for it
    value: Array  # the objective after the last jump, if that was taken


class AutoState(NamedTuple):
    pairs: Pairs
    window: Array  # the most pairs to fit; a warm solve stores more than a cold one would
    seasoned: Array | None  # whether it has a past; `None` without a warm start
    products: Products
    units: Units
    residual: Array  # of the previous evaluation
    image: Array
    norm: Array  # of that residual, weighted; infinite if there is none
    rate: Array  # how the last plain step scaled the residual
    jump: Jump
    unsettled: Array  # maps left to wait; 0 once the path has settled
    first_value: Array
    trust: Trust
    watchdog: Watchdog


class Auto(AbstractSolver):
    """The default: fast where a secant model fits, and plain iteration where it does not.

    Every other map it takes an Anderson jump, fitted with each entry in units of the largest size
    that it has had. The jump combines the map's own moves, so it keeps what the map conserves. It
    stays within a trust radius, so that it follows the plain path. It is mirrored if it points at a
    repelling fixed point. It takes no entry across zero unless the map would. And it must lower the
    objective or, without one, leave a sensible residual. After failures it waits ever longer.

    Attributes:
        memory: How many differences to keep, two vectors each. By default 16, or 10 for more than
            16,384 unknowns.
        use_objective: If false, judge jumps by the residual alone. That suits a convex problem
            whose objective costs as much as its map.
    """

    _recall_after: ClassVar[int] = 0
    _curates: ClassVar[bool] = True

    memory: int | None = eqx.field(default=None, static=True)
    use_objective: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        if self.memory is not None:
            check_memory(self, "memory")

    def init(self, x: Array, context: Context) -> AutoState:
        return self._blank(x, self._window(x))

    def _init_warm(self, x: Array, context: Context) -> AutoState:
        roomy = min(WARM_MEMORY, 2 * x.size, WARM_ENTRIES // max(x.size, 1))
        return self._blank(x, max(self._window(x), 0 if self.memory else roomy))._replace(
            seasoned=jnp.bool_(False)
        )

    def _window(self, x: Array) -> int:
        """More pairs than unknowns would be dependent."""
        return max(1, min(x.size, self.memory or (16 if x.size <= 2**14 else 10)))

    def _lesson(self, state: AutoState) -> dict[str, Any]:
        return {"pairs": state.pairs._asdict(), "radius": state.trust.radius}

    def _recall(self, state: AutoState, lesson: dict[str, Any]) -> AutoState:
        pairs = Pairs(**lesson["pairs"])
        return state._replace(
            pairs=pairs._replace(used=pairs.held),
            window=jnp.full_like(state.window, pairs.memory),
            seasoned=jnp.bool_(True),
            unsettled=0 * state.unsettled,
            trust=state.trust.seasoned(lesson["radius"]),
        )

    def _forget(self, state: AutoState, n_steps: Array) -> AutoState:
        window = jnp.full_like(state.window, self._window(state.image))
        trust = Trust.start(0 * state.rate)._replace(wait=0 * window)
        return state._replace(
            pairs=state.pairs.keep(n_steps, window),
            window=window,
            seasoned=jnp.bool_(False),
            trust=trust,
        )

    def _blank(self, x: Array, memory: int) -> AutoState:
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
        inf = zero + jnp.inf
        pairs = Pairs.empty(memory, x)
        return AutoState(
            pairs=pairs,
            seasoned=None,
            window=count + self._window(x),
            products=Products.empty(pairs, x),
            units=Units.of(x),
            residual=jnp.zeros_like(x),
            image=x,
            norm=inf,
            rate=zero,
            jump=Jump(zero, zero, no, inf),
            unsettled=count + LONGEST_WAIT,
            first_value=inf,
            trust=Trust.start(zero),
            watchdog=Watchdog(inf, count, count),
        )

    def restart(self, state: AutoState, x: Array, context: Context) -> AutoState:
        blank = self.init(x, context)
        return state._replace(
            pairs=state.pairs.keep(0, 0),
            units=state.units._replace(signs=blank.units.signs),
            norm=blank.norm,
            rate=blank.rate,
            jump=blank.jump,
            trust=state.trust.after(jnp.bool_(False), jnp.bool_(True), state.jump.length),
        )

    def step(self, state: AutoState, point: Evaluation, context: Context) -> Proposal:
        state, weights, norm, fallback, due = _learn(state, point)
        stay = Jump(0 * norm, 0 * norm, jnp.bool_(False), state.jump.value)
        x, jump, unsettled, products = cond(
            due,
            lambda: _jump(state, stay, point, weights, norm, context),
            lambda: (fallback, stay, state.unsettled, state.products),
        )
        state, calls = (
            state._replace(jump=jump, unsettled=unsettled, products=products),
            jnp.int32(0),
        )
        if self.use_objective and context.has_objective:
            refused, value, verified, calls = cond(
                jump.length > 0,
                lambda: _verify(x, state, point, context),
                lambda: (jnp.bool_(False), jump.value, jnp.bool_(False), calls),
            )
            x = jnp.where(refused, point.image, x)
            state = state._replace(
                jump=select(refused, stay, jump)._replace(verified=verified, value=value),
                first_value=jnp.where(jnp.isinf(state.first_value), value, state.first_value),
                trust=state.trust.after(jnp.bool_(False), refused, jump.length),
            )
        abandoned = state.watchdog.gives_up & (point.gradient is None)
        return Proposal(x, state, state.jump.length > 0, calls, stalled=abandoned)


def _learn(state: AutoState, point: Evaluation) -> tuple[AutoState, Array, Array, Array, Array]:
    """Take in one map: the state, the weights, the residual's norm, the plain step to fall back on,
    and whether a jump is due."""
    eps, last, first = jnp.finfo(point.x.dtype).eps, state.jump, jnp.isinf(state.norm)
    units = state.units.follow(point.image, point.residual)
    weights = reciprocal(jnp.maximum(units.past, units.dust(256 * eps, max_abs(point.image))))
    r, before = point.residual * weights, state.residual * weights
    # Weights only shrink as a rule, so the last norm keeps these squares in range.
    size, jumped = jnp.clip(state.norm, jnp.finfo(r.dtype).tiny ** 0.5, 1), last.length > 0
    norm, norm_before = (size * _length(v * (1 / size)) for v in (r, before))

    # A long jump may stir up fast modes, but neither overshoot nor meet a far steeper map.
    overshot = dot(2 * before + r, (point.x - state.image) * weights + before) < 0
    allowed = jnp.where(overshot, 1, jnp.clip(last.length, 2, 3 + last.length / 10))
    undone = jumped & ~last.verified & (norm > allowed * norm_before)
    trust = state.trust.after(jumped & ~undone, undone, last.length)
    watchdog, pause = state.watchdog.after(norm, last.verified, state.trust.wait <= 0)
    # A map that is speeding up by itself, as Newton's does, is left alone.
    rate = jnp.where(jumped | first, state.rate, norm / norm_before)
    heir = first & (state.pairs.held > 0)
    due = (~first | heir) & (trust.wait <= 0) & ~(rate < 0.5 * jnp.minimum(state.rate, 0.5))
    due &= ~jumped | (norm < trust.encore * norm_before)

    # Zero is no barrier to an entry whose steps towards it do not shrink as it does.
    signs = units.signs.astype(r.dtype)
    heedless = (signs * point.image < 0.3 * signs * state.image) & (signs * r < signs * before / 2)
    heedless &= (signs * before < 0) & ~undone
    units = units._replace(past=jnp.where(undone, state.units.past, units.past))
    changes = point.residual - state.residual, point.image - state.image
    news: ArrayLike = True
    if state.seasoned is not None:
        # What the past foretold would only push out some other part of it.
        news = ~(heir | (state.seasoned & jumped & (norm < FORETOLD * norm_before)))
    pairs = state.pairs.push(*changes, eps + last.doubt, norm + norm_before, news)
    new = state._replace(
        pairs=pairs.keep(jnp.where(first & ~heir, 0, pairs.memory), state.window),
        units=units.release(jnp.where(jumped, heedless, signs * point.image <= 0)),
        residual=point.residual,
        image=point.image,
        norm=norm,
        products=state.products._replace(pending=state.products.pending + 1),
        rate=rate,
        unsettled=jnp.maximum(state.unsettled - 1, 0),
        jump=last._replace(value=jnp.where(undone, jnp.inf, last.value)),
        trust=trust._replace(wait=jnp.maximum(trust.wait - 1, pause)),
        watchdog=watchdog,
    )
    return new, weights, norm, jnp.where(undone, state.image, point.image), due


def _length(v: Array) -> Array:
    return jnp.sqrt(dot(v, v))


def _jump(
    state: AutoState, stay: Jump, point: Evaluation, weights: Array, norm: Array, context: Context
) -> tuple[Array, Jump, Array, Products]:
    """Anderson's jump from the image, cut to the radius and kept off zero and the bounds."""
    radius, r, image = state.trust.reach, point.residual, point.image
    model = Model.of(state.pairs, state.products, weights, norm, state.trust)
    settled = (
        (state.unsettled == 0) | (model.rank < state.pairs.used) | (state.pairs.used >= r.size)
    )
    gamma = model.fit(r)
    inherited = abs(gamma * state.pairs.doubt).max()
    # Steps that do not change at all put the fixed point beyond the radius, if there is one.
    jump, relative = (
        jnp.where(inherited == 0, radius * r, model.jump(gamma)),
        weights / norm,
    )

    # The fixed point that the model sees repels if it lies against the map's direction. Fast modes
    # can mislead that test, so it is made again with the model's slowest; if they differ, wait.
    step = jump + r
    tests = (dot(step * relative, v * relative) for v in (r, step + model.jump(model.fit(step))))
    jump *= settled * sum(map(jnp.sign, tests)) / 2
    length = _length(jump * relative)
    share = jnp.minimum(radius / length, 1)
    jump *= share

    # Zero traps a multiplicative update, and beyond it lie weights and variances that are negative.
    signs = state.units.signs.astype(r.dtype)
    floor = jnp.where(signs * r < 0, KEEP_SHRINKING, KEEP_GROWING) * image

    def held(jump: Array) -> Array:
        x = image + jump
        return context.limit(image, jnp.where(signs * (x - floor) < 0, floor, x))

    jump, doubt = confine(jump, lambda jump: held(jump) - image, model.span, weights)
    x = held(jump)
    doubt += share * inherited + max_abs((x - image - jump) * weights)
    moved = jnp.isfinite(length) & (jump != 0).any()
    taken = stay._replace(length=jnp.fmin(length, state.trust.radius), doubt=doubt)
    return (
        *select(moved, (x, taken), (image, stay)),
        jnp.where(settled, 0, state.unsettled),
        model.products,
    )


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
