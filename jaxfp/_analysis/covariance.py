"""Covariance estimates for maximum likelihood, least squares and other M-estimators.

A formed Hessian or J′J has the square of the problem's condition number. So it serves only to find
a basis in which the information is nearly the identity, and is then taken again in that basis.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from .._arrays.scaling import probe
from .._arrays.small import matmul
from .._arrays.tree import Space, as_inexact
from .._checks import as_args
from .._loop.functions import UserFunctions
from .._report import Report
from .._runtime import modes
from .._runtime.closure import Closure
from .._runtime.staging import run_compiled
from ..solvers._minimizers.objective import Products
from ..solvers._minimizers.spectrum import Spectrum, of_hessian, of_jacobian

KINDS = ("hessian", "outer_product", "sandwich", "least_squares")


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
            observation, or for `"hessian"` their sum if you like. For `"least_squares"`, the
            residuals.
        x: The estimate, an interior minimum.
        args: Further arguments.
        kind: `"hessian"`, H⁻¹; `"outer_product"`, (J′J)⁻¹; `"sandwich"`, H⁻¹J′JH⁻¹; or
            `"least_squares"`, s²(J′J)⁻¹ for the residuals' Jacobian, with s² = RSS / (n − p).
        rtol: With the matrix scaled to a unit diagonal, eigenvalues below this fraction of the
            largest count as zero. By default those do that cannot be told from rounding.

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


class _Basis(NamedTuple):
    """Directions, by columns, in which the information is nearly the identity."""

    columns: Array  # zero where the information has none
    rest: Array  # what completes the information in this basis to the identity
    known: Array  # the parameters that it determines
    rank: Array

    @classmethod
    def of(cls, spectrum: Spectrum, kept: Array) -> "_Basis":
        vectors, live = spectrum.vectors, spectrum.live
        columns = jnp.where(kept, spectrum.directions * jax.lax.rsqrt(spectrum.curvatures), 0)
        absent = jnp.where(kept & ~live[:, None], vectors, 0)
        rest = matmul(absent.T, absent) + jnp.diag(~kept)
        lost = jnp.where(kept, 0, vectors**2).sum(1)
        known = live & (lost < jnp.finfo(lost.dtype).eps ** 0.5)
        return cls(columns, rest, known, kept.sum() - (~live).sum())

    def solve(self, information: Array) -> Array:
        """From the information in this basis, its inverse times the basis."""
        return jnp.linalg.solve(information + self.rest, self.columns.T)


def _covariance(args: tuple[Any, ...], settings: tuple[Any, PyTree, str, float | None]) -> Report:
    objective, tree, kind, rtol = settings
    space = Space.of(tree)
    total = "squares" if kind == "least_squares" else "sum"
    user, x = UserFunctions(None, objective, None, args, False, space, total), space.flatten(tree)
    if kind != "hessian":
        shapes = jax.tree.leaves(jax.eval_shape(lambda: user.raw_objective(x)[0]))
        if sum(shape.size for shape in shapes) == 1:
            raise ValueError(
                f"kind={kind!r} needs the objective to return one term for each observation."
            )
        terms = functools.partial(user.terms, None)
        scores = modes.jacobian(terms, x, "the objective's terms").astype(x.dtype)

    if kind in ("hessian", "sandwich"):
        basis, information = _by_hessian(user, x, rtol)
    else:
        spectrum, _ = of_jacobian(jax.lax.stop_gradient(scores), jnp.ones(x.size, bool), space.eps)
        least = (1e-14, 1e-9)[space.eps > 1e-10] if rtol is None else rtol
        basis = _Basis.of(spectrum, spectrum.curvatures > least * spectrum.top)
        information = _gram(matmul(scores, basis.columns))

    half = basis.solve(information)
    if kind == "sandwich":
        matrix = _gram(matmul(matmul(scores, basis.columns), half))
    else:
        matrix = matmul(basis.columns, half)
    if kind == "least_squares":
        freedom = len(scores) - basis.rank
        matrix *= jnp.where(freedom > 0, 2 * user.value(x)[0] / freedom, jnp.nan).astype(x.dtype)
    known = basis.known
    matrix = jnp.where(known & known[:, None], (matrix + matrix.T) / 2, jnp.nan)
    se = space.unflatten(jnp.sqrt(jnp.diagonal(matrix)))
    return Report(
        f"Covariance ({kind})", se=se, matrix=matrix, identified=known.all(), rank=basis.rank
    )


def _by_hessian(user: UserFunctions, x: Array, rtol: float | None) -> tuple[_Basis, Array]:
    """A basis, and the Hessian in it. Only the Hessian carries derivatives."""
    value, eps = Closure.of(user.value, x), user.space.eps
    gradient = Closure.of(lambda y: modes.value_and_gradient(value, y, "objective")[1], x)
    fixed, at = jax.lax.stop_gradient((gradient, x))

    def products(gradient: Closure, x: Array, columns: Array) -> Array:
        linearized = modes.linearized(lambda y: (gradient(y), None), x, "the objective's gradient")
        return modes.on_rows(linearized(x)[1], columns.T)

    def multiply(rows: Array, lengths: Array) -> Products:
        return Products(products(fixed, at, rows.T), jnp.asarray(eps, x.dtype), jnp.int32(0))

    everywhere = jnp.ones(x.size, bool)
    spectrum, _ = of_hessian(multiply, at, everywhere, ~everywhere)
    relative, directions = spectrum.curvatures / spectrum.top, spectrum.directions
    kept = relative > (eps**0.625 if rtol is None else rtol)
    if rtol is None:
        # A small curvature may be owed to the estimate's own error. Then a better one changes it.
        step = matmul(
            directions, jnp.where(kept, matmul(fixed(at), directions) / spectrum.curvatures, 0)
        )
        beside = at - step + 4 * eps * at * probe(at)
        again = jnp.sum(products(fixed, beside, directions) * directions.T, axis=1)
        kept |= spectrum.resolved & (
            jnp.abs(again - spectrum.curvatures) < spectrum.curvatures / 16
        )

    basis = _Basis.of(spectrum, kept)
    is_minimum = relative.min() >= -1e3 * (eps**0.625 if rtol is None else rtol)
    information = matmul(products(gradient, x, basis.columns), basis.columns)
    return basis._replace(known=basis.known & is_minimum), information


def _gram(matrix: Array) -> Array:
    return matmul(matrix.T, matrix)


def standard_errors(information: Array) -> Array:
    """From an information matrix; NaN for a parameter that is not identified."""
    eps = float(jnp.finfo(information.dtype).eps)
    diagonal = jnp.abs(jnp.diagonal(information))
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1)
    values, vectors = jnp.linalg.eigh(information * scale * scale[:, None])
    cutoff = eps**0.625 * jnp.abs(values).max()
    kept = values > cutoff
    known = (jnp.where(kept, 0, vectors**2).sum(1) < eps**0.5) & (values[0] >= -1e3 * cutoff)
    variances = jnp.sum(vectors**2 * jnp.where(kept, 1 / values, 0), axis=1)
    return jnp.where(known, scale * jnp.sqrt(variances), jnp.nan)
