"""Test Johansen and Juselius's (1990) Danish money demand relation. It needs statsmodels' data."""

import jax
import numpy as np
import statsmodels.api as sm

import jaxfp

jax.config.update("jax_enable_x64", True)

y = sm.datasets.danish_data.load_pandas().data[["lrm", "lry", "ibo", "ide"]]
seasons = np.eye(4)[np.arange(len(y)) % 4, :3] - 0.25
# Money and income enter with opposite signs, as do the two interest rates; the constant is free.
h = np.array([[1, -1, 0, 0, 0], [0, 0, 1, -1, 0], [0, 0, 0, 0, 1]]).T

problem = jaxfp.problems.CointegratedVAR(
    y, rank=1, deterministic="restricted_constant", beta=[h], unrestricted=seasons
)
sol = jaxfp.solve(problem)
print(problem.report(sol), end="\n\n")
print(jaxfp.inference.bootstrap_test(problem, sol, jax.random.key(0)))
