"""The papers' tables: our figures, with the printed ones in brackets.

Usage: python benchmarks/tables.py [acx] [doornik] [lange]
"""

import functools
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import data, heading, row
from danish import danish, samples, switch

import jaxfp
from jaxfp import (
    ACX,
    DAAREM,
    OACCEL,
    SQUAREM,
    L1Step,
    LParabolic,
    LQStep,
    Plain,
    QuasiNewton,
    RelativeChange,
    problems,
)

COLUMNS = "Experiment", "Solver", "Maps", "Median", "Objectives", "Relative time", "Converged"
LONDON = problems.PoissonMixture.london_times()


def keys(n):
    return jax.random.split(jax.random.key(0), n)


def measure(solve, make, inputs):
    """The counts of `solve(make(input))` for each input, and the processor time of the solves."""

    def counts(case):
        sol = solve(case)
        return sol.n_maps, sol.n_objectives, sol.converged

    cases = jax.block_until_ready(jax.jit(lambda inputs: jax.lax.map(make, inputs))(inputs))
    run = jax.jit(lambda cases: jax.lax.map(counts, cases)).lower(cases).compile()
    began = time.process_time()
    result = jax.device_get(run(cases))
    return *result, time.process_time() - began


def experiment(name, solve, make, inputs, printed, count_failures=False):
    """A row for each (label, solver, maps, objectives, time). Times are shares of the first's."""
    first = None
    for label, solver, *theirs in printed:
        *ours, converged, seconds = measure(lambda case, s=solver: solve(case, s), make, inputs)
        first = first or (seconds, theirs[2])
        maps, objectives = (counts[converged | count_failures] for counts in ours)
        row(
            name if label == printed[0][0] else "",
            label,
            f"{maps.mean():,.0f} ({theirs[0]:,})",
            f"{np.median(maps):,.0f}",
            f"{objectives.mean():,.0f} ({theirs[1]:,})",
            f"{seconds / first[0]:.2g} ({theirs[2] / first[1]:.2g})",
            f"{np.floor(100 * converged.mean()):.0f}%",
        )
    jax.clear_caches()


def fitter(**options):
    """For cases that are a problem and its start."""
    return lambda case, solver: jaxfp.solve(*case, solver=solver, **options)


def mixture(key, top):
    u = jax.random.uniform(key, (3,))
    x0 = {"weights": jnp.array([0.05 + 0.9 * u[0], 0.95 - 0.9 * u[0]]), "rates": top * u[1:]}
    return LONDON, x0


