"""The PARAFAC, or canonical polyadic, decomposition by alternating least squares: Doornik §6.3."""

import copy
import functools
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays.bounds import Bounds
from .._arrays.small import matmul, solve_gram
from .._arrays.vector import or_one
from .._checks import by_precision, is_traced, whole_number
from .._loop.stopping import Accurate, Rule
from .._report import Report
from .._runtime.batching import batch_max
from .._runtime.control import cond, fori_loop, select
from .._solution import Solution
from .._types import Array, Function, Pair
from ..solvers._auto import Auto
from ._base import Problem, compiled
from ._support.contractions import Partial, residual_sum_of_squares
from ._support.data import on_device, read
from ._support.matching import like_table

Factors = tuple[Array, ...]
# The data contracted with a factor, and the mask with its columns' pairwise products.
Contracted = tuple[Partial, Partial | None]
NONNEGATIVE_PASSES, ALIGNING_SWEEPS, TRIAL_SWEEPS = 3, 5, 3
# Components cancel if their sum keeps less than this share of their sum of squares.
CANCELLED = 0.1


def _without_needless_mask(method: Function) -> Function:
    """A mask costs `rank` times the work, and only the run shows whether traced data need one."""

    @functools.wraps(method)
    def choose(self: "Parafac", *args: Any, **kwargs: Any) -> Any:
        if self.has_gaps is None:
            return method(self, *args, **kwargs)
        gappy, whole = copy.copy(self), copy.copy(self)
        vars(gappy).update(has_gaps=None)
        vars(whole).update(has_gaps=None, mask=None)
        ways = (partial(method, problem, *args, **kwargs) for problem in (gappy, whole))
        return cond(batch_max(self.has_gaps), *ways)

    return choose


