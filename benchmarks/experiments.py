"""Rows of a paper's table of random experiments: our means, with the printed ones in brackets."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import row

import jaxfp

COLUMNS = "Experiment", "Solver", "Maps", "Median", "Objectives", "Relative time", "Converged"


def keys(n):
    return jax.random.split(jax.random.key(0), n)


def measure(solve, cases):
    """Maps, objective calls, convergence and the objective for each case; and processor time."""

    def counts(case):
        sol = solve(case)
        value = 0.0 if sol.objective is None else sol.objective
        return sol.n_maps, sol.n_objectives, sol.converged, value

    run = jax.jit(lambda cases: jax.lax.map(counts, cases)).lower(cases).compile()
    began = time.process_time()
    result = jax.device_get(run(cases))
    return *result, time.process_time() - began


def experiment(name, solve, make, inputs, printed, count_failures=False, discrepancy=np.inf):
    """A row for each (label, solver, maps, objectives, time), and each solver's costs in maps.

    Times are shares of the first's. A draw is discarded if two converged objectives differ by more
    than `discrepancy`.
    """
    cases = jax.block_until_ready(jax.jit(lambda inputs: jax.lax.map(make, inputs))(inputs))
    runs = [measure(lambda case, s=solver: solve(case, s), cases) for _, solver, *_ in printed]
    ends = np.ma.array([run[3] for run in runs], mask=[~run[2] for run in runs])
    kept, costs = ~(ends.ptp(0) > discrepancy).filled(False), {}
    name += f"; {len(kept):,} draws" + ("" if kept.all() else f", {(~kept).sum()} discarded")
    for (label, _, *theirs), (*ours, converged, _, seconds) in zip(printed, runs, strict=True):
        maps, objectives = (counts[kept & (converged | count_failures)] for counts in ours)
        row(
            name if label == printed[0][0] else "",
            label,
            f"{maps.mean():,.0f} ({theirs[0]:,})",
            f"{np.median(maps):,.0f}",
            f"{objectives.mean():,.0f} ({theirs[1]:,})",
            f"{seconds / runs[0][-1]:.2g} ({theirs[2] / printed[0][-1]:.2g})",
            f"{np.floor(100 * converged.mean()):.0f}%",
        )
        costs[label] = np.where(converged, ours[0], np.inf)[kept]
    jax.clear_caches()
    return costs


def fitter(**options):
    """For cases that are a problem and its start."""
    return lambda case, solver: jaxfp.solve(*case, solver=solver, **options)


def mixture(key, top):
    u = jax.random.uniform(key, (3,))
    x0 = {"weights": jnp.array([0.05 + 0.9 * u[0], 0.95 - 0.9 * u[0]]), "rates": top * u[1:]}
    return jaxfp.problems.PoissonMixture.london_times(), x0


def print_tables(*parts):
    warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
    for part in parts:
        try:
            part()
        except FileNotFoundError as error:
            print(f"\nSkipped. {error}")
