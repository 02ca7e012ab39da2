"""Line-search methods that step with a matrix: the Hessian, or the outer product of the scores.

They follow Munk-Nielsen's notes on unconstrained optimisation and the EViews manual's appendix.
Each forms a dense matrix, so they suit up to a few thousand parameters.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._arrays.small import solve
from ..._runtime.control import update_if
from .._base import Evaluation, Proposal
from .line_search import Base, LineSearchMethod, Secant
from .model import Model
from .objective import Objective, free_entries
from .trust import newton_model, outer_product_model


class _WithMatrix(LineSearchMethod):
    # Where Newton's step leaves more of the slope than this, the search stretches it.
    c2: ClassVar[float] = 0.3

    def _model(self, point: Evaluation, context: Objective) -> tuple[Model, Array]:
        return outer_product_model(point, getattr(self, "terms", None), context), jnp.int32(0)

    def _direction(self, memory: None, base: Base, secant: Secant, point: Any, context: Any) -> Any:
        def solved(_: Any) -> tuple[Array, Array]:
            model, calls = self._model(point, context)
            target = model.in_box(-model.slopes / model.convex, 0 * base.value, context)
            return target - base.x, calls

        direction, calls = update_if(secant.accepted, solved, (0 * base.x, jnp.int32(0)))
        return direction, None, base, calls


class Newton(_WithMatrix):
    """Newton–Raphson, with a Wolfe line search that can squeeze and stretch the step.

    Negative curvatures change sign, so that the step leads downhill.

    Attributes:
        line_search: If false, take the plain step −H⁻¹∇f, wherever it leads.
    """

    _uses_hessian: ClassVar[bool] = True

    line_search: bool = eqx.field(default=True, static=True)

    @property
    def _searches(self) -> bool:  # type: ignore[override]
        return self.line_search

    def _model(self, point: Evaluation, context: Objective) -> tuple[Model, Array]:
        return newton_model(point, context)

    def step(self, state: Any, point: Evaluation, context: Any) -> Proposal:
        if self.line_search:
            return super().step(state, point, context)
        assert point.gradient is not None
        free = free_entries(point)
        matrix = jnp.where(free & free[:, None], context.hessian(point.x), jnp.diag(~free))
        step = solve(matrix, free * point.gradient)
        return Proposal(point.x - step, state, stalled=~jnp.isfinite(step).all())


class BHHH(_WithMatrix):
    """Berndt, Hall, Hall and Hausman's method, with a Wolfe line search.

    The outer product of the observations' scores stands in for the Hessian of a negative
    log-likelihood. Give `minimize` an objective that returns one term for each observation.

    Attributes:
        terms: `terms(x, *args)` gives those terms, if the objective returns their sum instead.
    """

    total: ClassVar[str | None] = "sum"

    terms: Callable[..., Any] | None = None


class GaussNewton(_WithMatrix):
    """Gauss–Newton for `least_squares`, with a Wolfe line search."""

    total: ClassVar[str | None] = "squares"
