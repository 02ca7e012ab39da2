"""The entry points, and the checks of their arguments."""

import types
from functools import partial
from typing import Any

import jax
import numpy as np

from .._arrays.bounds import Bounds, as_bounds
from .._arrays.tree import Space, as_inexact
from .._checks import as_args, check_callable, instantiated
from .._derivatives.adjoint import Adjoint
from .._loop.fixed_point import FixedPoint
from .._loop.functions import TracedFunctions, UserFunctions, split_aux
from .._loop.loop import Loop
from .._loop.minimum import Minimum
from .._loop.root import LargeRoot, SmallRoot
from .._loop.stopping import RelativeChange, Residual, Rule, as_rule
from .._solution import UNUSED_BRANCH, Solution, Status, announce, diagnose
from .._types import Args, Function, PyTree
from ..solvers._auto import Auto
from ..solvers._base import AbstractMinimizer, AbstractSolver, accelerates
from ..solvers._minimizers.descent import Descent
from ..solvers._minimizers.foreign import adapt
from ..solvers._minimizers.nelder_mead import NelderMead
from ..solvers._minimizers.trust import LevenbergMarquardt
from .compiled import solve_compiled
from .host import host_space, solve_on_host
from .options import Options, Request, shared
from .warm import with_isolation

# Up to this many unknowns `root` forms the Jacobian.
DENSE_ROOT = 200


def fixed_point(
    fn: Function,
    x0: PyTree,
    args: Args = (),
    *,
    solver: AbstractSolver | None = None,
    objective: Function | None = None,
    bounds: Bounds | tuple[PyTree, PyTree] | None = None,
    tol: float | Rule | None = None,
    max_maps: int = 10_000,
    has_aux: bool = False,
    adjoint: Adjoint | None = None,
    history: int = 0,
    keep_iterates: bool = False,
    progress: bool = False,
    throw: bool = False,
    jit: bool = True,
    warm_start: bool | Solution = False,
) -> Solution:
    """Find `x` with `x = clip(fn(x, *args))`, in far fewer maps than plain iteration takes.

    Args:
        fn: A pure function that returns a PyTree like `x0`.
        x0: The start: any PyTree of real or complex arrays or numbers. Integers become floats.
            Leaves of other kinds, such as the functions in an Equinox model, pass through.
        args: Further arguments of `fn` and `objective`. New values need no new compilation.
        solver: A solver object. The default is `Auto()`.
        objective: `objective(x, *args)`, a scalar that `fn` lowers, such as a negative
            log-likelihood. It makes acceleration safer, and the line searches need it.
        bounds: `(lower, upper)` or a `Bounds`. Neither function is called outside them.
        tol: Stop when `max(abs(fn(x) - x)) <= tol`; or a `Residual` or a `RelativeChange`. The
            default stops on the estimated error: at most 1e-6 of each leaf's size in float64, and
            in float32 as small as rounding allows and at most 1%.
        max_maps: The budget in evaluations of `fn`.
        has_aux: Whether `fn` returns a pair `(x, aux)`.
        adjoint: How to differentiate: `Implicit()`, the default, `Unrolled()` or `OneStep()`.
        history: Record the residual and the objective at this many first maps.
        keep_iterates: Record those points too.
        progress: Show a progress bar; one for the whole batch under `vmap`.
        throw: Raise if the solve does not converge, under `jit` too.
        jit: If false, a Python loop calls the functions on concrete arrays, so they may use NumPy
            or another program.
        warm_start: `True` keeps what the solver learns in `Solution.state`. An earlier solution
            starts this solve with that, and keeps it again. It changes the cost, not the answer.

    Example:
        >>> round(float(jaxfp.fixed_point(jnp.cos, 1.0).x), 5)
        0.73909
    """
    options = locals().copy()
    check_callable(fn=fn, objective=objective)
    solver = shared(Auto) if solver is None else instantiated(solver, "solver")
    if not accelerates(solver):
        wanted = "a fixed-point solver such as jaxfp.ACX(). Minimisers go to jaxfp.minimize"
        raise TypeError(f"solver is a {type(solver).__name__}, and must be {wanted}.")
    if solver.needs_objective and objective is None:
        raise ValueError(f"solver={type(solver).__name__}() needs an objective: pass objective=...")
    x0, space = _checked(x0, jit)
    user = UserFunctions(fn, objective, None, as_args(args), bool(has_aux), space)

    return _solve(FixedPoint, user, x0, solver, options)


_DEFAULTS: Any = fixed_point.__kwdefaults__


