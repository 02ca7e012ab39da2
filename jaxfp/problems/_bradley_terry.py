"""Ranking by paired comparisons: Lange, Hunter and Yang (2000), Example 2.1."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._checks import whole_number
from .._loop.stopping import Accurate, Rule
from .._report import Report
from .._runtime.control import while_loop
from .._solution import Solution
from ..solvers._auto import Auto
from ._base import Problem, compiled
from ._support.data import column_names, is_traced, on_device, read
from ._support.matching import square


class BradleyTerry(Problem):
    """Team i beats team j with probability θᵢ / (θᵢ + θⱼ).

    `x` is the vector of strengths θ, and the objective the negative log-likelihood. An estimate
    exists only if a chain of wins leads from every team to every other. Otherwise the constructor
    raises, or for traced data the status is `NO_ESTIMATE`. The report has `strengths`, `se`,
    `log_strengths`, `log_se` and `loglik`.

    Args:
        wins: `wins[i, j]` counts i beating j. A DataFrame's columns name the teams, and its
            rows are matched to them by label.
        reference: The team whose strength is fixed at 1; by default the first. A number is a
            position, unless the teams are labelled by numbers.
    """

    wins: Array
    games: Array
    reference: int = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(self, wins: Any, reference: int | str | None = None) -> None:
        wins = square(wins, "wins")
        table, self.names = read(wins, "wins", 2, nonnegative=True), column_names(wins)
        if table.shape[0] != table.shape[1] or len(table) < 2:
            raise ValueError(
                f"wins must be square, for two teams or more, not of shape {table.shape}."
            )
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
    def simulate(cls, key: Array, teams: int = 30) -> "BradleyTerry":
        """Lange's league: strengths from U[½, 1], two games against each team of a conference of
        ten, and about three outside it. Each team also draws with the next, so an estimate exists.
        """
        first, second, third = jax.random.split(key, 3)
        strengths, index = jax.random.uniform(first, (teams,), minval=0.5), jnp.arange(teams)
        outside = jax.random.bernoulli(second, 3 / max(teams - 10, 3), (teams, teams))
        games = jnp.triu(jnp.where(index // 10 == index[:, None] // 10, 2.0, outside), 1)
        chance = strengths[:, None] / (strengths[:, None] + strengths)
        won = (
            jax.random.bernoulli(third, chance, (2, teams, teams))
            * jnp.stack([games > 0, games > 1])
        ).sum(0)
        draws = jnp.roll(jnp.eye(teams), 1, axis=1) / 2
        return cls(won + (games - won).T + draws + draws.T)

    def init(self, key: Array | None = None) -> Array:
        ones = jnp.ones(len(self.wins), self.wins.dtype)
        return (
            ones
            if key is None
            else self._pinned(jnp.exp(jax.random.normal(key, ones.shape, ones.dtype)))
        )

    def update(self, x: Array) -> Array:
        x = self._pinned(x)
        return self._pinned(self.wins.sum(1) / jnp.sum(self.games / (x + x[:, None]), axis=1))

    def objective(self, x: Array) -> Array:
        x = self._pinned(x)
        return jnp.sum(self.wins * jnp.log1p(x / x[:, None]))

    @property
    def bounds(self) -> tuple[float, None]:
        return 0.0, None

    @property
    def solver(self) -> Auto:
        # The maximum is unique, and the logarithms would cost several maps.
        return Auto(use_objective=False)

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
        return self._report(
            sol,
            self.names,
            loglik=-self.objective(x),
            strengths=x,
            se=x * log_se,
            log_strengths=jnp.log(x),
            log_se=log_se,
        )

    def _pinned(self, x: Array) -> Array:
        return jnp.where(jnp.arange(len(x)) == self.reference, 1, x)

    def _lacks_estimate(self, x: Array, converged: Array) -> Array:
        def reached(edges: Array) -> Array:
            def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
                wider = carry[0] | (edges & carry[0]).any(1)
                return wider, (wider != carry[0]).any()

            first = jnp.arange(len(x)) == self.reference
            return while_loop(lambda c: c[1], spread, (first, jnp.bool_(True)))[0].all()

        return ~(reached(self.wins > 0) & reached(self.wins.T > 0))

    def _require_estimate(self, wins: np.ndarray) -> None:
        from scipy.sparse import csgraph, csr_array

        def listed(members: np.ndarray) -> str:
            teams = [
                str(i) if self.names is None else self.names[i] for i in np.flatnonzero(members)
            ]
            return (
                f"team{'s' * (len(teams) > 1)} " + ", ".join(teams[:8]) + ", …" * (len(teams) > 8)
            )

        if np.diagonal(wins).any():
            raise ValueError("wins must have a zero diagonal: a team does not play itself.")
        graph = csr_array(wins > 0)
        count, part = csgraph.connected_components(graph, connection="strong")
        if count == 1:
            return
        leagues, league = csgraph.connected_components(graph, connection="weak")
        if leagues > 1:
            raise ValueError(
                f"No estimate exists: the league is in {leagues} parts that are not connected. "
                f"No game links {listed(league == np.bincount(league).argmin())} to the rest."
            )
        winners, losers = graph.nonzero()
        across = part[winners] != part[losers]
        ends = [
            (part == group, verb)
            for seen, verb in ((losers, "is unbeaten by"), (winners, "has no win against"))
            for group in np.setdiff1d(np.arange(count), part[seen[across]])
        ]
        members, verb = min(ends, key=lambda end: end[0].sum())
        raise ValueError(
            f"No estimate exists: the group of {listed(members)} {verb} the rest of the league. "
            "Drop it, or add a small prior count to wins off the diagonal."
        )


def _logarithms(strengths: Array) -> Array:
    return jnp.log(jnp.maximum(strengths, jnp.finfo(strengths.dtype).tiny))
