"""Every solver on every map of maps.py and held_out.py, from many starts, beside SciPy and JAXopt.

Solvers are compared at one residual, recomputed here. A run is "solved" if it meets that, and its
error is at most ten times plain iteration's there (or 1e-6 of the answer), or else it is feasible
and its objective is as good. Maps are means over the starts; an unsolved run counts what it spent.

The last two columns of the summary hold the default, with no options, to its promise. A run is
falsely converged if plain iteration moves on from it by over 1e-6 of the answer. It is right if it
converged truly, at plain iteration's answer or at an optimum as good.

Usage: python benchmarks/gauntlet.py [--quick], which leaves out the peers.
"""

import sys
import warnings

import held_out
import jax
import jaxopt
import maps
import numpy as np
import scipy.optimize
from common import heading, row
from judge import Judge

import jaxfp

STARTS, PEER_STARTS, BUDGET, PLAIN_BUDGET = 40, 10, 3000, 2_000_000
RIVALS = {
    "Anderson": jaxfp.Anderson(), "DAAREM": jaxfp.DAAREM(), "QuasiNewton": jaxfp.QuasiNewton(),
    "ACX": jaxfp.ACX(), "SQUAREM": jaxfp.SQUAREM(), "BarzilaiBorwein": jaxfp.BarzilaiBorwein(),
    "L1Step": jaxfp.L1Step(), "OACCEL": jaxfp.OACCEL(),
}  # fmt: skip


def by_jaxfp(case, starts, solver, guided=True, budget=BUDGET):
    extra = {"objective": case.objective, "bounds": case.bounds} if guided else {}
    sols = jax.vmap(
        lambda x0: jaxfp.fixed_point(
            case.fn, x0, solver=solver, tol=case.tol, max_maps=budget, **extra
        )
    )(starts)
    return np.asarray(sols.x), np.asarray(sols.n_maps)


class Finished(Exception):
    pass


def by_scipy(case, starts, method):
    """Every peer stops by the same rule: at the first point whose residual meets the tolerance."""
    fn, points, counts = jax.jit(case.fn), [], []

    def counted(x):
        image = np.asarray(fn(x))
        points[-1], counts[-1] = np.array(x), counts[-1] + 1
        if not np.abs(image - x).max() > case.tol or counts[-1] >= BUDGET:
            raise Finished
        return image

    for x0 in starts:
        points.append(x0)
        counts.append(0)
        try:
            with warnings.catch_warnings(action="ignore"):
                method(counted, x0)
        except (Finished, ValueError, RuntimeError, ArithmeticError, scipy.optimize.NoConvergence):
            continue
    return np.array(points), np.array(counts)


def by_jaxopt(case, starts, **settings):
    solver = jaxopt.AndersonAcceleration(case.fn, **settings)

    def residual(x):
        return abs(case.fn(x) - x).max()

    def solve(x0):
        def running(carry):
            return (residual(carry[0]) > case.tol) & (carry[1].iter_num < BUDGET)

        x, state = jax.lax.while_loop(
            running, lambda carry: tuple(solver.update(*carry)), (x0, solver.init_state(x0))
        )
        return x, state.iter_num + 1

    return jax.device_get(jax.jit(lambda xs: jax.lax.map(solve, xs))(starts))


def steffensen(fn, x0):
    scipy.optimize.fixed_point(fn, x0, xtol=0, maxiter=BUDGET)


def anderson(**settings):
    return lambda fn, x0: scipy.optimize.anderson(
        lambda x: fn(x) - x, x0, f_tol=0, maxiter=BUDGET, **settings
    )


# Each peer is credited, map by map, with the best of its settings.
PEERS = {
    "SciPy fixed_point": [lambda c, s: by_scipy(c, s, steffensen)],
    "SciPy anderson": [
        lambda c, s: by_scipy(c, s, anderson()),
        lambda c, s: by_scipy(c, s, anderson(alpha=1, M=10, w0=1e-4, line_search=None)),
    ],
    "JAXopt Anderson": [by_jaxopt, lambda c, s: by_jaxopt(c, s, history_size=10, ridge=1e-18)],
}


