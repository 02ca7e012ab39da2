"""Covariance estimates for maximum likelihood, least squares and other M-estimators.

A formed Hessian or J′J has the square of the problem's condition number. So it serves only to find
a basis in which the information is nearly the identity, and is then taken again in that basis.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._arrays.bounds import Bounds, Box
from .._arrays.scaling import probe
from .._arrays.small import matmul
from .._arrays.tree import Space, as_inexact
from .._arrays.vector import or_one
from .._loop.functions import UserFunctions
from .._report import Report
from .._runtime import modes
from .._runtime.closure import Closure, call_hook, default_promotion
from .._runtime.control import select
from .._types import Args, Array, Function, Operator, PyTree
from ..solvers._minimizers.model import Spectrum, of_hessian, of_jacobian
from ..solvers._minimizers.objective import Products

# An entry is on its bound within this share of the standard error that it would have alone.
ON_BOUND = 1e-4


class Question(NamedTuple):
    """The arguments of `covariance`, checked."""

    objective: Function
    x: PyTree
    kind: str = "hessian"
    rtol: float | None = None
    fixed: Any = None  # flat
    constraints: Function | None = None
    bounds: Bounds | None = None
    cluster: Any = None  # codes, which are below their number
    transform: Function | None = None


class _Basis(NamedTuple):
    """Directions, by columns, in which the information is nearly the identity."""

    columns: Array  # zero where the information has none
    rest: Array  # what completes the information in this basis to the identity
    spectrum: Spectrum
    kept: Array

    @classmethod
    def of(cls, spectrum: Spectrum, kept: Array) -> "_Basis":
        columns = jnp.where(kept, spectrum.directions * jax.lax.rsqrt(spectrum.curvatures), 0)
        absent = jnp.where(kept & ~spectrum.live[:, None], spectrum.vectors, 0)
        return cls(columns, matmul(absent.T, absent) + jnp.diag(~kept), spectrum, kept)

    def determines(self, rows: Array) -> Array:
        """Which of these linear functions have no part in a direction without information."""
        spectrum, eps = self.spectrum, jnp.finfo(rows.dtype).eps
        parts = matmul(rows, spectrum.directions) ** 2
        lost = jnp.where(self.kept, 0, parts).sum(1) > eps**0.5 * parts.sum(1)
        return ~lost & ~jnp.where(spectrum.live, 0, rows).any(1)


@default_promotion()
def estimate_covariance(args: Args, question: Question) -> Report:
    kind, rtol, space = question.kind, question.rtol, Space.of(question.x)
    total = "squares" if kind == "least_squares" else "sum"
    user = UserFunctions(None, question.objective, None, args, False, space, total)
    x, terms = space.flatten(question.x), partial(user.terms, None)
    value = Closure.of(user.value, x)
    gradient = Closure.of(lambda y: modes.value_and_gradient(value, y, "objective")[1], x)
    by_hessian = kind in ("hessian", "sandwich")
    if kind != "hessian":
        shapes = jax.tree.leaves(jax.eval_shape(lambda: user.raw_objective(x)[0]))
        if sum(shape.size for shape in shapes) == 1:
            raise ValueError(f"For kind={kind!r}, return one term for each observation.")
        scores = modes.jacobian(terms, x, "the objective's terms").astype(x.dtype)

    # The directions in which x may move, and the Lagrangian's gradient.
    free = jnp.ones(x.size, bool) if question.fixed is None else ~jnp.asarray(question.fixed)
    if question.bounds is not None and (box := Box.of(question.bounds, space)).is_bounded:
        identity = jnp.eye(x.size, dtype=x.dtype)
        own = jnp.diagonal(_products(gradient, x, identity)) if by_hessian else (scores**2).sum(0)
        noise = 1 if total == "sum" else (terms(x) ** 2).mean()
        reach = ON_BOUND * jnp.sqrt(noise / jnp.nan_to_num(abs(own), nan=jnp.inf))
        sides = jnp.stack([x - reach, x + reach])
        free &= (box.clip(sides) == sides).all(0) & (reach > 0)
    moves = jnp.diag(free).astype(x.dtype)
    if question.constraints is not None:
        moves, gradient = _constrained(_flat(question.constraints, space, args), gradient, x, free)
    slope = matmul(jnp.where(free, gradient(x), 0), moves)

    def hessian(gradient: Closure, x: Array, columns: Array) -> Array:
        return matmul(jnp.where(free, _products(gradient, x, matmul(moves, columns)), 0), moves)

    # The information, in a basis that whitens it.
    is_minimum: Any = True
    if kind != "hessian":
        scores = matmul(jnp.where(free, scores, 0), moves)
    if by_hessian:
        held = jax.lax.stop_gradient((gradient, x, slope, moves))
        basis, is_minimum = _by_hessian(hessian, held, rtol, space.eps)
        information = matmul(hessian(gradient, x, basis.columns), basis.columns)
    else:
        spectrum, _ = of_jacobian(jax.lax.stop_gradient(scores), free, space.eps)
        least = (1e-14, 1e-9)[space.eps > 1e-10] if rtol is None else rtol
        basis = _Basis.of(spectrum, spectrum.curvatures > least * spectrum.top)
        information = _gram(matmul(scores, basis.columns))
    rank = basis.kept.sum() - (~basis.spectrum.live).sum()
    columns = matmul(moves, basis.columns)
    half = jnp.linalg.solve(information + basis.rest, jnp.eye(x.size, dtype=x.dtype))
    step, middle = matmul(columns, matmul(half, matmul(slope, basis.columns))), half

    if kind == "sandwich" or question.cluster is not None:
        weights = terms(x)[:, None] if total == "squares" else 1
        sums = _by_cluster(weights * matmul(scores, basis.columns), question.cluster, rank)
        middle = _gram(matmul(sums, half))
    elif total == "squares":
        freedom = len(scores) - rank
        middle = half * jnp.where(freedom > 0, 2 * value(x)[0] / freedom, jnp.nan).astype(x.dtype)

    # Newton's step must be nothing beside the estimate or its standard error, or small beside both.
    se = jnp.sqrt(abs(jnp.sum(matmul(columns, middle) * columns, axis=1)))
    slack = jnp.maximum(se / 1000, jnp.minimum(se, abs(x)) / 10) + space.eps**0.4 * abs(x)
    is_stationary = ~(abs(step) > slack).any()
    is_finite = jnp.isfinite(value(x)[0] + slope.sum() + information.sum())

    estimates, rows, shown = question.x, moves, free
    if question.transform is not None:
        estimates = as_inexact(call_hook(question.transform, (question.x,), args), "transform")
        jacobian = modes.jacobian(_flat(question.transform, space, args), x, "transform")
        rows, shown = matmul(jnp.where(free, jacobian, 0), moves), ((jacobian != 0) & free).any(1)
    known, loadings = basis.determines(rows), matmul(rows, basis.columns)
    faults = [~is_finite, ~is_stationary & is_minimum, ~jnp.asarray(is_minimum), ~known.all()]
    fault = jnp.select(faults, [4, 3, 2, 1], 0).astype(jnp.int32)
    shown &= known & (fault <= 1)
    matrix = matmul(matmul(loadings, middle), loadings.T)
    matrix = jnp.where(shown & shown[:, None], (matrix + matrix.T) / 2, jnp.nan)
    se = Space.of(estimates).unflatten(jnp.sqrt(jnp.diagonal(matrix)))
    fields = {"se": se, "matrix": matrix, "identified": fault == 0, "rank": rank, "fault": fault}
    return Report(f"Covariance ({kind})", estimates=estimates, **fields)


def _flat(fn: Function, space: Space, args: Args) -> Operator:
    def flat(x: Array) -> Array:
        result = as_inexact(call_hook(fn, (space.unflatten(x),), args))
        return Space.of(result).flatten(result).astype(x.dtype)

    return flat


def _constrained(fn: Operator, gradient: Closure, x: Array, free: Array) -> tuple[Array, Closure]:
    """By elimination (Nocedal and Wright, §15.3): each constraint takes the column of one entry."""
    jacobian = jnp.where(free, modes.jacobian(fn, x, "constraints"), 0)
    sizes = or_one(abs(x))

    def eliminate(moves: Array, row: Array) -> tuple[Array, None]:
        effects = matmul(row, moves)
        is_clear = abs(effects) > jnp.finfo(x.dtype).eps ** 0.5 * matmul(abs(row), abs(moves))
        pivot = jnp.argmax(is_clear * abs(effects) * sizes)
        reduced = (moves - moves[:, pivot, None] * (effects / effects[pivot])).at[:, pivot].set(0)
        return jnp.where(is_clear.any(), reduced, moves), None

    moves = jax.lax.scan(eliminate, jnp.diag(free).astype(x.dtype), jacobian)[0]
    units = or_one(abs(jacobian * sizes).max(1))
    slopes = jnp.where(free, gradient(x), 0) * sizes
    multipliers = jnp.linalg.lstsq((jacobian * sizes).T / units, slopes)[0] / units
    held = jax.grad(lambda y: matmul(multipliers, fn(y)))
    return moves, Closure.of(lambda y: gradient(y) - held(y), x)


def _products(gradient: Closure, x: Array, columns: Array) -> Array:
    linearized = modes.linearized(lambda y: (gradient(y), None), x, "the objective's gradient")
    return modes.on_rows(linearized(x)[1], columns.T)


def _by_hessian(hessian: Function, held: Args, rtol: Any, eps: float) -> tuple[_Basis, Array]:
    """A basis, which carries no derivative, and whether the point can be a minimum."""
    gradient, x, slope, moves = held

    def multiply(rows: Array, lengths: Array) -> Products:
        products = jax.lax.stop_gradient(hessian(gradient, x, rows.T))
        return Products(products, jnp.asarray(eps, x.dtype), jnp.int32(0))

    spectrum, _ = of_hessian(multiply, x, moves.any(0), x != x)
    relative, directions = spectrum.curvatures / spectrum.top, spectrum.directions
    kept = relative > (eps**0.625 if rtol is None else rtol)
    if rtol is None:
        # A small curvature may be owed to the estimate's own error. Then a better one changes it.
        step = matmul(directions, select(kept, matmul(slope, directions) / spectrum.curvatures, 0))
        beside = x - matmul(moves, step + 4 * eps * x * probe(x))
        again = jnp.sum(hessian(gradient, beside, directions) * directions.T, axis=1)
        kept |= spectrum.resolved & (abs(again - spectrum.curvatures) < spectrum.curvatures / 16)
    is_minimum = relative.min() >= -1e3 * (eps**0.625 if rtol is None else rtol)
    return _Basis.of(spectrum, kept), is_minimum


def _by_cluster(scores: Array, codes: Array | None, rank: Array) -> Array:
    """Each cluster's sum, with the usual factor G / (G − 1) · (n − 1) / (n − k) for its square."""
    if codes is None:
        return scores
    if len(codes) != (n := len(scores)):
        raise ValueError(f"cluster has {len(codes)} labels, but the objective has {n} terms.")
    count = codes.max() + 1
    factor = count / (count - 1) * (n - 1) / (n - rank)
    return jax.ops.segment_sum(scores, codes, n) * jnp.sqrt(factor).astype(scores.dtype)


def _gram(matrix: Array) -> Array:
    return matmul(matrix.T, matrix)