def minimize(
    objective: Function,
    x0: PyTree,
    args: Args = (),
    *,
    solver: Any = None,
    gradient: Function | None = None,
    bounds: Bounds | tuple[PyTree, PyTree] | None = None,
    tol: float | Rule | None = None,
    max_maps: int = 10_000,
    has_aux: bool = False,
    adjoint: Adjoint | None = None,
    history: int = 0,
    keep_iterates: bool = False,
    progress: bool = False,
    throw: bool = False,
    jit: bool = True,
    warm_start: bool | Solution = False,
) -> Solution:
    """Minimise `objective(x, *args)`. The options not listed here are those of `fixed_point`.

    Args:
        objective: A real scalar function. `inf` or NaN marks an illegal point.
        solver: A fixed-point solver, which accelerates gradient descent; a Newton-type solver;
            `NelderMead()`; an optax optimiser; or an Optimistix minimiser. The default is Newton's
            method in a trust region for few parameters, and L-BFGS for many.
        gradient: `gradient(x, *args)`, shaped as `x`. By default JAX differentiates the
            objective, and with `jit=False` finite differences do.
        tol: The largest entry of the projected gradient to accept, or a rule. The default stops
            when the error of each entry is small for its own size, whatever the units.
        max_maps: The budget in gradients.
        has_aux: Whether `objective` returns a pair `(value, aux)`.

    Example:
        >>> round(float(jaxfp.minimize(lambda x: (x - 3) ** 2, 0.0, bounds=(None, 2)).x), 4)
        2.0
    """
    options = locals().copy()
    check_callable(objective=objective, gradient=gradient)
    x0, space = _checked(x0, jit)
    solver = None if solver is None else _as_minimizer(solver, space, as_rule(tol)._core)
    if solver and not solver.honours_bounds and jax.tree.leaves(as_bounds(bounds, space)):
        raise ValueError(f"bounds: {solver._name} cannot honour them. Use the default solver.")
    total, by_values = getattr(solver, "total", None), isinstance(solver, NelderMead)
    args, has_aux = as_args(args), bool(has_aux)
    user = UserFunctions(None, objective, gradient, args, has_aux, space, total, by_values)

    return _solve(Minimum, user, x0, solver, options)


def least_squares(
    residuals: Function, x0: PyTree, args: Args = (), *, solver: Any = None, **options: Any
) -> Solution:
    """Minimise half the sum of the squares of `residuals(x, *args)`, an array or a PyTree.

    `solver` is `LevenbergMarquardt()`, the default, or `GaussNewton()`. The other options are
    those of `minimize`.

    Example:
        >>> t = jnp.arange(3.0)
        >>> sol = jaxfp.least_squares(lambda x: jnp.exp(x * t) - 2**t, 0.0)
        >>> round(float(jnp.exp(sol.x)), 4)
        2.0
    """
    solver = shared(LevenbergMarquardt) if solver is None else instantiated(solver, "solver")
    if getattr(solver, "total", None) != "squares":
        raise TypeError(f"solver must be LevenbergMarquardt() or GaussNewton(), not {solver!r}.")
    return minimize(residuals, x0, args, solver=solver, **options)


def root(
    fn: Function,
    x0: PyTree,
    args: Args = (),
    *,
    preconditioner: Function | None = None,
    solver: AbstractSolver | None = None,
    has_aux: bool = False,
    **options: Any,
) -> Solution:
    """Find `x` with `fn(x, *args) = 0`. The other options are those of `fixed_point`.

    `tol` and `Solution.residual` refer to `max(abs(fn(x)))`. A point where that is least but is not
    zero, inside the bounds or on them, is `STALLED`.

    Args:
        fn: The equations: as many as the unknowns. With more than 200, they are shaped as `x0`,
            and each should be the one that chiefly determines the unknown in its place.
        preconditioner: `preconditioner(residual)`, about J⁻¹ residual for the Jacobian J.
        solver: `LevenbergMarquardt()`, which forms J, and is the default for up to 200 unknowns
            with no preconditioner. Or a fixed-point solver, by default `Auto()`, which accelerates
            Jacobi's iteration and needs no matrix.

    Example:
        >>> round(float(jaxfp.root(lambda x: x**2 - 2, 1.0).x), 5)
        1.41421
    """
    check_callable(fn=fn, preconditioner=preconditioner)
    if unknown := options.keys() - (_DEFAULTS.keys() - {"objective"}):
        raise TypeError(f"root() got an unexpected keyword argument {unknown.pop()!r}")
    x0, space = _checked(x0, options.get("jit", True))
    is_small = 0 < space.size <= DENSE_ROOT and preconditioner is None
    solver = instantiated(solver, "solver") or shared(LevenbergMarquardt if is_small else Auto)
    is_small = isinstance(solver, LevenbergMarquardt) and preconditioner is None
    if not is_small and (not accelerates(solver) or solver.needs_objective):
        wanted = "a fixed-point solver or, with no preconditioner, LevenbergMarquardt()"
        raise TypeError(f"solver must be {wanted}; not {type(solver).__name__}.")
    checked = partial(_equations, settings=(preconditioner, has_aux, is_small))
    equations = types.MethodType(checked, fn)  # so that the compiled code lives as long as `fn`
    step, terms = (None, equations) if is_small else (equations, None)
    user = UserFunctions(step, terms, None, as_args(args), True, space, "squares")
    return _solve(SmallRoot if is_small else LargeRoot, user, x0, solver, _DEFAULTS | options)


