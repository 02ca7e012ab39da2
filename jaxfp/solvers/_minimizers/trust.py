"""Trust-region methods (Nocedal and Wright, Algorithm 4.1). Each trial is one of the loop's maps.

As in MINPACK (Moré 1978), each entry is scaled by its own curvature, so no units matter.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from ..._arrays.small import matmul
from ..._arrays.vector import ROUNDOFF, dot, norm, or_one
from ..._runtime.control import select, update_if
from ..._types import Array, Function, Operator
from .._base import AbstractMinimizer, Context, Evaluation, NewtonStep, Proposal
from .model import Model, Spectrum, of_hessian, of_jacobian, of_matrix
from .objective import decrease, free_entries, hessian_products, value_at

# A step is accepted if it gains this share of what the model predicts.
ETA = 1e-4
# Below the first ratio the radius shrinks, and above the second it grows.
POOR, GOOD = 0.25, 0.75
# Once Newton's step is this share of each entry, the scales of earlier points only mislead.
NEAR = 1e-3
# On the way to a minimum, however flat, Newton's step changes √|Hᵢᵢ| by less than √e. On a tail or
# beside a barrier, where steps can be just as short, it changes by more.
STEADY = 1.6
# A step is refused if the residuals' curvature would bend it by more than this share of its length.
MAX_BEND = 0.5


class TrustState(NamedTuple):
    model: Model
    extra: Any  # what the method keeps beside the model
    diag_scale: Array  # the largest √|Hᵢᵢ| of late
    typical_x: Array
    is_near: Array
    radius: Array
    ridge: Array  # of the step on trial
    predicted: Array  # its decrease
    rejections: Array  # since the model was made
    steady: Array  # the entries whose curvature Newton's whole step left as it was


class _TrustRegionMethod(AbstractMinimizer):
    honours_bounds: ClassVar[bool] = True
    _searches: ClassVar[bool] = True
    _uses_hessian: ClassVar[bool] = True
    # The share of an entry's scale that the next step remembers.
    memory: ClassVar[float] = 0.6

    def init(self, x: Array, context: Context) -> TrustState:
        zero, no = jnp.zeros((), x.dtype), jnp.bool_(False)
        model = Model(x, zero + jnp.inf, 0 * x, Spectrum.blank(x), 0 * x)
        return TrustState(model, None, 0 * x, abs(x), no, zero, zero, zero, jnp.int32(0), x != x)

    def step(self, state: TrustState, point: Evaluation, context: Context) -> Proposal:
        old, eps, (value, calls) = state.model, context.space.eps, value_at(point, context)
        point, first = point._replace(value=value), jnp.isinf(old.value)

        # Judge the trial by the share of the predicted decrease that it gave.
        s, reach = point.x - old.x, norm(old.x * old.spectrum.scale)
        noise = ROUNDOFF * eps * (abs(old.value) + self._size_of_terms(old, reach))
        fall = decrease(old.value, value, dot(old.gradient + point.gradient, s), noise)
        ratio = jnp.where(state.predicted > 0, fall / state.predicted, 0)
        ratio, corrected, state = self._review(state, point, ratio, context)
        stalled, again = ~first & (s == 0).all(), (corrected != point.x).any()
        accepted = (first | stalled | (ratio > ETA)) & jnp.isfinite(value) & ~again
        length = norm(s * old.spectrum.scale)
        growth = jnp.where(abs(ratio - 1) < 0.01, 10, jnp.where(ratio > GOOD, 2, 0))
        shrunk = jnp.fmin(length, state.radius) / jnp.where(state.rejections < 4, 4, 16)
        radius = jnp.where(ratio > POOR, jnp.maximum(state.radius, growth * length), shrunk)

        # Make the model at an accepted point.
        is_near = (abs(old.newton) <= NEAR * abs(old.x)).all() | (old.value - value <= noise)
        typical_x = jnp.maximum(state.typical_x, abs(point.x))
        here = state._replace(typical_x=typical_x, is_near=is_near & ~first)
        remembered = jnp.where(here.is_near, 0, self.memory * state.diag_scale)

        def renew(_: Any) -> tuple[TrustState, Array]:
            def rescale(now: Array) -> Array:
                return self._scale(jnp.maximum(now, remembered), point, here, eps)

            model, extra, calls = self._model(here, point, rescale, context)
            diag_scale = jnp.maximum(model.spectrum.diag_scale, remembered)
            return here._replace(model=model, extra=extra, diag_scale=diag_scale), calls

        new, more = update_if(accepted, renew, (state, jnp.int32(0)))
        model, spectrum = new.model, new.model.spectrum
        start = norm(model.x * spectrum.scale)
        start = jnp.where(start > 0, start, norm(model.slopes) + jnp.finfo(s.dtype).tiny)
        radius = jnp.where(first | ~(radius > 0), start, radius)

        # Solve the subproblem.
        ridge = model.ridge(radius)
        x = model.in_box(-model.slopes / (model.convex + ridge), ridge, context)
        x = context.space.snap(jnp.where(jnp.isfinite(x), x, model.x))
        trial = radius, ridge, model.decrease(model.coordinates(x))
        rejections = jnp.where(accepted, 0, state.rejections + 1)
        before, after = old.spectrum.diag_scale, spectrum.diag_scale
        steady = (after <= STEADY * before) & (before <= STEADY * after)
        steady &= (accepted & new.is_near & (state.ridge == 0)) | state.steady
        new = TrustState._make([*new[:5], *select(again, state[5:8], trial), rejections, steady])
        newton = self._newton_step(new, point, steady, eps)
        x = jnp.where(again, corrected, x)
        return Proposal(x, new, False, calls + more, accepted, None, stalled, newton=newton)

    def _scale(self, scale: Array, point: Evaluation, state: TrustState, eps: float) -> Array:
        """The metric of the trust region, given √|Hᵢᵢ|."""
        size = jnp.maximum(abs(point.x), state.typical_x / 10)
        # On a straight slope: the scale for which Newton's step would be the entry's own size.
        straight = jnp.sqrt(abs(point.gradient)) / jnp.sqrt(or_one(size))
        scale = jnp.where(scale > 0, scale, straight)
        # An entry that hardly matters yet would be thrown far, onto a plateau with no way back.
        least = jnp.minimum(norm(scale * point.x) / (10 * size), eps**-0.2 * scale)
        return or_one(jnp.where((size > 0) & ~state.is_near, jnp.maximum(scale, least), scale))

    def _model(self, state: TrustState, point: Any, rescale: Operator, context: Context) -> Any:
        """The model at a point, `TrustState.extra`, and the calls made."""
        model, calls = newton_model(point, context, rescale)
        return model, None, calls

    def _size_of_terms(self, model: Model, reach: Array) -> Array:
        """That of the terms whose sum is the objective, at a point of this scaled length."""
        return reach**2

    def _review(self, state: TrustState, point: Any, ratio: Array, context: Context) -> Any:
        """The ratio as it counts; the trial, or a correction to try in its place; and the state."""
        return ratio, point.x, state

    def _newton_step(self, state: TrustState, point: Evaluation, steady: Array, eps: float) -> Any:
        model, spectrum = state.model, state.model.spectrum
        relative = spectrum.curvatures / spectrum.top
        doubtful = ~spectrum.resolved | (relative < 0)
        # Along the most negative curvature, or else along the part of x that is in doubt.
        part = matmul(model.x * spectrum.scale, spectrum.vectors)
        way = jnp.where(relative.min() < -(eps**0.25), relative == relative.min(), doubtful)
        way = way * jnp.where(part == 0, 1, part)
        sound = (spectrum.resolved | (model.slopes == 0)).all()
        dead = free_entries(point) & ~spectrum.live
        loose = matmul(spectrum.vectors**2, doubtful.astype(way.dtype)) > 0.01
        doubts = dead, model.move(way / or_one(norm(way))), -relative.min(), loose
        return NewtonStep(model.newton, spectrum.diag_scale, steady, sound, *doubts)


def newton_model(point: Evaluation, context: Context, rescale: Any = None) -> tuple[Model, Array]:
    """The model with the Hessian, and the calls that this took."""
    multiply = partial(hessian_products, point, context=context)
    free, sloped = free_entries(point), point.gradient != 0
    spectrum, calls = of_hessian(multiply, point.x, free, sloped, rescale)
    return _with_slopes(point, spectrum, context), calls


def outer_product_model(point: Any, terms: Any, context: Context, rescale: Any = None) -> Model:
    """The model with the outer product of the gradients of `terms`, or of the objective's own."""
    matrix, eps = context.outer_product(terms, point.x), context.space.eps
    return _with_slopes(point, of_matrix(matrix, free_entries(point), eps, rescale), context)


