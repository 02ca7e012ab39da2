"""Sequences of solves, and a loop that the user owns."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import each, linear, slow, vmapped
from scipy.stats import poisson

import jaxfp
from jaxfp import Accelerator, Status, fixed_point

N = 12
RATES = 1 - np.logspace(-2, 0, N)


def diagonal(x, rates, constant):
    return rates * x + constant


def warm_solve(x, rates, constant, past):
    return fixed_point(diagonal, x, (rates, constant + 0 * x), tol=1e-10, warm_start=past)


def sequence(rates, constants, warm):
    """The answers and the counts, each solve starting from the last answer."""
    sol, rest = (
        warm_solve(np.zeros(N), rates[0], constants[0], warm),
        zip(rates[1:], constants[1:], strict=True),
    )
    sols = [sol := warm_solve(sol.x, *args, warm and sol) for args in rest]
    return np.array([s.x for s in sols]), np.array([s.n_maps for s in sols])


def test_close_problems_cost_far_less_and_others_little_more():
    rng = np.random.default_rng(0)
    constants = 1 + 0.1 * rng.normal(size=(20, N))
    close, unrelated = np.tile(RATES, (20, 1)), rng.uniform(-0.9, 0.99, (20, N))
    for rates, most in (close, 0.5), (unrelated, 1.15):
        (_, cold), (x, warm) = (sequence(rates, constants, w) for w in (False, True))
        np.testing.assert_allclose(x, (constants / (1 - rates))[1:], atol=1e-7)
        assert warm.mean() <= most * cold.mean()


def test_a_past_whose_first_jump_fails_is_dropped_at_once():
    rates = np.linspace(0.2, 0.98, N)
    past = warm_solve(np.zeros(N), rates, 1.0, True)
    cold, warm = (warm_solve(past.x, -rates[::-1], 1.0, start) for start in (True, past))
    np.testing.assert_allclose(warm.x, 1 / (1 + rates[::-1]), rtol=1e-8)
    assert warm.n_maps <= cold.n_maps + 4


@pytest.mark.slow
def test_a_past_seldom_strands_a_solve_outside_the_domain_of_its_map():
    k, rng, size = np.arange(15), np.random.default_rng(0), 20_000

    def em(x, y):
        """For a Poisson mixture. It stays finite at a weight above 1, and is very slow there."""
        a, b = (w * jnp.exp(k * jnp.log(m) - m) for w, m in ((x[0], x[1]), (1 - x[0], x[2])))
        u, v = y * a / (a + b), y * b / (a + b)
        return jnp.stack([u.sum() / y.sum(), k @ u / u.sum(), k @ v / v.sum()])

    def step(sol, y):
        sol = fixed_point(em, sol.x, (y,), tol=1e-9, warm_start=sol)
        return sol, (sol.x, sol.n_maps)

    truth = rng.uniform([0.3, 1, 4], [0.7, 2, 7], (size, 3))
    weight, low, high = truth.T[..., None]
    shares = weight * poisson.pmf(k, low) + (1 - weight) * poisson.pmf(k, high)
    samples = rng.poisson(300 * shares).astype(float)
    first = fixed_point(em, truth[0], (samples[0],), tol=1e-9, warm_start=True)
    x, counts = jax.lax.scan(step, first, samples)[1]
    assert (counts > 100).sum() <= 2 and ((x[:, 0] > 0) & (x[:, 0] < 1)).all()
    assert np.median(abs(np.sort(x[:, 1:]) / truth[:, 1:] - 1)) < 0.1


def test_a_solver_that_recalls_nothing_is_never_sent_back():
    def solve(rate, past):
        return fixed_point(linear, 0.0, (rate,), solver=jaxfp.Plain(), tol=1e-8, warm_start=past)

    assert solve(0.95, solve(0.5, True)).n_maps == solve(0.95, True).n_maps


@pytest.mark.parametrize("over", [each, slow(vmapped)])
def test_a_warm_start_changes_no_derivative_and_batches(over):
    def total(rate, past):
        return fixed_point(linear, past.x, (rate,), warm_start=past).x

    past = over(lambda rate: fixed_point(linear, 0.0, (rate,), warm_start=True), RATES[:2])
    slopes = over(jax.grad(total), np.array([0.5, 0.9]), past)
    np.testing.assert_allclose(slopes, [4, 100], rtol=1e-7)


def test_a_numpy_map_and_a_stored_solution():
    def solve(constant, x, start):
        return fixed_point(diagonal, x, (RATES, constant), tol=1e-10, jit=False, warm_start=start)

    first = solve(1.0, np.zeros(N), True)
    second = solve(1.1, first.x, pickle.loads(pickle.dumps(first)))
    assert second.n_maps < first.n_maps / 2
    np.testing.assert_allclose(second.x, 1.1 / (1 - RATES), atol=1e-7)


@pytest.mark.slow
def test_a_warm_minimiser_finds_the_same_answer_at_no_more_cost():
    curvature = np.logspace(0, 6, 400)

    def solve(centre, x, start):
        return jaxfp.minimize(
            lambda x, c: curvature @ (x - c) ** 2, x, (centre,), tol=1e-6, warm_start=start
        )

    first = solve(1.0, np.zeros(400), True)
    second = solve(1.1, first.x, first)
    assert second.n_maps <= 1.15 * solve(1.1, first.x, True).n_maps
    np.testing.assert_allclose(second.x, 1.1, atol=1e-6)


def test_a_past_that_does_not_fit_is_refused():
    def solve(x0=0.0, **options):
        return jax.eval_shape(lambda: fixed_point(linear, x0, tol=1e-8, **options))

    assert solve(solver=jaxfp.Plain()).state is None
    past = warm_solve(np.zeros(N), RATES, 1.0, True)
    with pytest.raises(ValueError, match="another shape"):
        solve(warm_start=past)
    with pytest.raises(ValueError, match="by Auto, but this solve uses ACX"):
        solve(past.x, solver=jaxfp.ACX(), warm_start=past)
    with pytest.raises(ValueError, match="other settings"):
        solve(past.x, solver=jaxfp.Auto(3), warm_start=past)
    with pytest.raises(TypeError, match="True, False or a Solution"):
        solve(warm_start=past.x)


def drive(accelerator, fn, x, between=lambda state: state):
    state = accelerator.init(x)
    while not state.done:
        x, state = accelerator.update(fn(x), between(state))
    return accelerator.solution(state)


def test_the_accelerator_is_the_same_loop_and_steps_back_from_a_nan(float32):
    failures = []

    def fn(x):
        failures.append((x > 1 + 1e-9).any())
        return np.where(x > 1 + 1e-9, np.nan, x + 0.05 * (1 - x**3))

    x0 = np.array([0.0, 0.3])
    sol = drive(Accelerator(), fn, x0, lambda state: pickle.loads(pickle.dumps(state)))
    assert sol.converged and any(failures) and sol.x.dtype == np.float64
    np.testing.assert_allclose(sol.x, 1, atol=1e-9)
    assert sol.n_maps == len(failures) == fixed_point(fn, x0, jit=False).n_maps


def test_the_accelerator_under_jit_and_vmap():
    accelerator = Accelerator(jaxfp.ACX(), bounds=(None, 20), tol=1e-9, max_maps=30)

    def solve(rate):
        def step(carry, _):
            return accelerator.update(rate * carry[0] + 1, carry[1]), None

        x = jnp.zeros(())
        return accelerator.solution(jax.lax.scan(step, (x, accelerator.init(x)), length=40)[0][1])

    sols = jax.jit(jax.vmap(solve))(np.array([0.9, 0.99, np.nan]))
    assert sols.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NONFINITE]
    np.testing.assert_allclose(sols.x[:2], [10, 20], atol=1e-7)


def test_the_accelerator_names_its_misuse():
    with pytest.raises(ValueError, match="needs no objective"):
        Accelerator(jaxfp.L1Step())
    accelerator = Accelerator(jaxfp.Plain(), tol=1e-3)
    state = accelerator.init(np.zeros(2))
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        accelerator.update(np.zeros(3), state)
    with pytest.raises(TypeError, match=r"update\(image, state\)"):
        accelerator.update(state, np.zeros(2))
    assert accelerator.solution(accelerator.update(np.ones(2), state)[1]).status == Status.MAX_MAPS
