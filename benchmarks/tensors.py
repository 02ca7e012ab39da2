"""PARAFAC against TensorLy, with its line search and the better of its two starts.

Times include building the problem and its start. The share outside the map is that of a compiled
fit from a given start.
"""

import resource
import subprocess
import sys

import jax
import numpy as np
import tensorly
from common import data, once, outside_the_map, race, show, versus, versus_heading
from tensorly.decomposition import parafac

import jaxfp
from jaxfp.problems import Parafac

INITS = "svd", "random"


def against_tensorly(case, tensor, rank, rounds):
    def rss(factors):
        return np.sum((tensorly.cp_to_tensor(factors) - tensor) ** 2)

    def ours(tol=None):
        return jaxfp.solve(Parafac(tensor, rank), tol=tol)

    def loose():
        """The default goes on well past TensorLy's accuracy."""
        return ours(jaxfp.Residual(rtol=1e-6))

    def theirs(init):
        return lambda: parafac(
            tensor, rank, n_iter_max=2000, init=init, tol=1e-10, linesearch=True, random_state=0
        )

    cold, _ = once(ours)
    (seconds, sooner, *times), (sol, early, *fits) = race(
        ours, loose, *map(theirs, INITS), rounds=rounds
    )
    fit = rss((None, list(jax.device_get(sol.x))))
    best = min(range(2), key=lambda i: (rss(fits[i]) > 1.001 * fit, times[i]))
    notes = f"RSS {fit:.10g} and {rss(fits[best]):.10g}"
    notes += f"; {sol.n_maps} maps; compile {show(cold - seconds)}"
    notes += f"; {outside_the_map(problem := Parafac(tensor, rank), problem.init())}"
    versus(case, seconds, f"TensorLy, {INITS[best]} start", times[best], notes)
    notes = f"RSS {rss((None, list(jax.device_get(early.x)))):.10g}; {early.n_maps} maps"
    versus("The same, to 1e-6", sooner, "the same", times[best], notes)


def large():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 500, 20))
    tensor = np.empty((500, 500, 500))
    for index, row in enumerate(a):
        tensor[index] = (b * row) @ c.T + rng.normal(size=(500, 500))
    seconds, sol = once(lambda: jaxfp.solve(Parafac(tensor, 20)))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / tensor.nbytes
    print(
        f"\n500³, rank 20: {show(seconds)}, {sol.n_maps} maps, "
        f"mean squared residual {sol.objective / tensor.size:.4f} for noise of 1; "
        f"the process peaked at {peak:.2f}× the tensor, the caller's own copy included."
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        large()
    else:
        versus_heading("Tensors")
        against_tensorly("Amino, rank 3", np.load(data("amino.npz"))["X"], 3, rounds=15)
        collinear = np.array(Parafac.simulate(jax.random.key(0), (200, 200, 200), 10).data)
        against_tensorly("Collinear 200³, rank 10", collinear, 10, rounds=1)
        subprocess.run([sys.executable, __file__, "large"], check=True)
