"""Doornik's Figures 2 to 4: switching with and without a line search, under restrictions Aa.

Usage: python benchmarks/figures.py [folder] [replications]
"""

import dataclasses
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from danish import danish, samples, switch
from matplotlib.ticker import PercentFormatter

import jaxfp

BUDGET = 10_000
SHARES = np.linspace(0, 1, 101)
TITLES = {"beta": "β-switching", "alpha_beta": "αβ-switching"}


def run(ys, switching, search):
    """The solves, their log-likelihoods, and the updates to each share of the whole gain."""

    def fit(y):
        problem = danish("Aa", y, switching=switching)
        sol = switch(problem, search, max_maps=BUDGET, history=BUDGET)
        # The gain is measured from the first update, not from the start.
        path = sol.history.objective[1:]
        lowest = jax.lax.cummin(jnp.nan_to_num(path, nan=jnp.inf))
        gained = (lowest[0] - lowest) / (lowest[0] - lowest[-1])
        updates = 1 + jnp.searchsorted(gained, SHARES)
        counts = dataclasses.replace(sol, history=None)
        return counts, problem.report(sol).loglik, updates

    return jax.device_get(jax.jit(lambda ys: jax.lax.map(fit, ys))(ys))


def counts_and_maxima(runs, switching, reference):
    """Figures 2 and 3. A negative difference means that `reference` found a higher maximum."""
    others = [search for search in runs if search != reference]
    figure, (top, *below) = plt.subplots(
        1 + len(others),
        figsize=(7, 3 + 1.5 * len(others)),
        height_ratios=[2] + [1] * len(others),
        layout="constrained",
    )
    jaxfp.plot.counts({search: sols for search, (sols, _, _) in runs.items()}, ax=top)
    top.set_title(f"{TITLES[switching]}, by line search")
    for ax, search in zip(below, others, strict=True):
        ax.plot(runs[search][1] - runs[reference][1], linewidth=0.7)
        ax.set_title(f"log-likelihood: {search} − {reference}", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    below[-1].set_xlabel("replication")
    return figure


def speeds(runs):
    """Figure 4."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, (switching, searches) in zip(axes, runs.items(), strict=True):
        for search, style in (("none", "--"), ("L1Beta", ":")):
            for colour, level in enumerate((0.5, 0.9, 0.99)):
                updates = np.quantile(searches[search][2], level, axis=0)
                label = f"{search}, {level:.0%}"
                ax.semilogx(updates, SHARES, style, color=f"C{colour}", label=label)
        ax.set(title=TITLES[switching], xlabel="updates")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("share of the gain in log-likelihood")
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    axes[1].legend(frameon=False, title="line search, quantile")
    return figure


def main(folder=".", replications=1000):
    ys = samples(int(replications))
    searches = {"beta": ["none", "L1Beta"], "alpha_beta": ["none", "LLsq", "L1Step", "L1Beta"]}
    runs = {kind: {s: run(ys, kind, s) for s in names} for kind, names in searches.items()}
    figures = [
        counts_and_maxima(runs["beta"], "beta", "L1Beta"),
        counts_and_maxima(runs["alpha_beta"], "alpha_beta", "L1Step"),
        speeds(runs),
    ]
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, figure in enumerate(figures, 2):
        figure.savefig(Path(folder, f"doornik-{number}.png"), dpi=80)
        print(Path(folder, f"doornik-{number}.png"))


if __name__ == "__main__":
    main(*sys.argv[1:])
