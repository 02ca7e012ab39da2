"""The gauntlet's maps. `Auto` was developed on these; those of held_out.py only measure it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp

LONDON_TIMES = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1.0])


class Map(NamedTuple):
    character: str
    fn: Callable
    start: Callable  # from a NumPy generator
    objective: Callable | None = None
    bounds: tuple | None = None
    answer: Callable = lambda x: x  # what is identified
    tol: float = 1e-8


def poisson_mixture(rng=None):
    y, k = LONDON_TIMES, np.arange(10.0)

    def em(x):
        a = x[0] * jnp.exp(k * jnp.log(x[1]) - x[1])
        b = (1 - x[0]) * jnp.exp(k * jnp.log(x[2]) - x[2])
        u, v = y * a / (a + b), y * b / (a + b)
        return jnp.stack([u.sum() / y.sum(), (k * u).sum() / u.sum(), (k * v).sum() / v.sum()])

    def objective(x):
        a = x[0] * jnp.exp(k * jnp.log(x[1]) - x[1])
        b = (1 - x[0]) * jnp.exp(k * jnp.log(x[2]) - x[2])
        return -jnp.sum(y * (jnp.log(a + b) - gammaln(k + 1)))

    def start(rng):
        return rng.uniform([0.05, 0, 0], [0.95, 20, 20])

    bounds = (0.0, np.array([1, np.inf, np.inf]))
    return Map("EM, bounded", em, start, objective, bounds, lambda x: jnp.sort(x[1:]), 1e-7)


def normal_mixture(rng):
    data = np.concatenate([rng.normal(0, 1, 200), rng.normal(1.8, 1.2, 300)])[:, None]

    def log_joint(x):
        weights, means, variances = jnp.stack([x[0], 1 - x[0]]), x[1:3], x[3:]
        return jnp.log(weights) - jnp.log(variances) / 2 - (data - means) ** 2 / (2 * variances)

    def em(x):
        share = jax.nn.softmax(log_joint(x), axis=1)
        total = share.sum(0)
        means = (share * data).sum(0) / total
        variances = (share * (data - means) ** 2).sum(0) / total
        return jnp.concatenate([total[:1] / len(data), means, variances])

    return Map(
        "EM, bounded",
        em,
        lambda rng: rng.uniform([0.2, -2, 1, 0.5, 0.5], [0.8, 1, 4, 3, 3]),
        lambda x: -logsumexp(log_joint(x), axis=1).sum(),
        (np.array([0, -np.inf, -np.inf, 0, 0]), np.array([1, *[np.inf] * 4])),
        lambda x: jnp.sort(x[1:3]),
    )


def mixing_weights(rng):
    data = rng.choice([-2.0, 0.0, 2.0], 200) + rng.normal(size=200)
    density = np.exp(-((data[:, None] - np.linspace(-4, 4, 12)) ** 2) / 2)
    return Map(
        "EM on a simplex, zeros at the optimum",
        lambda w: w * (density / (density @ w)[:, None]).mean(0),
        lambda rng: rng.dirichlet(np.full(12, 3.0)),
        lambda w: 200 * w.sum() - jnp.log(density @ w).sum(),
        (0.0, None),
    )


def nmf(rng):
    data = rng.uniform(size=(12, 3)) @ rng.uniform(size=(3, 10)) + 0.1 * rng.uniform(size=(12, 10))

    def split(x):
        return x[:36].reshape(12, 3), x[36:].reshape(3, 10)

    def update(x):
        w, h = split(x)
        h = h * (w.T @ data) / (w.T @ w @ h)
        w = w * (data @ h.T) / (w @ h @ h.T)
        return jnp.concatenate([w.ravel(), h.ravel()])

    def product(x):
        return jnp.matmul(*split(x))

    def objective(x):
        return ((data - product(x)) ** 2).sum()

    return Map(
        "multiplicative",
        update,
        lambda rng: rng.uniform(0.1, 1, 66),
        objective,
        (0.0, None),
        product,
        1e-7,
    )


def tensor_als(rng):
    factors = [1 + 0.6 * rng.normal(size=(7, 3)) for _ in range(3)]
    data = np.einsum("ir,jr,kr->ijk", *factors) + 0.05 * rng.normal(size=(7, 7, 7))

    def sweep(x):
        a, b, c = x.reshape(3, 7, 3)
        a = jnp.linalg.solve((b.T @ b) * (c.T @ c), jnp.einsum("ijk,jr,kr->ri", data, b, c)).T
        b = jnp.linalg.solve((a.T @ a) * (c.T @ c), jnp.einsum("ijk,ir,kr->rj", data, a, c)).T
        c = jnp.linalg.solve((a.T @ a) * (b.T @ b), jnp.einsum("ijk,ir,jr->rk", data, a, b)).T
        return jnp.stack([a, b, c]).ravel()

    def fitted(x):
        return jnp.einsum("ir,jr,kr->ijk", *x.reshape(3, 7, 3))

    return Map(
        "ALS",
        sweep,
        lambda rng: rng.uniform(size=63),
        lambda x: ((data - fitted(x)) ** 2).sum(),
        answer=fitted,
    )


def lasso(rng):
    design = rng.normal(size=(60, 40)) + 1.5 * rng.normal(size=(60, 1))
    y = design[:, :6] @ rng.normal(size=6) + rng.normal(size=60)
    step = 1 / np.linalg.norm(design, 2) ** 2

    def ista(x):
        z = x - step * design.T @ (design @ x - y)
        return jnp.sign(z) * jnp.maximum(jnp.abs(z) - 4 * step, 0)

    def objective(x):
        return ((design @ x - y) ** 2).sum() / 2 + 4 * jnp.abs(x).sum()

    return Map("proximal", ista, lambda rng: rng.normal(size=40), objective)


def bratu(rng):
    def jacobi(x):
        u = jnp.pad(x.reshape(24, 24), 1)
        around = u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]
        return (around.ravel() + 6 * jnp.exp(x) / 25**2) / 4

    return Map("PDE relaxation", jacobi, lambda rng: rng.uniform(0, 0.5, 576))


def rotations(rng):
    multipliers = np.array([0.995, 0.99, 0.98]) * np.exp(1j * np.array([0.05, 0.9, 2.0]))

    def spiral(x):
        z = multipliers * (x[:3] + 1j * x[3:]) + 1
        return jnp.concatenate([z.real, z.imag])

    return Map("rotation", spiral, lambda rng: 5 * rng.normal(size=6))


def oscillation(rng):
    basis = np.linalg.qr(rng.normal(size=(20, 20)))[0]
    matrix = basis * np.linspace(-0.995, 0.3, 20) @ basis.T
    return Map(
        "negative eigenvalues",
        lambda x: jnp.tanh(matrix @ x) + 0.02,
        lambda rng: rng.normal(size=20),
    )


def sinkhorn(rng):
    cost = (rng.uniform(size=(25, 1)) - rng.uniform(size=25)) ** 2 / 0.002

    def other(f):
        return -logsumexp(f[:, None] - cost, axis=0)

    return Map(
        "a continuum",
        lambda f: -logsumexp(other(f) - cost, axis=1),
        lambda rng: rng.normal(size=25),
        lambda f: -f.sum() - other(f).sum(),
        answer=lambda f: f - f.mean(),
    )


def wells(rng):
    def objective(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    return Map(
        "several fixed points",
        lambda x: x - 3e-4 * jax.grad(objective)(x),
        lambda rng: rng.uniform(-5, 5, 2),
        objective,
    )


def value_iteration(rng):
    moves, rewards = rng.dirichlet(np.full(30, 0.05), size=(4, 30)), rng.normal(size=(4, 30))
    return Map(
        "nonsmooth",
        lambda v: (rewards + 0.99 * moves @ v).max(0),
        lambda rng: 10 * rng.normal(size=30),
    )


def power_method(rng):
    basis = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    matrix = basis * np.linspace(0.5, 1, 30) @ basis.T

    def update(x):
        return matrix @ x / jnp.linalg.norm(matrix @ x)

    return Map("repelling fixed points", update, lambda rng: rng.normal(size=30), answer=jnp.abs)


def newton_roots(rng):
    targets = rng.uniform(0.5, 50, 10)
    return Map(
        "already fast", lambda x: (x + targets / x) / 2, lambda rng: rng.uniform(0.5, 20, 10)
    )


def factor_analysis(rng):
    data = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 8)) + 0.5 * rng.normal(size=(300, 8))
    scatter = np.cov(data.T)

    def covariance(x):
        loadings = x[:16].reshape(8, 2)
        return loadings @ loadings.T + jnp.diag(x[16:])

    def em(x):
        loadings = x[:16].reshape(8, 2)
        b = jnp.linalg.solve(covariance(x), loadings).T
        new = jnp.linalg.solve(jnp.eye(2) - b @ loadings + b @ scatter @ b.T, b @ scatter).T
        return jnp.concatenate([new.ravel(), jnp.diag(scatter - new @ b @ scatter)])

    def objective(x):
        root = jnp.linalg.cholesky(covariance(x))
        return 2 * jnp.log(jnp.diag(root)).sum() + jnp.trace(
            jnp.linalg.solve(covariance(x), scatter)
        )

    def start(rng):
        return np.concatenate([rng.normal(size=16), rng.uniform(0.5, 2, 8)])

    return Map(
        "EM, a continuum",
        em,
        start,
        objective,
        (np.repeat([-np.inf, 0], [16, 8]), None),
        covariance,
    )


def deconvolution(rng):
    blur = np.exp(-((np.linspace(0, 19, 60)[:, None] - np.arange(20)) ** 2) / 2)
    counts = rng.poisson(blur @ (20 + 60 * rng.uniform(size=20) ** 3))
    return Map(
        "multiplicative",
        lambda x: x * (blur.T @ (counts / (blur @ x))) / blur.sum(0),
        lambda rng: rng.uniform(5, 80, 20),
        lambda x: jnp.sum(blur @ x - counts * jnp.log(blur @ x)),
        (0.0, None),
    )


def market_shares(rng):
    tastes = 2.5 * rng.normal(size=(40, 3)) @ rng.normal(size=(3, 15))

    def log_shares(delta):
        utility = jnp.concatenate([delta + tastes, jnp.zeros((40, 1))], axis=1)
        return logsumexp(jax.nn.log_softmax(utility, axis=1), axis=0)[:15]

    observed = log_shares(rng.normal(size=15) + 1)
    return Map(
        "BLP contraction", lambda d: d + observed - log_shares(d), lambda rng: rng.normal(size=15)
    )


def douglas_rachford(rng):
    matrix = rng.normal(size=(15, 40))
    b, inverse = (
        matrix[:, :4] @ rng.normal(size=4) + 0.1 * rng.normal(size=15),
        np.linalg.pinv(matrix),
    )

    def shrink(z):
        return jnp.sign(z) * jnp.maximum(jnp.abs(z) - 0.1, 0)

    def update(z):
        reflected = 2 * shrink(z) - z
        return shrink(z) - inverse @ (matrix @ reflected - b)

    return Map("nonsmooth, spiralling", update, lambda rng: rng.normal(size=40), answer=shrink)


def convection(rng):
    def relax(u):
        padded = jnp.pad(u, 1)
        return 0.53 * padded[:-2] + 0.46 * padded[2:] + 0.01 * jnp.cos(u)

    return Map("PDE relaxation, not normal", relax, lambda rng: rng.normal(size=80))


def mean_field(rng):
    coupling = rng.normal(size=(16, 16))
    coupling = (coupling + coupling.T) * (1 - np.eye(16))
    coupling *= 1.3 / np.linalg.eigvalsh(coupling)[-1]
    return Map(
        "several fixed points",
        lambda m: 0.9 * m + 0.1 * jnp.tanh(coupling @ m),
        lambda rng: rng.uniform(-1, 1, 16),
    )


def completion(rng):
    data = rng.normal(size=(14, 2)) @ rng.normal(size=(2, 12)) + 0.1 * rng.normal(size=(14, 12))
    seen = rng.uniform(size=data.shape) < 0.5

    def sweep(x):
        def fit(other, mask, values):
            gram = jnp.einsum("ij,jr,js->irs", 1.0 * mask, other, other) + 0.05 * jnp.eye(2)
            return jnp.linalg.solve(gram, ((mask * values) @ other)[..., None])[..., 0]

        rows = fit(x[28:].reshape(12, 2), seen, data)
        return jnp.concatenate([rows.ravel(), fit(rows, seen.T, data.T).ravel()])

    def product(x):
        return x[:28].reshape(14, 2) @ x[28:].reshape(12, 2).T

    def objective(x):
        return (seen * (data - product(x)) ** 2).sum() + 0.05 * (x**2).sum()

    return Map(
        "ALS, a continuum", sweep, lambda rng: rng.normal(size=52), objective, answer=product
    )


DEVELOPMENT = [
    poisson_mixture, normal_mixture, mixing_weights, nmf, tensor_als, lasso, bratu, rotations,
    oscillation, sinkhorn, wells, value_iteration, power_method, newton_roots, factor_analysis,
    deconvolution, market_shares, douglas_rachford, convection, mean_field, completion,
]  # fmt: skip