def acx_paper():
    def cycles(*printed, **options):
        orders = {"ACX²": (2,), "ACX³²": (3, 2), "ACX³³²": (3, 3, 2)}
        pairs = zip(orders.items(), printed, strict=True)
        return [(name, ACX(order, **options), *figures) for (name, order), figures in pairs]

    def rosenbrock(key, bounded):
        first, second = jax.random.split(key)
        problem = problems.Rosenbrock.simulate(first) if bounded else problems.Rosenbrock(1000)
        return problem, problem.init(second)

    def descend(problem, solver):
        return jaxfp.minimize(
            problem.objective, problem.init(), gradient=problem.gradient, solver=solver, tol=1e-7
        )

    def hazards(key, n=2000):
        """The printed counts need these coefficients, and normal covariates of mean ½."""
        k = jax.random.split(key, 4)
        x = jnp.c_[
            0.5 + jax.random.normal(k[0], (n, 2)) / 2, jax.random.bernoulli(k[1], 0.5, (n, 2))
        ]
        t = jax.random.exponential(k[2], (n,))
        hazard = (jnp.log1p(t) + jnp.sqrt(t)) * jnp.exp(x @ jnp.array([-0.5, -0.5, 0.5, 0.5]))
        failed = jax.random.exponential(k[3], (n,)) < hazard
        left, right = jnp.where(failed, 0, t), jnp.where(failed, t, jnp.inf)
        return problems.IntervalCensoredHazards(left, right, x), None

    def tensor(key):
        x0 = tuple(jax.random.uniform(jax.random.fold_in(key, 9), (3, 50, 3)))
        return problems.Parafac.simulate(key), x0

    def power(problem, solver):
        def step(x):
            return problem.matrix @ x / jnp.abs(problem.matrix @ x).max()

        return jaxfp.fixed_point(step, jnp.ones(1000), solver=solver, tol=1e-7)

    heading("Lepage-Saucier (2021)", *COLUMNS)
    fit = fitter(tol=1e-7)
    printed = cycles((908, 11, 14.23), (721, 11, 10.37), (597, 11, 8.83))
    experiment("3, Rosenbrock", fit, lambda k: rosenbrock(k, False), keys(200), printed)
    printed = cycles((458, 6, 9.18), (359, 6, 7.08), (408, 6, 8.14))
    experiment("4, bounded", fit, lambda k: rosenbrock(k, True), keys(200), printed)
    printed = cycles((53, 5, 29.85), (52, 5, 25.14), (52, 5, 25.55))
    experiment("5, logistic", descend, problems.Logistic.simulate, keys(40), printed)
    printed = [
        ("Plain", Plain(), 2524, 0, 11.35),
        *cycles((102, 0, 0.53), (56, 0, 0.31), (61, 0, 0.33), min_step=1.0, stabilize=True),
        ("QuasiNewton", QuasiNewton(), 113, 108, 0.62),
        ("DAAREM", DAAREM(), 68, 85, 1.15),
    ]
    bounded = fitter(tol=1e-7, bounds=jaxfp.Bounds(0, None, 0.8))
    experiment("6, Poisson mixture", bounded, lambda k: mixture(k, 20), keys(2000), printed)
    printed = [
        *cycles((2562, 0, 4.84), (333, 0, 0.64), (394, 0, 0.74), min_step=1.0),
        ("QuasiNewton", QuasiNewton(), 1840, 1224, 3.43),
        ("DAAREM", DAAREM(), 752, 1211, 1.62),
    ]
    experiment("7, hazards", fit, hazards, keys(60), printed)
    printed = [
        *cycles((228, 57, 1.74), (90, 18, 0.68), (83, 16, 0.62), min_step=1.0),
        ("QuasiNewton", QuasiNewton(), 89, 82, 0.74),
        ("OACCEL", OACCEL(), 57, 57, 0.8),
        ("DAAREM", DAAREM(), 557, 607, 1.15),
    ]
    experiment("8, tensor", fit, tensor, keys(40), printed)
    printed = [
        ("Plain", Plain(), 110, 0, 10.64),
        *cycles((30, 0, 3.07), (28, 0, 2.83), (30, 0, 3.03)),
    ]
    experiment("9, eigenvector", power, problems.PowerIteration.simulate, keys(16), printed)


def danish_counts():
    cases = ["Aa", "Ab", "Bb", "Cb", "Ac", "Dc"]
    heading("Doornik (2018), Table 2", "Switching", "Line search", *cases)
    count = jax.jit(lambda model, s: switch(model, s, max_maps=100_000).n_maps, static_argnums=1)
    for switching, search, printed in [
        ("beta", "none", [77320, 3573, 268, 18, 4017, 6200]),
        ("beta", "L1Beta", [369, 23, 19, 12, 46, 69]),
        ("alpha_beta", "none", [123, 10548, 1337, 480, 104, 122]),
        ("alpha_beta", "L1Step", [28, 220, 74, 45, 24, 34]),
        ("alpha_beta", "LLsq", [38, 231, 75, 43, 25, 42]),
        ("alpha_beta", "L1Beta", [27, 213, 206, 26, 43, 35]),
    ]:
        counts = [int(count(danish(case, switching=switching), search)) for case in cases]
        row(
            switching,
            search,
            *(f"{ours:,} ({theirs:,})" for ours, theirs in zip(counts, printed, strict=True)),
        )
        jax.clear_caches()


