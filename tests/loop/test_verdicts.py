"""Maps that have no limit, or that only seem to have reached one, and what the status says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MAY_FAIL, each, slow

import jaxfp
from jaxfp import Status

pytestmark = MAY_FAIL


def solve_each(step, x0, *args, **options):
    return each(lambda x, *a: jaxfp.fixed_point(step, x, a, **options), x0, *args)


@pytest.mark.parametrize("n", [20, slow(300)])
@pytest.mark.parametrize("dtype, slowest", [("float64", -9), ("float32", -4)])
def test_a_steady_drift_never_converges(dtype, slowest, n):
    def step(x, basis, gaps, speed):
        return x + basis @ (-gaps * (basis.T @ x)).at[0].set(speed)

    rng = np.random.default_rng(0)
    basis, gaps = np.linalg.qr(rng.normal(size=(n, 5, 5)))[0], 10 ** rng.uniform(-1.5, 0, (n, 5))
    inputs = rng.normal(size=(n, 5)), basis, gaps, 10 ** rng.uniform(slowest, -2, n)
    with jax.enable_x64(dtype == "float64"):
        sol = solve_each(step, *(a.astype(dtype) for a in inputs))
    assert not sol.converged.any() and np.median(sol.n_maps) < 5000
    assert np.mean(sol.status == Status.DIVERGED) > 0.8


@pytest.mark.parametrize("tol", [None, slow(1e-6)])
def test_divergence_is_named_and_ends_early(tol):
    for rate in (1, 1.05, 1.5):
        sol = jaxfp.fixed_point(lambda x, rate: rate * x + 1, np.zeros(2), (float(rate),), tol=tol)
        assert sol.status == Status.DIVERGED and sol.n_maps < 3000 and "diverges" in sol.message
        assert np.isfinite(sol.x).all()


def test_a_cycle_is_named_and_ends_early():
    sol = jaxfp.fixed_point(lambda x: jnp.where(x > 0.5, 0.0, 1.0), 0.2)
    assert sol.status == Status.CYCLING and sol.n_maps < 3000 and "cycles" in sol.message


def test_a_separated_logit_does_not_converge():
    def step(slope, x):
        return slope + 4 * (x @ jax.nn.sigmoid(-slope * x)) / (x @ x)

    x = np.random.default_rng(0).uniform(0.1, 3, (50, 8))
    assert not solve_each(step, np.zeros(50), x).converged.any()


def test_steps_of_constant_length_that_arrive_are_converged():
    def step(x, target, longest):
        return x + jnp.clip((target - x) / 4, -longest, longest)

    rng = np.random.default_rng(0)
    x0, target = rng.normal(size=(2, 200, 5))
    sol = solve_each(step, x0, target, 10 ** rng.uniform(-3, 0, x0.shape))
    assert sol.converged.all()
    np.testing.assert_allclose(sol.x, target, atol=1e-8)


def test_the_error_holds_on_maps_that_are_not_normal():
    rng, n = np.random.default_rng(0), 300
    system = 10 ** rng.uniform(-1.5, 0, (n, 4, 1)) * np.eye(4) + np.triu(
        rng.normal(size=(n, 4, 4)), 1
    )
    basis, answer = np.linalg.qr(rng.normal(size=(n, 4, 4)))[0], rng.normal(size=(n, 4))
    sol = solve_each(lambda x, a, c: x - a @ (x - c), 0 * answer, basis @ system @ basis.mT, answer)
    assert sol.converged.all()
    assert (abs(sol.x - answer).max(1) <= 100 * sol.error).all()


def test_a_map_that_returns_float32_is_held_to_that_standard():
    sol = jaxfp.fixed_point(lambda x: (0.999 * x + 1).astype("float32"), np.zeros(3))
    assert sol.converged and abs(sol.x - 1000).max() <= 10 * sol.error < 10


def test_a_leaf_that_is_only_rounding_error():
    data = np.random.default_rng(0).normal(size=50)
    data -= data.mean()

    def step(p):
        return {
            "mean": jnp.mean(data * p["level"]),
            "level": 0.99 * p["level"] + jnp.cos(p["level"]) / 100,
        }

    sol = jaxfp.fixed_point(step, {"mean": 0.0, "level": 3.0})
    assert sol.converged and sol.x["level"] == pytest.approx(0.7390851332, abs=1e-8)


def test_many_leaves_each_have_their_own_scale_in_a_program_of_one_size():
    def solve(sizes):
        return jaxfp.fixed_point(
            lambda x: list(0.99 * jnp.stack(x) + sizes / 100), [0.0] * len(sizes)
        )

    sizes = np.logspace(-20, 10, 40)
    np.testing.assert_allclose(solve(sizes).x, sizes, rtol=1e-7)
    few, many = (
        jax.jit(solve).lower(np.ones(n)).as_text().count("stablehlo.reduce") for n in (40, 160)
    )
    assert few == many


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxfp.fixed_point(jnp.cos, 1.0, history=10**12),
        lambda: jaxfp.fixed_point(jnp.cos, np.ones(10**4), history=10**7, keep_iterates=True),
        lambda: jaxfp.Anderson(memory=10**9),
        lambda: jaxfp.multistart(jaxfp.problems.Rosenbrock(), 10**12),
        lambda: jaxfp.monte_carlo(jax.random.uniform, jax.random.key(0), 10**12),
    ],
)
def test_a_count_too_large_to_allocate_is_refused_with_its_limit(call):
    with pytest.raises(ValueError, match=r"must be .*at most [\d,]+"):
        call()


def test_a_pulse_that_fades_as_it_goes_round_is_no_cycle():
    pulse = np.eye(400)[0]
    sol = jaxfp.fixed_point(
        lambda x: 0.995 * jnp.roll(x, 1) + pulse, 0 * pulse, solver=jaxfp.Plain()
    )
    assert sol.converged
    np.testing.assert_allclose(sol.x, 0.995 ** np.arange(400) / (1 - 0.995**400), rtol=1e-6)


@pytest.mark.slow
def test_in_float32_no_extrapolation_outgrows_a_drift(float32):
    """A few draws in 10,000 leap to where rounding hides the drift."""

    def step(x, basis, gaps, speed):
        return x + basis @ (-gaps * (basis.T @ x)).at[0].set(speed)

    rng, n = np.random.default_rng(1), 20_000
    basis, gaps = np.linalg.qr(rng.normal(size=(n, 5, 5)))[0], 10 ** rng.uniform(-2, 0, (n, 5))
    inputs = rng.normal(size=(n, 5)), basis, gaps, 10 ** rng.uniform(-4, -2, n)
    assert not solve_each(step, *map(np.float32, inputs), max_maps=130).converged.any()


def test_in_float32_a_slow_approach_within_a_few_rounding_units_is_followed_to_its_end(float32):
    rng, n = np.random.default_rng(0), 1000
    basis, gaps = np.linalg.qr(rng.normal(size=(n, 5, 5)))[0], 10 ** rng.uniform(-3, 0, (n, 1, 5))
    inputs = rng.normal(size=(n, 5)), basis * gaps @ basis.mT, rng.normal(size=(n, 5))
    sol = solve_each(lambda x, a, c: x - a @ (x - c), *map(np.float32, inputs))
    assert sol.converged.all()
    assert (abs(sol.x - inputs[2]).max(1) <= 0.01 * abs(inputs[2]).max(1)).all()
