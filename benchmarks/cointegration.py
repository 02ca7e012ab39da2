"""1,000 samples under Doornik's restrictions Ab, against gretl on the same data."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import scipy.linalg
from common import compiled, race, show, versus, versus_heading
from danish import BETA, danish

import jaxfp

REPLICATIONS = 1000
SCRIPT = """
set verbose off
nulldata 121
setobs 4 1973:1
matrix samples = mread("{folder}/samples.mat")
matrix R = mread("{folder}/restrictions.mat")
matrix q = zeros(rows(R), 1)
matrix results = zeros({n} + 1, 1)
set stopwatch
loop i=1..{n}
    matrix sample = samples[(i - 1) * 121 + 1 : i * 121, ]
    loop j=1..5
        series y$j = sample[, j]
    endloop
    vecm 2 3 y1 y2 y3 y4 y5 --crt --silent
    catch restrict --silent
        R = R
        q = q
    end restrict
    results[i] = $error ? -1e300 : $rlnl
endloop
results[{n} + 1] = $stopwatch
mwrite(results, "{folder}/results.mat")
"""


def gretl(samples):
    """Its time for the whole loop, and its log-likelihoods."""
    restrictions = scipy.linalg.block_diag(
        *(scipy.linalg.null_space(h.reshape(6, -1).T).T for h in BETA["b"])
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, matrix in (("samples", samples.reshape(-1, 5)), ("restrictions", restrictions)):
            np.savetxt(
                f"{folder}/{name}.mat", matrix, header="{} {}".format(*matrix.shape), comments=""
            )
        script = Path(folder, "fit.inp")
        script.write_text(SCRIPT.format(folder=folder, n=len(samples)))
        subprocess.run(["gretlcli", "-b", script], check=True, capture_output=True)
        *logliks, seconds = np.loadtxt(f"{folder}/results.mat", skiprows=1)
    return seconds, np.array(logliks)


def main():
    if not shutil.which("gretlcli"):
        sys.exit("This benchmark needs gretl.")
    model = danish("Ab")
    samples = jaxfp.monte_carlo(
        lambda key: model.simulate(key, short_run=False).y, jax.random.key(0), REPLICATIONS
    )

    def fit(y):
        problem = danish("Ab", y)
        sol = jaxfp.solve(problem)
        return problem.report(sol).loglik, sol.converged, sol.n_maps

    run, compiling = compiled(jax.vmap(fit), samples)
    (ours,), ((loglik, converged, maps),) = race(run, rounds=3)
    theirs, expected = min((gretl(samples) for _ in range(2)), key=lambda result: result[0])
    versus_heading("Restricted cointegration")
    notes = (
        f"log-likelihood at least as high in {np.mean(loglik >= expected - 1e-6):.1%}, "
        f"higher by 0.001 in {np.mean(loglik > expected + 1e-3):.1%}; "
        f"{converged.mean():.1%} converged, in {maps.mean():.0f} maps; compile {show(compiling)}"
    )
    versus(f"{REPLICATIONS:,} samples, Ab", ours, "gretl", theirs, notes)


if __name__ == "__main__":
    main()
