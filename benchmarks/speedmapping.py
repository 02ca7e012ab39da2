"""Maps that the default needs on SpeedMapping.jl's test problems, beside its published counts.

The problems follow the descriptions in FixedPointTestProblems.jl. The counts are those of
Anderson's method with adaptive relaxation, which in geometric mean is that package's best variant
that needs no objective. Both stop at a residual of 1e-7 in the 2-norm.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from common import heading, row
from scipy.stats import norm

import jaxfp

TOL, SIDE = 1e-7, 100
DEATHS = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1])


class Uniforms:
    """The congruential generator that fixes those problems' data. Arrays fill by columns."""

    def __init__(self):
        self.states = itertools.accumulate(
            itertools.repeat(0), lambda s, _: (s * 3685477807 + 12345) // 2**16 % 2**15, initial=1
        )
        next(self.states)

    def __call__(self, *shape):
        return np.fromiter(self.states, float, np.prod(shape)).reshape(shape, order="F") / 2**15


def poisson_mixture():
    k = np.arange(10.0)

    def em(x):
        odds = x[0] / (1 - x[0]) * jnp.exp(x[2] - x[1]) * (x[1] / x[2]) ** k
        u, v = DEATHS * odds / (1 + odds), DEATHS / (1 + odds)
        return jnp.stack([u.sum() / DEATHS.sum(), k @ u / u.sum(), k @ v / v.sum()])

    return em, np.array([0.25, 1, 2])


def exchange_economy():
    draw = Uniforms()
    owned, tastes = np.exp(norm.ppf(draw(10, 5))), draw(10, 5)

    def clear(prices):
        prices = (tastes / tastes.sum(0)) @ (prices @ owned) / owned.sum(1)
        return prices / prices[0]

    return clear, np.ones(10)


def normal_mixture():
    draw, groups = Uniforms(), []
    for size, mean, (a, b, c) in (
        (300, (0, 8), (2, 0.5, 2)),
        (200, (-4, 10), (2, -0.5, 12)),
        (500, (-3, 2), (4, 2, 3)),
    ):
        groups.append(mean + (np.linalg.cholesky([[a, b], [b, c]]) @ norm.ppf(draw(2, size))).T)
    data = np.concatenate(groups)

    def em(x):
        shapes, weights = x[:15].reshape(3, 5), jnp.append(x[15:], 1 - x[15:].sum())
        (u, v), (a, b, c) = data.T[:, :, None] - shapes.T[:2, None], shapes.T[2:]
        det = a * c - b * b
        joint = weights * jnp.exp(-(c * u * u - 2 * b * u * v + a * v * v) / det / 2) / det**0.5
        shares = joint / joint.sum(1, keepdims=True)
        own = shares / shares.sum(0)
        means = data.T @ own
        u, v = data.T[:, :, None] - means[:, None]
        moments = [(own * m).sum(0) for m in (u * u, u * v, v * v)]
        return jnp.append(jnp.stack([*means, *moments], 1), shares.mean(0)[:2])

    return em, np.array([0, 7.5, 2, 0, 1, -4, 12, 2, 0, 2, -2, 0, 4, 0, 2, 0.4, 0.2])


def nearest_correlation():
    """Higham's alternating projections, on the matrix mmb13 of his collection."""
    matrix, upper = np.eye(6), np.triu_indices(6)
    matrix[np.triu_indices(6, 1)] = [
        *(3.15946, 0.200885, 1.00195, -0.580897, 0.195261),
        *(12.6826, 3.35052, 8.17548, 16.936),
        *(-0.0470641, 0.680691, 1.04237, -0.788383, -0.140854, 0.720099),
    ]

    def project(x):
        half = jnp.zeros((6, 6)).at[upper].set(x[0] - x[1])
        shifted = half + jnp.triu(half, 1).T
        values, vectors = jnp.linalg.eigh(shifted)
        definite = vectors * jnp.maximum(values, 0) @ vectors.T
        return jnp.stack([jnp.where(np.eye(6), 1, definite)[upper], (definite - shifted)[upper]])

    return project, np.stack([matrix[upper], np.zeros(21)])


