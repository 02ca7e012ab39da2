"""The model that users see."""

import operator
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays.small import solve_square
from ..._arrays.small import tiny_matmul as mm
from ..._checks import choice, whole_number
from ..._floats import is_pandas
from ..._loop.stopping import Accurate, Rule
from ..._report import Report
from ..._solution import Solution
from ..._types import Array, Pair, Triple
from ...solvers._anderson import Anderson
from ...solvers._base import AbstractSolver
from ...solvers._line_search import L1Step
from .._base import Parameters, Problem, compiled
from .._support.data import column_names, read, same_rows
from .._support.matching import matched
from ._restrictions import Restrictions, degrees_of_freedom
from ._ridge import RidgeCrossing, cross_ridge
from ._sample import DETERMINISTIC, Moments, Series
from ._starts import best_start, projected_start, random_start, unrestricted_fit
from ._switching import Switching


class CointegratedVAR(Problem):
    """Δyₜ = αβ′(yₜ₋₁, xᴿₜ₋₁) + Γ₁Δyₜ₋₁ + … + Φxᵁₜ + εₜ, with α = (G₁θ₁, …) and β = (H₁φ₁, …).

    `x` has `theta` and `phi`, in internal coordinates; read the estimates from the report. The
    objective is log|Ω|, and `identified` gives αβ′. The report has `alpha`, `beta`, `omega`,
    `gamma`, `phi` (the unrestricted terms' coefficients), `loglik`, the unrestricted fit's
    `eigenvalues` and `unrestricted_loglik`, and the likelihood-ratio test: `lr`, `df`, `p_value`.
    Unlike Doornik's, each update gives the columns of β unit length, which holds their scales.

    See Doornik (2018).

    Args:
        y: The series in levels, one row a period.
        rank: The cointegrating rank r.
        lags: The lags of the VAR in levels.
        deterministic: `"none"`, `"restricted_constant"`, `"constant"`, `"restricted_trend"` or
            `"trend"`.
        alpha: The r matrices G, each with a row for each series. `None` leaves a column free.
        beta: The r matrices H, with rows for y, then `restricted`, then a restricted constant or
            trend.
        switching: `"alpha_beta"`, or `"beta"`, which needs the same G for every column.
        restricted: Regressors in the cointegrating space. They enter lagged, as y does.
        unrestricted: Other regressors, such as dummies. They enter at their own date.

    Example:
        >>> noise = np.random.default_rng(0).normal(size=(3, 500))
        >>> y = (noise[0].cumsum() + noise[1:]).T  # two series with one trend
        >>> problem = jaxfp.problems.CointegratedVAR(y, rank=1, lags=1)
        >>> print(f"{problem.report(jaxfp.solve(problem)).beta[1, 0]:.1f}")
        -1.0
    """

    series: Series
    restrictions: tuple[Restrictions, Restrictions]
    sample: Moments
    steps: Switching
    switching: str = eqx.field(static=True)
    df: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        y: Any,
        rank: int,
        lags: int = 2,
        deterministic: str = "restricted_trend",
        alpha: Any = None,
        beta: Any = None,
        switching: str = "alpha_beta",
        *,
        restricted: Any = None,
        unrestricted: Any = None,
    ) -> None:
        y, restricted, unrestricted = matched(y=y, restricted=restricted, unrestricted=unrestricted)
        _require_time_order(y)
        levels, self.names = read(y, "y", 2), column_names(y)
        inside = levels[:, :0] if restricted is None else read(restricted, "restricted", 2)
        outside = levels[:, :0] if unrestricted is None else read(unrestricted, "unrestricted", 2)
        same_rows(y=levels, restricted=inside, unrestricted=outside)
        n, p = levels.shape
        rank, lags = whole_number(rank, "rank", 1), whole_number(lags, "lags", 1)
        if rank > p:
            raise ValueError(f"rank must be at most the number of series, {p}, not {rank}.")
        terms = DETERMINISTIC[choice(deterministic, "deterministic", DETERMINISTIC)]
        p1 = p + inside.shape[1] + len(terms[0])
        needed = lags + lags * p + p1 + outside.shape[1] + len(terms[1])
        if n < needed:
            raise ValueError(f"y has too few rows: {p} series with {lags} lags need {needed}.")

        series = Series(levels, inside, outside, lags, deterministic)
        rows = series.row_names(self.names, column_names(restricted))
        g = Restrictions.of(alpha, "alpha", rows[:p], rank)
        h = Restrictions.of(beta, "beta", rows, rank)
        self.switching = choice(switching, "switching", ("alpha_beta", "beta"))
        if switching == "beta" and not g.is_common():
            raise ValueError("switching='beta' needs the same matrix for every column of alpha.")
        self.df = degrees_of_freedom(g, h)
        self.sample = Moments.of(series)
        cast = partial(jnp.asarray, dtype=self.sample.root0.dtype)
        self.series, self.restrictions = jax.tree.map(cast, (series, (g, h)))
        self.steps = _whitened(self.sample, *self.restrictions)

    def init(self, key: Array | None = None) -> Parameters:
        """The highest point that a climb from each of several starts reaches; or a random start."""
        steps = jax.lax.stop_gradient(self.steps)  # the search has no finite derivative
        return _point(best_start(steps) if key is None else random_start(steps, key))

    def unrestricted_start(self) -> Parameters:
        """Doornik's start: the unrestricted α and β, each column projected onto its G or H."""
        return _point(projected_start(self.steps, self.sample, *self.restrictions))

    def update(self, x: Parameters) -> Parameters:
        switch = self.steps.beta_only if self.switching == "beta" else self.steps.alpha_beta
        return _point(switch(*_pair(x)), type(x))

    def objective(self, x: Parameters) -> Array:
        return self.steps.log_det(*_pair(x)) + self.sample.log_det_s00

    def identified(self, x: Parameters) -> Array:
        """Π = αβ′."""
        return self.sample.unwhitened(self._whitened_pi(x))

    def concentrate(self, x: Parameters) -> Parameters:
        """Re-estimate α given β: `L1Step(concentrate=problem.concentrate)` is L1Beta."""
        return type(x)(theta=self.steps.alpha_step(*_pair(x)), phi=x["phi"])

    def least_squares_length(self, origin: Parameters, candidate: Parameters) -> Array:
        """The step of equation (18): `LExact(length=problem.least_squares_length)` is LLsq."""
        return self.steps.least_squares_length(_pair(origin), _pair(candidate))

    @property
    def solver(self) -> AbstractSolver:
        """Doornik's L1Beta, with a search across the ridge and a finish by secants."""
        return RidgeCrossing(L1Step(concentrate=self.concentrate), self._cross_ridge, Anderson())

    @property
    def tol(self) -> Rule:
        """For the whitened series, so that the units of the data do not matter."""
        return Accurate(identified=self._whitened_pi)

    @compiled
    def report(self, sol: Solution) -> Report:
        alpha, beta = self._normalized(sol.x)
        gamma, phi, omega = self._short_run(self._whitened_pi(sol.x))
        eigenvalues = self.steps.canonical[1] ** 2
        explained = jnp.log1p(-eigenvalues[: beta.shape[1]]).sum()
        unrestricted = self._loglik(self.sample.log_det_s00 + explained)
        loglik = self._loglik(self.objective(sol.x))
        lr = jnp.maximum(2 * (unrestricted - loglik), 0)
        p_value = jax.scipy.stats.chi2.sf(lr, self.df) if self.df else jnp.ones_like(lr)
        rows, p = self.series.row_names(self.names), len(alpha)
        labels = {"beta": rows} | dict.fromkeys(("alpha", "omega", "gamma", "phi"), rows[:p])
        fields = {"loglik": loglik, "unrestricted_loglik": unrestricted, "lr": lr, "df": self.df}
        fields |= {"p_value": p_value, "eigenvalues": eigenvalues, "alpha": alpha, "beta": beta}
        return self._report(sol, labels, **fields, omega=omega, gamma=gamma, phi=phi)

    def simulate(self, key: Array, sol: Solution | None = None, short_run: bool = True) -> Self:
        """The same problem on a Gaussian sample from a fitted model, from the same first rows.

        Args:
            key: The random key.
            sol: The fit; by default the unrestricted one, as in Doornik's experiments.
            short_run: If false, leave out the lagged differences Γ, as he does.
        """
        alpha, beta = unrestricted_fit(self.steps)
        whitened = mm(alpha, beta.T) if sol is None else self._whitened_pi(sol.x)
        pi = self.sample.unwhitened(whitened)
        gamma, phi, omega = self._short_run(whitened)
        (inside, outside), y, m = self.series.exogenous(), self.series.y, self.series.lags
        p = y.shape[1]
        shocks = jax.random.normal(key, (len(inside), p), y.dtype) @ jnp.linalg.cholesky(omega).T

        def period(recent: Array, impulse: Array) -> Pair:
            change = (pi[:, :p] * recent[0]).sum(1) + impulse
            change += short_run * jnp.sum(gamma * (recent[:-1] - recent[1:])[:, None], axis=(0, 2))
            return jnp.concatenate([(recent[0] + change)[None], recent[:-1]]), recent[0] + change

        impulses = shocks + inside @ pi[:, p:].T + outside @ phi.T
        _, levels = jax.lax.scan(period, y[:m][::-1], impulses)
        series = eqx.tree_at(lambda s: s.y, self.series, jnp.concatenate([y[:m], levels]))
        sample = Moments.of(series)
        parts = series, sample, _whitened(sample, *self.restrictions)
        return eqx.tree_at(lambda model: (model.series, model.sample, model.steps), self, parts)

    @property
    def y(self) -> Array:
        """The series in levels."""
        return self.series.y

    def _example(self) -> Parameters:
        return self.unrestricted_start()  # far quicker to trace than the search in `init`

    def _cross_ridge(self, x: Parameters) -> Parameters:
        return _point(cross_ridge(self.steps, _pair(x)), type(x))

    def _whitened_pi(self, x: Parameters) -> Array:
        return self.steps.pi(*_pair(x))

    def _loglik(self, log_det: Array) -> Array:
        n, p = self.series.y.shape
        return -(n - self.series.lags) / 2 * (p * (1 + jnp.log(2 * jnp.pi)) + log_det)

    def _short_run(self, whitened: Array) -> Triple:
        """Γ, Φ and Ω, given the whitened Π."""
        root0, (p, p1), m = self.sample.root0, whitened.shape, self.series.lags
        pi = self.sample.unwhitened(whitened)
        psi = self.sample.on_w2[:, p1:].T - mm(pi, self.sample.on_w2[:, :p1].T)
        gamma = psi[:, : p * (m - 1)].reshape(p, m - 1, p).swapaxes(0, 1)
        return gamma, psi[:, p * (m - 1) :], mm(mm(root0, self.steps.omega(whitened)), root0.T)

    def _normalized(self, x: Parameters) -> Pair:
        """α and β. Without restrictions β starts with the identity; else each column has a 1."""
        g, h = self.restrictions
        alpha = g.matrix(g.project(mm(self.sample.root0, self.steps.g.matrix(x["theta"]))))
        beta = h.matrix(h.project(mm(self.sample.inverse1.T, self.steps.h.matrix(x["phi"]))))
        rank = beta.shape[1]
        if g.is_free and h.is_free:
            return mm(alpha, beta[:rank].T), solve_square(beta[:rank].T, beta.T).T
        # The 1 goes to the first coefficient that is not negligible.
        sizes = jnp.abs(beta) * jnp.linalg.norm(self.sample.root1, axis=1)[:, None]
        pivots = beta[jnp.argmax(sizes > 1e-3 * sizes.max(0), axis=0), np.arange(rank)]
        return alpha * pivots, beta / pivots


_pair = operator.itemgetter("theta", "phi")


def _point(pair: Pair, kind: Any = Parameters) -> Parameters:
    return kind(theta=pair[0], phi=pair[1])


@jax.jit
def _whitened(sample: Moments, g: Restrictions, h: Restrictions) -> Switching:
    inverse0 = solve_square(sample.root0, jnp.eye(len(sample.root0), dtype=sample.root0.dtype))
    u, values, vt = jnp.linalg.svd(sample.correlation, full_matrices=False)
    g, h = g.transformed(inverse0), h.transformed(sample.root1.T)
    return Switching(sample.correlation, g, h, (u, values, vt))


def _require_time_order(y: Any) -> None:
    """Labels of text need not sort as their dates do, so they only must not run backwards."""
    if not is_pandas(y) or y.index.is_monotonic_increasing:
        return
    if y.index.is_monotonic_decreasing or y.index.inferred_type not in ("string", "mixed"):
        remedy = "Pass y.sort_index(), or y.to_numpy() if the rows are in the right order."
        raise ValueError(f"The index of y does not run forwards in time. {remedy}")
