"""The eigenvector, MDS and Bradley–Terry models against the tools made for them."""

import choix
import jax
import numpy as np
import pandas as pd
import scipy.sparse
from common import data, once, race, show, versus, versus_heading
from scipy.sparse.linalg import eigsh
from scipy.spatial.distance import pdist, squareform
from sklearn.manifold import smacof

import jaxfp
from jaxfp.problems import MDS, BradleyTerry, PowerIteration


def against(case, ours, peers, measure, what):
    """`measure` scores an answer, lower being better. The peer is its fastest setting."""
    cold, _ = once(ours)
    (seconds, *times), (sol, *answers) = race(ours, *peers.values(), rounds=3)
    best = int(np.argmin(times))
    notes = f"{what} {measure(np.asarray(sol.x)):.10g} and {measure(answers[best]):.10g}"
    notes += f"; {sol.n_maps} maps; compile {show(cold - seconds)}"
    versus(case, seconds, list(peers)[best], times[best], notes)


def eigenvector(seed):
    matrix = scipy.sparse.csr_array(
        np.asarray(PowerIteration.simulate(jax.random.key(seed)).matrix.values)
    )

    def error(v):
        return float(f"{np.linalg.norm(matrix @ v - (v @ matrix @ v) * v):.1e}")

    peers = {
        f"SciPy `eigsh`, ncv={ncv}": lambda ncv=ncv: eigsh(
            matrix, 1, ncv=ncv, tol=1e-9, v0=np.ones(1000)
        )[1][:, 0]
        for ncv in (10, 20, 30)
    }
    against(
        "Eigenvector, 1,000 × 1,000",
        lambda: jaxfp.solve(PowerIteration(matrix)),
        peers,
        error,
        "‖Av − λv‖",
    )


def cities():
    distances = pdist(pd.read_csv(data("places_rated.csv"))[["long", "lat"]])
    matrix, start = squareform(distances), np.random.default_rng(0).uniform(size=(329, 2))

    def stress(x):
        return float(f"{np.sum((pdist(x) - distances) ** 2):.1e}")

    peers = {
        "scikit-learn `smacof`": lambda: smacof(
            matrix, init=start, n_init=1, max_iter=10_000, eps=1e-15
        )[0]
    }
    against(
        "MDS, 329 cities, one random start",
        lambda: jaxfp.solve(MDS(matrix), start),
        peers,
        stress,
        "stress",
    )
    peers = {
        "scikit-learn `smacof`": lambda: smacof(
            matrix, n_init=1, max_iter=10_000, eps=1e-15, random_state=1
        )[0]
    }
    against(
        "The same, each from its own start",
        lambda: jaxfp.solve(MDS(matrix)),
        peers,
        stress,
        "stress",
    )


def league():
    wins = np.array(BradleyTerry.simulate(jax.random.key(0), 1000).wins)
    # choix takes whole games, and doubling every count leaves the estimate as it is.
    pairs = [
        (i, j) for i, j in zip(*wins.nonzero(), strict=True) for _ in range(int(2 * wins[i, j]))
    ]

    def objective(x):
        return np.sum(wins * np.log1p(x / x[:, None]))

    peers = {
        "choix `ilsr_pairwise_dense`": lambda: np.exp(choix.ilsr_pairwise_dense(wins)),
        "choix `ilsr_pairwise`": lambda: np.exp(choix.ilsr_pairwise(1000, pairs)),
        "choix `opt_pairwise`": lambda: np.exp(choix.opt_pairwise(1000, pairs, alpha=0)),
    }
    against(
        "Bradley–Terry, 1,000 teams",
        lambda: jaxfp.solve(BradleyTerry(wins)),
        peers,
        objective,
        "objective",
    )


if __name__ == "__main__":
    versus_heading("Other models, construction included")
    eigenvector(0)
    cities()
    league()
