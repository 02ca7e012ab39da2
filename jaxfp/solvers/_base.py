"""The protocol between the loop and a solver."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._arrays.bounds import Box
from .._arrays.tree import Space
from .._checks import instantiated
from .._types import Array, ArrayLike, Function, Operator, PyTree

# To factorise a larger one at every step would cost more than the rest of the step.
LARGEST_MATRIX = 16


class Evaluation(NamedTuple):
    """What the loop learned at one point. All vectors are flat, real and finite.

    `AbstractSolver` has an example.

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
    gradient: Any = None
    value: Any = None
    scale: Array | None = None
    stagnated: ArrayLike = False
    hvp: Operator | None = None
    residuals: Any = None


class Proposal(NamedTuple):
    """A solver's answer to an `Evaluation`.

    `AbstractSolver` has an example.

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


class Context(eqx.Module):
    """What a solver may ask of the problem, on flat vectors.

    `AbstractSolver` has an example.

    Attributes:
        is_warm: Whether the solve is one of a sequence, so that `warm_state` will be asked for.
    """

    functions: Any  # `TracedFunctions`, or with `jit=False` `HostFunctions`
    box: Box
    space: Space = eqx.field(static=True)
    is_warm: bool = eqx.field(default=False, static=True)
    # The entries that the map holds at −∞. A solver sees zeros there, and the user's functions −∞.
    neginf_mask: Array | None = None

    # `lax.cond` hashes its branches, and a user's solver may pass it `context.objective`.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    @property
    def has_objective(self) -> bool:
        """Whether the user gave an objective."""
        return self.functions.has_objective

    @property
    def work(self) -> float:
        """A rough count of the arithmetic in one map; infinite if that cannot be seen."""
        return self.functions.work

    def _with_neginf(self, x: Array) -> Array:
        """A solver's point as the user's functions take it."""
        return x if self.neginf_mask is None else jnp.where(self.neginf_mask, -jnp.inf, x)

    def _without_neginf(self, x: Array) -> Array:
        return x if self.neginf_mask is None else jnp.where(self.neginf_mask, 0, x)

    def objective(self, x: Array) -> Array:
        """The objective at a point of the box; `inf` wherever it is not finite."""
        value = self.functions.objective(self._with_neginf(x))
        return jnp.where(jnp.isfinite(value), value, jnp.inf).astype(x.dtype)

    def gradient(self, x: Array) -> Array:
        """The objective's gradient at a point of the box."""
        return self._without_neginf(self.functions.gradient(self._with_neginf(x)))

    def hessian(self, x: Array) -> Array:
        """The objective's dense Hessian at a point of the box."""
        return self.functions.hessian(x)

    def outer_product(self, terms: Function | None, x: Array) -> Array:
        """J′J, for the Jacobian J of `terms(x, *args)` or else of the objective's own terms."""
        return self.functions.outer_product(terms, x)

    def clip(self, x: Array) -> Array:
        """The nearest point of the box."""
        return self.box.clip(x)

    def limit(self, origin: Array, x: Array) -> Array:
        """`x`, at most the fraction `omega` of the way from `origin` to a bound, and finite.

        The loop does this to every extrapolation, from the last image. A solver needs it only to
        call the objective at the point that will be evaluated.
        """
        return self.space.snap(self.box.limit(origin, x))

    def matrices(self, x: Array) -> list[Array]:
        """The leaves of a point that are small square matrices: one stack for each order."""
        stacks: dict[int, list[Array]] = {}
        for leaf in self.space.numbers(self.space.unflatten(x)):
            order = leaf.shape[-1] if leaf.ndim > 1 and leaf.size else 0
            if 1 < order <= LARGEST_MATRIX and leaf.shape[-2] == order and leaf.dtype.kind != "c":
                stacks.setdefault(order, []).append(leaf.reshape(-1, order, order).astype(x.dtype))
        return [jnp.concatenate(stack) for stack in stacks.values()]

    def apply(self, hook: Function, *points: Array, like: Array) -> Array:
        """Call a user's `hook(*points, *args)` on PyTrees, and flatten what it returns.

        `like` is a scalar or a point, whichever the hook returns.
        """

        def finish(result: PyTree, xp: Any = jnp) -> Array:
            if like.ndim == 0:
                return xp.asarray(result, like.dtype).reshape(())
            self.space.check(result, getattr(hook, "__name__", "The solver's function"))
            return self.space.flatten(result, xp)

        points = tuple(self._with_neginf(x) if x.ndim else x for x in points)
        result = self.functions.apply(hook, points, finish, like)
        return self._without_neginf(result) if like.ndim else result


class AbstractSolver(eqx.Module):
    """A method of acceleration: a state machine that never calls the map.

    Told the point just evaluated and its image, a solver proposes the next point. The loop owns
    the map, the counts, the bounds, stopping, and recovery from non-finite values.

    Attributes:
        needs_objective: Set it to true, and a call without an objective is refused.
        gives_step_length: Set it to true if every `Proposal` has a `step_length`, and the solver
            uses `point.size` only as a rough scale.

    Example:
        >>> class Mann(jaxfp.AbstractSolver):
        ...     def init(self, x, context):
        ...         return ()
        ...
        ...     def step(self, state, point, context):
        ...         return jaxfp.Proposal(point.x + point.residual / 2, state)
        >>> print(f"{jaxfp.fixed_point(lambda x: 2 - x, 0.0, solver=Mann()).x:.1f}")
        1.0
    """

    needs_objective: ClassVar[bool] = False
    gives_step_length: ClassVar[bool] = False
    # Whether it keeps clear of repelling points and heeds `stagnated`. If not, the loop does so.
    _guards_its_path: ClassVar[bool] = False

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, (wanted, test) = getattr(self, field.name), field.metadata.get("check", (0, 0))
            is_plain = field.metadata.get("static") or isinstance(value, int | float)
            if test and is_plain and value is not field.default and not test(value):
                owner = type(self).__name__
                raise ValueError(f"{owner}: {field.name} must be {wanted}, not {value!r}.")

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


def check_accelerator(solver: Any) -> AbstractSolver:
    """`solver`, for a loop that has only a map."""
    if not accelerates(instantiated(solver, "solver")) or solver.needs_objective:
        raise ValueError(f"solver must be a fixed-point solver that needs no objective: {solver}")
    return solver


def setting(default: Any, wanted: str, test: Function, static: bool = False) -> Any:
    """A solver's field that must pass a test, unless it is an array or its default."""
    return eqx.field(default=default, static=static, metadata={"check": (wanted, test)})


def count(default: int | None, least: int = 1, most: int = 10_000) -> Any:
    """A whole number. A fit holds the square of its number of secants."""
    wanted = f"an integer of at least {least} and at most {most:,}"
    return setting(default, wanted, lambda n: isinstance(n, int) and least <= n <= most, True)


def positive(default: float | None) -> Any:
    return setting(default, "positive", lambda value: value > 0)


def nonnegative(default: float | None) -> Any:
    return setting(default, "at least 0", lambda value: value >= 0)
