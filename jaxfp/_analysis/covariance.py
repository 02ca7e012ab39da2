"""Covariance estimates for maximum likelihood and other M-estimators."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._arrays.small import matmul
from .._arrays.tree import Space, as_inexact
from .._checks import as_args
from .._loop.functions import UserFunctions
from .._report import Report
from .._runtime.staging import run_compiled

KINDS = ("hessian", "outer_product", "sandwich")


def covariance(
    objective: Callable[..., Any],
    x: PyTree,
    args: tuple[Any, ...] = (),
    *,
    kind: str = "hessian",
    rtol: float | None = None,
) -> Report:
    """The covariance of the estimate `x`, from the unmodified Hessian H and scores J.

    Args:
        objective: `objective(x, *args)`, the negative log-likelihood: one term for each
            observation, or for `"hessian"` their sum if you like.
        x: The estimate, an interior minimum.
        args: Further arguments.
        kind: `"hessian"`, H⁻¹; `"outer_product"`, (J′J)⁻¹; or `"sandwich"`, H⁻¹J′JH⁻¹.
        rtol: With the matrix scaled to a unit diagonal, eigenvalues below this fraction of the
            largest count as zero. The default is 2e-10 in float64 and 5e-5 in float32.

    Returns:
        A report with `se`, shaped as `x`; `matrix`, over the leaves of `x` in order, flattened;
        `identified`; and `rank`. If the model is not identified, the parameters concerned have
        NaN and the others keep their values. At a point that is no minimum all are NaN.

    Example:
        >>> import jax.numpy as jnp, jaxfp
        >>> y = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> float(jaxfp.covariance(lambda mean: (y - mean) ** 2 / 2, 3.0).se)
        0.5
    """
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {KINDS}, not {kind!r}.")
    return run_compiled(_covariance, as_args(args), (objective, as_inexact(x, "x"), kind, rtol))


def _covariance(args: tuple[Any, ...], settings: tuple[Any, PyTree, str, float | None]) -> Report:
    objective, tree, kind, rtol = settings
    space = Space.of(tree)
    user, x = UserFunctions(None, objective, None, args, False, space, "sum"), space.flatten(tree)
    if kind != "hessian":
        if jax.eval_shape(lambda: objective(tree, *args)).size == 1:
            raise ValueError(
                f"kind={kind!r} needs the objective to return one term for each observation."
            )
        scores = jax.jacfwd(lambda y: user.terms(None, y))(x)
        outer = matmul(scores.T, scores)
    information = outer if kind == "outer_product" else jax.hessian(lambda y: user.value(y)[0])(x)
    inverse, known, rank = invert_information(information, rtol)
    matrix = matmul(matmul(inverse, outer), inverse) if kind == "sandwich" else inverse
    matrix = jnp.where(known & known[:, None], matrix, jnp.nan)
    se = space.unflatten(jnp.sqrt(jnp.diagonal(matrix)))
    return Report(f"Covariance ({kind})", se=se, matrix=matrix, identified=known.all(), rank=rank)


def invert_information(matrix: Array, rtol: float | None = None) -> tuple[Array, Array, Array]:
    """A generalised inverse, which parameters it determines, and the rank."""
    eps = float(jnp.finfo(matrix.dtype).eps)
    diagonal = jnp.abs(jnp.diagonal(matrix))
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1)
    values, vectors = jnp.linalg.eigh(matrix * scale * scale[:, None])
    cutoff = (eps**0.625 if rtol is None else rtol) * jnp.abs(values).max()
    kept = values > cutoff
    known = (jnp.where(kept, 0, vectors**2).sum(1) < eps**0.5) & (values[0] >= -1e3 * cutoff)
    vectors = scale[:, None] * vectors
    return matmul(vectors * jnp.where(kept, 1 / values, 0), vectors.T), known, kept.sum()


def standard_errors(information: Array) -> Array:
    """From an information matrix; NaN for a parameter that is not identified."""
    inverse, known, _ = invert_information(information)
    return jnp.where(known, jnp.sqrt(jnp.diagonal(inverse)), jnp.nan)
