"""The tables and figures of Lepage-Saucier (2021), with the printed figures in brackets.

Means are over the runs that converged, with the printed memories and the discards of his equation
(9). Times are shares of the first row's.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from common import heading, row
from experiments import COLUMNS, experiment, fitter, keys, mixture, print_tables
from scipy.sparse.linalg import LinearOperator, eigsh

import jaxfp
from jaxfp import ACX, DAAREM, OACCEL, Plain, QuasiNewton, problems


def rosenbrock(key, bounded):
    first, second = jax.random.split(key)
    problem = problems.Rosenbrock.simulate(first) if bounded else problems.Rosenbrock(1000)
    return problem, problem.init(second)


def linear_example():
    """Barzilai and Borwein's system, as in Figure 1."""
    heading("Lepage-Saucier (2021), Figure 1", "ACX²", "ACX³²")
    diagonal, tol = np.array([20.0, 10, 2, 1]), jaxfp.Residual(1e-8, norm=2)
    sols = (
        jaxfp.fixed_point(lambda x: x + 1 - diagonal * x, np.zeros(4), solver=ACX(order), tol=tol)
        for order in ((2,), (3, 2))
    )
    row(*(f"{sol.n_maps} ({printed})" for sol, printed in zip(sols, (34, 20), strict=True)))


def random_experiments():
    def cycles(*printed, **options):
        orders = {"ACX²": (2,), "ACX³²": (3, 2), "ACX³³²": (3, 3, 2)}
        pairs = zip(orders.items(), printed, strict=True)
        return [(name, ACX(order, **options), *figures) for (name, order), figures in pairs]

    def descend(problem, solver):
        return jaxfp.minimize(
            problem.objective, problem.init(), gradient=problem.gradient, solver=solver, tol=1e-7
        )

    def hazards(key, n=2000):
        """The printed counts need these coefficients, and normal covariates of mean ½."""
        k = jax.random.split(key, 4)
        x = jnp.c_[
            0.5 + jax.random.normal(k[0], (n, 2)) / 2, jax.random.bernoulli(k[1], 0.5, (n, 2))
        ]
        t = jax.random.exponential(k[2], (n,))
        hazard = (jnp.log1p(t) + jnp.sqrt(t)) * jnp.exp(x @ jnp.array([-0.5, -0.5, 0.5, 0.5]))
        failed = jax.random.exponential(k[3], (n,)) < hazard
        left, right = jnp.where(failed, 0, t), jnp.where(failed, t, jnp.inf)
        return problems.IntervalCensoredHazards(left, right, x), None

    def tensor(key):
        x0 = tuple(jax.random.uniform(jax.random.fold_in(key, 9), (3, 50, 3)))
        return problems.Parafac.simulate(key), x0

    def power(problem, solver):
        def step(x):
            return problem.matrix @ x / jnp.abs(problem.matrix @ x).max()

        return jaxfp.fixed_point(step, jnp.ones(1000), solver=solver, tol=1e-7)

    def record(name, *args, discrepancy=1e-5):
        """With the discards of the paper's equation (9), and its performance profiles."""
        costs = experiment(name, *args, discrepancy=discrepancy)
        jaxfp.plot.profile(costs, ax=next(axes)).set_title(f"Table {name}")

    figure, axes = plt.subplots(4, 2, figsize=(10, 12), layout="constrained")
    axes = iter(axes.flat)
    heading("Lepage-Saucier (2021), Tables 3 to 9", *COLUMNS)
    fit = fitter(tol=1e-7)
    printed = cycles((908, 11, 14.23), (721, 11, 10.37), (597, 11, 8.83))
    record("3, Rosenbrock", fit, lambda k: rosenbrock(k, False), keys(200), printed)
    printed = cycles((458, 6, 9.18), (359, 6, 7.08), (408, 6, 8.14))
    record("4, bounded", fit, lambda k: rosenbrock(k, True), keys(200), printed)
    printed = cycles((53, 5, 29.85), (52, 5, 25.14), (52, 5, 25.55))
    record("5, logistic", descend, problems.Logistic.simulate, keys(40), printed)
    printed = [
        ("Plain", Plain(), 2524, 0, 11.35),
        *cycles((102, 0, 0.53), (56, 0, 0.31), (61, 0, 0.33), min_step=1.0, stabilize=True),
        ("QuasiNewton", QuasiNewton(3), 113, 108, 0.62),
        ("DAAREM", DAAREM(2), 68, 85, 1.15),
    ]
    bounded = fitter(tol=1e-7, bounds=jaxfp.Bounds(0, None, 0.8))
    record("6, Poisson mixture", bounded, lambda k: mixture(k, 20), keys(2000), printed)
    printed = [
        *cycles((2562, 0, 4.84), (333, 0, 0.64), (394, 0, 0.74), min_step=1.0),
        ("QuasiNewton", QuasiNewton(3), 1840, 1224, 3.43),
        ("DAAREM", DAAREM(5), 752, 1211, 1.62),
    ]
    record("7, hazards", fit, hazards, keys(60), printed, discrepancy=2)
    printed = [
        *cycles((228, 57, 1.74), (90, 18, 0.68), (83, 16, 0.62), min_step=1.0),
        ("QuasiNewton", QuasiNewton(5), 89, 82, 0.74),
        ("OACCEL", OACCEL(10), 57, 57, 0.8),
        ("DAAREM", DAAREM(10), 557, 607, 1.15),
    ]
    record("8, tensor", fit, tensor, keys(40), printed)
    printed = [
        ("Plain", Plain(), 110, 0, 10.64),
        *cycles((30, 0, 3.07), (28, 0, 2.83), (30, 0, 3.03)),
    ]
    record("9, eigenvector", power, problems.PowerIteration.simulate, keys(16), printed)
    next(axes).remove()
    figure.savefig(Path(__file__).parents[1] / "docs/profiles.png", dpi=70)


