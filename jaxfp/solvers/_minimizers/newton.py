"""Minimisers that step with a matrix: the Hessian, or the outer product of the scores.

They follow Munk-Nielsen's notes on unconstrained optimisation and the EViews manual's appendix.
Each forms a dense matrix, so they suit up to a few thousand parameters.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._arrays.small import solve
from ..._arrays.vector import two_norm
from .._base import AbstractMinimizer, Context, Evaluation, Proposal
from .landscape import free_entries, value_at
from .quadratic import Model, Search, ridge_search, squeeze_and_stretch, trust_region
from .trust import LevenbergMarquardt as LevenbergMarquardt  # older pickles look for it here


class _SecondOrder(AbstractMinimizer):
    """Build the model, then search on it. The state is the search's one setting."""

    honours_bounds: ClassVar[bool] = True
    first_setting: ClassVar[float] = 1.0
    scaled: ClassVar[bool] = True

    def init(self, x: Array, context: Context) -> Array:
        return jnp.full((), self.first_setting, x.dtype)

    def step(self, state: Array, point: Evaluation, context: Context) -> Proposal:
        assert point.gradient is not None
        value, calls = value_at(point, context)
        model = Model.of(
            self._matrix(point.x, context), point, value, free_entries(point), self.scaled
        )
        search = self._search(model, state, context)
        stalled = ~search.found | (search.x == point.x).all()
        return Proposal(
            search.x,
            search.setting,
            n_objectives=search.trials + calls,
            stalled=stalled,
        )

    def _matrix(self, x: Array, context: Context) -> Array:
        return context.hessian(x)

    def _search(self, model: Model, setting: Array, context: Context) -> Search:
        return squeeze_and_stretch(model, context)


class Newton(_SecondOrder):
    """Newton–Raphson, with a line search that can squeeze and stretch the step.

    Negative curvatures change sign, so that the step leads downhill.

    Attributes:
        line_search: If false, take the plain step −H⁻¹∇f, wherever it leads.
    """

    line_search: bool = eqx.field(default=True, static=True)

    def step(self, state: Array, point: Evaluation, context: Context) -> Proposal:
        if self.line_search:
            return super().step(state, point, context)
        assert point.gradient is not None
        free = free_entries(point)
        matrix = jnp.where(free & free[:, None], context.hessian(point.x), jnp.diag(~free))
        step = solve(matrix, free * point.gradient)
        return Proposal(point.x - step, state, stalled=~jnp.isfinite(step).all())


class _Ridged(_SecondOrder):
    """The setting is a ridge on the model's matrix."""

    first_setting: ClassVar[float] = 1e-3

    def _search(self, model: Model, setting: Array, context: Context) -> Search:
        return ridge_search(model, setting, context)


class HillClimbing(_Ridged):
    """Goldfeld and Quandt's quadratic hill-climbing: Newton's step with a ridge on the Hessian."""


class TrustRegion(_SecondOrder):
    """The minimiser of the quadratic model within a radius, which shrinks after a poor step."""

    scaled: ClassVar[bool] = False

    def init(self, x: Array, context: Context) -> Array:
        return jnp.maximum(two_norm(x), 1)

    def _search(self, model: Model, setting: Array, context: Context) -> Search:
        return trust_region(model, setting, context)


class _OuterProduct(_SecondOrder):
    """The Hessian gives way to J′J, from first derivatives alone."""

    total: ClassVar[str | None] = "sum"

    terms: Callable[..., Any] | None = None

    def _matrix(self, x: Array, context: Context) -> Array:
        return context.outer_product(self.terms, x)


class BHHH(_OuterProduct):
    """Berndt, Hall, Hall and Hausman's method, with a line search that squeezes and stretches.

    The outer product of the observations' scores stands in for the Hessian of a negative
    log-likelihood. Give `minimize` an objective that returns one term for each observation.

    Attributes:
        terms: `terms(x, *args)` gives those terms, if the objective returns their sum instead.
    """


class Marquardt(_Ridged, _OuterProduct):
    """`BHHH` with a ridge on the outer product in place of the line search."""


class GaussNewton(_SecondOrder):
    """Gauss–Newton for `least_squares`, with a line search that squeezes and stretches."""

    total: ClassVar[str | None] = "squares"

    def _matrix(self, x: Array, context: Context) -> Array:
        return context.outer_product(None, x)
