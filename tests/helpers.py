import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import jaxfp

SOLVERS = [
    jaxfp.Plain(), jaxfp.Auto(), jaxfp.ACX(), jaxfp.SQUAREM(), jaxfp.Lemarechal(),
    jaxfp.BarzilaiBorwein(), jaxfp.L1Step(), jaxfp.LQStep(), jaxfp.LBrent(), jaxfp.LParabolic(),
    jaxfp.Anderson(), jaxfp.DAAREM(), jaxfp.QuasiNewton(), jaxfp.OACCEL(), jaxfp.SR1(),
]  # fmt: skip
MAY_FAIL = pytest.mark.filterwarnings("ignore::jaxfp.ConvergenceWarning")


def slow(*case):
    """A further case of a test. Every case compiles, so it waits for `-m slow`."""
    return pytest.param(*case, marks=pytest.mark.slow)


def named(cases, quick):
    """The names of these cases. All but the `quick` ones are slow."""
    assert set(quick) <= set(cases)
    return [name if name in quick else slow(name) for name in cases]


# The loop is the same under every solver. The default guards its own path, and the rest do not.
FAMILIES = [*SOLVERS[1:3], *(slow(SOLVERS[index]) for index in (0, 3, 6, 10, 13))]
DEFAULT_FIRST = [SOLVERS[1], slow(SOLVERS[2]), *FAMILIES[2:]]


def for_solvers(solvers=FAMILIES):
    return pytest.mark.parametrize("solver", solvers, ids=lambda solver: type(solver).__name__)


def optimised(fn):
    """`fn` compiled as it is for users, whatever `XLA_FLAGS` says."""
    options = {"xla_backend_optimization_level": 3, "xla_disable_hlo_passes": ""}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = True
    return jax.jit(fn, compiler_options=options)


def each(fn, *rows):
    """`fn` of every row, as NumPy arrays. That compiles in half the time of a `vmap`'s pool."""
    return jax.device_get(jax.lax.map(lambda row: fn(*row), rows))


def vmapped(fn, *rows):
    return jax.vmap(fn)(*rows)


def run(solver, fn, objective, x0, args=(), **options):
    """Solve, with the objective only if the solver needs one."""
    objective = objective if solver.needs_objective else None
    return jaxfp.fixed_point(fn, x0, args, solver=solver, objective=objective, **options)


def linear(x, t=0.5, c=1.0):
    return jax.tree.map(lambda leaf: t * leaf + c, x)


def linear_objective(x, t=0.5, c=1.0):
    return sum(jnp.sum((1 - t) * leaf**2 / 2 - c * leaf) for leaf in jax.tree.leaves(x))


DEATHS, K = np.array([162, 267, 271, 185, 111, 61, 27, 8, 3, 1.0]), np.arange(10.0)
POISSON_BOUNDS = jaxfp.Bounds(0.0, np.array([1, np.inf, np.inf]), omega=0.8)
POISSON_OPTIMUM = 1989.945860


def _components(x):
    return x[0] * jnp.exp(-x[1]) * x[1] ** K, (1 - x[0]) * jnp.exp(-x[2]) * x[2] ** K


def poisson_em(x, y=DEATHS):
    a, b = _components(x)
    u, v = y * a / (a + b), y * b / (a + b)
    return jnp.stack([u.sum() / y.sum(), (K * u).sum() / u.sum(), (K * v).sum() / v.sum()])


def poisson_objective(x, y=DEATHS):
    return -jnp.sum(y * (jnp.log(sum(_components(x))) - gammaln(K + 1)))


def poisson_starts(n, top=20):
    return np.random.default_rng(0).uniform([0.05, 0, 0], [0.95, top, top], (n, 3))


def central_difference(fn, x, h=1e-5):
    x = np.asarray(x, float)
    steps = h * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [(np.asarray(fn(x + step)) - np.asarray(fn(x - step))) / (2 * h) for step in steps]
    return np.stack(slopes, -1).reshape(slopes[0].shape + x.shape)


def python(code, *argv, wait=True, **env):
    """Run code in a fresh interpreter, and return what it printed."""
    command, env = [sys.executable, "-c", code, *map(str, argv)], os.environ | env
    if not wait:
        return subprocess.Popen(
            command, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
    result = subprocess.run(command, env=env, text=True, capture_output=True, timeout=240)
    assert result.returncode == 0, result.stderr
    return result.stdout


def dispatched(text):
    """The lines of compiled code that do some work, and are in no kernel."""
    computations = dict(re.findall(r"^(?:ENTRY )?(%\S+) .*\{\n((?:.+\n)*?)\}", text, re.MULTILINE))
    pending = re.findall(r"ENTRY (%\S+)", text)
    while pending:
        for line in computations[pending.pop()].splitlines():
            if re.search(r" (while|call|conditional)\(", line) and "small_call" not in line:
                pending += set(re.findall(r"%[\w.-]+", line)) & computations.keys()
            elif not re.search(r" (parameter|constant|bitcast|(get-)?tuple(-element)?)\(", line):
                yield line