def danish_simulations():
    printed = {
        "beta": {
            "none": [(4580, 4581, 244.0), (50, 51, 5.9)],
            "L1Beta": [(26, 101, 2.3), (11, 47, 1.1)],
        },
        "alpha_beta": {
            "none": [(4385, 4386, 199.3), (198, 199, 11.6)],
            "LStd": [(3019, 12329, 186.1), (152, 639, 12.4)],
            "LBrentStd": [(3440, 14407, 217.5), (162, 687, 14.3)],
            "LBrent": [(677, 3031, 49.3), (46, 193, 3.6)],
            "LLsq": [(684, 1369, 47.8), (50, 102, 4.1)],
            "L1Step": [(586, 2344, 35.8), (40, 168, 2.9)],
            "LQStep": [(550, 1507, 34.2), (41, 110, 3.2)],
            "L1Beta": [(135, 597, 13.1), (28, 125, 2.8)],
            "LQBeta": [(288, 831, 24.1), (27, 73, 2.5)],
        },
    }
    heading("Doornik (2018), Tables 3 and 4", *COLUMNS)
    ys = samples(1000)
    for index, case in enumerate(("Ab", "Dc")):
        for switching, searches in printed.items():
            rows = [(search, search, *figures[index]) for search, figures in searches.items()]
            make = functools.partial(danish, case, switching=switching)
            experiment(f"{case}, {switching}", switch, make, ys, rows, count_failures=True)


def doornik_other_models():
    def cauchy(key):
        """The paper says normal, but its counts are those of Cauchy entries."""
        return problems.MultivariateT(jax.random.cauchy(key, (100, 50))), None

    def tensor(key):
        k = jax.random.split(key, 4)
        truth = [level + jnp.eye(20, 3) for level in (3, 2, 1)]
        values = jnp.einsum("ir,jr,kr->ijk", *truth) + 0.1 * jax.random.normal(k[3], (20, 20, 20))
        x0 = tuple(f + (jax.random.uniform(k[i], f.shape) - 0.5) / 10 for i, f in enumerate(truth))
        return problems.Parafac(values, 3), x0

    def low_rank(problem, solver):
        return jaxfp.solve(problem, solver=solver, tol=RelativeChange(1e-12, problem.identified))

    def searches(*printed):
        solvers = {
            "none": Plain(),
            "L1Step": L1Step(),
            "LQStep": LQStep(),
            "LStep*": L1Step(updates=2),
            "LgSqS3": SQUAREM(backtrack=True),
            "LParabolic": LParabolic(),
        }
        return [
            (*named, *figures) for named, figures in zip(solvers.items(), printed, strict=False)
        ]

    heading("Doornik (2018), Table 5", *COLUMNS)
    fit = fitter(tol=RelativeChange(1e-12), max_maps=100_000)
    printed = searches(
        (2081, 2082, 172),
        (52, 200, 9.6),
        (51, 135, 8),
        (75, 142, 7.7),
        (252, 171, 15),
        (70, 258, 10),
    )
    experiment("Poisson mixture", fit, lambda k: mixture(k, 100), keys(5000), printed)
    printed = searches(
        (102, 103, 84.8),
        (31, 105, 48.2),
        (32, 80, 41),
        (44, 72, 43),
        (45, 34, 33.5),
        (41, 109, 55.3),
    )
    experiment("Multivariate t", fit, cauchy, keys(100), printed)
    printed = searches((38736, 38737, 973.5), (245, 989, 12), (282, 779, 11.2))
    experiment("PARAFAC", fit, tensor, keys(16), printed)
    printed = searches((178, 179, 59.1), (39, 149, 14), (41, 108, 14.1))
    experiment("Low rank", low_rank, problems.LowRank.simulate, keys(40), printed)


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


PARTS = {
    "acx": [acx_paper],
    "doornik": [danish_counts, danish_simulations, doornik_other_models],
    "lange": [lange],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no paper {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    for paper in sys.argv[1:] or PARTS:
        for part in PARTS[paper]:
            part()
