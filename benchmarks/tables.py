"""The papers' tables: our counts, with the printed ones in brackets.

Usage: python benchmarks/tables.py [acx] [doornik] [lange]
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import data, heading, row
from danish import danish

import jaxfp
from jaxfp import (
    ACX,
    DAAREM,
    OACCEL,
    SQUAREM,
    L1Step,
    LBrent,
    LParabolic,
    LQStep,
    Plain,
    QuasiNewton,
    RelativeChange,
    problems,
)

KEY = jax.random.key(0)


def cell(replicate, n, printed):
    """The mean maps of the runs that converged, as the papers count."""
    if printed is None:
        return ""
    maps, converged = jaxfp.monte_carlo(
        lambda key: (lambda sol: (sol.n_maps, sol.converged))(replicate(key)), KEY, n
    )
    jax.clear_caches()
    return f"{maps[converged].mean():,.0f} ({printed:,})" + (
        "" if converged.all() else f", {converged.mean():.0%} converged"
    )


def table(title, solvers, experiments):
    heading(title, "Experiment", *solvers)
    for name, (solve, n, printed) in experiments.items():
        pairs = zip(solvers.values(), printed, strict=True)
        row(
            name,
            *(cell(lambda key, s=solver, f=solve: f(key, s), n, count) for solver, count in pairs),
        )


def mixture(key, top, **options):
    u = jax.random.uniform(key, (3,))
    x0 = {"weights": jnp.array([0.05 + 0.9 * u[0], 0.95 - 0.9 * u[0]]), "rates": top * u[1:]}
    return jaxfp.solve(problems.PoissonMixture.london_times(), x0, **options)


def acx_paper():
    def floored(solver, **options):
        return ACX(solver.orders, min_step=1.0, **options) if isinstance(solver, ACX) else solver

    def rosenbrock(key, solver, bounded=False):
        first, second = jax.random.split(key)
        problem = problems.Rosenbrock.simulate(first) if bounded else problems.Rosenbrock(1000)
        return jaxfp.solve(problem, problem.init(second), solver=solver, tol=1e-7)

    def logistic(key, solver):
        problem = problems.Logistic.simulate(key)
        return jaxfp.minimize(
            problem.objective, problem.init(), gradient=problem.gradient, solver=solver, tol=1e-7
        )

    def poisson(key, solver):
        return mixture(
            key,
            20,
            solver=floored(solver, stabilize=True),
            bounds=jaxfp.Bounds(0, None, 0.8),
            tol=1e-7,
        )

    def hazards(key, solver):
        return jaxfp.solve(
            problems.IntervalCensoredHazards.simulate(key), solver=floored(solver), tol=1e-7
        )

    def tensor(key, solver):
        x0 = tuple(jax.random.uniform(jax.random.fold_in(key, 9), (3, 50, 3)))
        return jaxfp.solve(problems.Parafac.simulate(key), x0, solver=floored(solver), tol=1e-7)

    def eigenvector(key, solver):
        matrix = problems.PowerIteration.simulate(key).matrix
        return jaxfp.fixed_point(
            lambda x: matrix @ x / jnp.abs(matrix @ x).max(),
            jnp.ones(1000),
            solver=solver,
            tol=1e-7,
        )

    solvers = {
        "ACX²": ACX((2,)),
        "ACX³²": ACX(),
        "ACX³³²": ACX((3, 3, 2)),
        "QuasiNewton": QuasiNewton(),
        "DAAREM": DAAREM(),
        "OACCEL": OACCEL(),
        "Plain": Plain(),
    }
    none = [None] * 4
    table(
        "Lepage-Saucier (2021)",
        solvers,
        {
            "Table 3, Rosenbrock": (rosenbrock, 200, [908, 721, 597, *none]),
            "Table 4, bounded": (lambda k, s: rosenbrock(k, s, True), 200, [458, 359, 408, *none]),
            "Table 5, logistic": (logistic, 40, [53, 52, 52, *none]),
            "Table 6, Poisson mixture": (poisson, 2000, [102, 56, 61, 113, 68, None, 2524]),
            "Table 7, hazards": (hazards, 40, [2562, 333, 394, 1840, 752, None, None]),
            "Table 8, tensor": (tensor, 40, [228, 90, 83, 89, 557, 57, None]),
            "Table 9, eigenvector": (eigenvector, 16, [30, 28, 30, None, None, None, 110]),
        },
    )


def switch(problem, line_search, budget=100_000):
    solver = {
        "none": Plain(),
        "LStd": L1Step(origin="iterate"),
        "L1Step": L1Step(),
        "LQStep": LQStep(),
        "LLsq": jaxfp.LExact(length=problem.least_squares_length),
        "LBrent": LBrent(),
        "LBrentStd": LBrent(origin="iterate"),
        "L1Beta": L1Step(concentrate=problem.concentrate),
        "LQBeta": LQStep(concentrate=problem.concentrate),
    }[line_search]
    tol = RelativeChange(1e-12, problem.identified)
    return jaxfp.solve(
        problem, problem.unrestricted_start(), solver=solver, tol=tol, max_maps=budget
    )


def doornik_cointegration():
    cases = ["Aa", "Ab", "Bb", "Cb", "Ac", "Dc"]
    heading("Doornik (2018), Table 2", "Switching", "Line search", *cases)
    for switching, search, printed in [
        ("beta", "none", [77320, 3573, 268, 18, 4017, 6200]),
        ("beta", "L1Beta", [369, 23, 19, 12, 46, 69]),
        ("alpha_beta", "none", [123, 10548, 1337, 480, 104, 122]),
        ("alpha_beta", "L1Step", [28, 220, 74, 45, 24, 34]),
        ("alpha_beta", "LLsq", [38, 231, 75, 43, 25, 42]),
        ("alpha_beta", "L1Beta", [27, 213, 206, 26, 43, 35]),
    ]:
        counts = [int(switch(danish(case, switching=switching), search).n_maps) for case in cases]
        row(
            switching,
            search,
            *(f"{ours:,} ({theirs:,})" for ours, theirs in zip(counts, printed, strict=True)),
        )
        jax.clear_caches()

    columns = [
        f"{case}: {what}" for case in ("Ab", "Dc") for what in ("mean", "median", "unfinished")
    ]
    heading("Doornik (2018), Tables 3 and 4", "Switching", "Line search", *columns)
    for switching, search, *printed in [
        ("beta", "none", 4580, 50),
        ("beta", "L1Beta", 26, 11),
        ("alpha_beta", "none", 4385, 198),
        ("alpha_beta", "LStd", 3019, 152),
        ("alpha_beta", "LBrentStd", 3440, 162),
        ("alpha_beta", "LBrent", 677, 46),
        ("alpha_beta", "LLsq", 684, 50),
        ("alpha_beta", "L1Step", 586, 40),
        ("alpha_beta", "LQStep", 550, 41),
        ("alpha_beta", "L1Beta", 135, 28),
        ("alpha_beta", "LQBeta", 288, 27),
    ]:
        cells = []
        for case, count in zip(("Ab", "Dc"), printed, strict=True):
            model = danish(case, switching=switching)
            maps = jaxfp.monte_carlo(
                lambda key, m=model, s=search: (
                    switch(m.simulate(key, short_run=False), s, 10_000).n_maps
                ),
                KEY,
                1000,
            )
            cells += [
                f"{maps.mean():,.0f} ({count:,})",
                f"{np.median(maps):,.0f}",
                f"{np.mean(maps >= 10_000):.0%}",
            ]
        row(switching, search, *cells)
        jax.clear_caches()


def doornik_other_models():
    tol = RelativeChange(1e-12)

    def tensor(key, solver):
        keys = jax.random.split(key, 4)
        truth = [level + jnp.eye(20, 3) for level in (3, 2, 1)]
        values = jnp.einsum("ir,jr,kr->ijk", *truth) + 0.1 * jax.random.normal(
            keys[3], (20, 20, 20)
        )
        x0 = tuple(
            f + (jax.random.uniform(k, f.shape) - 0.5) / 10
            for f, k in zip(truth, keys, strict=False)
        )
        return jaxfp.solve(
            problems.Parafac(values, 3), x0, solver=solver, tol=tol, max_maps=100_000
        )

    def low_rank(key, solver):
        problem = problems.LowRank.simulate(key)
        return jaxfp.solve(problem, solver=solver, tol=RelativeChange(1e-12, problem.identified))

    solvers = {
        "none": Plain(),
        "L1Step": L1Step(),
        "LStep*": L1Step(updates=2),
        "SQUAREM": SQUAREM(),
        "LParabolic": LParabolic(),
        "LQStep": LQStep(),
    }
    table(
        "Doornik (2018), Table 5",
        solvers,
        {
            "Poisson mixture": (
                lambda k, s: mixture(k, 100, solver=s, tol=tol),
                5000,
                [2081, 52, 75, 252, 70, 51],
            ),
            "Multivariate t": (
                lambda k, s: jaxfp.solve(problems.MultivariateT.simulate(k), solver=s, tol=tol),
                100,
                [102, 31, 44, 45, 41, 32],
            ),
            "PARAFAC, 20³, rank 3": (tensor, 16, [38736, 245, None, None, None, 282]),
            "Low rank, 15 × 15, rank 5, n = 250": (low_rank, 40, [178, 39, None, None, None, 41]),
        },
    )


def lange():
    games = pd.read_csv(data("nfl_1997.csv")).query("score1 != score2")
    home = games.score1 > games.score2
    wins = pd.crosstab(games.team1.where(home, games.team2), games.team2.where(home, games.team1))
    league, tol = problems.BradleyTerry(wins, "WSH"), jaxfp.Residual(1e-8, norm=2)

    def strengths(logs):
        return jnp.exp(jnp.insert(logs, league.reference, 0))

    def objective(logs):
        return league.objective(strengths(logs))

    def surrogate(logs, anchor):
        x, old = strengths(logs), strengths(anchor)
        return jnp.sum(
            league.wins * ((x + x[:, None]) / (old + old[:, None]) - jnp.log(x)[:, None])
        )

    corrected = jaxfp.mm.schultz_hotelling_map(objective, surrogate, separated=True)
    counts = [
        jaxfp.minimize(objective, np.zeros(29), solver=jaxfp.Newton(line_search=False), tol=tol),
        jaxfp.solve(league, solver=Plain(), tol=tol),
        jaxfp.solve(league, solver=jaxfp.SR1(), tol=tol),
        jaxfp.fixed_point(corrected, np.zeros(29), solver=Plain(), tol=tol),
    ]
    heading(
        "Lange, Hunter and Yang (2000), Table 1", "Newton", "Plain MM", "SR1", "Schultz–Hotelling"
    )
    row(
        *(
            f"{sol.n_maps:,} ({printed:,})"
            for sol, printed in zip(counts, (6, 1234, 30, 594), strict=True)
        )
    )


PAPERS = {
    "acx": [acx_paper],
    "doornik": [doornik_cointegration, doornik_other_models],
    "lange": [lange],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
    for paper in sys.argv[1:] or PAPERS:
        for part in PAPERS[paper]:
            part()
