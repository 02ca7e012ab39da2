"""Sequences of related solves, each starting from the last answer, with and without `warm_start`.

Maps and times are means for one solve, over all but the first of a sequence, in one `lax.scan`.
"Apart" is the largest difference between the two runs' answers, for their size.
"""

import jax
import jax.numpy as jnp
import numpy as np
from common import heading, race, row

import jaxfp

LENGTH = 30


def walk(rng, centre, spread, fading=1.0):
    """Parameters about `centre`; with `fading`, closing in on it as an optimiser's do."""
    noise = rng.normal(size=(LENGTH, len(centre)))
    return np.array(centre) * np.exp(spread * fading ** np.arange(LENGTH)[:, None] * noise)


def job_search(rng):
    """A worker on a ladder of 80 wages stays or searches, with logit shocks; discount 0.99."""
    wages = np.linspace(0, 2, 80)
    climb = 0.6 * np.eye(80) + 0.4 * np.eye(80)[np.minimum(np.arange(80) + 1, 79)]

    def bellman(v, p):
        return jnp.logaddexp(-p[0] * wages + 0.99 * climb @ v, -p[1] + 0.99 * v[:10].mean())

    return bellman, np.zeros(80), walk(rng, [0.15, 8.0], 0.3, 0.85)


def heat(rng):
    """Implicit steps of a heat equation with radiation on 40 cells, by Jacobi sweeps."""

    def sweep(u, before):
        padded = jnp.pad(u, 1)
        return (before + 0.2 + 20 * (padded[2:] + padded[:-2])) / (41 + 0.001 * u**2)

    states = [np.sin(np.linspace(0, 9, 40)) ** 2]
    for _ in range(LENGTH - 1):
        states.append(np.asarray(jaxfp.fixed_point(sweep, states[-1], (states[-1],)).x))
    return sweep, states[0], np.array(states)


def bootstrap(rng):
    """EM for the weights of 12 overlapping normal components, on bootstrap samples."""
    centres, data = np.linspace(-8, 8, 12), rng.uniform(-9, 9, 20_000)
    grid = np.linspace(-9, 9, 90)
    density = np.exp(-((grid[:, None] - centres) ** 2) / 2.5)
    shares = np.histogram(data, 90)[0] / len(data)

    def em(w, counts):
        return w * ((counts / (density @ w)) @ density)

    return em, np.full(12, 1 / 12), rng.multinomial(len(data), shares, LENGTH) / len(data)


def market(rng, spread=0.1, fading=0.85):
    """Berry's contraction for 25 products, along a path of the spreads of taste."""
    features, tastes = rng.normal(size=(3, 25)), rng.normal(size=(200, 3))

    def shares(delta, sigma):
        odds = jnp.exp(delta + (tastes * sigma) @ features)
        return (odds / (1 + odds.sum(1, keepdims=True))).mean(0)

    observed = jnp.log(shares(rng.normal(size=25) - 1, np.ones(3)))

    def contraction(delta, sigma):
        return delta + observed - jnp.log(shares(delta, sigma))

    return contraction, np.zeros(25), walk(rng, [1.0, 1.0, 1.0], spread, fading)


def unrelated_markets(rng):
    """The same, with unrelated spreads."""
    return market(rng, 0.8, 1.0)


def unrelated_rates(rng):
    """Linear maps of 30 unknowns whose rates are drawn afresh."""
    return lambda x, rates: rates * x + 1, np.zeros(30), rng.uniform(-0.9, 0.99, (LENGTH, 30))


def unrelated_mixtures(rng):
    """EM for a Poisson mixture on samples of 300 from unrelated mixtures."""
    k = np.arange(15)

    def em(x, y):
        a = x[0] * jnp.exp(k * jnp.log(x[1]) - x[1])
        u = y * a / (a + (1 - x[0]) * jnp.exp(k * jnp.log(x[2]) - x[2]))
        v = y - u
        return jnp.stack([u.sum() / y.sum(), k @ u / u.sum(), k @ v / v.sum()])

    def sample():
        rates = np.where(
            rng.uniform(size=300) < rng.uniform(0.3, 0.7), *rng.uniform([1, 4], [2, 7])
        )
        return np.bincount(np.minimum(rng.poisson(rates), 14), minlength=15)

    return em, np.array([0.5, 1, 5]), np.array([sample() for _ in range(LENGTH)], float)


def run(fn, x0, parameters, warm):
    first = jaxfp.fixed_point(fn, x0, (parameters[0],), tol=1e-9, warm_start=warm)

    def step(sol, p):
        sol = jaxfp.fixed_point(fn, sol.x, (p,), tol=1e-9, warm_start=warm and sol)
        return sol, (sol.x, sol.n_maps, sol.converged)

    sequence = jax.jit(lambda sol, rest: jax.lax.scan(step, sol, rest)[1])
    answers, counts, converged = sequence(first, parameters[1:])
    assert converged.all()
    return answers, counts.mean(), lambda: sequence(first, parameters[1:])


def main():
    heading(
        "Sequences", "Sequence", "Maps, cold", "Warm", "Cold / warm", "µs, cold", "Warm", "Apart"
    )
    close = job_search, heat, bootstrap, market
    for make in (*close, unrelated_markets, unrelated_rates, unrelated_mixtures):
        problem = make(np.random.default_rng(0))
        (x, cold, slow), (y, warm, fast) = (run(*problem, warm) for warm in (False, True))
        slow, fast = np.array(race(slow, fast)[0]) / (LENGTH - 1)
        cells = (
            f"{cold:.1f}",
            f"{warm:.1f}",
            f"{cold / warm:.2f}",
            f"{1e6 * slow:.0f}",
            f"{1e6 * fast:.0f}",
        )
        row(make.__name__, *cells, f"{abs(x - y).max() / abs(x).max():.0e}")


if __name__ == "__main__":
    main()