def rivals(draws=20):
    """The rows for other methods, by SciPy where the paper uses Optim.jl and KrylovKit."""
    both = jax.jit(lambda problem, x: jax.value_and_grad(problem.objective)(x))

    def gradients(problem, x0, method):
        upper = None if problem.bounds is None else np.asarray(problem.bounds.upper)
        return scipy.optimize.minimize(
            lambda x: jax.device_get(both(problem, x)),
            x0,
            jac=True,
            method=method,
            bounds=None if upper is None else scipy.optimize.Bounds(ub=upper),
            options={"gtol": 1e-7, "maxiter": 10_000} | ({} if method == "CG" else {"ftol": 0}),
        ).nfev

    def products(key):
        matrix, calls = np.asarray(problems.PowerIteration.simulate(key).matrix.values), []
        operator = LinearOperator(
            matrix.shape, lambda v: calls.append(0) or matrix @ v, dtype=float
        )
        eigsh(operator, 1, v0=np.ones(len(matrix)), tol=1e-7)
        return len(calls)

    heading("Lepage-Saucier (2021), other methods", "Table", "Method", "Gradients or products")
    for table, make, printed in [
        (3, lambda key: rosenbrock(key, False), {"L-BFGS-B": 759, "CG": 930}),
        (4, lambda key: rosenbrock(key, True), {"L-BFGS-B": 4815}),
        (
            5,
            lambda key: (problems.Logistic.simulate(key), np.zeros(100)),
            {"L-BFGS-B": 65, "CG": 62},
        ),
    ]:
        for method, theirs in printed.items():
            ours = np.mean([gradients(*make(key), method) for key in keys(draws)])
            row(table, method, f"{ours:,.0f} ({theirs:,})")
    row(9, "eigsh", f"{np.mean([products(key) for key in keys(draws)]):.0f} (54)")


if __name__ == "__main__":
    print_tables(linear_example, random_experiments, rivals)
