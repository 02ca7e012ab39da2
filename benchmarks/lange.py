"""The table, figures and examples of Lange, Hunter and Yang (2000), in iterations.

Their figures are in MATLAB's flops, which have no counterpart here. So the brackets hold the
iterations that their text gives.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
from common import data, heading, row
from experiments import keys, print_tables
from scipy.spatial.distance import pdist, squareform

import jaxfp
from jaxfp import SR1, Newton, Plain, problems

HIS = {"tol": jaxfp.Residual(1e-8, norm=2), "max_maps": 100_000}


def table_1():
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


def mean_maps(count, runs):
    """`count(key)` gives a solve by each method."""
    sols = jax.jit(lambda keys: jax.lax.map(count, keys))(keys(runs))
    failed = ["" if s.converged.all() else f" ({np.sum(~s.converged)} failed)" for s in sols]
    jax.clear_caches()
    return [f"{s.n_maps[s.converged].mean():,.0f}{f}" for s, f in zip(sols, failed, strict=True)]


def figure_1():
    heading("Figure 1, Bradley–Terry", "Teams", "Newton (4 to 7)", "SR1 (11 to 49)")
    for teams in (10, 120, 500):

        def count(key, teams=teams):
            league = problems.BradleyTerry.simulate(key, teams)
            newton = jaxfp.minimize(
                lambda logs: league.objective(jnp.exp(jnp.insert(logs, 0, 0))),
                np.zeros(teams - 1),
                solver=Newton(line_search=False),
                **HIS,
            )
            return newton, jaxfp.solve(league, solver=SR1(), **HIS)

        row(teams, *mean_maps(count, 10))


def figure_2():
    columns = "Newton (7)", "Plain MM (70 to 116)", "Schultz–Hotelling (half)", "SR1 (a sixth)"
    heading("Figure 2, logistic regression", "Parameters", *columns)
    for p in (10, 100):

        def count(key, p=p):
            first, second, third = jax.random.split(key, 3)
            x = jax.random.normal(first, (1000, p)) / p**0.5
            y = jax.random.bernoulli(third, jax.nn.sigmoid(2 * x @ jax.random.normal(second, (p,))))
            model, x0 = problems.Logistic(x, y), np.zeros(p)

            def surrogate(coef, anchor):
                return model.gradient(anchor) @ coef + jnp.sum((x @ (coef - anchor)) ** 2) / 8

            corrected = jaxfp.mm.schultz_hotelling_map(model.objective, surrogate)
            return (
                jaxfp.minimize(model.objective, x0, solver=Newton(line_search=False), **HIS),
                jaxfp.fixed_point(model.update, x0, solver=Plain(), **HIS),
                jaxfp.fixed_point(corrected, x0, solver=Plain(), **HIS),
                jaxfp.fixed_point(model.update, x0, objective=model.objective, solver=SR1(), **HIS),
            )

        row(p, *mean_maps(count, 20))


def figure_3():
    places = pd.read_csv(data("places_rated.csv"))[["long", "lat"]]
    columns = (
        "Newton (39 to 124)",
        "Plain MM (2,000 to 24,000)",
        "de Leeuw–Heiser (500)",
        "SR1 (200)",
    )
    heading("Figure 3, multidimensional scaling", "Cities", *columns)
    for n in (10, 50, 100):
        distances = squareform(pdist(places[:n]))
        separated, smacof = (
            problems.MDS(distances, method=m) for m in ("separated", "de_leeuw_heiser")
        )

        def count(key, n=n, separated=separated, smacof=smacof):
            def positions(x):  # he holds the first three coordinates at zero
                return jnp.r_[np.zeros(3), x].reshape(n, 2)

            def step(x):
                return separated.update(positions(x)).ravel()[3:]

            def stress(x):
                return separated.objective(positions(x))

            x0 = jax.random.uniform(key, (2 * n - 3,))
            return (
                jaxfp.minimize(stress, x0, solver=Newton(), **HIS),
                jaxfp.fixed_point(step, x0, solver=Plain(), **HIS),
                jaxfp.fixed_point(smacof.update, positions(x0), solver=Plain(), **HIS),
                jaxfp.fixed_point(step, x0, objective=stress, solver=SR1(), **HIS),
            )

        row(n, *mean_maps(count, 10))


def nonlinear_regressions():
    """Examples 2.2 and 2.5 for a Michaelis–Menten curve, with a Gauss–Newton step for each map."""
    rng, t, w = np.random.default_rng(0), np.linspace(0.1, 5, 101), 9
    y = 3 * t / (0.7 + t) + 0.2 * rng.standard_t(3, 101)

    def residuals(x):
        return y - x[0] * t / (x[1] + t)

    def least_absolute(x):
        r, jacobian = residuals(x), jax.jacfwd(residuals)(x)
        root = jnp.maximum(abs(r), 1e-9) ** -0.5
        return x - jnp.linalg.lstsq(jacobian * root[:, None], r * root)[0]

    def expectile(x):
        r = residuals(x)
        return x - jnp.linalg.lstsq(jax.jacfwd(residuals)(x), jnp.where(r > 0, r, r / w))[0]

    heading("Examples 2.2 and 2.5", "Loss", "Plain MM", "Default", "Distance from SciPy's simplex")
    for name, step, loss in [
        ("Absolute", least_absolute, abs),
        ("Expectile", expectile, lambda r: np.where(r > 0, w, 1) * r**2),
    ]:
        sols = [jaxfp.fixed_point(step, np.r_[3.0, 1], solver=solver) for solver in (Plain(), None)]
        best = scipy.optimize.fmin(
            lambda x, loss=loss: loss(residuals(x)).sum(), [3, 0.7], xtol=1e-10, ftol=1e-13, disp=0
        )
        row(name, *(sol.n_maps for sol in sols), f"{abs(sols[1].x - best).max():.0e}")


if __name__ == "__main__":
    print_tables(table_1, figure_1, figure_2, figure_3, nonlinear_regressions)