def _with_slopes(point: Any, spectrum: Spectrum, context: Context) -> Model:
    return Model.of(point, spectrum, matmul(point.gradient, spectrum.directions), context.space.eps)


class HillClimbing(_TrustRegionMethod):
    """Goldfeld and Quandt's quadratic hill-climbing: Newton's step with a ridge on the Hessian.

    The ridge holds the step to a trust region, in which each entry is scaled by its own curvature.
    It is the default of `minimize` for up to 64 parameters.

    See Goldfeld, Quandt and Trotter (1966).

    Example:
        >>> sol = jaxfp.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=jaxfp.HillClimbing())
        >>> print(f"{sol.x:.2f}")
        3.00
    """


class TrustRegion(_TrustRegionMethod):
    """The minimiser of the quadratic model within a ball, which shrinks after a poor step.

    See Nocedal and Wright (2006), chapter 4.

    Example:
        >>> sol = jaxfp.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=jaxfp.TrustRegion())
        >>> print(f"{sol.x:.2f}")
        3.00
    """

    def _scale(self, scale: Array, point: Evaluation, state: TrustState, eps: float) -> Array:
        own = super()._scale(scale, point, state, eps)
        return jnp.where(state.is_near, own, own.max())


class Marquardt(_TrustRegionMethod):
    """`BHHH` with a ridge on the outer product in place of the line search.

    See Marquardt (1963).

    Attributes:
        terms: `terms(x, *args)` gives the objective's terms, if it returns their sum.

    Example:
        >>> y = jnp.array([1.0, 2.0, 3.0])
        >>> sol = jaxfp.minimize(lambda mean: (y - mean) ** 2 / 2, 0.0, solver=jaxfp.Marquardt())
        >>> print(f"{sol.x:.2f}")
        2.00
    """

    total: ClassVar[str | None] = "sum"
    _uses_hessian: ClassVar[bool] = False

    terms: Function | None = None

    def _model(self, state: TrustState, point: Any, rescale: Operator, context: Context) -> Any:
        return outer_product_model(point, self.terms, context, rescale), None, jnp.int32(0)

    def _newton_step(self, *_: Any) -> None:  # type: ignore[override]
        """The outer product need not be near the Hessian."""


