"""How `monte_carlo` uses cores and memory. Each measurement is a process of its own (Linux)."""

import os
import resource
import subprocess
import sys


def measure(cores, n):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax
    from common import once

    import jaxfp

    def replicate(key):
        sol = jaxfp.solve(jaxfp.problems.PoissonMixture.simulate(key), tol=1e-7)
        return sol.x, sol.status

    seconds, (_, status) = once(lambda: jaxfp.monte_carlo(replicate, jax.random.key(0), n))
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, (status == 0).mean())


def child(cores, n):
    return map(
        float, subprocess.check_output([sys.executable, __file__, str(cores), str(n)]).split()
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(*map(int, sys.argv[1:]))
    else:
        from common import show, versus, versus_heading

        versus_heading("Monte Carlo, compilation included")
        (one, *_), (two, *_) = child(1, 200_000), child(2, 200_000)
        versus("200,000 Poisson mixtures, two cores", two, "one core", one)
        seconds, memory, converged = child(2, 1_000_000)
        print(
            f"\nA million: {show(seconds)}, {memory:.2f} GB at the peak, {converged:.2%} converged."
        )
