"""The unconstrained CUTEst problems of sif2jax with at least 50 parameters.

A run is solved if its gradient, recomputed here, is under 1e-5 within 10,000 gradients and 100
seconds. Up to 64 parameters the default takes Hessians, which the budget does not count. Each
solver needs over 8,000 gradients on a few problems, so rounding can move its total by one or two.
"""

import argparse
import json
import os
import sys
import tempfile
import threading
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from common import heading, once, row
from lbfgs import lbfgs

import jaxfp

# The paper's tolerance and time limit for this collection, and a budget in gradients.
TOL, SECONDS, BUDGET = 1e-5, 100, 10_000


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
    "default": by_jaxfp(None),
    "optax.lbfgs": by_lbfgs,
    "ACX": by_jaxfp(jaxfp.ACX((3, 3, 2))),
    "CG": by_conjugate_gradients,
}


def attempt(problem, method):
    """One run, judged by the recomputed gradient."""

    def objective(x):
        return problem.objective(x, problem.args)

    with warnings.catch_warnings(action="ignore"):
        seconds, (x, count, claimed) = once(
            lambda: METHODS[method](objective, jnp.asarray(problem.y0, float))
        )
    value, gradient = jax.jit(jax.value_and_grad(objective))(x)
    jax.clear_caches()
    return {
        "problem": problem.name,
        "method": method,
        "size": x.size,
        "count": int(count),
        "claimed": bool(claimed),
        "gradient": float(np.abs(gradient).max()),
        "value": float(value),
        "seconds": round(seconds, 1),
    }


def collect(names, methods, log):
    """Each method's runs. Those that the log already holds are not repeated."""
    import sif2jax

    def record(run):
        print(*run.values(), file=sys.stderr, flush=True)
        with log.open("a") as file:
            print(json.dumps(run), file=file)

    def give_up(problem, method):
        """A compiled loop cannot be interrupted, so the script starts again from its log."""
        failure = {"count": BUDGET, "claimed": False, "gradient": np.inf}
        record({"problem": problem.name, "method": method} | failure)
        os.execv(sys.executable, [sys.executable, *sys.argv, "--log", str(log)])

    lines = log.read_text().splitlines() if log.exists() else []
    known = {(run["problem"], run["method"]): run for run in map(json.loads, lines)}
    runs = {method: [] for method in methods}
    # The collection lists a few problems twice.
    for problem in {p.name: p for p in sif2jax.unconstrained_minimisation_problems}.values():
        if (names and problem.name not in names) or problem.y0.size < 50:
            continue
        for method in methods:
            if (run := known.get((problem.name, method))) is None:
                timer = threading.Timer(SECONDS, give_up, (problem, method))
                timer.start()
                run = attempt(problem, method)
                timer.cancel()
                record(run)
            runs[method].append(run)
    return runs


def cost(run):
    return run["count"] if run["gradient"] <= TOL and run["count"] <= BUDGET else np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", help="where to draw the performance profiles")
    parser.add_argument("--problems", nargs="+", metavar="NAME")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:3])
    parser.add_argument("--log", type=Path, help="a file that keeps each run, to resume from")
    options = parser.parse_args()

    log = options.log or Path(tempfile.mkdtemp(), "cutest.jsonl")
    runs = collect(options.problems, options.methods, log)
    costs = {method: np.array([cost(run) for run in own]) for method, own in runs.items()}
    best = np.min(list(costs.values()), axis=0)
    heading(f"CUTEst, {best.size} problems", "Method", "Solved", "Fewest gradients", "False claims")
    for method, own in costs.items():
        solved = np.isfinite(own)
        false = sum(run["claimed"] and not run["gradient"] <= TOL * 1.01 for run in runs[method])
        row(method, solved.sum(), (solved & (own == best)).sum(), false)
    if options.picture:
        jaxfp.plot.profile(costs).figure.savefig(options.picture, dpi=110)


if __name__ == "__main__":
    main()