class _Linearization(NamedTuple):
    residuals: Array
    images: Array  # the Jacobian times the model's directions
    rank: Array  # the greatest that the Jacobian has had
    held: Array  # how many directions still matter
    second_order: Array  # whether the model is, or is to be, Newton's
    is_corrected: Array  # whether the trial is


class LevenbergMarquardt(_TrustRegionMethod):
    """The default for `least_squares`: Moré's trust region, on the singular values of the Jacobian.

    A step is corrected for the curvature of the residuals along it, and refused if that is large
    (Transtrum and Sethna 2012). Where large residuals make J′J a poor model, the Hessian takes its
    place (Nocedal and Wright, §10.3).

    See Moré (1978).

    Example:
        >>> solver = jaxfp.LevenbergMarquardt()
        >>> print(f"{jaxfp.least_squares(lambda x: x**2 - 2, 1.0, solver=solver).x:.3f}")
        1.414
    """

    total: ClassVar[str | None] = "squares"
    memory: ClassVar[float] = 1.0
    _uses_hessian: ClassVar[bool] = False  # only at times

    def init(self, x: Array, context: Context) -> TrustState:
        images, no = jnp.zeros((context.functions.n_terms, x.size), x.dtype), jnp.bool_(False)
        zero = jnp.int32(0)
        extra = _Linearization(jnp.zeros(len(images), x.dtype), images, zero, zero, no, no)
        return super().init(x, context)._replace(extra=extra)

    def restart(self, state: TrustState, x: Array, context: Context) -> TrustState:
        fresh = self.init(x, context)
        return fresh._replace(extra=fresh.extra._replace(rank=state.extra.rank))

    def _size_of_terms(self, model: Model, reach: Array) -> Array:
        return jnp.sqrt(model.value) * reach

    def _model(self, state: TrustState, point: Any, rescale: Operator, context: Context) -> Any:
        (residuals, jacobian), old, eps = point.residuals, state.model, context.space.eps
        spectrum, images = of_jacobian(jacobian, free_entries(point), eps, rescale)
        model = Model.of(point, spectrum, matmul(residuals, images), eps)
        # J′J is poor if the radius holds back steps that gain next to nothing, or if it lost rank.
        share, found = 1 - point.value / old.value, spectrum.resolved.sum(dtype=jnp.int32)
        is_far = (abs(model.newton) > eps**0.5 * abs(point.x)).any()
        poor = (state.rejections > 0) & (share < eps**0.4) & is_far
        poor |= state.is_near & (found < state.extra.rank)
        poor = (poor | (state.extra.second_order & (share < 0.01))) & ~_is_perfect(model, eps)

        def second_order(_: Any) -> tuple[Model, Array]:
            hvp = context.functions.hvp(point.x)
            return newton_model(point._replace(hvp=hvp), context, rescale)

        if context.functions.holds_a_loop:  # its Hessian would take too long to compile
            poor, calls = jnp.bool_(False), jnp.int32(0)
        else:
            model, calls = update_if(poor, second_order, (model, jnp.int32(0)))
        # Where J is singular, only a clear curvature of the residuals can make a minimum.
        firm = (model.spectrum.curvatures > eps**0.5 * model.spectrum.top).sum(dtype=jnp.int32)
        rank = jnp.maximum(found - (~spectrum.live).sum(dtype=jnp.int32), state.extra.rank)
        held = jnp.maximum(found, firm)
        return model, _Linearization(residuals, images, rank, held, poor, jnp.bool_(False)), calls

    def _review(self, state: TrustState, point: Any, ratio: Array, context: Context) -> Any:
        model, extra, z = state.model, state.extra, state.model.coordinates(point.x)
        unforeseen = matmul(point.residuals[0] - extra.residuals, extra.images)
        turn = (model.spectrum.curvatures * z - unforeseen) / (model.convex + state.ridge)
        turn = jnp.where(model.spectrum.resolved, turn, 0)
        gentle = norm(turn) <= MAX_BEND * norm(z)
        # A kink bends every step that crosses it, however short.
        short = (abs(point.x - model.x) <= state.typical_x / 100).all() | (state.rejections > 24)
        exempt = extra.second_order | extra.is_corrected | jnp.isinf(model.value)
        corrects = gentle & (ratio < GOOD) & ~exempt & ~state.is_near
        corrected = context.space.snap(context.clip(point.x + model.move(turn)))
        state = state._replace(extra=extra._replace(is_corrected=corrects))
        ratio = jnp.where(gentle | short | exempt, ratio, 0)
        return ratio, select(corrects, corrected, point.x), state

    def _newton_step(self, state: TrustState, point: Evaluation, steady: Array, eps: float) -> Any:
        """Parameters that once had effects of their own must not have merged, or run off."""
        perfect = _is_perfect(state.model, eps)
        found: Any = super()._newton_step(state, point, steady | perfect, eps)
        sound = found.sound & (state.extra.held >= state.extra.rank)
        doubts = (doubt * ~perfect for doubt in found[4:])
        return NewtonStep._make([*found[:3], sound | perfect, *doubts])


def _is_perfect(model: Model, eps: float) -> Array:
    """Whether the residuals are all rounding, so that no point is better."""
    return jnp.sqrt(2 * model.value) <= 4 * eps * norm(model.x * model.spectrum.diag_scale)
