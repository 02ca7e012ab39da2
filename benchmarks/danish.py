"""Doornik's model of the Danish data, under the restrictions of his Table 1."""

import jax
import numpy as np
import pandas as pd
from common import data

import jaxfp
from jaxfp import L1Step, LBrent, LExact, LQStep
from jaxfp.problems import CointegratedVAR

I5, I6 = np.eye(5), np.eye(6)
ALPHA = {
    "A": None,
    "B": [I5[:, :4]] * 3,
    "C": [I5[:, 1:]] * 3,
    "D": [np.c_[-I5[0], I5[4], I5[1], I5[2]]] * 3,
}
BETA = {
    "a": [I6[:, :3], I6[:, [0, 5]], I6[:, 2:]],
    "b": [I6[:, :3], I6[:, [0, 5]], I6[0] + I6[2] + I6[4]],
    "c": [
        np.c_[I6[0], I6[1] - I6[2]],
        np.c_[I6[3], I6[4], I6[4] + I6[5]],
        np.c_[I6[3] + I6[4], I6[5] - 500 * I6[2]],
    ],
}


def danish(case, y=None, **options):
    if y is None:
        frame = pd.read_csv(data("danish_juselius2006.csv"))
        y = frame.assign(money=frame.Lm3n - frame.Lpy)[["money", "Lyr", "Dpy", "Rm", "Rb"]]
    return CointegratedVAR(y, 3, alpha=ALPHA[case[0]], beta=BETA[case[1]], **options)


def switch(problem, line_search, **options):
    """A fit as Doornik makes it: his start, a warm-up of 1, and his stopping rule."""
    solver = {
        "none": jaxfp.Plain(),
        "LStd": L1Step(1, origin="iterate"),
        "L1Step": L1Step(1),
        "LQStep": LQStep(1),
        "LLsq": LExact(1, length=problem.least_squares_length),
        "LBrent": LBrent(1),
        "LBrentStd": LBrent(1, origin="iterate"),
        "L1Beta": L1Step(1, concentrate=problem.concentrate),
        "LQBeta": LQStep(1, concentrate=problem.concentrate),
    }[line_search]
    options.setdefault("tol", jaxfp.RelativeChange(1e-12, problem.identified))
    return jaxfp.solve(problem, problem.unrestricted_start(), solver=solver, **options)


def samples(n):
    """His Monte Carlo data: the unrestricted fit, without its lagged differences."""
    model = danish("Aa")
    return jaxfp.monte_carlo(lambda k: model.simulate(k, short_run=False).y, jax.random.key(0), n)
