"""A jump keeps every sum that the map conserves."""

import numpy as np
import pytest
from helpers import each, for_solvers, slow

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

    sols = each(solve, chains, starts)
    # QuasiNewton, which has no watchdog, may stall on a chain now and then, and say so.
    assert (~sols.converged).sum() <= (2 if isinstance(solver, jaxfp.QuasiNewton) else 0)
    assert (abs(sols.x - limits).max(1) <= 1e-6 * limits.max(1))[sols.converged].all()
    return sols.n_maps


@pytest.mark.parametrize("bounds", [None, slow((0, None))])
def test_the_default_is_not_halted_by_entries_that_vanish(bounds):
    # Plain iteration takes thousands of maps.
    assert check(None, bounds).mean() < 60


@for_solvers([jaxfp.Anderson(), slow(jaxfp.DAAREM()), slow(jaxfp.QuasiNewton())])
def test_the_multisecant_solvers_within_bounds(solver):
    assert np.median(check(solver, (0, None), tol=1e-11)) < 400


def test_em_for_mixing_weights_tries_only_probabilities():
    rng = np.random.default_rng(0)
    density = np.exp(
        -((rng.choice([-2, 1.0], (80, 1)) + rng.normal(size=(80, 1)) - np.arange(-4, 4)) ** 2) / 2
    )

    def solve(w):
        def em(w):
            return w * (density / (density @ w)[:, None]).mean(0)

        return jaxfp.fixed_point(em, w, history=100, keep_iterates=True)

    sols = each(solve, rng.dirichlet(np.ones(8), 50))
    assert sols.converged.all() and np.nanmin(sols.history.x) >= 0
    assert np.nanmax(abs(sols.history.x.sum(2) - 1)) < 1e-8
    # The conditions of Karush, Kuhn and Tucker.
    assert (density / (sols.x @ density.T)[..., None]).mean(1).max() < 1 + 1e-6


def test_a_warm_start_keeps_the_new_maps_invariants():
    rng = np.random.default_rng(0)
    chain, x0, _ = draw(rng)

    def solve(chain, past):
        return jaxfp.fixed_point(lambda x, chain: x @ chain, x0, (chain,), warm_start=past)

    sol = solve(chain, True)
    for _ in range(3):
        chain[:-2, -1] *= 1.02
        sol = solve(chain, sol)
        np.testing.assert_allclose(sol.x, x0 @ np.linalg.matrix_power(chain, 2**20), atol=1e-7)
