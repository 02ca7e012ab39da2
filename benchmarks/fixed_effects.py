"""Fixed effects against pyfixest, from a DataFrame to coefficients and standard errors.

A demeaner alone is handed integer codes. jaxfp's time, like that of `feols`, also covers coding the
labels, the regression and its standard errors.
"""

import jax
import numpy as np
import pandas as pd
import pyfixest
from common import compiled, data, once, race, show, versus, versus_heading
from pyfixest.estimation.internals.demean_ import dispatch_demean

import jaxfp
from jaxfp.problems import FixedEffects


def against_pyfixest(case, frame, regressors, effects, demeaners, **options):
    def ours():
        problem = FixedEffects(frame["y"], frame[regressors], frame[effects], **options)
        sol = jaxfp.solve(problem, max_maps=100_000)
        return problem.report(sol).coef, sol.n_maps

    def theirs(demeaner):
        formula = f"y ~ {' + '.join(regressors)} | {' + '.join(effects)}"
        return lambda: (
            pyfixest.feols(
                formula,
                frame,
                "iid",
                demeaner=demeaner,
                lean=True,
                copy_data=False,
                store_data=False,
            )
            .coef()
            .to_numpy()
        )

    def demeaning(demeaner):
        columns = frame[["y", *regressors]].to_numpy()
        codes = np.column_stack([pd.factorize(frame[name])[0] for name in effects]).astype(
            np.uint64
        )
        return lambda: dispatch_demean(columns, codes, None, demeaner)[0]

    cold, _ = once(ours)
    runs = [make(demeaner) for make in (theirs, demeaning) for demeaner in demeaners]
    (seconds, *times), ((coef, maps), expected, *_) = race(ours, *runs, rounds=3)
    np.testing.assert_allclose(coef, expected, rtol=1e-6)
    versus(
        case,
        seconds,
        "pyfixest `feols`",
        min(times[: len(demeaners)]),
        f"{maps} maps; compile {show(cold - seconds)}",
    )
    versus(case, seconds, "its demeaner alone", min(times[len(demeaners) :]), "given integer codes")


def panel(workers):
    problem = FixedEffects.simulate(jax.random.key(0), workers, workers // 20, precondition=False)
    # The model keeps its columns demeaned by worker, so put worker effects back.
    shifts = np.random.default_rng(0).normal(size=(3, workers))[:, problem.codes[0]]
    columns = dict(zip(["y", "a", "b"], np.asarray(problem.columns) + shifts, strict=True))
    return problem, pd.DataFrame(
        columns | dict(zip(["worker", "firm", "year"], map(np.asarray, problem.codes), strict=True))
    )


def main():
    versus_heading("Fixed effects")
    lsmr, projections = pyfixest.LsmrDemeaner(), pyfixest.MapDemeaner()
    (small, frame), (large, _) = panel(30_000), panel(300_000)
    columns = ["a", "b"], ["worker", "firm", "year"]
    against_pyfixest("300,000 rows", frame, *columns, [lsmr])
    against_pyfixest("The same, `precondition=False`", frame, *columns, [lsmr], precondition=False)

    trade = pd.read_csv(data("trade_eu15.csv"))
    trade = trade.assign(y=np.log(trade.Euros), distance=np.log(trade.dist_km))
    for side in ("Origin", "Destination"):
        trade[f"{side}_cell"] = trade.groupby([side, "Year", "Product"]).ngroup()
    against_pyfixest(
        "Trade, four effects",
        trade,
        ["distance"],
        ["Origin", "Destination", "Product", "Year"],
        [projections, lsmr],
    )
    against_pyfixest(
        "Trade, two interacted effects",
        trade,
        ["distance"],
        ["Origin_cell", "Destination_cell"],
        [projections, lsmr],
    )

    def sweeps(problem):
        return jax.lax.fori_loop(0, 20, lambda _, x: problem.update(x), 0 * problem.sums)

    (short, long), _ = race(*(compiled(sweeps, problem)[0] for problem in (small, large)))
    versus(
        "One map, 3,000,000 rows",
        long / 20,
        "300,000 rows",
        short / 20,
        f"{long / short:.1f}× its time",
    )


if __name__ == "__main__":
    main()