def power_iteration():
    def step(x):
        x = x.sum() + np.arange(1, 101) * x
        return x / abs(x).max()

    return step, np.ones(100)


def linear():
    return lambda x: x + 1 - np.arange(1, 101) / 50.5 * x, np.zeros(100)


def tensor():
    """Tomasi and Bro's collinear tensor, by alternating least squares."""
    draw, factors = Uniforms(), []
    for _ in range(3):
        basis, plain, scaled = (norm.ppf(draw(*s)) for s in ((50, 3), (50,) * 3, (50,) * 3))
        factors.append(np.linalg.qr(basis)[0] @ np.linalg.cholesky(0.9 + 0.1 * np.eye(3)).T)
    data = np.einsum("ir,jr,kr->ijk", *factors)
    data += np.linalg.norm(data) / np.linalg.norm(plain) / 99**0.5 * plain
    data += np.linalg.norm(data) / np.linalg.norm(scaled * data) / 99**0.5 * scaled * data

    def sweep(x):
        x = list(x)
        for mode in range(3):
            a, b = x[:mode] + x[mode + 1 :]
            target = jnp.einsum("ijk,jr,kr->ri", np.moveaxis(data, mode, 0), a, b)
            factor = jnp.linalg.solve((a.T @ a) * (b.T @ b), target).T
            x[mode] = factor / abs(factor).sum(0)
        return jnp.stack(x)

    return sweep, draw(50, 3, 3).transpose(2, 0, 1)


def neighbours(u):
    u = jnp.pad(u, 1)
    return u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]


def bratu():
    return lambda u: (neighbours(u) + 6 * jnp.exp(u) / (SIDE + 1) ** 2) / 4, np.zeros((SIDE, SIDE))


def electric_field(relaxation=None):
    """Two charged lines, by Jacobi's method or else by sweeps in lexicographic order."""
    charge, inside = np.zeros((SIDE, SIDE)), np.pad(np.ones((SIDE - 2,) * 2, bool), 1)
    charge[24:75, [24, 74]] = np.array([2, -2]) / SIDE

    def jacobi(u):
        return inside * (neighbours(u) + charge) / 4

    # The cells of one antidiagonal depend only on earlier ones.
    def sweep(u):
        def advance(k, u):
            due = inside & (np.add.outer(np.arange(SIDE), np.arange(SIDE)) == k)
            return jnp.where(due, u + relaxation * (jacobi(u) - u), u)

        return jax.lax.fori_loop(2, 2 * SIDE - 3, advance, u)

    return sweep if relaxation else jacobi, charge * (SIDE - 1) ** 2


PUBLISHED = {
    "Poisson mixture": (poisson_mixture, 21),
    "Exchange economy": (exchange_economy, 7),
    "Mixture of three normals": (normal_mixture, 33),
    "Nearest correlation matrix": (nearest_correlation, 25),
    "Power iteration": (power_iteration, 13),
    "Linear": (linear, 72),
    "Tensor, by ALS": (tensor, 315),
    "Bratu": (bratu, 256),
    "Electric field, Gauss–Seidel": (lambda: electric_field(1.0), 281),
    "Electric field, SOR": (lambda: electric_field(1.94), 373),
    "Electric field, Jacobi": (electric_field, 353),
}


def count(fn, x0, solver):
    sol = jaxfp.fixed_point(fn, x0, solver=solver, tol=jaxfp.Residual(TOL, norm=2))
    assert jnp.linalg.norm((fn(sol.x) - sol.x).ravel()) <= 1.01 * TOL
    return int(sol.n_maps)


def main():
    columns = "Problem", "Unknowns", "Its maps", "Ours", "With `spacing=1`"
    heading("SpeedMapping.jl's test problems", *columns)
    ratios = []
    for name, (build, theirs) in PUBLISHED.items():
        fn, x0 = build()
        ours = [count(fn, x0, solver) for solver in (None, jaxfp.Auto(spacing=1))]
        ratios.append(np.divide(ours, theirs))
        row(name, x0.size, theirs, *ours)
    row("Ours over its, in geometric mean", "", "", *np.exp(np.log(ratios).mean(0)).round(2))


if __name__ == "__main__":
    main()
