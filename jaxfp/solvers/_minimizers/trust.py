"""The default minimisers where a matrix is affordable: trust regions that no units affect.

Each entry is scaled by its own curvature, as in MINPACK (Moré 1978). Newton's step then also
measures the error, so these solvers judge their own convergence.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._arrays.small import matmul
from ..._arrays.vector import dot, two_norm
from ..._runtime.control import select, update_if
from .._base import AbstractMinimizer, Evaluation, Finding, Proposal
from .allowance import rounding
from .landscape import Landscape, bend, fits_one_kernel, free_entries, value_at
from .local import Local, Result, Search, Trial
from .spectrum import of_hessian, of_jacobian
from .survey import Chart, Ledger, Survey, review, verify

# A step is refused if the residuals' curvature would bend it by more than this share of its length.
MAX_BEND = 0.5


class Region(NamedTuple):
    """What the solver has learned of the problem."""

    stiffness: Array  # the largest of late, for each entry
    radius: Array  # 0 until one is chosen


class TrustState(NamedTuple):
    region: Region
    ledger: Ledger
    survey: Survey


class _ScaledTrustRegion(AbstractMinimizer):
    honours_bounds: ClassVar[bool] = True
    # The share of an entry's stiffness that the next step remembers.
    memory: ClassVar[float]

    @abc.abstractmethod
    def _chart(
        self,
        point: Evaluation,
        ledger: Ledger,
        rescale: Callable[[Array], Array],
        context: Landscape,
    ) -> Chart: ...

    def init(self, x: Array, context: Any) -> TrustState:
        region = Region(jnp.zeros_like(x), jnp.zeros((), x.dtype))
        return TrustState(region, Ledger.start(x), Survey.none(x))

    def restart(self, state: TrustState, x: Array, context: Any) -> TrustState:
        ledger = state.ledger.anew(x)._replace(past=state.ledger.past)
        return TrustState(state.region, ledger, Survey.none(x))

    def step(self, state: TrustState, point: Evaluation, context: Any) -> Proposal:
        x, new, calls = self._advance(state, point, context)
        x, state = select(state.ledger.is_hopeless, (point.x, state), (x, new))
        return Proposal(x, state, n_objectives=calls, stalled=state.ledger.is_hopeless)

    def _finding(self, state: TrustState, point: Evaluation, context: Any) -> Finding:
        return state.survey.finding(point, state.ledger.is_hopeless, context.space)

    def _advance(
        self, state: TrustState, point: Evaluation, context: Landscape
    ) -> tuple[Array, TrustState, Array]:
        x, space = point.x, context.space
        ledger = state.ledger._replace(past=jnp.maximum(state.ledger.past, jnp.abs(x)))
        remembered = jnp.where(ledger.local, 0, self.memory * state.region.stiffness)
        chart = self._chart(
            point, ledger, lambda now: _scale(now, remembered, point, ledger, space.eps), context
        )
        model, spectrum = chart.model, chart.model.spectrum

        reach = two_norm(x * spectrum.scale)
        radius = jnp.where(state.region.radius > 0, state.region.radius, reach)
        radius = jnp.where(radius > 0, radius, two_norm(model.slopes) + jnp.finfo(x.dtype).tiny)
        noise = jnp.maximum(ledger.noise, rounding(model.value, space))
        search = Search.start(model, radius, noise, ledger.tied).run(model, chart.try_out, context)

        survey, ledger = review(chart, search, ledger, space)
        ending = (survey.is_near(space) | survey.exhausted) & state.ledger.local
        scan, sound = verify(chart, search.noise, ending, ledger, context)
        survey = survey._replace(sound=sound & ~scan.lower)
        moved = (search.x != x).any()
        region = Region(
            jnp.maximum(spectrum.stiffness, remembered), jnp.where(moved, search.radius, 0)
        )
        onward = search.x, TrustState(region, ledger, survey)
        elsewhere = scan.x, self.init(scan.x, context)._replace(ledger=ledger.anew(scan.x))
        return *select(
            scan.lower & (scan.value < search.value), elsewhere, onward
        ), chart.calls + search.calls + scan.calls


def _scale(now: Array, remembered: Array, point: Evaluation, ledger: Ledger, eps: float) -> Array:
    """The metric of the trust region, given each entry's stiffness."""
    assert point.gradient is not None
    size = jnp.maximum(jnp.abs(point.x), ledger.past / 10)
    # On a straight slope: the stiffness for which Newton's step would be the entry's own size.
    straight = jnp.sqrt(jnp.abs(point.gradient) / jnp.where(size > 0, size, 1))
    scale = jnp.maximum(now, remembered)
    scale = jnp.where(scale > 0, scale, straight)
    # An entry that hardly matters yet would be thrown far, onto a plateau with no way back.
    leash = jnp.minimum(two_norm(scale * point.x) / (10 * size), eps**-0.2 * scale)
    scale = jnp.where((size > 0) & ~ledger.local, jnp.maximum(scale, leash), scale)
    return jnp.where(scale > 0, scale, 1)