def measure(make, with_peers):
    case, rng = make(np.random.default_rng(0)), np.random.default_rng(1)
    starts = np.array([case.start(rng) for _ in range(STARTS)])
    plain = by_jaxfp(case, starts, jaxfp.Plain(), False, PLAIN_BUDGET)
    score, auto, alone = (
        Judge(case, plain[0]),
        by_jaxfp(case, starts, None),
        by_jaxfp(case, starts, None, False),
    )
    result = {"Plain": score(*plain), "Auto": score(*auto), "Auto, map alone": score(*alone)}
    result["defaults"] = score.defaults(starts)
    for name, solver in RIVALS.items():
        if case.objective is not None or not solver.needs_objective:
            result[name] = score(*by_jaxfp(case, starts, solver))
    if with_peers:
        result["Auto, the same starts"] = score(*(part[:PEER_STARTS] for part in alone))
        for name, settings in PEERS.items():
            result[name] = min(
                (score(*run(case, starts[:PEER_STARTS])) for run in settings),
                key=lambda s: (-s[1], s[0]),
            )
    jax.clear_caches()
    return case, result


def cell(score):
    return f"{score[0]:.0f}" + (f" ({score[1]:.0%})" if score[1] < 1 else "")


def mean(values):
    return np.exp(np.mean(np.log(values)))


def main(with_peers):
    groups = {}
    for title, makers in (("Development", maps.DEVELOPMENT), ("Held out", held_out.HELD_OUT)):
        heading(
            title,
            "Map",
            "Character",
            "Plain",
            "Auto",
            "Auto, map alone",
            "Anderson",
            "ACX",
            "SQUAREM",
            "Best",
        )
        groups[title] = []
        for make in makers:
            case, result = measure(make, with_peers)
            # The best solver is the quickest of those that solve nearly as many runs as any does.
            entrants = [name for name in ("Plain", "Auto", *RIVALS) if name in result]
            top = max(result[name][1] for name in entrants)
            best = min(
                (name for name in entrants if result[name][1] >= top - 0.05),
                key=lambda name: result[name][0],
            )
            shown = [
                cell(result[name])
                for name in ("Plain", "Auto", "Auto, map alone", "Anderson", "ACX", "SQUAREM")
            ]
            row(make.__name__, case.character, *shown, f"{best} {cell(result[best])}")
            groups[title].append(result | {"best": result[best]})
    groups["All"] = groups["Development"] + groups["Held out"]

    heading(
        "Auto in summary",
        "Maps",
        "Solved",
        "Solved, map alone",
        "Worst maps / plain",
        "Plain / Auto, where plain needs over 300",
        "Auto / best",
        "Right with no options",
        "Falsely converged",
    )
    for title, results in groups.items():
        shares = [
            f"{np.mean([r[name][1] for r in results]):.1%}" for name in ("Auto", "Auto, map alone")
        ]
        worst = max(r["Auto"][0] / r["Plain"][0] for r in results)
        gain = mean([r["Plain"][0] / r["Auto"][0] for r in results if r["Plain"][0] > 300])
        row(
            title,
            *shares,
            f"{worst:.2f}",
            f"{gain:.1f}",
            f"{mean([r['Auto'][0] / r['best'][0] for r in results]):.2f}",
            *(f"{share:.1%}" for share in np.mean([r["defaults"] for r in results], 0)),
        )
    if with_peers:
        heading(
            f"Peers: the map alone, {PEER_STARTS} starts",
            "Solver",
            "Solved",
            "Maps / Auto's, where it solved most runs",
        )
        for name in ("Auto, the same starts", *PEERS):
            ratios = [
                r[name][0] / r["Auto, the same starts"][0]
                for r in groups["All"]
                if r[name][1] > 0.5
            ]
            row(name, f"{np.mean([r[name][1] for r in groups['All']]):.1%}", f"{mean(ratios):.2f}")


if __name__ == "__main__":
    main("--quick" not in sys.argv)
