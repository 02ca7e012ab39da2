"""A simulation study and a bootstrap of a normal mixture, with the time to compile included."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import once, show, versus, versus_heading
from sklearn.mixture import GaussianMixture

import jaxfp

KEY, COUNT, TOL = jax.random.key(0), 2000, 1e-8
GRID = {"size": [200, 500], "gap": [2.0, 2.5, 3.0]}
START = np.array([0.5, -0.5, 3.0, 1, 1])  # the second weight, the means and the variances


def draw(key, size, gap):
    first, second = jax.random.split(key)
    return jax.random.normal(first, (size,)) + gap * jax.random.bernoulli(second, 0.4, (size,))


def em(x, y):
    weight, means, variances = x[0], x[1:3, None], x[3:, None]
    logs = -((y - means) ** 2) / (2 * variances) - jnp.log(variances) / 2
    second = jax.nn.sigmoid(jnp.log(weight / (1 - weight)) + logs[1] - logs[0])
    shares = jnp.stack([1 - second, second])
    means = shares @ y / shares.sum(1)
    variances = (shares * (y - means[:, None]) ** 2).sum(1) / shares.sum(1) + 1e-6
    return jnp.hstack([second.mean(), means, variances])


def by_jaxfp(y):
    return jaxfp.fixed_point(em, START, (y,))


def by_hand(y):
    def going(carry):
        return (abs(carry[0] - carry[1]).max() > TOL) & (carry[2] < 10_000)

    return jax.lax.while_loop(
        going, lambda c: (em(c[0], y), c[0], c[2] + 1), (START, START + 1, 0)
    )[0]


def study():
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(COUNT))
    cell = jax.jit(jax.vmap(lambda *args: by_hand(draw(*args)), (0, None, None)), static_argnums=1)
    theirs, plain = once(
        lambda: [cell(keys, *values) for values in itertools.product(*GRID.values())]
    )
    ours, found = once(
        lambda: jaxfp.monte_carlo(
            lambda key, **cell: by_jaxfp(draw(key, **cell)), KEY, COUNT, grid=GRID
        )
    )
    same = np.mean(
        [abs(sol.x - x).max(1) < 1e-3 for sol, x in zip(found.values(), plain, strict=True)]
    )
    notes = f"{np.mean([sol.converged for sol in found.values()]):.1%} converged; {same:.1%} agree"
    versus("Six cells of 2,000 fits", ours, "a vmapped loop", theirs, notes)


def bootstrap():
    rng, y = np.random.default_rng(0), np.asarray(draw(KEY, 500, 2.5))
    # It stops on the change in the mean log-likelihood, and this leaves about four digits.
    model = GaussianMixture(
        2, covariance_type="spherical", tol=1e-10, max_iter=10_000, init_params="random_from_data",
        weights_init=[0.5, 0.5], means_init=START[1:3, None], precisions_init=[1, 1],
    )  # fmt: skip
    theirs, draws = once(
        lambda: [model.fit(rng.choice(y, (500, 1))).weights_[1] for _ in range(COUNT)]
    )
    ours, report = once(lambda: jaxfp.bootstrap(by_jaxfp, y, KEY, COUNT))
    again, _ = once(lambda: jaxfp.bootstrap(by_jaxfp, y, jax.random.key(1), COUNT))
    notes = f"standard errors {report.se[0]:.4f} and {np.std(draws):.4f}; {report.failures} failed"
    versus("2,000 resamples", ours, "scikit-learn", theirs, f"{notes}; again {show(again)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    versus_heading("Studies")
    study()
    bootstrap()