class Parafac(Problem):
    """A tensor as a sum of `rank` outer products.

    `x` is a tuple of factor matrices, one for each mode, whose matching columns have equal norms.
    The objective is the residual sum of squares. The report has `rss`, the share `explained`, and
    `weights` and `factors` with unit columns, largest first: `(weights, factors)` is a TensorLy CP
    tensor, and so is `(None, list(sol.x))`.

    A tensor may have no best approximation of a given rank. Components then grow without limit and
    cancel each other. The fit is then not converged, and its message and `diverging` name them.

    Args:
        tensor: An array of two modes or more. NaN marks a missing entry.
        rank: The number of components.
        nonnegative: `True` keeps every factor nonnegative, and a list of modes keeps theirs so.
        mask: True where an entry is observed. For traced data, `True` alone promises that none is
            missing, which saves memory and compile time.

    Example:
        >>> problem = jaxfp.problems.Parafac(np.ones((2, 2, 4)), rank=1)
        >>> print(f"{problem.report(jaxfp.solve(problem)).weights[0]:.2f}")
        4.00
    """

    data: Array  # with its modes in `order`, and zero where missing
    mask: Array | None
    has_gaps: Array | None  # for traced data that came with no mask
    total: Array
    row_squares: list[Array]  # of each mode's slices, for a nonnegative fit
    rank: int = eqx.field(static=True)
    nonnegative: tuple[bool, ...] = eqx.field(static=True)  # for each mode in `order`
    order: tuple[int, ...] = eqx.field(static=True)

    solver = Auto(use_objective=False)  # which costs half a sweep, and saves none

    def __init__(self, tensor: Any, rank: int, nonnegative: Any = False, mask: Any = None) -> None:
        data = read(tensor, "tensor", None, allow="nan")
        if data.ndim < 2:
            raise ValueError(f"tensor must have at least two modes, not shape {data.shape}.")
        self.rank, self.order = whole_number(rank, "rank", 1), _cheapest_order(data.shape)
        modes = range(data.ndim * bool(nonnegative)) if np.ndim(nonnegative) == 0 else nonnegative
        modes = [whole_number(m, "A mode in nonnegative", 0, data.ndim - 1) for m in modes]
        self.nonnegative = tuple(mode in modes for mode in self.order)
        self.has_gaps = jnp.isnan(data).any() if is_traced(data) and mask is None else None
        self.data, self.mask = on_device(data, tensor).transpose(self.order), None
        self.total = _sum_of_squares(self.data)
        if (observed := self._observed(data, tensor, mask)) is not None:
            self.mask = jnp.asarray(observed, self.data.dtype).transpose(self.order)
            self.data = jnp.where(self.mask > 0, self.data, 0)
            self.total = _sum_of_squares(self.data)
        self.row_squares = _row_squares(self.data) if modes else []
        if not is_traced(self.total) and float(self.total) == 0:
            raise ValueError("tensor is zero everywhere, so there is nothing to decompose.")

    def _observed(self, data: Any, tensor: Any, mask: Any) -> Any:
        """Where entries are, checked; or `None` if they all are."""
        if mask is None or mask is True:
            # A NaN shows in the sum of squares. Of traced data that is not known yet.
            known = data if is_traced(self.total) else self.total
            if mask if is_traced(data) else not np.isnan(np.asarray(known)).any():
                return None
            mask = data == data
        mask = read(like_table(mask, tensor, "mask", "tensor"), "mask", None) != 0
        if mask.shape != data.shape:
            raise ValueError(f"mask must have shape {data.shape}, not {mask.shape}.")
        mask = mask & (data == data)
        for mode in range(0 if is_traced(mask) else mask.ndim):
            if len(empty := np.flatnonzero(~mask.any(tuple({*range(mask.ndim)} - {mode})))):
                raise ValueError(f"Index {empty[0]} of mode {mode} has no observed entry. Drop it.")
        return mask

    @classmethod
    def simulate(
        cls,
        key: Array,
        shape: tuple[int, ...] = (50, 50, 50),
        rank: int = 3,
        collinearity: float = 0.9,
        noise: tuple[float, float] = (0.01, 0.01),
    ) -> Self:
        """Tomasi and Bro's test: unit columns whose inner products all equal `collinearity`.

        `noise` gives the shares of the variance that are homoscedastic and heteroscedastic noise.
        """
        *keys, first, second = jax.random.split(key, len(shape) + 2)
        root = jnp.linalg.cholesky(collinearity + (1 - collinearity) * jnp.eye(rank))
        draws = map(jax.random.normal, keys, [(n, rank) for n in shape])
        factors = [jnp.linalg.qr(draw)[0] @ root.T for draw in draws]
        operands = [item for mode, f in enumerate(factors) for item in (f, [mode, len(shape)])]
        tensor = jnp.einsum(*operands, list(range(len(shape))))
        for k, share, heteroscedastic in zip((first, second), noise, (False, True), strict=True):
            errors = jax.random.normal(k, shape) * (tensor if heteroscedastic else 1)
            size = (share / (1 - share)) ** 0.5 * jnp.linalg.norm(tensor)
            tensor += size / jnp.linalg.norm(errors) * errors
        return cls(tensor, rank, mask=True)

    @_without_needless_mask
    def init(self, key: Array | None = None) -> Factors:
        """Random factors on the scale of the data, or without a key the better of two guesses.

        One is from orthogonalised ALS, which keeps two components from chasing the same part of
        the data while a weak part goes unfitted. On collinear data it would leave a component to
        fit noise, so the other gathers them all around the strongest.
        """
        shape, fixed = self.data.shape, jax.lax.stop_gradient(self)
        size, dtype = (sum(shape), self.rank), self.data.dtype
        if key is None:  # JAX's generator is slow to compile
            draws = jnp.asarray(np.random.default_rng(0).random(size), dtype)
        else:
            draws = jax.random.uniform(key, size, dtype)
        positive = jnp.split(draws, np.cumsum(shape[:-1]))
        spread = signed = [_unit(2 * f - 1) for f in positive]
        if key is None:
            spread = fori_loop(ALIGNING_SWEEPS, lambda _, f: fixed._sweep(f, fixed._align), signed)
        if self.mask is not None:
            # In positive data, the pattern of the gaps would mislead those sweeps.
            negative = _sum_of_squares(jnp.minimum(self.data, 0))
            spread = select(negative < 0.05 * self.total, [_unit(f) for f in positive], spread)
        if key is not None:
            return self._scaled(spread)
        gathered = [f[:, :1] + 0.3 * noise for f, noise in zip(spread, signed, strict=True)]
        return fixed._better(fixed._scaled(spread), fixed._scaled(gathered))

    @_without_needless_mask
    def update(self, x: Factors) -> Factors:
        return self._restored(_balanced(self._sweep([x[mode] for mode in self.order], self._fit)))

    @_without_needless_mask
    def objective(self, x: Factors) -> Array:
        factors = [x[mode] for mode in self.order]

        def by_entries() -> Array:
            return residual_sum_of_squares(self.data, self.mask, factors)

        if self.mask is not None:
            return by_entries()
        quick, size = self._rss_by_grams(x)
        # Near an exact fit its terms cancel, and only the entries themselves will do.
        cancels = quick < by_precision(quick, 1e-5, 1e-2) * size
        return cond(batch_max(cancels), by_entries, lambda: quick)

    @property
    def tol(self) -> Rule:
        """The zeros of a sparse factor hold the others' rounding errors, and need no digits."""
        size = jax.lax.stop_gradient(self.total) ** (0.5 / self.data.ndim)
        return Accurate(scale=0.01 * size / max(self.data.shape) ** 0.5)

    @property
    def bounds(self) -> Bounds | None:
        lower = self._restored([0.0 if flag else None for flag in self.nonnegative])
        return Bounds(0.0 if all(self.nonnegative) else lower) if any(self.nonnegative) else None

    def _rule(self, tol: Any) -> Rule:
        """Diverging components meet any tolerance on the residual, but never the default rule."""
        return self.tol if tol is None else super()._rule(tol)

    def _lacks_estimate(self, x: Factors, converged: Array) -> Array:
        return converged & self._diverging(x, jnp).any()

    def _diagnosis(self, sol: Solution) -> str | None:
        if not (diverging := np.flatnonzero(self._diverging(sol.x, np)).tolist()):
            return None
        cause = f"Components {diverging}, largest first, are diverging: they nearly cancel out."
        remedy = "Try another start, another rank, nonnegative=True, or more maps with no tol."
        return f"{cause} No best fit of rank {self.rank} may exist. {remedy}"

    def _diverging(self, x: Factors, xp: Any) -> Any:
        """For each component, largest first, whether it is one of a set that nearly cancels."""
        products = xp.stack([xp.asarray(f).T @ xp.asarray(f) for f in x]).prod(0)
        weights = xp.sqrt(xp.diagonal(products))
        if len(x) == 2 and self.mask is None:  # a matrix always has a best approximation
            return xp.zeros(self.rank, bool)
        scale = 1 / xp.where(weights > 0, weights, xp.inf)
        cosines = xp.nan_to_num(products * scale * scale[:, None]) + xp.diag(scale == 0)
        mixes = xp.abs(xp.linalg.eigh(cosines)[1])
        cancels = (mixes * (cosines @ mixes)).sum(0) < CANCELLED
        return ((mixes > 0.2) & cancels).any(1)[xp.argsort(-weights)]

    @compiled
    def report(self, sol: Solution) -> Report:
        norms = jnp.stack([jnp.linalg.norm(factor, axis=0) for factor in sol.x])
        order = jnp.argsort(-norms.prod(0))
        factors = [(f / or_one(n))[:, order] for f, n in zip(sol.x, norms, strict=True)]
        rss, diverging = self.objective(sol.x), self._diverging(jax.lax.stop_gradient(sol.x), jnp)
        fields = {"rss": rss, "explained": 1 - rss / self.total, "weights": norms.prod(0)[order]}
        return self._report(sol, **fields, diverging=diverging & ~sol.converged, factors=factors)

    def _rss_by_grams(self, x: Factors) -> Pair:
        """‖T‖² − 2⟨T, model⟩ + ‖model‖², and the size of its terms."""
        *others, last = (x[mode] for mode in self.order)
        inner = jnp.sum(Partial.of(self.data, last, False).contract(others, 0) * others[0])
        products = functools.reduce(jnp.multiply, [matmul(f.T, f) for f in x])
        return self.total - 2 * inner + products.sum(), self.total + jnp.abs(products).sum()

    def _restored(self, factors: list[Any]) -> Factors:
        return tuple(factors[self.order.index(mode)] for mode in range(len(factors)))

    def _scaled(self, factors: list[Array]) -> Factors:
        size = (self.total / self.rank) ** (0.5 / len(factors))
        signs = abs if any(self.nonnegative) else jnp.asarray
        return self._restored([size * signs(_unit(f)) for f in factors])

    def _better(self, *starts: Factors) -> Factors:
        """The start that fits best after a few sweeps, with those sweeps done."""

        def trial(x: Factors) -> tuple[Factors, Array]:
            x = fori_loop(TRIAL_SWEEPS, lambda _, x: self.update(x), x)
            return x, self.objective(x) if self.mask is not None else self._rss_by_grams(x)[0]

        tried, rss = jax.lax.map(trial, tuple(map(jnp.stack, zip(*starts, strict=True))))
        return tuple(factor[jnp.argmin(rss)] for factor in tried)

    def _sweep(self, factors: list[Array], renew: Function) -> list[Array]:
        factors, last = list(factors), len(factors) - 1
        # One contraction with the last factor serves every other mode: two passes over the data.
        shared = self._contracted(factors[last], first=False)
        for mode in range(last):
            factors[mode] = renew(shared, factors, range(last), mode)
        shared = self._contracted(factors[0], first=True)
        factors[last] = renew(shared, factors, range(1, last + 1), last)
        return factors

    def _contracted(self, factor: Array, first: bool) -> Contracted:
        mask = None if self.mask is None else Partial.of(self.mask, _pairs(factor), first)
        return Partial.of(self.data, factor, first), mask

    def _align(self, partial: Contracted, factors: list[Array], left: range, mode: int) -> Array:
        """Orthonormal columns along the data's strongest directions, if the mode has room."""
        if len(factors[mode]) < self.rank:
            return factors[mode]
        return jnp.linalg.qr(partial[0].contract([factors[m] for m in left], left.index(mode)))[0]

    def _fit(self, partial: Contracted, factors: list[Array], left: range, mode: int) -> Array:
        """Least squares for one factor, from a contraction in which the modes `left` remain."""
        remaining, axis = [factors[m] for m in left], left.index(mode)
        target = partial[0].contract(remaining, axis)
        improve = _coordinate_passes if self.nonnegative[mode] else _least_squares
        if partial[1] is None:
            grams = [matmul(f.T, f) for m, f in enumerate(factors) if m != mode]
            gram = functools.reduce(jnp.multiply, grams)
            new = improve(gram, target.T, factors[mode].T).T
        else:  # each row has normal equations of its own
            gram = partial[1].contract([_pairs(f) for f in remaining], axis)
            gram = gram.reshape(-1, self.rank, self.rank)
            new = jax.vmap(improve)(gram, target, factors[mode])
        if not self.nonnegative[mode]:
            return new
        new = jnp.where(new > jnp.finfo(new.dtype).eps ** 0.8 * new.max(0), new, 0)  # mere rounding
        # A component that vanished could never return. It starts again, small, in proportion to
        # what is left unfitted in each row.
        fitted = jnp.sum(new * (2 * target - matmul(new[:, None], gram)[:, 0]), axis=1)
        left_over = jnp.sqrt(abs(self.row_squares[mode] - fitted) / self.total)[:, None]
        return jnp.where(new.any(0), new, jax.lax.stop_gradient(factors[mode].max(0) * left_over))


