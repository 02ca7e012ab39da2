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
    """

    x: Array
    image: Array
    residual: Array
    size: Array
    gradient: Array | None = None
    value: Array | None = None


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
    """

    x: Array
    state: PyTree
    extrapolated: ArrayLike = True
    n_objectives: ArrayLike = 0
    ends_step: ArrayLike = True
    step_length: Array | None = None
    stalled: ArrayLike = False


class Pace(NamedTuple):
    """How many maps lie between the point that a solver proposed and the one that it next needs."""

    plain: Array
    swung: Array | None  # if the loop may give them momentum, or else 0; `None` for never
    signs: Array  # of the entries that momentum must keep off zero; else 0


class Context(Protocol):
    """What a solver may ask of the problem, on flat vectors."""

    @property
    def has_objective(self) -> bool:
        """Whether the user gave an objective."""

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
    # The steps before a lesson may join. A first step would else store a secant of two problems.
    _recall_after: ClassVar[int] = 1
    # Whether it guards a good lesson itself against being pushed out by a few new steps.
    _curates: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, x: Array, context: Context) -> PyTree:
        """The state before the map's first evaluation, which is at `x`."""

    @abc.abstractmethod
    def step(self, state: Any, point: Evaluation, context: Context) -> Proposal:
        """The next point to evaluate."""

    def restart(self, state: Any, x: Array, context: Context) -> PyTree:
        """The state after the map failed. The loop resumes at `x`, an earlier and safer point."""
        return self.init(x, context)

    @property
    def _relaxation(self) -> float | None:
        """The length of its steps if they are all plain, so that `Unrolled` can replay them."""
        return None

    @property
    def _name(self) -> str:
        """How messages refer to it."""
        return type(self).__name__

    def _pace(self, state: PyTree) -> Pace | None:
        """`None` if it needs every map."""
        return None

    def _init_warm(self, x: Array, context: Context) -> PyTree:
        """`init` for a solve whose lesson will be kept, and which may make room for more."""
        return self.init(x, context)

    def _lesson(self, state: Any) -> dict[str, Any]:
        """The arrays that would help on a similar problem."""
        return {}

    def _recall(self, state: Any, lesson: dict[str, Any]) -> PyTree:
        """The state with an earlier solve's lesson."""
        return state

    def _is_misled(self, state: PyTree) -> ArrayLike:
        """Whether the solver has itself found that its past does not fit."""
        return False

    def _forget(self, state: Any, n_steps: Array) -> PyTree:
        """The state without that lesson, keeping at most what the last steps have taught."""
        return state


class Finding(NamedTuple):
    """A minimiser's own judgement of the point that it proposed, for the default stopping rule."""

    error: Array
    met: Array
    stalled: Array
    decisive: ArrayLike = True  # if not, the rule judges the point as it would any solver's


class AbstractMinimizer(AbstractSolver):
    """A solver for `minimize` alone, which steps from `point.gradient` as it sees fit.

    It sees `point.image == point.x`, and the projected gradient, negated, as `point.residual`.
    """

    needs_objective: ClassVar[bool] = True
    honours_bounds: ClassVar[bool] = False
    # If the objective may return many terms, how they add up: "sum", or "squares", halved.
    total: ClassVar[str | None] = None
    _derivative_free: ClassVar[bool] = False

    def _finding(self, state: Any, point: Evaluation, context: Any) -> Finding | None:
        """What it can tell of the point that it proposed with `state`."""
        return None


def accelerates(solver: Any) -> bool:
    """Whether `solver` works on a map. `None`, the default, does."""
    return isinstance(solver, AbstractSolver | None) and not isinstance(solver, AbstractMinimizer)
