"""`solve`: a model from `jaxfp.problems`, through `fixed_point` or `minimize`."""

from typing import Any

from .._api.entry import fixed_point, minimize
from .._checks import instantiated, is_traced
from .._loop.stopping import as_rule
from .._runtime.closure import default_promotion
from .._runtime.staging import is_builtin, run_compiled
from .._solution import QUIET, Solution, Status, announce, diagnose
from .._types import Array, PyTree
from ..solvers._base import accelerates
from ._base import Problem


@default_promotion()
def solve(problem: Problem, x0: PyTree = None, **options: Any) -> Solution:
    """Fit a model, by default from its own start with its own solver, bounds and stopping rule.

    The options are those of `fixed_point`. A fixed-point solver accelerates the problem's
    `update`. A minimiser, or any solver if there is no `update`, works on its `objective`.

    Example:
        >>> problem = jaxfp.problems.PoissonMixture.london_times()
        >>> round(float(jaxfp.solve(problem).objective), 1)
        1989.9
    """
    if not isinstance(instantiated(problem, "problem"), Problem):
        cause = f"problem must be a jaxfp.problems.Problem, not {type(problem).__name__}."
        raise TypeError(f"{cause} For a function, use jaxfp.fixed_point or jaxfp.minimize.")
    options["tol"] = None if options.get("tol") is None else as_rule(options["tol"])
    # For jaxfp's own models one compiled call covers the start and the settings too. A user's own
    # bounds are left outside it, where they can be checked.
    throw, options["throw"] = options.get("throw", False), QUIET
    if "bounds" in options or not options.get("jit", True) or not is_builtin((problem, options)):
        solution = _fit(x0, (problem, options))
    else:
        solution = run_compiled(_fit, x0, (problem, options))
    if not is_traced(solution.status) and int(solution.status) != Status.CONVERGED:
        diagnose(solution, problem._diagnosis(solution))
    return announce(solution, throw)


def _fit(x0: PyTree, settings: tuple[Problem, dict[str, Any]]) -> Solution:
    problem, options = settings
    if not problem._has("update") and not problem._has("objective"):
        raise TypeError(f"{type(problem).__name__} must define update(x) or objective(x).")
    x0 = problem.init() if x0 is None else problem._as_point(x0)
    solver, tol = options.pop("solver", None), options.pop("tol")
    solver = problem.solver if solver is None else instantiated(solver, "solver")
    options = {"bounds": problem.bounds, "tol": problem._rule(tol)} | options
    solver = problem._adapt(solver, options)
    if problem._has("update") and accelerates(solver):
        options.setdefault("objective", _objective if problem._has("objective") else None)
        return fixed_point(_update, x0, (problem,), solver=solver, **options)
    if not problem._has("objective"):
        raise ValueError(f"solver: {type(problem).__name__} has no objective to minimise.")
    options.setdefault("gradient", _gradient if problem._has("gradient") else None)
    by_terms = getattr(solver, "total", None) == "sum" and problem._has("terms")
    return minimize(_terms if by_terms else _objective, x0, (problem,), solver=solver, **options)


def _update(x: PyTree, problem: Problem) -> PyTree:
    return problem.update(x)


def _objective(x: PyTree, problem: Problem) -> Array:
    return problem.objective(x)


def _gradient(x: PyTree, problem: Problem) -> PyTree:
    return problem.gradient(x)


def _terms(x: PyTree, problem: Problem) -> Array:
    return problem.terms(x)
