"""A jump keeps every sum that the map conserves."""

import jax
import numpy as np
import pytest
from helpers import for_solvers

import jaxfp

N = 7


def draw(rng):
    """A chain with two absorbing states, in random units, and its limit in closed form."""
    leave = 10 ** rng.uniform(-2.5, -0.3, (N, 1))
    chain = (1 - leave) * np.eye(N) + leave * (0.9 * rng.dirichlet(np.full(N, 0.3), N) + 0.1 / N)
    chain[-2:] = np.eye(N)[-2:]
    x0, unit = rng.dirichlet(np.full(N, 0.5)), 10 ** rng.uniform(-1, 1, N)
    absorbed = x0[-2:] + x0[:-2] @ np.linalg.solve(np.eye(N - 2) - chain[:-2, :-2], chain[:-2, -2:])
    return chain * unit / unit[:, None], x0 * unit, np.r_[np.zeros(N - 2), absorbed] * unit


def check(solver, bounds, tol=None):
    rng = np.random.default_rng(0)
    chains, starts, limits = map(np.array, zip(*(draw(rng) for _ in range(100)), strict=True))

    def solve(chain, x0):
        return jaxfp.fixed_point(lambda x: x @ chain, x0, solver=solver, bounds=bounds, tol=tol)

    sols = jax.vmap(solve)(chains, starts)
    # QuasiNewton, which has no watchdog, may stall on a chain now and then, and say so.
    assert (~sols.converged).sum() <= (2 if isinstance(solver, jaxfp.QuasiNewton) else 0)
    assert (abs(sols.x - limits).max(1) <= 1e-6 * limits.max(1))[sols.converged].all()
    return sols.n_maps


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_the_default_is_not_halted_by_entries_that_vanish(bounds):
    # Plain iteration takes thousands of maps.
    assert check(None, bounds).mean() < 60


@for_solvers([jaxfp.Anderson(), jaxfp.DAAREM(), jaxfp.QuasiNewton()])
def test_the_multisecant_solvers_within_bounds(solver):
    assert np.median(check(solver, (0, None), tol=1e-11)) < 400
