"""Ridge logistic regression on a wide and on a sparse design, against scikit-learn.

Times include reading the data. The peer's is that of its fastest solver and loosest tolerance that
come as near to the answer as jaxfp promises: 1e-6 of the largest coefficient.
"""

import warnings

import numpy as np
import scipy.sparse
from common import once, race, show, versus, versus_heading
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import jaxfp

RNG = np.random.default_rng(0)


def sparse(n, p, each):
    entries = RNG.normal(size=n * each), RNG.integers(p, size=n * each, dtype=np.int32)
    return scipy.sparse.csr_array((*entries, np.arange(n + 1, dtype=np.int32) * each), (n, p))


def against(case, x, entries):
    y = RNG.random(x.shape[0]) < expit(x @ RNG.normal(size=x.shape[1]) / entries**0.5)

    def theirs(solver, tol):
        model = LogisticRegression(fit_intercept=False, solver=solver, tol=tol, max_iter=10_000)
        return model.fit(x, y).coef_[0]

    def ours():
        return jaxfp.solve(jaxfp.problems.Logistic(x, y, ridge=1.0))

    def error(coef):
        return abs(coef - truth).max() / abs(truth).max()

    truth, peers = theirs("newton-cg", 1e-15), {}
    for solver in ("lbfgs", "newton-cg", "liblinear"):
        tols = (tol for tol in 10.0 ** -np.arange(7, 14) if error(theirs(solver, tol)) <= 1e-6)
        if tol := next(tols, None):
            peers[solver] = lambda solver=solver, tol=tol: theirs(solver, tol)
    cold, _ = once(ours)
    (seconds, *times), (sol, *answers) = race(ours, *peers.values(), rounds=2)
    best = int(np.argmin(times))
    notes = f"errors {error(sol.x):.0e} and {error(answers[best]):.0e}; {sol.n_maps} maps"
    peer = f"scikit-learn `{list(peers)[best]}`"
    versus(case, seconds, peer, times[best], f"{notes}; compile {show(cold - seconds)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    versus_heading("Logistic regression with a ridge")
    against("Wide, 100 × 1,500", RNG.normal(size=(100, 1500)), 1500)
    against("Sparse, 200,000 × 50,000, 50 entries a row", sparse(200_000, 50_000, 50), 50)
