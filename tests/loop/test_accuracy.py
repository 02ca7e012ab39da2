"""`converged` means right: the default stopping rule, and `Solution.error`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MAY_FAIL, for_solvers, slow
from scipy.stats import binom

import jaxfp
from jaxfp import Status

pytestmark = MAY_FAIL
N = 8


def in_units(x, matrix, answer, unit):
    return unit * (answer + matrix @ jnp.tanh(x / unit - answer))


def contraction(rng, gap):
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    return basis @ np.diag([1 - gap, *rng.uniform(-0.7, 0.95, N - 1)]) @ basis.T


@pytest.mark.parametrize("seed", range(20))
def test_units_change_neither_the_answer_nor_the_cost(seed):
    rng = np.random.default_rng(seed)
    matrix, answer = contraction(rng, 10 ** rng.uniform(-3, -1)), rng.normal(size=N)
    x0, units = rng.normal(size=N), [np.ones(N), *10 ** rng.uniform(-8, 8, (4, N))]
    sols = [jaxfp.fixed_point(in_units, unit * x0, (matrix, answer, unit)) for unit in units]
    for sol, unit in zip(sols, units, strict=True):
        assert sol.converged
        np.testing.assert_allclose(sol.x / unit, answer, atol=1e-7)
    assert np.mean([sol.n_maps for sol in sols[1:]]) <= 1.15 * sols[0].n_maps


@pytest.mark.parametrize("x0", [0.0, 1.0, 1e9])
def test_entries_that_are_zero_up_to_rounding(x0):
    rng = np.random.default_rng(0)
    matrix, answer = contraction(rng, 0.01), np.tile([0, 1.0], N // 2)

    def fn(x, constant):
        return matrix @ x + constant

    sol = jaxfp.fixed_point(fn, np.full(N, x0), (answer - matrix @ answer,))
    assert sol.converged and sol.n_maps < 150
    np.testing.assert_allclose(sol.x, answer, atol=1e-8)


def beside_cosine(x, rate, constant):
    return {"fast": jnp.cos(x["fast"]), "slow": x["slow"] + constant - rate * x["slow"]}


def test_each_leaf_has_its_own_scale():
    for size in (1e-20, 1e-8, 1e12):
        sol = jaxfp.fixed_point(beside_cosine, {"fast": 1.0, "slow": 0.0}, (1e-4, 1e-4 * size))
        assert sol.converged and sol.x["slow"] == pytest.approx(size, rel=1e-8, abs=0)


def test_a_distant_start_sets_no_scale():
    sol = jaxfp.fixed_point(lambda x: (x + 2 / x) / 2, 1e40)
    assert sol.converged and sol.x == pytest.approx(np.sqrt(2), rel=1e-11)


def test_float32_is_as_right_as_rounding_allows_or_says_so(float32):
    for rate in np.logspace(-1, -7.5, 14):
        sol = jaxfp.fixed_point(beside_cosine, {"fast": 1.0, "slow": 1.0}, (rate, 5 * rate))
        error = abs(sol.x["slow"] / 5 - 1)
        assert sol.converged or rate < 1e-4
        assert not sol.converged or error <= min(0.01, 4e-7 / rate)
    sol = jaxfp.fixed_point(beside_cosine, {"fast": 1.0, "slow": 1e7}, (0.0, 1.0))
    assert not sol.converged


@for_solvers([jaxfp.Plain(), jaxfp.Auto(), slow(jaxfp.Anderson())])
def test_the_error_is_within_a_factor_of_ten(solver):
    rng, ratios = np.random.default_rng(0), []
    for tol in np.logspace(-10, -5, 40):
        matrix, answer = contraction(rng, 10 ** rng.uniform(-2.5, -1)), rng.normal(size=N)
        args = matrix, answer, np.ones(N)
        sol = jaxfp.fixed_point(in_units, rng.normal(size=N), args, solver=solver, tol=tol)
        ratios.append((sol.error + 1e-13) / (abs(sol.x - answer).max() + 1e-13))
    assert np.mean(abs(np.log10(ratios)) < 1) >= 0.85


def test_the_error_of_an_unfinished_run():
    def solve(rate):
        return jaxfp.fixed_point(
            lambda x, rate: rate * x + 1, 0.0, (rate,), solver=jaxfp.Plain(), max_maps=10
        )

    assert solve(0.9999).error == pytest.approx(1e4, rel=0.01)
    assert solve(1.0).error == np.inf


class Leap(jaxfp.AbstractSolver):
    """Goes straight to a fixed point that repels."""

    def init(self, x, context):
        return ()

    def step(self, state, point, context):
        return jaxfp.Proposal(0 * point.x, state)


def test_a_fixed_point_above_the_start_is_disowned():
    sol = jaxfp.fixed_point(
        lambda x: x + x * (1 - x**2) / 4, 0.8, solver=Leap(), objective=lambda x: (x**2 - 1) ** 2
    )
    assert sol.converged and sol.x == pytest.approx(1)


class Scripted(jaxfp.AbstractSolver):
    """Jumps to these points in turn, and then steps plainly, or gives up."""

    points: tuple[float, ...]
    gives_up: bool = False

    def init(self, x, context):
        return jnp.int32(0)

    def restart(self, state, x, context):
        return state

    def step(self, state, point, context):
        jumps = state < len(self.points)
        x = jnp.where(jumps, jnp.array(self.points).at[state].get(mode="clip"), point.image)
        return jaxfp.Proposal(x, state + 1, jumps, stalled=~jumps & self.gives_up)


def test_a_run_that_falls_back_on_its_best_point_recalls_its_error():
    def step(x):
        return jnp.where(x < 2, x + 1e-6 * (1 - x), x**2)

    solver = Scripted((0.99, 1 - 5e-6, 3.0))
    sol = jax.jit(lambda: jaxfp.fixed_point(step, 0.0, solver=solver, max_maps=20))()
    assert sol.x == pytest.approx(1 - 5e-6, abs=1e-9)
    assert not sol.converged and sol.error > 1e-6


def test_a_return_to_a_distant_start_is_not_taken_for_divergence():
    solver = Scripted((1 + 1e-9,), gives_up=True)
    sol = jaxfp.fixed_point(lambda x: (x + 1) / 2, 1e6, solver=solver, tol=1e-12)
    assert sol.converged and sol.x == pytest.approx(1, abs=1e-11)


def random_layer(rng):
    weights = np.float32(0.9 * rng.normal(size=(40, 40)) / 40**0.5)
    return weights, np.float32(rng.normal(size=(30, 40)))


def rounded_layer(x, weights, bias):
    return jnp.tanh(jax.lax.reduce_precision(x, 8, 10) @ weights + bias)


@pytest.mark.parametrize(
    ("tol", "status", "most", "n"),
    [
        (None, Status.CONVERGED, 110, 8),
        (1e-7, Status.STALLED, 850, 3),
        slow(None, Status.CONVERGED, 110, 40),
        slow(1e-7, Status.STALLED, 850, 40),
    ],
)
def test_a_noisy_map_ends_early_near_its_answer(tol, status, most, n, float32):
    """99% of runs end within `most` of the solver's steps, each of which is several maps here."""
    rng, late = np.random.default_rng(1), 0
    for _ in range(n):
        weights, bias = random_layer(rng)
        exact = 0 * bias
        for _ in range(300):
            exact = np.tanh(exact @ weights + bias)

        sol = jaxfp.fixed_point(rounded_layer, 0 * bias, (weights, bias), tol=tol)
        assert sol.status == status
        np.testing.assert_allclose(sol.x, exact, atol=2e-3)
        late += sol.n_steps > most
    assert late <= binom.isf(1e-4, n, 0.01)


