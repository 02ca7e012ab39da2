"""NIST's 27 certified nonlinear regressions, from both starts, with the defaults.

A run is solved if it has six digits. A scattered start is NIST's with each entry multiplied by
exp(0.7 z), for a standard normal z; such a run may end at another local minimum. An end point is
undetermined if the Jacobian is singular there, or a Gauss–Newton step would change its fourth
digit. Lanczos1's residuals are about 1e-13, so rounding its data to float64 already changes its
standard errors in the third digit.
"""

import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import data, heading, row

import jaxfp

NAMES = "exp", "log", "cos", "sin", "arctan", "pi"
# Runs from each start, the scatter of its entries' logarithms, and the decades of the units.
STARTS = {"NIST's": (1, 0, 0), "in random units": (1, 0, 4), "scattered": (10, 0.7, 0)}


class Dataset(NamedTuple):
    formula: str
    columns: dict
    table: np.ndarray  # two starts, the estimates and their standard errors
    rss: float

    @classmethod
    def read(cls, path):
        text = path.read_text()
        left, right = re.search(r"\n +(y|log\[y\])\s+=(.*?)\+\s+e\s", text, re.S).groups()
        formula = f"({' '.join(right.split())}) - {left}".translate(str.maketrans("[]", "()"))
        names, *lines = text.rpartition("Data:")[2].splitlines()
        columns = dict(zip(names.split(), np.loadtxt(lines).T, strict=True))
        table = np.loadtxt(re.findall(r"b\d+ =(.*)", text)).T
        return cls(formula, columns, table, float(re.search(r"Squares:(.*)", text)[1]))

    def residuals(self, b, xp=jnp):
        parameters = {f"b{index + 1}": value for index, value in enumerate(b)}
        functions = {name: getattr(xp, name) for name in NAMES}
        return eval(self.formula, functions | self.columns | parameters)

    def is_solved(self, b):
        """To six digits; or to the certified sum of squares, with terms that have traded places."""
        error = np.abs(b / self.table[2] - 1).max()
        with np.errstate(all="ignore"):
            rss = np.sum(self.residuals(b, np) ** 2)
        return error < 1e-6 or (error > 0.1 and abs(rss - self.rss) < 1e-8 * self.rss + 1e-20)

    def is_determined(self, b):
        """Whether the Jacobian has full rank, and a Gauss–Newton step keeps four digits."""
        # A complex step gives the Jacobian without JAX.
        with np.errstate(all="ignore"):
            columns = [self.residuals(b + 1e-100j * row, np).imag * 1e100 for row in np.diag(b)]
            jacobian, residuals = np.nan_to_num(columns).T, np.nan_to_num(self.residuals(b, np))
        step, _, rank, _ = np.linalg.lstsq(jacobian, residuals, rcond=1e-13)
        return rank == len(b) and np.abs(step).max() < 1e-4


def by_minimize(residuals, x0):
    return jaxfp.minimize(lambda b: jnp.sum(residuals(b) ** 2), x0)


def runs(fit, dataset, rng):
    """Each run's kind of start, and its solution in NIST's units."""
    solve = jax.jit(lambda b, u, size: fit(lambda z: size * dataset.residuals(z / u), b * u))
    count = dataset.table.shape[1]
    for kind, (repeats, scatter, spread) in STARTS.items():
        size, *units = 10 ** rng.uniform(-spread, spread, 1 + count)
        for start in np.repeat(dataset.table[:2], repeats, axis=0):
            sol = solve(start * rng.lognormal(0, scatter, count), np.array(units), size)
            yield kind, np.asarray(sol.x) / units, bool(sol.converged), int(sol.n_maps)
    jax.clear_caches()


def digits(value, certified):
    return f"{-np.log10(np.abs(value / certified - 1).max()):.1f}"


def main():
    datasets = {path.stem: Dataset.read(path) for path in sorted(data("nist").glob("*.dat"))}
    columns = "Solved", "Converged but undetermined", "Solved but not converged", "Median gradients"
    heading("NIST", "Entry point", "Starts", "Runs", *columns)
    estimates = {}
    for entry, fit in (("least_squares", jaxfp.least_squares), ("minimize", by_minimize)):
        rng, results = np.random.default_rng(0), {kind: [] for kind in STARTS}
        for name, dataset in datasets.items():
            for kind, b, converged, maps in runs(fit, dataset, rng):
                solved = dataset.is_solved(b)
                doubtful = converged and not (solved or dataset.is_determined(b))
                results[kind].append((solved, doubtful, solved and not converged, maps))
                if np.allclose(b, dataset.table[2], rtol=1e-6, atol=0):
                    estimates.setdefault(name, b)
        for kind, outcomes in results.items():
            *counts, maps = np.transpose(outcomes)
            row(entry, kind, len(maps), *np.sum(counts, axis=1), np.median(maps))

    heading("Certified standard errors", "Data set", "Digits")
    for name, b in estimates.items():
        dataset = datasets[name]
        se = jaxfp.covariance(dataset.residuals, b, kind="least_squares").se
        row(name, digits(se, dataset.table[3]))


if __name__ == "__main__":
    main()
