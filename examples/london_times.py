"""Fit the London Times Poisson mixture from 5,000 random starts, in one vmap for each solver."""

import sys
import time

import jax
import numpy as np

import jaxfp

jax.config.update("jax_enable_x64", True)

n = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
problem = jaxfp.problems.PoissonMixture.london_times()
starts = jax.vmap(lambda key: problem.init(key))(jax.random.split(jax.random.key(0), n))
best = jaxfp.solve(problem)
print(problem.report(best), end="\n\n")

solvers = {
    "plain EM": jaxfp.Plain(),
    "Auto (default)": jaxfp.Auto(),
    "ACX": jaxfp.ACX(stabilize=True, min_step=1.0),
    "SQUAREM": jaxfp.SQUAREM(),
    "Anderson": jaxfp.Anderson(),
    "DAAREM": jaxfp.DAAREM(),
    "QuasiNewton": jaxfp.QuasiNewton(),
    "Lemarechal": jaxfp.Lemarechal(),
    "BarzilaiBorwein": jaxfp.BarzilaiBorwein(),
    "L1Step": jaxfp.L1Step(),
    "LQStep": jaxfp.LQStep(),
    "LBrent": jaxfp.LBrent(),
    "LParabolic": jaxfp.LParabolic(),
    "OACCEL": jaxfp.OACCEL(),
    "SR1": jaxfp.SR1(),
}
print(f"{n:,} starts    {'mean maps':>10}{'at optimum':>12}{'time':>11}")
for name in sys.argv[2:] or solvers:
    fit = jax.vmap(
        lambda x0, solver=solvers[name]: jaxfp.solve(problem, x0, solver=solver, tol=1e-7)
    )
    fit = jax.jit(fit).lower(starts).compile()
    began = time.perf_counter()
    sols = jax.block_until_ready(fit(starts))
    milliseconds = 1e3 * (time.perf_counter() - began)
    share = np.mean(sols.converged & (sols.objective < best.objective + 1e-4))
    print(f"{name:<16}{sols.n_maps.mean():>10.1f}{share:>12.1%}{milliseconds:>8.0f} ms", flush=True)