def _second_order(
    point: Evaluation, value: Array, rescale: Callable[[Array], Array], context: Landscape
) -> tuple[Local, Array]:
    assert point.gradient is not None
    spectrum, calls = of_hessian(
        lambda directions, lengths: bend(point, directions, lengths, context),
        point.x,
        free_entries(point),
        point.gradient != 0,
        rescale,
        inline=fits_one_kernel(
            context.hessian if context.has_hessian(point.x) else context.gradient, point.x
        ),
    )
    slopes = matmul(point.gradient, spectrum.directions)
    return Local.of(point, value, spectrum, slopes, context.space.eps), calls


class ScaledNewton(_ScaledTrustRegion):
    """Newton's method, with the Hessian from JAX or else from differences of the gradient."""

    memory: ClassVar[float] = 0.6

    def _chart(
        self,
        point: Evaluation,
        ledger: Ledger,
        rescale: Callable[[Array], Array],
        context: Landscape,
    ) -> Chart:
        value, extra = value_at(point, context)
        model, calls = _second_order(point, value, rescale, context)

        def try_out(trial: Trial) -> Result:
            return Result(trial.x, context.objective(trial.x), jnp.bool_(True), jnp.int32(1))

        return Chart(model, try_out, calls + extra, jnp.bool_(False), ledger.rank, ledger.rank)


class LevenbergMarquardt(_ScaledTrustRegion):
    """The default for `least_squares`: Moré's trust region, on the singular values of the Jacobian.

    Each step is corrected for the curvature of the residuals along it, and refused if that is
    large. Where large residuals make J′J a poor model, the Hessian takes its place.
    """

    total: ClassVar[str | None] = "squares"
    memory: ClassVar[float] = 1.0

    def _chart(
        self,
        point: Evaluation,
        ledger: Ledger,
        rescale: Callable[[Array], Array],
        context: Landscape,
    ) -> Chart:
        x, eps = point.x, context.space.eps
        residuals = context.terms(x)
        value = dot(residuals, residuals) / 2
        jacobian = functools.partial(context.jacobian, None)
        spectrum, images = of_jacobian(
            jacobian(x), free_entries(point), eps, rescale, inline=fits_one_kernel(jacobian, x)
        )
        linear = Local.of(point, value, spectrum, matmul(residuals, images), eps)
        model, calls = update_if(
            ledger.slow,
            lambda _: _second_order(point, value, rescale, context),
            (linear, jnp.int32(0)),
        )

        def measure(y: Array) -> tuple[Array, Array]:
            there = context.terms(y)
            level = dot(there, there) / 2
            return there, jnp.where(jnp.isfinite(level), level, jnp.inf)

        def try_out(trial: Trial) -> Result:
            there, level = measure(trial.x)
            unforeseen = matmul(there - residuals, images) - spectrum.curvatures * trial.z
            turn = jnp.where(spectrum.resolved, -unforeseen / (linear.convex + trial.ridge), 0)
            gentle = (two_norm(turn) <= MAX_BEND * two_norm(trial.z)) & ~ledger.slow
            # A kink bends every step that crosses it, however short.
            short = (jnp.abs(trial.x - x) <= ledger.past / 100).all() | (trial.earlier > 24)

            def corrected(result: Result) -> Result:
                y = context.space.snap(context.clip(trial.x + linear.move(turn)))
                better = Result(y, measure(y)[1], result.trusted, result.calls)
                return select(better.value < level, better, result)._replace(calls=result.calls + 1)

            result = Result(trial.x, level, gentle | short | ledger.slow, jnp.int32(1))
            return update_if(gentle & (value - level < 0.75 * trial.predicted), corrected, result)

        rank = (spectrum.resolved.sum() - (~spectrum.live).sum()).astype(jnp.int32)
        perfect = two_norm(residuals) <= 4 * eps * two_norm(x * spectrum.stiffness)
        # Where J is singular, only a clear curvature of the residuals can make a minimum.
        firm = model.spectrum.curvatures > eps**0.5 * model.spectrum.top
        held = jnp.maximum(spectrum.resolved.sum(), firm.sum())
        return Chart(model, try_out, calls + 1, perfect, jnp.maximum(rank, ledger.rank), held)
