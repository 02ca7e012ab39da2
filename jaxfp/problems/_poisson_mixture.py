"""A finite mixture of Poisson distributions, by EM."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp

from .._api.covariance import covariance
from .._checks import is_traced, whole_number
from .._report import Report
from .._solution import Solution
from .._types import Array, Pair
from ._base import Parameters, Problem, compiled
from ._support.data import on_device
from ._support.frequencies import read_frequencies


class PoissonMixture(Problem):
    """A mixture of Poisson distributions, fitted to a frequency table by EM.

    `x` has `weights` and `rates`. The objective is the negative log-likelihood. The report has
    `weights`, `rates`, `weights_se`, `rates_se` and `loglik`, in order of increasing rate.

    It departs from textbook EM in one way. A vanishing weight that the likelihood wants larger is
    lifted, since its steps would otherwise be too small to tell from convergence.

    Args:
        counts: `counts[i]` is how often the value i was observed. For raw observations, pass
            `numpy.bincount(observations)`, `observations.value_counts()` or a `Counter`.
        components: The number of components.

    Example:
        >>> problem = jaxfp.problems.PoissonMixture([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])
        >>> print(f"{problem.report(jaxfp.solve(problem)).loglik:.1f}")
        -1989.9
    """

    counts: Array
    log_factorials: Array
    components: int = eqx.field(static=True)

    bounds = 0.0, None

    def __init__(self, counts: Any, components: int = 2) -> None:
        table = read_frequencies(counts, "counts")
        if not is_traced(table) and not table[1:].any():
            raise ValueError("counts has no observation above 0, so no rate can be estimated.")
        self.counts, self.components = on_device(table), whole_number(components, "components", 1)
        self.log_factorials = gammaln(self._values + 1)

    @classmethod
    def london_times(cls, components: int = 2) -> Self:
        """Daily death notices of women over 80 in The Times, 1910–1912 (Hasselblad 1969)."""
        return cls([162, 267, 271, 185, 111, 61, 27, 8, 3, 1], components)

    @classmethod
    def simulate(
        cls,
        key: Array,
        n: int = 1096,
        weights: Any = (0.3599, 0.6401),
        rates: Any = (1.2561, 2.6634),
        largest: int = 19,
    ) -> Self:
        """A sample of `n`, by default like that of The Times. Values are capped at `largest`."""
        weights, rates = jnp.asarray(weights, float), jnp.asarray(rates, float)
        chances = jax.scipy.stats.poisson.pmf(jnp.arange(largest)[:, None], rates) @ weights
        below = (jax.random.uniform(key, (n, 1)) < jnp.cumsum(chances) / weights.sum()).sum(0)
        return cls(jnp.diff(below, prepend=0, append=n), len(rates))

    def init(self, key: Array | None = None) -> Parameters:
        """Rates spread about the mean; or random, in the ACX paper's range scaled to the table."""
        k, dtype = self.components, self.counts.dtype
        if key is None:
            mean = self.counts @ self._values / self.counts.sum()
            rates = mean * 2 * jnp.arange(1, k + 1, dtype=dtype) / (k + 1)
            return Parameters(weights=jnp.full(k, 1 / k, dtype), rates=rates)
        u = jax.random.uniform(key, (2, k), dtype)
        shares = jnp.diff(jnp.sort(u[0, 1:]), prepend=0, append=1)
        return Parameters(weights=0.1 / k + 0.9 * shares, rates=2 * len(self.counts) * u[1])

    def update(self, x: Parameters) -> Parameters:
        log_weights, log_density = self._logs(x)
        # The posterior over the prior weight: it stays in range where a weight underflows.
        ratio = log_density - logsumexp(log_weights + log_density, axis=1, keepdims=True)
        seen = (self.counts > 0)[:, None]
        top = jax.lax.stop_gradient(jnp.max(jnp.where(seen, ratio, -jnp.inf), axis=0))
        scaled = jnp.exp(jnp.minimum(ratio - top, jnp.where(seen, jnp.inf, 30)))
        mass = self.counts[:, None] * scaled
        share = mass.sum(0) / self.counts.sum()
        weights = jnp.exp(log_weights + top) * share
        # A vanishing weight that should grow takes steps too small to tell from convergence, so it
        # is lifted to a tenth of Newton's step in that weight. At a fixed point this is zero.
        spread = jnp.sum(mass * scaled, axis=0) / self.counts.sum()
        newton = jnp.maximum(share - jnp.exp(-top), 0) * jnp.exp(-jnp.maximum(top, 0)) / spread
        weights = jnp.maximum(weights, jax.lax.stop_gradient(newton) / 10)
        weights /= weights.sum()
        return type(x)(weights=weights, rates=(self._values[:, None] * mass).sum(0) / mass.sum(0))

    def objective(self, x: Parameters) -> Array:
        log_weights, log_density = self._logs(x)
        return -jnp.sum(self.counts * logsumexp(log_weights + log_density, axis=1))

    @compiled
    def report(self, sol: Solution) -> Report:
        order = jnp.argsort(sol.x["rates"])
        weights, rates = (sol.x["weights"] / sol.x["weights"].sum())[order], sol.x["rates"][order]

        x = Parameters(weights=weights, rates=rates)
        limits: Any = {"constraints": lambda x: x.weights.sum(), "bounds": self.bounds}
        found = covariance(self.objective, x, **limits)
        rest = {"rates": rates, "rates_se": found.se.rates, "fault": found.fault}
        return self._likelihood_report(sol, weights=weights, weights_se=found.se.weights, **rest)

    @property
    def _values(self) -> Array:
        return jnp.arange(self.counts.shape[-1], dtype=self.counts.dtype)

    def _logs(self, x: Parameters) -> Pair:
        """The log weights, and the log density of each value (rows) in each component."""
        tiny = jnp.finfo(x["rates"].dtype).tiny
        weights, rates = jnp.maximum(x["weights"], tiny), jnp.maximum(x["rates"], tiny)
        log_density = self._values[:, None] * jnp.log(rates)[None] - rates[None]
        return jnp.log(weights / weights.sum()), log_density - self.log_factorials[:, None]
