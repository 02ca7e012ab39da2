"""Draw each kind of plot. Usage: python examples/pictures.py [folder]"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxfp
from jaxfp.problems import PoissonMixture, Rosenbrock

jax.config.update("jax_enable_x64", True)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

mixture = PoissonMixture.london_times()
solvers = {"plain EM": jaxfp.Plain(), "SQUAREM": jaxfp.SQUAREM(), "Auto (default)": jaxfp.Auto()}
one = jaxfp.compare(mixture, solvers=solvers, history=5000, show=False)
many = jaxfp.compare(mixture, starts=200, solvers=solvers, tol=1e-7)
valley = Rosenbrock(2)
paths = jaxfp.compare(
    valley,
    jnp.zeros(2),
    solvers=[jaxfp.ACX(), jaxfp.Newton()],
    history=200,
    keep_iterates=True,
    show=False,
)

for name, ax in [
    ("convergence", jaxfp.plot.convergence(one)),
    ("counts", jaxfp.plot.counts(many)),
    ("profile", jaxfp.plot.profile(many)),
    ("path", jaxfp.plot.path(paths, valley.objective)),
]:
    ax.figure.savefig(folder / f"{name}.png", dpi=110)
