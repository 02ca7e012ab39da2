"""NIST's 27 certified nonlinear regressions, from both starts, with the defaults."""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import data, heading, row

import jaxfp

NAMES = {name: getattr(jnp, name) for name in ("exp", "log", "cos", "sin", "arctan", "pi")}


class Dataset(NamedTuple):
    formula: str
    columns: dict
    table: np.ndarray  # two starts, the estimates and their standard errors
    rss: float

    @classmethod
    def read(cls, path):
        text = path.read_text()
        left, right = re.search(r"(y|log\[y\])\s+=(.*?)\+\s+e\s", text, re.S).groups()
        formula = f"({' '.join(right.split())}) - {left}".translate(str.maketrans("[]", "()"))
        names, *lines = text.rpartition("Data:")[2].splitlines()
        columns = dict(zip(names.split(), np.loadtxt(lines).T, strict=True))
        table = np.loadtxt(re.findall(r"b\d+ =(.*)", text)).T
        return cls(formula, columns, table, float(re.search(r"Squares:(.*)", text)[1]))

    def residuals(self, b):
        parameters = {f"b{index + 1}": value for index, value in enumerate(b)}
        return eval(self.formula, NAMES | self.columns | parameters)

    def is_solved(self, b):
        """To six digits; or to the certified sum of squares, with terms that have traded places."""
        error = np.abs(b / self.table[2] - 1).max()
        rss = np.sum(self.residuals(b) ** 2)
        return error < 1e-6 or (error > 0.1 and abs(rss - self.rss) < 1e-8 * self.rss + 1e-20)


def by_minimize(residuals, x0):
    return jaxfp.minimize(lambda b: jnp.sum(residuals(b) ** 2), x0)


def runs(fit, dataset, rng):
    """For each start, in NIST's units and then in random ones: solved, converged, and the cost."""
    solve = jax.jit(lambda b, u, size: fit(lambda z: size * dataset.residuals(z / u), b * u))
    for spread in (0, 4):
        size, *units = 10 ** rng.uniform(-spread, spread, 1 + dataset.table.shape[1])
        for start in dataset.table[:2]:
            sol = solve(start, np.array(units), size)
            yield dataset.is_solved(np.asarray(sol.x) / units), sol.converged, sol.n_maps
    jax.clear_caches()


if __name__ == "__main__":
    datasets = {path.stem: Dataset.read(path) for path in sorted(data("nist").glob("*.dat"))}
    columns = "Solved", "Converged elsewhere", "Solved but not converged", "Median gradients"
    heading("NIST, 54 runs", "Entry point", "Units", *columns)
    for name, fit in (("least_squares", jaxfp.least_squares), ("minimize", by_minimize)):
        rng = np.random.default_rng(0)
        results = np.array([list(runs(fit, dataset, rng)) for dataset in datasets.values()], int)
        for units, part in (("NIST's", results[:, :2]), ("random", results[:, 2:])):
            solved, converged, maps = part.reshape(-1, 3).T
            wrong, shy = (converged > solved).sum(), (solved > converged).sum()
            row(name, units, solved.sum(), wrong, shy, np.median(maps))

    heading("Certified standard errors", "Data set", "Digits")
    for name, dataset in datasets.items():
        se = jaxfp.covariance(dataset.residuals, dataset.table[2], kind="least_squares").se
        row(name, f"{-np.log10(np.abs(se / dataset.table[3] - 1).max()):.1f}")
