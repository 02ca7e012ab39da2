"""What ten times the batch or the data costs.

Memory is XLA's account of a compiled solve: its arguments, results and scratch space.
"""

import jax
import jax.numpy as jnp
from common import heading, peak_memory, race, row, show
from poisson import MIXTURE, starts

import jaxfp
from jaxfp.problems import Logistic, Parafac

KEY = jax.random.key(0)
CASES = {
    "5,000 Poisson mixtures": (
        jax.vmap(lambda x0: jaxfp.fixed_point(MIXTURE.fn, x0)),
        lambda times: starts(5000 * times),
    ),
    "Logistic, 40,000 × 100": (
        jaxfp.solve,
        lambda times: Logistic.simulate(KEY, 40_000 * times, 100),
    ),
    "PARAFAC, 200 × 100 × 100 at rank 10, for 50 maps": (
        lambda problem: jaxfp.solve(problem, problem.init(KEY), max_maps=50),
        lambda times: Parafac.simulate(KEY, (200 * times, 100, 100), 10),
    ),
}

if __name__ == "__main__":
    heading("Ten times as much", "Case", "Time", "Megabytes", "Time grows", "Memory grows", "Maps")
    for case, (solve, make) in CASES.items():
        inputs = make(1), make(10)
        programs = [jax.jit(solve).lower(x).compile() for x in inputs]
        runs = (lambda f=f, x=x: f(x) for f, x in zip(programs, inputs, strict=True))
        (short, long), sols = race(*runs, rounds=2)
        small, large = map(peak_memory, programs)
        maps = " and ".join(f"{jnp.mean(sol.n_maps):.0f}" for sol in sols)
        growth = f"{long / short:.1f}×", f"{large / small:.1f}×"
        row(case, show(short), f"{small / 1e6:.3g}", *growth, maps)
