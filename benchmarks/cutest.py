"""The unconstrained CUTEst problems with at least 50 parameters. It takes about 25 minutes.

Usage: python benchmarks/cutest.py [picture.png]
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from common import heading, row
from lbfgs import lbfgs

import jaxfp

# The paper's tolerance for this collection, and a budget in gradients.
TOL, BUDGET = 1e-5, 10_000


def by_jaxfp(solver):
    def run(objective, x0):
        sol = jaxfp.minimize(objective, x0, solver=solver, tol=TOL, max_maps=BUDGET)
        return sol.x, sol.n_maps, sol.converged

    return run


def by_lbfgs(objective, x0):
    return *jax.jit(lambda x: lbfgs(objective, x, TOL, BUDGET))(x0), False


def by_conjugate_gradients(objective, x0):
    both, calls = jax.jit(jax.value_and_grad(objective)), []

    def counted(x):
        calls.append(None)
        return jax.device_get(both(x))

    def within_budget(intermediate_result):
        if len(calls) >= BUDGET:
            raise StopIteration

    result = scipy.optimize.minimize(
        counted,
        x0,
        jac=True,
        method="CG",
        callback=within_budget,
        options={"gtol": TOL, "maxiter": BUDGET},
    )
    return result.x, len(calls), False


METHODS = {
    "jaxfp's default": by_jaxfp(None),
    "optax.lbfgs": by_lbfgs,
    "SciPy nonlinear CG": by_conjugate_gradients,
    "jaxfp ACX": by_jaxfp(jaxfp.ACX((3, 3, 2))),
}


def main(methods=METHODS):
    import sif2jax

    problems = [p for p in sif2jax.unconstrained_minimisation_problems if p.y0.size >= 50]
    costs, false = {name: [] for name in methods}, dict.fromkeys(methods, 0)
    for problem in problems:

        def objective(x, problem=problem):
            return problem.objective(x, problem.args)

        gradient = jax.jit(jax.grad(objective))
        for name, method in methods.items():
            with warnings.catch_warnings(action="ignore"):
                x, count, claimed = method(objective, jnp.asarray(problem.y0, float))
            size = jnp.abs(gradient(x)).max()
            costs[name].append(int(count) if size <= TOL and count <= BUDGET else np.inf)
            false[name] += bool(claimed and not size <= TOL * 1.01)
        print(problem.name, [cost[-1] for cost in costs.values()], file=sys.stderr, flush=True)
        jax.clear_caches()

    heading(
        f"CUTEst, {len(problems)} problems", "Method", "Solved", "Fewest gradients", "False claims"
    )
    best = np.min(list(costs.values()), axis=0)
    for name, cost in costs.items():
        solved = np.isfinite(cost)
        row(
            name,
            solved.sum(),
            (solved & (cost == best)).sum(),
            false[name] if "jaxfp" in name else "",
        )
    if len(sys.argv) > 1:
        jaxfp.plot.profile(costs).figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
