"""Maps that pass between two steps of the default solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MAY_FAIL

import jaxfp
from jaxfp import Auto, Status
from jaxfp._runtime import batching

STATES = 150


def chain(seed=0):
    """The moves of a Markov chain that drifts round a ring, and a reward for each state."""
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet([6, 10, 2], STATES)
    moves = sum(shares[:, [k]] * np.roll(np.eye(STATES), k, 1) for k in range(3))
    return moves, rng.normal(size=STATES)


def discounted(v, moves, reward):
    return reward + 0.99 * (moves @ v)


def value_of(moves, reward):
    return np.linalg.solve(np.eye(STATES) - 0.99 * moves, reward)


def test_a_long_solve_of_a_cheap_map_takes_far_fewer_steps_for_a_few_more_maps():
    data, x0 = chain(), np.zeros(STATES)
    sol = jaxfp.fixed_point(discounted, x0, data)
    every = jaxfp.fixed_point(discounted, x0, data, solver=Auto(spacing=1))
    assert every.n_steps == every.n_maps - 1
    assert sol.n_steps < 0.5 * every.n_steps and sol.n_maps < 1.5 * every.n_maps
    assert sol.converged
    np.testing.assert_allclose(sol.x, value_of(*data), atol=1e-7)


def test_a_cheap_map_of_many_unknowns_is_spaced_before_it_outlasts_the_memory():
    reward = np.random.default_rng(0).normal(size=1000)
    sol = jaxfp.fixed_point(lambda v: reward + 0.6 * jnp.roll(v, 1), 0 * reward, tol=1e-10)
    assert sol.n_steps < 2.5 * 16 and sol.n_maps > 1.25 * sol.n_steps
    exact = sum(0.6**k * np.roll(reward, k) for k in range(80))
    np.testing.assert_allclose(sol.x, exact, atol=1e-9)


def test_every_map_is_counted_recorded_and_held_to_the_rule_and_the_bounds():
    data, seen = chain(), []

    def watched(v):
        jax.debug.callback(lambda v: seen.append(np.array(v)), v, ordered=True)
        return discounted(v, *data)

    sol = jaxfp.fixed_point(
        watched,
        np.zeros(STATES),
        solver=Auto(spacing=4),
        tol=jaxfp.Residual(1e-6, norm=2),
        bounds=(-np.inf, 3.0),
        history=2000,
        keep_iterates=True,
    )
    jax.effects_barrier()
    assert sol.n_maps == len(seen) == sol.history.length > 3 * sol.n_steps
    np.testing.assert_array_equal(sol.history.x[: len(seen)], seen)
    residuals = [np.linalg.norm(np.minimum(discounted(v, *data), 3) - v) for v in seen]
    np.testing.assert_allclose(sol.history.residual[: len(seen)], residuals, rtol=1e-6)
    assert min(residuals[3:-1:4]) > 1e-6 >= residuals[-1] and np.max(seen) == 3


@MAY_FAIL
def test_the_budget_and_a_failure_both_end_a_run_of_plain_steps():
    seen = []

    def fn(x, edge):
        jax.debug.callback(lambda x: seen.append(float(x)), x)
        return jnp.where(x < edge, x + 1, jnp.nan)

    def solve(edge):
        seen.clear()
        sol = jaxfp.fixed_point(fn, 0.0, (edge,), solver=Auto(spacing=8), max_maps=40)
        jax.effects_barrier()
        assert sol.n_steps < sol.n_maps - 2
        return sol.status, sol.n_maps

    assert solve(np.inf) == (Status.MAX_MAPS, 40) and len(seen) == 40
    assert solve(3.5) == (Status.NONFINITE, 8) and seen[:5] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("rate", [-1, -1.05, -1.2, -3])
def test_an_oscillation_that_plain_steps_never_damp(rate):
    rates = np.append(np.linspace(0.5, 0.95, 5), rate)
    sol = jaxfp.fixed_point(lambda x, t: t * x + 1, np.zeros(6), (rates,), solver=Auto(spacing=8))
    assert sol.converged and sol.n_maps < 500
    np.testing.assert_allclose(sol.x, 1 / (1 - rates), rtol=1e-7)


@pytest.mark.parametrize("schedule", ["cpu", "accelerator"])
def test_each_element_of_a_batch_is_spaced_and_ends_in_its_own_time(schedule, monkeypatch):
    if schedule == "accelerator":
        monkeypatch.setattr(batching, "_on_cpu", batching._on_accelerator)
    moves, reward = chain()

    def fn(v, share):
        return discounted(share * v, moves, reward)

    shares = np.array([1, 0.2])
    sols = jax.vmap(lambda s: jaxfp.fixed_point(fn, np.zeros(STATES), (s,), tol=1e-9))(shares)
    assert (sols.n_steps < 0.6 * sols.n_maps).all() and 10 * sols.n_maps[1] < sols.n_maps[0]
    np.testing.assert_allclose(sols.x, [value_of(s * moves, reward) for s in shares], atol=2e-7)


def test_a_large_cheap_map_is_widely_spaced_and_keeps_its_mass():
    start = np.random.default_rng(0).uniform(1, 2, (2_000, 10))
    sol = jaxfp.fixed_point(lambda p: 0.95 * p + 0.05 * jnp.roll(p, 1, 1), start)
    assert sol.converged and sol.n_maps > 2 * sol.n_steps
    np.testing.assert_allclose(sol.x, start.mean(1, keepdims=True) + 0 * start, rtol=1e-7)


def test_a_spacing_must_be_a_positive_integer():
    with pytest.raises(ValueError, match=r"Auto: spacing must be an integer of at least 1.*not 0"):
        Auto(spacing=0)
