"""The gauntlet's maps in natural units, and with conserved sums. `Auto` was not tuned on them."""

import jax.numpy as jnp
import numpy as np
from maps import Map


def salaries(rng):
    """A random effect for each of 60 firms: a mean in dollars, and two variances in dollars²."""
    pay = 52_000 + 3_000 * rng.normal(size=(60, 1)) + 9_000 * rng.normal(size=(60, 4))
    unit = np.array([5e4, 1e7, 1e8])

    def em(x):
        mean, between, within = x
        doubt = 1 / (4 / within + 1 / between)
        effect = doubt * (pay - mean).sum(1) / within
        rest = pay - effect[:, None]
        return jnp.stack([rest.mean(), (effect**2).mean() + doubt, rest.var() + doubt])

    def start(rng):
        return unit * 10 ** rng.uniform(-1, 1, 3)

    return Map("EM, in dollars", em, start, answer=lambda x: x / unit, tol=1e-3)


def binding(rng):
    """Free concentrations, in mol/l, of 12 species that bind in pairs."""
    totals = np.repeat(10 ** rng.uniform(-9, -3, 6), 2) * np.tile([1, 1.002], 6)
    affinity = (
        0.01 / np.maximum(totals, totals[:, None])
        + np.kron(np.eye(6), 1 - np.eye(2)) * 1e4 / totals
    )
    return Map(
        "mass action, over six decades",
        lambda free: totals / (1 + affinity @ free),
        lambda rng: totals * rng.uniform(0.1, 1, 12),
        answer=lambda free: free / totals,
        tol=1e-17,
    )


def credit_ratings(rng):
    """A portfolio migrates between 18 grades until it has defaulted or been repaid."""
    moves = np.zeros((20, 20))
    for grade in range(1, 19):
        moves[grade, [grade - 1, grade + 1]] = rng.uniform(0.02, 0.2, 2)
    moves += np.diag(1 - moves.sum(1))
    return Map(
        "two conserved sums, entries that vanish",
        lambda x: x @ moves,
        lambda rng: rng.dirichlet(np.ones(20)),
        tol=1e-11,
    )


def insulated_bar(rng):
    """Heat spreads along a bar whose conductivity rises with its temperature, in kelvin."""
    capacity = rng.uniform(1, 3, 40)

    def spread(t):
        flux = jnp.pad(0.2 * jnp.sqrt((t[1:] + t[:-1]) / 600) * jnp.diff(t), 1)
        return t + jnp.diff(flux) / capacity

    return Map("a conserved sum, nonlinear", spread, lambda rng: rng.uniform(250, 600, 40))


HELD_OUT = [salaries, binding, credit_ratings, insulated_bar]
