"""The iteration as the user wrote it."""

from jax import Array

from ._base import AbstractSolver, Context, Evaluation, Proposal


class Plain(AbstractSolver):
    """Plain iteration, x ← x + relaxation · (F(x) − x).

    Attributes:
        relaxation: Below 1 damps an oscillating map; 2 is step doubling.
    """

    relaxation: float = 1.0

    def __check_init__(self) -> None:
        if isinstance(self.relaxation, int | float) and not self.relaxation > 0:
            raise ValueError(f"Plain: relaxation must be positive, not {self.relaxation}.")

    @property
    def _relaxation(self) -> float | None:
        return self.relaxation if isinstance(self.relaxation, int | float) else None

    def init(self, x: Array, context: Context) -> None:
        return None

    def step(self, state: None, point: Evaluation, context: Context) -> Proposal:
        if self._relaxation == 1:
            return Proposal(point.image, None, extrapolated=False)
        return Proposal(point.x + self.relaxation * point.residual, None)
