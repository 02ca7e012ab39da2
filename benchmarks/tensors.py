"""PARAFAC against TensorLy with its line search, construction included."""

import resource
import subprocess
import sys

import jax
import numpy as np
import tensorly
from common import data, once, race, show, versus, versus_heading
from tensorly.decomposition import parafac

import jaxfp
from jaxfp.problems import Parafac

INITS = "svd", "random"


def against_tensorly(case, tensor, rank, rounds):
    def rss(factors):
        return np.sum((tensorly.cp_to_tensor(factors) - tensor) ** 2)

    def ours():
        return jaxfp.solve(Parafac(tensor, rank))

    def theirs(init):
        return lambda: parafac(
            tensor, rank, n_iter_max=2000, init=init, tol=1e-10, linesearch=True, random_state=0
        )

    cold, _ = once(ours)
    (seconds, *times), (sol, *fits) = race(ours, *map(theirs, INITS), rounds=rounds)
    fit = rss((None, list(jax.device_get(sol.x))))
    best = min(range(2), key=lambda i: (rss(fits[i]) > 1.001 * fit, times[i]))
    notes = f"RSS {fit:.10g} and {rss(fits[best]):.10g}"
    notes += f"; {sol.n_maps} maps; compile {show(cold - seconds)}"
    versus(case, seconds, f"TensorLy, {INITS[best]} start", times[best], notes)
    versus(
        case,
        seconds,
        f"TensorLy, {INITS[1 - best]} start",
        times[1 - best],
        f"RSS {rss(fits[1 - best]):.10g}",
    )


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
        against_tensorly("Amino, rank 3", np.load(data("amino.npz"))["X"], 3, rounds=5)
        collinear = np.array(Parafac.simulate(jax.random.key(0), (200, 200, 200), 10).data)
        against_tensorly("Collinear 200³, rank 10", collinear, 10, rounds=1)
        subprocess.run([sys.executable, __file__, "large"], check=True)