def _equations(fn: Function, x: PyTree, *args: Any, settings: Args) -> tuple[PyTree, PyTree]:
    """The function given to `root`, checked, with an auxiliary output whether it has one or not."""
    preconditioner, has_aux, is_small = settings
    (residual, aux), space = split_aux(fn(x, *args), has_aux, "fn"), Space.of(x)
    if not is_small:
        space.check(residual, "fn")
        step = residual if preconditioner is None else preconditioner(residual)
        space.check(step, "preconditioner")
        return (step, residual), aux
    count = sum(np.size(v) * (1 + np.iscomplexobj(v)) for v in jax.tree.leaves(residual))
    if count != space.size:
        cause = f"fn returns {count} real equations for {space.size} unknowns."
        raise ValueError(f"{cause} root needs as many of each: otherwise use least_squares.")
    return residual, aux


def _solve(kind: type[Loop], user: UserFunctions, x0: Any, solver: Any, given: Any) -> Solution:
    """`given` holds the keyword arguments of the entry point."""
    _check_warm_start(given["warm_start"], user.space)
    options, jit, throw = Options.of(kind, solver, given), given["jit"], given["throw"]
    request = Request(user, x0, as_bounds(given["bounds"], user.space), options)
    if kind is FixedPoint and options.warm and options.past is None:
        return announce(with_isolation(partial(_drive, jit=jit), request), throw)
    return announce(_with_culprit(_drive(request, jit), user, jit), throw)


def _with_culprit(solution: Solution, user: UserFunctions, jit: bool) -> Solution:
    """If a derivative is not finite, let the message name the parameter."""
    if user.fn is not None or isinstance(solution.status, jax.core.Tracer):
        return solution
    if int(solution.status) != Status.NONFINITE or not np.isfinite(np.asarray(solution.objective)):
        return solution
    if jit:
        x = user.space.flatten(solution.x)
        gradient = TracedFunctions.of(user, x).evaluate(x).vector
    elif user.gradient:
        gradient = user.own_gradient(user.space.flatten(solution.x, np), np)
    else:
        return solution
    leaves = user.space.numbers(user.space.unflatten(gradient))
    names = []
    for name, leaf in zip(user.space.names, leaves, strict=True):
        names += [name + "".join(map("[{}]".format, at)) for at in np.argwhere(~np.isfinite(leaf))]
    if where := ", ".join(names[:6]):
        cause = f"The function is finite, but its derivative in {where} is not."
        diagnose(solution, f"{cause} {UNUSED_BRANCH}")
    return solution


def _as_minimizer(solver: Any, space: Space, rule: Rule) -> AbstractMinimizer:
    if not isinstance(solver := instantiated(solver, "solver"), AbstractSolver):
        solver = adapt(solver, space)
    if isinstance(solver, NelderMead) and isinstance(rule, Residual):
        return NelderMead(rule.rtol, rule.atol)
    if isinstance(solver, NelderMead) and isinstance(rule, RelativeChange):
        return NelderMead(rule.eps**0.5, rule.eps**0.5)
    return solver if isinstance(solver, AbstractMinimizer) else Descent(solver)


def _checked(x0: PyTree, jit: bool) -> tuple[list[Any], Space]:
    """The numbers in `x0` as arrays, and its layout."""
    arrays = as_inexact(x0)
    space = Space.of(arrays) if jit else host_space(x0, arrays)
    return space.numbers(arrays), space


def _check_warm_start(start: Any, space: Space) -> None:
    if not isinstance(start, bool | np.bool_ | Solution):
        raise TypeError(f"warm_start must be True, False or a Solution: {type(start).__name__}.")
    earlier = Space.of(start.x) if isinstance(start, Solution) else space
    if (earlier.treedef, earlier.shapes) != (space.treedef, space.shapes):
        found, wanted = (f"{s.treedef} with shapes {s.shapes}" for s in (earlier, space))
        raise ValueError(f"warm_start is a solution of another shape, {found}; x0 is {wanted}.")


def _drive(request: Request, jit: bool) -> Solution:
    if not jit:
        return solve_on_host(request)
    try:
        return solve_compiled(request)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note("jaxfp: if the function uses NumPy or Python branches, pass jit=False.")
        raise
    except TypeError as error:
        if isinstance(request.user.space.assemble(request.x0), list):
            error.add_note("jaxfp: x0 is a list, and stays one. For a vector, use jnp.array(x0).")
        raise