@pytest.mark.slow
def test_a_noisy_map_that_is_accurate_enough_never_stalls(float32):
    rng = np.random.default_rng(2)
    for _ in range(100):
        weights, bias = random_layer(rng)
        sol = jaxfp.fixed_point(rounded_layer, 0 * bias, (weights, bias))
        assert sol.converged
        np.testing.assert_allclose(sol.x, np.tanh(sol.x @ weights + bias), atol=2e-3)


def test_entries_at_minus_infinity_take_no_part():
    cost, lse = np.random.default_rng(0).random((5, 4)) * 20, jax.nn.logsumexp

    def sinkhorn(f, weights):
        g = np.log(0.25) - lse(f[:, None] - cost, 0)
        return jnp.log(weights) - lse(g - cost, 1)

    weights = np.array([0.3, 0, 0.3, 0.4, 0])
    for f0 in (np.zeros(5), np.where(weights > 0, 0, -np.inf), np.array([-np.inf, 0, 0, 0, 0])):
        sol = jaxfp.fixed_point(sinkhorn, f0, (weights,))
        plan = np.exp(sol.x[:, None] - cost)
        assert sol.converged and sol.n_maps < 100 and sol.error < 1e-6
        np.testing.assert_array_equal(np.isneginf(sol.x), weights == 0)
        np.testing.assert_allclose((plan / plan.sum(0)).sum(1) / 4, weights, atol=1e-9)


def test_an_overflow_is_no_such_entry():
    sol = jaxfp.fixed_point(lambda x: jnp.array([-(x[0] ** 2), x[1] / 2]), np.array([-2.0, 1]))
    assert sol.status == Status.DIVERGED and np.isfinite(sol.x).all()


@pytest.mark.parametrize("dtype", [jnp.bfloat16, slow(jnp.float16)])
def test_half_precision_converges(dtype):
    sol = jaxfp.fixed_point(lambda x: x / 2 + 1, jnp.zeros(2, dtype), solver=jaxfp.Plain())
    assert sol.converged and (sol.x == 2).all()
