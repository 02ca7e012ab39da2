"""Default fits of 1,000 of Doornik's samples: under Ab against gretl, and under Dc for quality.

Usage: python benchmarks/cointegration.py [Ab] [Dc]
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import scipy.linalg
from common import compiled, heading, race, row, show, versus, versus_heading
from danish import BETA, danish, samples

import jaxfp

REPLICATIONS, RANDOM_STARTS = 1000, 12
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


def gretl(ys):
    """Its time for the whole loop, and its log-likelihoods."""
    restrictions = scipy.linalg.block_diag(
        *(scipy.linalg.null_space(h.reshape(6, -1).T).T for h in BETA["b"])
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, matrix in (("samples", ys.reshape(-1, 5)), ("restrictions", restrictions)):
            np.savetxt(
                f"{folder}/{name}.mat", matrix, header="{} {}".format(*matrix.shape), comments=""
            )
        script = Path(folder, "fit.inp")
        script.write_text(SCRIPT.format(folder=folder, n=len(ys)))
        subprocess.run(["gretlcli", "-b", script], check=True, capture_output=True)
        *logliks, seconds = np.loadtxt(f"{folder}/results.mat", skiprows=1)
    return seconds, np.array(logliks)


def against_gretl(ys):
    if not shutil.which("gretlcli"):
        sys.exit("This benchmark needs gretl.")

    def fit(y):
        problem = danish("Ab", y)
        sol = jaxfp.solve(problem)
        return problem.report(sol).loglik, sol.converged, sol.n_maps

    run, compiling = compiled(jax.vmap(fit), ys)
    (ours,), ((loglik, converged, maps),) = race(run, rounds=3)
    theirs, expected = min((gretl(ys) for _ in range(2)), key=lambda result: result[0])
    versus_heading("Restricted cointegration")
    notes = (
        f"log-likelihood at least as high in {np.mean(loglik >= expected - 1e-6):.1%}, "
        f"higher by 0.001 in {np.mean(loglik > expected + 1e-3):.1%}; "
        f"{converged.mean():.1%} converged, in {maps.mean():.0f} maps; compile {show(compiling)}"
    )
    versus(f"{REPLICATIONS:,} samples, Ab", ours, "gretl", theirs, notes)


def against_random_starts(ys):
    def fit(y, key):
        problem = danish("Dc", y)
        starts = jax.vmap(problem.init)(jax.random.split(key, RANDOM_STARTS))
        rivals = jax.vmap(lambda x0: problem.report(jaxfp.solve(problem, x0)).loglik)(starts)
        report = problem.report(jaxfp.solve(problem))
        return report.converged, report.loglik, rivals

    keys = jax.random.split(jax.random.key(1), len(ys))
    converged, loglik, rivals = jax.device_get(jax.jit(jax.vmap(fit))(ys, keys))
    below = loglik < np.nanmax(rivals, axis=1) - 0.01
    heading(
        "Default fits under Dc", "Unconverged", f"0.01 below the best of {RANDOM_STARTS} starts"
    )
    row(f"{1 - converged.mean():.1%}", f"{below.mean():.1%}")


def main(cases=("Ab", "Dc")):
    ys = samples(REPLICATIONS)
    for case in cases:
        {"Ab": against_gretl, "Dc": against_random_starts}[case](ys)


if __name__ == "__main__":
    main(sys.argv[1:] or ("Ab", "Dc"))
