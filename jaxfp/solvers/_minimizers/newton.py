"""Line-search methods that step with a matrix: the Hessian, or the outer product of the scores.

They follow Munk-Nielsen's notes on unconstrained optimisation and the EViews manual's appendix.
Each forms a dense matrix, so they suit up to a few thousand parameters.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..._arrays.small import solve_square
from ..._runtime.control import update_if
from ..._types import Array, Function, Pair
from .._base import Context, Evaluation, Proposal
from .line_search import Base, LineSearchMethod, Secant
from .model import Model
from .objective import free_entries
from .trust import newton_model, outer_product_model


class _WithMatrix(LineSearchMethod):
    # Where Newton's step leaves more of the slope than this, the search stretches it.
    c2: ClassVar[float] = 0.3

    def _model(self, point: Evaluation, context: Context) -> tuple[Model, Array]:
        return outer_product_model(point, getattr(self, "terms", None), context), jnp.int32(0)

    def _direction(self, memory: None, base: Base, secant: Secant, point: Any, context: Any) -> Any:
        def solved(_: Any) -> Pair:
            model, calls = self._model(point, context)
            target = model.in_box(-model.slopes / model.convex, 0 * base.value, context)
            return target - base.x, calls

        direction, calls = update_if(secant.accepted, solved, (0 * base.x, jnp.int32(0)))
        return direction, None, base, calls


class Newton(_WithMatrix):
    """Newton–Raphson, with a Wolfe line search that can squeeze and stretch the step.

    Negative curvatures change sign, so that the step leads downhill.

    See Nocedal and Wright (2006), chapter 3.

    Attributes:
        line_search: If false, take the plain step −H⁻¹∇f, wherever it leads.

    Example:
        >>> sol = jaxfp.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=jaxfp.Newton())
        >>> print(f"{sol.x:.2f}")
        3.00
    """

    _uses_hessian: ClassVar[bool] = True

    line_search: bool = eqx.field(default=True, static=True)

    @property
    def _searches(self) -> bool:  # type: ignore[override]
        return self.line_search

    def _model(self, point: Evaluation, context: Context) -> tuple[Model, Array]:
        return newton_model(point, context)

    def step(self, state: Any, point: Evaluation, context: Context) -> Proposal:
        if self.line_search:
            return super().step(state, point, context)
        free = free_entries(point)
        matrix = jnp.where(free & free[:, None], context.hessian(point.x), jnp.diag(~free))
        step = solve_square(matrix, free * point.gradient)
        return Proposal(point.x - step, state, stalled=~jnp.isfinite(step).all())


class BHHH(_WithMatrix):
    """Berndt, Hall, Hall and Hausman's method, with a Wolfe line search.

    The outer product of the observations' scores stands in for the Hessian of a negative
    log-likelihood. Give `minimize` an objective that returns one term for each observation.

    See Munk-Nielsen (2021).

    Attributes:
        terms: `terms(x, *args)` gives those terms, if the objective returns their sum instead.

    Example:
        >>> y = jnp.array([1.0, 2.0, 3.0])
        >>> sol = jaxfp.minimize(lambda mean: (y - mean) ** 2 / 2, 0.0, solver=jaxfp.BHHH())
        >>> print(f"{sol.x:.2f}")
        2.00
    """

    total: ClassVar[str | None] = "sum"

    terms: Function | None = None


class GaussNewton(_WithMatrix):
    """Gauss–Newton for `least_squares`, with a Wolfe line search.

    See Nocedal and Wright (2006), chapter 10.

    Example:
        >>> solver = jaxfp.GaussNewton()
        >>> print(f"{jaxfp.least_squares(lambda x: x**2 - 2, 1.0, solver=solver).x:.3f}")
        1.414
    """

    total: ClassVar[str | None] = "squares"
