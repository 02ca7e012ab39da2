"""Random maps of six unknowns whose fixed points are known, or known not to exist."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp

N = 6
PROMISE = {"float64": 1e-6, "float32": 1e-2}
SLOWEST = {"float64": -5, "float32": -3}  # the exponent of the least 1 − rate


class Family(NamedTuple):
    """Draws of x ↦ x + Q·speed(Q′(x − centre), p), for a random rotation Q."""

    speed: object
    draw: object  # from a generator, a count and the slowest exponent, to the p of each draw
    has_answer: bool = True
    rotated: bool = True


def gaps(rng, count, low, high=0):
    return 10 ** rng.uniform(low, high, (count, N))


def linear(y, matrix):
    return matrix @ y


def diagonal(values):
    return values[..., None] * np.eye(N)


def non_normal(rng, count, slowest):
    own, coupling = diagonal(gaps(rng, count, -2)), np.triu(rng.normal(size=(count, N, N)), 1)
    for _ in range(25):
        coupling[np.linalg.svd(own + coupling, compute_uv=False)[:, -1] < 10.0**slowest] /= 2
    return -own - coupling


def spirals(rng, count, slowest):
    rates = (1 - gaps(rng, count, slowest, -1)) * np.exp(1j * np.pi * gaps(rng, count, -3.5))
    blocks = diagonal(np.repeat(rates.real[:, ::2], 2, 1) - 1)
    turn = diagonal(rates.imag * (np.arange(N) % 2 == 0)) @ np.eye(N, k=1)
    return blocks + turn - turn.mT


def unstable(rng, count, slowest):
    return -diagonal(
        np.where(np.arange(N) < 2, 1 + gaps(rng, count, 0, 1), gaps(rng, count, slowest))
    )


def clipped(y, p):
    return -jnp.clip(p[0] * y, -p[1], p[1])


def fold(y, p):
    """The first entry has a repelling fixed point just beyond the one that attracts."""
    return (-p[0] * y).at[0].set(-0.2 * y[0] * (y[0] + p[1, 0]))


def drift(y, p):
    return (-p[0] * y).at[0].set(p[1, 0])


def noisy(y, p):
    return -p * y + 1e-10 * jnp.cos(3e14 * y)


def pairs(first, second):
    def draw(rng, count, slowest):
        return np.stack([gaps(rng, count, *first), gaps(rng, count, *second(slowest))], 1)

    return draw


FAMILIES = {
    "symmetric": Family(linear, lambda rng, count, slowest: -diagonal(gaps(rng, count, slowest))),
    "non-normal": Family(linear, non_normal),
    "spirals": Family(linear, spirals),
    "rates below −1": Family(linear, unstable),
    "clipped steps": Family(clipped, pairs([-2], lambda _: [-3]), rotated=False),
    "fold": Family(fold, pairs([-1.3], lambda slowest: (slowest + 1.5, -0.3))),
    "drift": Family(drift, pairs([-2], lambda slowest: (2.5 * slowest + 3.5, -2)), False),
    "noise": Family(noisy, lambda rng, count, _: gaps(rng, count, -3)),
}


def score(family, dtype, seed, count):
    """How many draws are falsely converged, repelled, lost, and understated a hundredfold.

    A draw is lost if it is not converged, yet plain iteration comes within a tenth of the promise.
    """
    rng = np.random.default_rng(seed)
    p, centre = family.draw(rng, count, SLOWEST[dtype]), rng.uniform(1, 2, (count, N))
    q = np.linalg.qr(rng.normal(size=(count, N, N)))[0] if family.rotated else diagonal(centre**0)
    y = np.c_[rng.uniform(0.1, 1, count), rng.normal(size=(count, N - 1))]
    x0, *args = (a.astype(dtype) for a in (centre + np.einsum("bij,bj->bi", q, y), centre, q, p))

    def step(x, centre, q, p):
        return x + q @ family.speed(q.T @ (x - centre), p)

    with jax.enable_x64(dtype == "float64"):
        sol = jax.device_get(jax.vmap(lambda x, *a: jaxfp.fixed_point(step, x, a))(x0, *args))
        plain = np.asarray(jax.lax.fori_loop(0, 10_000, lambda _, x: jax.vmap(step)(x, *args), x0))

    def distance(x, to=args[0]):
        return np.where(family.has_answer, np.nan_to_num(abs(x - to).max(1), nan=np.inf), np.inf)

    allowed, error = PROMISE[dtype] * centre.max(1), distance(sol.x)
    astray, repelled = sol.converged & (error > allowed), np.zeros(count, bool)
    if family.speed is fold:
        repelled = astray & (distance(sol.x, centre - p[:, 1, :1] * q[..., 0]) <= allowed)
    return {
        "false": int(np.sum(astray & ~repelled)),
        "repelled": int(repelled.sum()),
        "lost": int(np.sum(~sol.converged & (distance(plain) <= allowed / 10))),
        "under": int(np.sum(sol.converged & (error > 100 * (sol.error + np.finfo(dtype).eps)))),
        "median maps": int(np.median(sol.n_maps)),
    }