def _least_squares(gram: Array, target: Array, old: Array) -> Array:
    """As a correction, so that a component which the others span keeps its value."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    inverse, _ = solve_gram(gram, identity, 64 * jnp.finfo(gram.dtype).eps)
    return old + matmul(inverse, target - matmul(gram, old))


def _coordinate_passes(gram: Array, target: Array, old: Array) -> Array:
    """Nonnegative least squares, one component at a time (HALS)."""
    rank = len(gram)

    def improve(index: Array, factor: Array) -> Array:
        k = index % rank
        step = (target[k] - matmul(gram[k], factor)) / jnp.where(gram[k, k] > 0, gram[k, k], 1)
        return factor.at[k].set(jnp.maximum(factor[k] + step, 0))

    return fori_loop(NONNEGATIVE_PASSES * rank, improve, old)


def _balanced(factors: list[Array]) -> list[Array]:
    """Doornik's normalisation: each component's columns get the geometric mean of their norms."""
    squares = jnp.stack([jnp.sum(factor**2, axis=0) for factor in factors])
    logs = jnp.log(jnp.where((squares > 0).all(0), squares, 1)) / 2
    return list(map(jnp.multiply, factors, jnp.exp(logs.mean(0) - logs)))


def _unit(factor: Array) -> Array:
    return factor / jnp.linalg.norm(factor, axis=0)


def _pairs(factor: Array) -> Array:
    return (factor[:, :, None] * factor[:, None]).reshape(len(factor), -1)


def _cheapest_order(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The first and last modes are contracted first, so they should be long ones."""
    *middle, second, longest = (int(mode) for mode in np.argsort(shape, kind="stable"))
    if 2 * min(shape[0], shape[-1]) >= shape[second]:
        return tuple(range(len(shape)))
    return second, *middle, longest


@jax.jit
def _sum_of_squares(data: Array) -> Array:
    return jnp.einsum("...i,...i->...", data, data, precision="highest").sum()


@jax.jit
def _row_squares(data: Array) -> list[Array]:
    modes = list(range(data.ndim))
    return [jnp.einsum(data, modes, data, modes, [mode], precision="highest") for mode in modes]
