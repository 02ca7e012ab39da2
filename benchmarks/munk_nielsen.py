"""The comparisons in Munk-Nielsen (2021), with the printed figures in brackets.

His Table 1 ranks the methods' iterations in words. The logit has 5 parameters.
"""

import jax
import numpy as np
from common import heading, row
from experiments import print_tables

import jaxfp
from jaxfp import BFGS, BHHH, NelderMead, Newton, SteepestDescent

START = np.array([-1.5, -4.0])


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def table_1():
    """It only ranks the iterations, so count them: for a logit, since BHHH needs a likelihood."""
    model = jaxfp.problems.Logistic.simulate(jax.random.key(0), 1000, 5)
    heading("Munk-Nielsen, Table 1", "Method", "Logit", "His Rosenbrock")
    for solver, printed in [
        (Newton(), "medium"),
        (BFGS(), "few"),
        (BHHH(), "few"),
        (NelderMead(), "many"),
        (SteepestDescent(), "many"),
    ]:
        by_terms = isinstance(solver, BHHH)
        logit = jaxfp.minimize(
            model.terms if by_terms else model.objective, np.zeros(5), solver=solver
        )
        sol = None if by_terms else jaxfp.minimize(his_rosenbrock, START, solver=solver)
        row(f"{type(solver).__name__} ({printed})", logit.n_steps, sol.n_steps if sol else "")


def his_rosenbrock(x):
    return (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 / 2


def figure_5():
    sol = jaxfp.minimize(his_rosenbrock, START, solver=Newton(line_search=False), history=6)
    printed = 42.19, 2.889, 28.88, 0.003355, 4.502e-05, 7.736e-15
    heading("Munk-Nielsen, Figure 5: Newton's objective", *range(6))
    row(*(f"{a:.4g} ({b})" for a, b in zip(sol.history.objective, printed, strict=True)))


def noise(runs=20):
    """Section 4.4: the objective has a normal error, drawn afresh at each call."""
    heading("Munk-Nielsen, Figure 8", "σ", "Method", "Median distance from (1, 1)", "Converged")
    slope = jax.jit(jax.grad(valley))
    methods = {
        "BFGS, by differences": {"solver": BFGS()},
        "BFGS, with the exact gradient": {"solver": BFGS(), "gradient": lambda x, _: slope(x)},
        "Nelder–Mead": {"solver": NelderMead(1e-3, 1e-3)},
    }
    for sigma in (1e-4, 1e-3):
        for name, options in methods.items():
            sols = [
                jaxfp.minimize(
                    lambda x, rng: valley(x) + rng.normal(0, sigma),  # noqa: B023
                    START,
                    (np.random.default_rng(seed),),
                    jit=False,
                    **options,
                )
                for seed in range(runs)
            ]
            distance = np.median([abs(sol.x - 1).max() for sol in sols])
            row(sigma, name, f"{distance:.0e}", f"{np.mean([sol.converged for sol in sols]):.0%}")


if __name__ == "__main__":
    print_tables(table_1, figure_5, noise)
