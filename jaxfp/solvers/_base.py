"""The protocol between the loop and a solver."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree


class Evaluation(NamedTuple):
    """What the loop learned at one point. All vectors are flat, real and finite.

    Attributes:
        x: The point.
        image: `clip(fn(x))`.
        residual: `image - x`.
        size: The largest absolute entry of `residual`. Divide by it to keep products in range.
        gradient: Under `minimize`, the objective's gradient at `x`; otherwise `None`.
        value: The objective at `x` if it came for free with the gradient; otherwise `None`.
        scale: Under `fixed_point`, the typical size of each entry; otherwise `None`.
        stagnated: True for some steps in a row once the residual has long stopped falling. Plain
            steps then let the loop tell slow progress from rounding noise.
        hvp: For a minimiser that uses it, the Hessian at `x` as an operator, if JAX can take it.
        residuals: Under `least_squares`, the residuals and their Jacobian.
    """

    x: Array
    image: Array
    residual: Array
    size: Array
    gradient: Array | None = None
    value: Array | None = None
    scale: Array | None = None
    stagnated: ArrayLike = False
    hvp: Callable[[Array], Array] | None = None
    residuals: tuple[Array, Array] | None = None


class Proposal(NamedTuple):
    """A solver's answer to an `Evaluation`.

    Attributes:
        x: The point to evaluate next. The loop holds it inside the bounds.
        state: The solver's next state, with the shapes and dtypes that `init` gave.
        extrapolated: False if `x` is a plain step, an image of the map. Only an extrapolated
            point is shortened, or rejected when the map fails there.
        n_objectives: How often this step called the objective or its gradient.
        ends_step: Whether this ends one of the solver's iterations; these add up to `n_steps`.
        step_length: ACX's σ, infinite if the differences vanished. If the solver
            `gives_step_length`, `minimize` adapts its gradient step to it, and otherwise measures
            the curvature itself.
        stalled: True if the solver can find no better point. `minimize` then ends as `STALLED`,
            and `fixed_point` falls back on plain iteration from the start.
        relaxation: The β of the steps x ← x + β(F(x) − x) that come before the next evaluation,
            if the solver asks for several `maps_per_step`.
        newton: Newton's step from the point, if a minimiser that searches knows it.
    """

    x: Array
    state: PyTree
    extrapolated: ArrayLike = True
    n_objectives: ArrayLike = 0
    ends_step: ArrayLike = True
    step_length: Array | None = None
    stalled: ArrayLike = False
    relaxation: ArrayLike = 1.0
    newton: "NewtonStep | None" = None


class Context(Protocol):
    """What a solver may ask of the problem, on flat vectors."""

    @property
    def has_objective(self) -> bool:
        """Whether the user gave an objective."""

    @property
    def work(self) -> float:
        """A rough count of the arithmetic in one map; infinite if that cannot be seen."""

    @property
    def is_warm(self) -> bool:
        """Whether the solve is one of a sequence, so that `warm_state` will be asked for."""

    def objective(self, x: Array) -> Array:
        """The objective at a point of the box; `inf` wherever it is not finite."""

    def gradient(self, x: Array) -> Array:
        """The objective's gradient at a point of the box."""

    def hessian(self, x: Array) -> Array:
        """The objective's dense Hessian at a point of the box."""

    def outer_product(self, terms: Callable[..., Any] | None, x: Array) -> Array:
        """J′J, for the Jacobian J of `terms(x, *args)` or else of the objective's own terms."""

    def clip(self, x: Array) -> Array:
        """The nearest point of the box."""

    def limit(self, origin: Array, x: Array) -> Array:
        """`x`, at most the fraction `omega` of the way from `origin` to a bound, and finite.

        The loop does this to every extrapolation, from the last image. A solver needs it only to
        call the objective at the point that will be evaluated.
        """

    def matrices(self, x: Array) -> list[Array]:
        """The leaves of a point that are small square matrices: one stack for each order."""

    def apply(self, hook: Callable[..., Any], *points: Array, like: Array) -> Array:
        """Call a user's `hook(*points, *args)` on PyTrees, and flatten what it returns.

        `like` is a scalar or a point, whichever the hook returns.
        """


