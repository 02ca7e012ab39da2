"""`covariance`: its arguments, and a stand-in for a model that JAX cannot trace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import keystr

from .._analysis.covariance import ON_BOUND, Question, estimate_covariance
from .._arrays.bounds import Bounds, Box, as_bounds
from .._arrays.tree import Space, as_inexact
from .._checks import as_args, check_callable, choice
from .._floats import encode
from .._loop.functions import UserFunctions
from .._report import Report, entries
from .._runtime.closure import call_hook
from .._runtime.staging import run_compiled
from .._types import Args, Function, PyTree
from .differences import Differences
from .host import host_space, precision_of

KINDS = ("hessian", "outer_product", "sandwich", "least_squares")


def covariance(
    objective: Function,
    x: PyTree,
    args: Args = (),
    *,
    kind: str = "hessian",
    rtol: float | None = None,
    fixed: PyTree = None,
    constraints: Function | None = None,
    bounds: Bounds | tuple[PyTree, PyTree] | None = None,
    cluster: Any = None,
    transform: Function | None = None,
    jit: bool = True,
) -> Report:
    """The covariance of the estimate `x`, from the unmodified Hessian H and scores J.

    Args:
        objective: `objective(x, *args)`, the negative log-likelihood: one term for each
            observation, or for `"hessian"` their sum if you like. For `"least_squares"`, the
            residuals.
        x: The estimate.
        args: Further arguments.
        kind: `"hessian"`, H⁻¹; `"outer_product"`, (J′J)⁻¹; `"sandwich"`, H⁻¹J′JH⁻¹; or
            `"least_squares"`, s²(J′J)⁻¹ for the residuals' Jacobian, with s² = RSS / (n − p).
        rtol: With the matrix scaled to a unit diagonal, eigenvalues below this fraction of the
            largest count as zero. By default those do that cannot be told from rounding.
        fixed: Booleans shaped as `x`. Those entries are held at their values, and get NaN.
        constraints: A function of `x` whose value is held, such as `lambda w: w.sum()`.
        bounds: Those of the fit. Entries on a bound count as fixed.
        cluster: A label for each term. It gives the sandwich of the clusters' sums, times
            G / (G − 1) · (n − 1) / (n − p), as statsmodels does.
        transform: Report on `transform(x)` instead, by the delta method.
        jit: If false, the functions may use NumPy, and derivatives are finite differences.

    Returns:
        A report with `estimates`; `se`, shaped as they are; `matrix`, over their leaves in order,
        flattened; `identified`; and `rank`. If the model is not identified, the parameters
        concerned have NaN and the others keep their values. At a point that is no minimum all are
        NaN. `reason` says why.

    Example:
        >>> y = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> float(jaxfp.covariance(lambda mean: (y - mean) ** 2 / 2, 3.0).se)
        0.5
    """
    check_callable(objective=objective)
    choice(kind, "kind", KINDS)
    if cluster is not None and kind == "outer_product":
        raise ValueError('cluster needs a sandwich: leave kind out, or pass "least_squares".')
    kind = "sandwich" if cluster is not None and kind == "hessian" else kind
    arrays, args = as_inexact(x, "x"), as_args(args)
    space = Space.of(arrays) if jit else host_space(x, arrays)
    held = _mask(fixed, space), constraints, as_bounds(bounds, space)
    question = Question(objective, arrays, kind, rtol, *held, _codes(cluster), transform)
    if jit:
        report = run_compiled(estimate_covariance, args, question)
    else:
        question = _by_differences(question, space, args)
        with precision_of(space):
            report = jax.device_get(run_compiled(estimate_covariance, (), question))
    if transform is not None or not any(hasattr(leaf, "iloc") for leaf in jax.tree.leaves(x)):
        return report
    names: list[Any] = []
    for path, leaf in jax.tree.leaves_with_path(x):
        rows = list(leaf.index) if hasattr(leaf, "iloc") else None
        names += entries(np.asarray(leaf), rows, keystr(path, simple=True, separator="."))
    return Report(report._title, dict.fromkeys(("estimates", "se", "matrix"), names), **report)


def _mask(fixed: PyTree, space: Space) -> Any:
    """`fixed` as one vector. A flag may stand for a whole leaf, and a missing leaf is free."""
    if fixed is None:
        return None
    like = space.assemble(np.zeros(shape) for shape in space.shapes)
    if isinstance(like, dict) and isinstance(fixed, dict):
        fixed = type(like)(dict.fromkeys(like, False) | fixed)
    flags = [jnp.asarray(np.asarray(v) if hasattr(v, "iloc") else v) for v in space.numbers(fixed)]
    if any(flag.dtype != bool for flag in flags):
        raise TypeError("fixed must hold booleans, shaped as x.")
    return space.fill(flags) > 0


def _codes(cluster: Any) -> Any:
    if cluster is None:
        return None
    if isinstance(cluster, jax.core.Tracer):
        return jnp.unique(cluster, return_inverse=True, size=cluster.size)[1].ravel()
    codes = encode(cluster, "cluster")
    if not codes.any():
        raise ValueError("cluster must have at least two different labels.")
    return codes


def _by_differences(question: Question, space: Space, args: Args) -> Question:
    """The question with each function replaced by its Taylor polynomial about the estimate."""
    user = UserFunctions(None, question.objective, None, args, False, space, "sum")
    x = np.asarray(space.flatten(question.x, np))
    with precision_of(space):
        box = jax.device_get(Box.of(question.bounds, space))  # type: ignore[arg-type]
    free = np.ones(x.size, bool) if question.fixed is None else ~np.asarray(question.fixed)

    def taylor(fn: Function, curved: Any, finish: Any = lambda v: v) -> Any:
        """`curved` holds the Hessians of the outputs, or one that they share."""
        value, slopes = np.asarray(fn(x), x.dtype), Differences(fn, box)(x).T.astype(x.dtype)

        def polynomial(tree: PyTree) -> Any:
            move = space.flatten(tree) - x
            return finish(value + slopes @ move + np.asarray(curved, x.dtype) @ move @ move / 2)

        return polynomial

    def flat(fn: Function) -> Function:
        def leaves(y: Any) -> list[Any]:
            return jax.tree.leaves(call_hook(fn, (space.unflatten(y),), args))

        return lambda y: np.hstack(list(map(np.ravel, leaves(y))))

    terms, flat_curve = flat(question.objective), np.zeros((x.size, x.size))
    curve = flat_curve
    if question.kind in ("hessian", "sandwich"):
        curve = _hessian(lambda y: user.value(y, np)[0], x, box, free) / len(terms(x))
    changes = {"objective": taylor(terms, curve), "rtol": question.rtol or space.eps**0.5}
    if (held := question.constraints) is not None:
        curves = Differences(lambda y: Differences(flat(held), box)(y), box)(x).T
        changes["constraints"] = taylor(flat(held), curves)
    if (shown := question.transform) is not None:
        result = as_inexact(call_hook(shown, (question.x,), args), "transform")
        changes["transform"] = taylor(flat(shown), flat_curve, host_space(result, result).unflatten)
    return question._replace(**changes)


def _hessian(fn: Function, x: np.ndarray, box: Box, free: np.ndarray) -> Any:
    """Along the axes, and again along the eigenvectors, where collinearity costs no digits."""

    def differences(fn: Any, x: np.ndarray, box: Box) -> Any:
        slopes = Differences(fn, box)
        matrix = Differences(lambda y: slopes(y, review=False), box)(x)
        return (matrix + matrix.T) / 2

    matrix = differences(fn, x, box)
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(abs(np.diagonal(matrix)))
    lower, upper = box.sides
    inside = free & (x - ON_BOUND * scale > lower) & (x + ON_BOUND * scale < upper)
    block, scale = np.ix_(inside, inside), scale[inside]
    values, vectors = np.linalg.eigh(matrix[block] * scale * scale[:, None])
    basis = np.zeros((x.size, len(scale)))
    basis[inside] = scale[:, None] * vectors / np.sqrt(np.maximum(abs(values), 1e-8))

    def along(z: np.ndarray) -> Any:
        y = (x + basis @ z).astype(x.dtype)
        return fn(y) if ((y >= lower) & (y <= upper)).all() else np.nan

    inverse = np.linalg.inv(basis[inside])
    turned = differences(along, np.zeros(len(scale)), Box(None, None, 1))
    matrix[block] = inverse.T @ turned @ inverse
    return matrix
