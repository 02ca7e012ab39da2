"""`root` on the square systems of Moré, Garbow and Hillstrom (1981), and on Bratu's equation."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from common import compiled, heading, race, row, show

import jaxfp


def rosenbrock(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def powell_singular(x):
    a, b, c, d = x
    return jnp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x):
    return jnp.stack([1e4 * x.prod() - 1, jnp.exp(-x).sum() - 1.0001])


@jax.grad
def wood(x):
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return (valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10) / 2


def helical_valley(x):
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


@jax.grad
def watson(x):
    powers = np.vander(np.arange(1, 30) / 29, x.size, increasing=True)
    misfit = powers[:, :-1] @ (np.arange(1, x.size) * x[1:]) - (powers @ x) ** 2 - 1
    return (misfit @ misfit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2


def chebyquad(x):
    rows = [jnp.ones_like(x), 2 * x - 1]
    while len(rows) <= x.size:
        rows.append(2 * rows[1] * rows[-1] - rows[-2])
    integrals = [0 if i % 2 else 1 / (1 - i * i) for i in range(1, x.size + 1)]
    return jnp.stack(rows[1:]).mean(1) - np.array(integrals)


def brown_almost_linear(x):
    return jnp.append(x[:-1] + x.sum() - x.size - 1, x.prod() - 1)


T, INDEX = np.arange(1, 11) / 11, np.arange(1, 11)


def boundary_value(x):
    return -jnp.diff(jnp.pad(x, 1), 2) + (x + T + 1) ** 3 / (2 * 11**2)


def integral_equation(x):
    t = np.arange(1, x.size + 1) / (x.size + 1)
    green = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + green @ (x + t + 1) ** 3 * t[0] / 2


def trigonometric(x):
    return x.size - jnp.cos(x).sum() + INDEX * (1 - jnp.cos(x)) - jnp.sin(x)


def variably_dimensioned(x):
    total = INDEX @ (x - 1)
    return x - 1 + INDEX * total * (1 + 2 * total**2)


def broyden_tridiagonal(x):
    return (3 - 2 * x) * x - jnp.pad(x, 1)[:-2] - 2 * jnp.pad(x, 1)[2:] + 1


def broyden_banded(x):
    band = np.tri(10, k=1) - np.tri(10, k=-6) - np.eye(10)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


SYSTEMS = [
    (rosenbrock, [-1.2, 1]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (wood, [-3, -1, -3, -1]),
    (helical_valley, [-1, 0, 0]),
    *((watson, np.zeros(n)) for n in (6, 9)),
    *((chebyquad, np.arange(1, n + 1) / (n + 1)) for n in (5, 6, 7, 8, 9)),  # 8 has no root
    *((brown_almost_linear, np.full(n, 0.5)) for n in (10, 30, 40)),
    (boundary_value, T * (T - 1)),
    (integral_equation, [-0.25]),
    (integral_equation, T * (T - 1)),
    (trigonometric, np.full(10, 0.1)),
    (variably_dimensioned, 1 - INDEX / 10),
    (broyden_tridiagonal, -np.ones(10)),
    (broyden_banded, -np.ones(10)),
]


def small():
    """A run is solved if it ends with every equation below 1e-7."""
    outcomes = []
    for fn, start in SYSTEMS:
        fn, jacobian, start = jax.jit(fn), jax.jit(jax.jacfwd(fn)), np.array(start, float)
        for factor in (1, 10, 100):
            x0 = factor * start if start.any() or factor == 1 else start + factor
            ours = jaxfp.root(fn, x0)
            theirs = scipy.optimize.root(
                fn, x0, jac=jacobian, tol=1e-12, options={"maxfev": 10_000}
            )
            pairs = (ours.x, ours.converged), (theirs.x, theirs.success)
            outcomes.append([(bool(abs(fn(x)).max() < 1e-7), bool(claim)) for x, claim in pairs])
    heading(f"{len(outcomes)} runs", "Method", "Solved", "False claims", "Solved but not claimed")
    for name, (solved, claimed) in zip(
        ("root", "hybr"), np.transpose(outcomes, (1, 2, 0)), strict=True
    ):
        row(name, solved.sum(), (claimed & ~solved).sum(), (solved & ~claimed).sum())


def bratu(n=100, c=6.0):
    def equations(u):
        laplacian = sum(jnp.diff(u, 2, axis, prepend=0, append=0) for axis in (0, 1))
        return laplacian * (n + 1) ** 2 + c * jnp.exp(u)

    second = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    matrix, exact = scipy.sparse.kronsum(second, second), np.zeros(n * n)
    for _ in range(8):
        jacobian = (matrix + scipy.sparse.diags(c * np.exp(exact))).tocsc()
        exact -= scipy.sparse.linalg.spsolve(jacobian, matrix @ exact + c * np.exp(exact))
    values, vectors = np.linalg.eigh(second.toarray())

    def poisson(r):
        return vectors @ (vectors.T @ r @ vectors / (values + values[:, None])) @ vectors.T

    heading(f"Bratu, {n} × {n}", "Preconditioner", "Converged", "Maps", "Error", "Time", "Compile")
    for name, inverse in (("none", None), ("the Laplacian", poisson)):
        solve, compiling = compiled(
            lambda u, p=inverse: jaxfp.root(equations, u, preconditioner=p), jnp.zeros((n, n))
        )
        (seconds,), (sol,) = race(solve, rounds=2)
        error = f"{abs(sol.x.ravel() - exact).max():.0e}"
        row(name, sol.converged, sol.n_maps, error, show(seconds), show(compiling))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
    small()
    bratu()
