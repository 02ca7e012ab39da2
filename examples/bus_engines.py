"""Nested fixed-point estimation of Rust's (1987) model: when is a bus's engine replaced?

Each trial of the costs needs the value function, a fixed point. The solves form a sequence, so each
starts warm from the last, and the likelihood's gradient comes from the implicit derivative.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxfp

jax.config.update("jax_enable_x64", True)

MILEAGES, DISCOUNT, WEAR = np.arange(90), 0.99, [0.35, 0.63, 0.02]
MOVES = sum(p * np.eye(90)[np.minimum(MILEAGES + k, 89)] for k, p in enumerate(WEAR))
TRUTH = np.array([2.3, 10.0])  # maintenance for each 1,000 units of mileage, and a new engine


def choices(value, costs):
    """The values of keeping the engine, at each mileage, and of replacing it."""
    future = DISCOUNT * MOVES @ value
    return future - costs[0] * MILEAGES / 1000, future[0] - costs[1]


def bellman(value, costs):
    return jnp.logaddexp(*choices(value, costs))


def simulate(value, buses=500, months=200):
    """How often engines were kept, and replaced, at each mileage."""
    keep, replace = choices(value, TRUTH)
    chance, rng = np.asarray(jax.nn.sigmoid(replace - keep)), np.random.default_rng(0)
    mileage, counts = np.zeros(buses, int), np.zeros((2, 90))
    for _ in range(months):
        replaced = rng.uniform(size=buses) < chance[mileage]
        np.add.at(counts, (replaced.astype(int), mileage), 1)
        mileage = np.minimum(np.where(replaced, 0, mileage) + rng.choice(3, buses, p=WEAR), 89)
    return counts


def loss(costs, counts, last):
    """The negative log-likelihood, and the inner solve."""
    sol = jaxfp.fixed_point(bellman, last.x, (costs,), warm_start=last)
    keep, replace = choices(sol.x, costs)
    return counts[0] @ jax.nn.softplus(replace - keep) + counts[1] @ jax.nn.softplus(
        keep - replace
    ), sol


cold = jaxfp.fixed_point(bellman, jnp.zeros(90), (TRUTH,), warm_start=True)
counts, solves = simulate(cold.x), [cold]
with_gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))


def trial(costs):
    (value, sol), gradient = with_gradient(costs, counts, solves[-1])
    solves.append(sol)
    return value, gradient


estimate = scipy.optimize.minimize(trial, [1.0, 5.0], jac=True, method="L-BFGS-B").x
covariance = jaxfp.covariance(lambda costs: loss(costs, counts, solves[-1])[0], estimate)

print(jaxfp.Report("Maintenance, and a new engine", truth=TRUTH, estimate=estimate))
print("standard errors", np.round(covariance.se, 3))
maps = [int(sol.n_maps) for sol in solves]
print(f"{maps[0]} maps for the first solve, then a median of {np.median(maps[1:]):.0f}")
