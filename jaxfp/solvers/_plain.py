"""The iteration as the user wrote it."""

from .._types import Array
from ._base import AbstractSolver, Context, Evaluation, Proposal, positive


class Plain(AbstractSolver):
    """Plain iteration, x ← x + relaxation · (F(x) − x).

    Attributes:
        relaxation: Below 1 damps an oscillating map; 2 is step doubling.

    Example:
        >>> sol = jaxfp.fixed_point(jnp.cos, 1.0, solver=jaxfp.Plain(0.8))
        >>> print(f"{sol.x:.3f}")
        0.739
    """

    relaxation: float = positive(1.0)

    @property
    def _relaxation(self) -> float | None:
        return self.relaxation if isinstance(self.relaxation, int | float) else None

    def init(self, x: Array, context: Context) -> None:
        return None

    def step(self, state: None, point: Evaluation, context: Context) -> Proposal:
        if self._relaxation == 1:
            return Proposal(point.image, None, extrapolated=False)
        return Proposal(point.x + self.relaxation * point.residual, None)
