"""The tables of Doornik (2018), with the printed figures in brackets.

Table 2 is on the Danish data, under the restrictions of his Table 1 and from his start. It counts
updates until his criterion (10) holds between accepted iterates, and at most 1,000 under a line
search. Tables 3 and 4 have 1,000 replications under `RelativeChange`, failures included. In Table 5
LgSqS3 is `SQUAREM(backtrack=True)`. Times are shares of the first row's.
"""

import functools

import jax
import jax.numpy as jnp
from common import heading, row
from danish import danish, samples, switch
from experiments import COLUMNS, experiment, fitter, keys, mixture, print_tables

import jaxfp
from jaxfp import SQUAREM, L1Step, LParabolic, LQStep, Plain, RelativeChange, problems


@functools.partial(jax.jit, static_argnums=1)
def his_count(model, search):
    """Updates until his criterion (10) holds between successive accepted iterates."""
    if search == "none":  # an iterate is then the image of the last, as `RelativeChange` has it
        return switch(model, search, max_maps=100_000).n_maps
    sol = switch(model, search, tol=0.0, max_maps=1000, history=1000, keep_iterates=True)
    f, pi = sol.history.objective, jax.vmap(model.identified)(sol.history.x)
    change = abs(jnp.diff(pi, axis=0)) / (1 + abs(pi[:-1]))
    met = (abs(jnp.diff(f)) / (1 + abs(f[:-1])) <= 1e-12) & (change.max((1, 2)) <= 1e-6)
    return jnp.where(met.any(), 1 + jnp.argmax(met), sol.n_maps)


def table_2():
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
        counts = [int(his_count(danish(case, switching=switching), search)) for case in cases]
        row(
            switching,
            search,
            *(f"{ours:,} ({theirs:,})" for ours, theirs in zip(counts, printed, strict=True)),
        )
        jax.clear_caches()


def tables_3_and_4():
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


def table_5():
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


if __name__ == "__main__":
    print_tables(table_2, tables_3_and_4, table_5)
