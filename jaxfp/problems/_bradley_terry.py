"""Ranking by paired comparisons: Lange, Hunter and Yang (2000), Example 2.1."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._checks import is_traced, whole_number
from .._loop.stopping import Accurate, Rule
from .._report import Report
from .._runtime.control import while_loop
from .._solution import Solution
from .._types import Array, Pair
from ..solvers._auto import Auto
from ._base import Problem, compiled
from ._support.data import column_names, on_device, read
from ._support.matching import square


class BradleyTerry(Problem):
    """Team i beats team j with probability θᵢ / (θᵢ + θⱼ).

    `x` is the vector of strengths θ, and the objective the negative log-likelihood. An estimate
    exists only if a chain of wins leads from every team to every other. Otherwise the constructor
    raises, or for traced data the status is `NO_ESTIMATE`. The report has `strengths`, `se`,
    `log_strengths`, `log_se` and `loglik`.

    See Lange, Hunter and Yang (2000).

    Args:
        wins: `wins[i, j]` counts i beating j. A DataFrame's columns name the teams, and its
            rows are matched to them by label.
        reference: The team whose strength is fixed at 1; by default the first. A number is a
            position, unless the teams are labelled by numbers.

    Example:
        >>> problem = jaxfp.problems.BradleyTerry([[0, 1], [3, 0]])
        >>> print(f"{problem.report(jaxfp.solve(problem)).strengths[1]:.2f}")
        3.00
    """

    wins: Array
    games: Array
    reference: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    # The maximum is unique, and the objective's logarithms would cost several maps.
    bounds, solver = (0.0, None), Auto(use_objective=False)

    def __init__(self, wins: Any, reference: int | str | None = None) -> None:
        wins = square(wins, "wins")
        table, self.names = read(wins, "wins", 2, nonnegative=True), column_names(wins)
        if table.shape[0] != table.shape[1] or len(table) < 2:
            raise ValueError(f"wins must be square, for two teams or more, not {table.shape}.")
        names = self.names or ()
        if str(reference) in names:
            reference = names.index(str(reference))
        elif isinstance(reference, str) or (reference is not None and any(map(str.isdigit, names))):
            raise ValueError(f"reference: no team is labelled {reference!r}.")
        self.reference = whole_number(reference or 0, "reference", 0)
        if self.reference >= len(table):
            raise ValueError(f"reference must be below the number of teams, {len(table)}.")
        if not is_traced(table):
            self._require_estimate(table)
        self.wins = on_device(table)
        self.games = self.wins + self.wins.T

    @classmethod
    def simulate(cls, key: Array, teams: int = 30) -> Self:
        """Lange's league: strengths from U[½, 1], two games against each team of a conference of
        ten, and about three outside it. Each team also draws with the next, so an estimate exists.
        """
        first, second, third = jax.random.split(key, 3)
        strengths, index = jax.random.uniform(first, (teams,), minval=0.5), jnp.arange(teams)
        outside = jax.random.bernoulli(second, 3 / max(teams - 10, 3), (teams, teams))
        games = jnp.triu(jnp.where(index // 10 == index[:, None] // 10, 2.0, outside), 1)
        chance = strengths[:, None] / (strengths[:, None] + strengths)
        played = jnp.stack([games > 0, games > 1])
        won = (jax.random.bernoulli(third, chance, (2, teams, teams)) * played).sum(0)
        draws = jnp.roll(jnp.eye(teams), 1, axis=1) / 2
        return cls(won + (games - won).T + draws + draws.T)

    def init(self, key: Array | None = None) -> Array:
        ones = jnp.ones(len(self.wins), self.wins.dtype)
        logs = 0 * ones if key is None else jax.random.normal(key, ones.shape, ones.dtype)
        return self._pinned(jnp.exp(logs))

    def update(self, x: Array) -> Array:
        x = self._pinned(x)
        return self._pinned(self.wins.sum(1) / jnp.sum(self.games / (x + x[:, None]), axis=1))

    def objective(self, x: Array) -> Array:
        x = self._pinned(x)
        return jnp.sum(self.wins * jnp.log1p(x / x[:, None]))

    @property
    def tol(self) -> Rule:
        """Only ratios of strengths matter, so a weak team needs as many digits as a strong one."""
        return Accurate(scale=1.0, identified=_logarithms)

    @compiled
    def report(self, sol: Solution) -> Report:
        x = self._pinned(sol.x)
        shared = self.games * x * x[:, None] / (x + x[:, None]) ** 2
        free = np.flatnonzero(np.arange(len(x)) != self.reference)
        information = (jnp.diag(shared.sum(1)) - shared)[np.ix_(free, free)]
        log_se = jnp.zeros_like(x).at[free].set(jnp.sqrt(jnp.diagonal(jnp.linalg.inv(information))))
        logs = {"log_strengths": jnp.log(x), "log_se": log_se}
        return self._likelihood_report(sol, strengths=x, se=x * log_se, **logs)

    def _pinned(self, x: Array) -> Array:
        return jnp.where(jnp.arange(len(x)) == self.reference, 1, x)

    def _lacks_estimate(self, x: Array, converged: Array) -> Array:
        return ~_reached(self.wins).all()

    def _require_estimate(self, wins: np.ndarray) -> None:
        if np.diagonal(wins).any():
            raise ValueError("wins must have a zero diagonal: a team does not play itself.")
        with jax.ensure_compile_time_eval():
            reached = np.asarray(_reached(wins))
        faults = "is not connected to", "is unbeaten by", "has no win against"
        for kind in np.flatnonzero(~reached.all(1)):
            # The smaller side is named. If the other is unbeaten, it has no win, and the reverse.
            is_inside = 2 * reached[kind].sum() < len(wins)
            members = np.flatnonzero(reached[kind] == is_inside)
            teams = [self.names[i] if self.names else str(i) for i in members]
            group = f"team{'s' * (len(teams) > 1)} {', '.join(teams[:8])}{', …' * (len(teams) > 8)}"
            raise ValueError(
                f"No estimate exists: the group of {group} {faults[-kind if is_inside else kind]} "
                "the rest of the league. Drop it, or add a small count to wins off the diagonal."
            )


def _logarithms(strengths: Array) -> Array:
    return jnp.log(jnp.maximum(strengths, jnp.finfo(strengths.dtype).tiny))


@jax.jit
def _reached(wins: Any) -> Array:
    """The teams to which a chain leads from the first: of games, of wins, and of losses."""
    edges = jnp.stack([wins + wins.T, wins.T, wins]) > 0

    def spread(carry: Pair) -> Pair:
        wider = carry[0] | (edges & carry[0][:, None]).any(2)
        return wider, (wider != carry[0]).any()

    first = jnp.tile(jnp.arange(len(wins)) == 0, (3, 1))
    return while_loop(lambda carry: carry[1], spread, (first, jnp.bool_(True)))[0]