class AbstractSolver(eqx.Module):
    """A method of acceleration: a state machine that never calls the map.

    Told the point just evaluated and its image, a solver proposes the next point. The loop owns
    the map, the counts, the bounds, stopping, and recovery from non-finite values.

    Attributes:
        needs_objective: Set it to true, and a call without an objective is refused.
        gives_step_length: Set it to true if every `Proposal` has a `step_length`, and the solver
            uses `point.size` only as a rough scale.
    """

    needs_objective: ClassVar[bool] = False
    gives_step_length: ClassVar[bool] = False
    # Whether it keeps clear of repelling points and heeds `stagnated`. If not, the loop does so.
    _guards_its_path: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, x: Array, context: Context) -> PyTree:
        """The state before the map's first evaluation, which is at `x`."""

    @abc.abstractmethod
    def step(self, state: Any, point: Evaluation, context: Context) -> Proposal:
        """The next point to evaluate."""

    def restart(self, state: Any, x: Array, context: Context) -> PyTree:
        """The state after the map failed. The loop resumes at `x`, an earlier and safer point."""
        return self.init(x, context)

    def maps_per_step(self, x: Array, context: Context) -> int:
        """How many maps a compiled solve takes for each `step`, which is told only of the last."""
        return 1

    def warm_state(self, state: Any) -> dict[str, Any]:
        """The arrays that would help on a similar problem, for `Solution.state`."""
        return {}

    def with_warm_state(self, state: Any, kept: dict[str, Any]) -> PyTree:
        """The state after the second step, with an earlier solve's `warm_state` if that fits."""
        return state

    @property
    def _relaxation(self) -> float | None:
        """The length of its steps if they are all plain, so that `Unrolled` can replay them."""
        return None

    @property
    def _name(self) -> str:
        """How messages refer to it."""
        return type(self).__name__


class Convergence(NamedTuple):
    """A judgement of a point's error."""

    error: Array
    met: Array
    tolerable: ArrayLike  # whether it will do once the run has stopped making progress
    stalled: ArrayLike = False
    step: Array | None = None  # if `tol` is to bound this, in place of the gradient


class NewtonStep(NamedTuple):
    """Newton's step, which is the error, and what the Hessian leaves in doubt."""

    step: Array
    diag_scale: Array  # about √|Hᵢᵢ|
    steady: Array | None  # whether the last step left that as it was, if that is known
    sound: Array  # false if the objective slopes where it has no curvature
    dead: Array  # the entries with no slope and no curvature
    doubtful: Array  # a direction of negative or no curvature, of scaled length 1; or zeros
    negative: Array  # the most negative curvature, as a share of the largest
    loose: Array  # the entries that take part in such directions


class AbstractMinimizer(AbstractSolver):
    """A solver for `minimize` alone, which steps from `point.gradient` as it sees fit.

    It sees `point.image == point.x`, and the projected gradient, negated, as `point.residual`.
    """

    needs_objective: ClassVar[bool] = True
    honours_bounds: ClassVar[bool] = False
    # If the objective may return many terms, how they add up: "sum", or "squares", halved.
    total: ClassVar[str | None] = None
    _derivative_free: ClassVar[bool] = False
    # Whether it is told of failed trials too, and says by `ends_step` which points it accepts.
    _searches: ClassVar[bool] = False
    _uses_hessian: ClassVar[bool] = False
    # `_convergence(state, point)`, if it judges the points for itself.
    _convergence: ClassVar[Any] = None


def accelerates(solver: Any) -> bool:
    """Whether `solver` works on a map. `None`, the default, does."""
    return isinstance(solver, AbstractSolver | None) and not isinstance(solver, AbstractMinimizer)
