"""The pool, at a CPU's width and at an accelerator's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MAY_FAIL, slow
from lowering import one_pass

import jaxfp
from jaxfp._runtime import batching


def roots(x, c):
    """Slow steps towards the square roots of `c`."""
    return x + 0.02 * (c / x - x)


@MAY_FAIL
@pytest.mark.parametrize(
    ("schedule", "solver", "dtype"),
    [
        slow("cpu", jaxfp.Auto(), "f8"),
        slow("cpu", jaxfp.ACX(), "f4"),
        ("accelerator", jaxfp.Auto(), "f8"),
    ],
)
def test_each_element_finds_its_own_answer(schedule, solver, dtype, monkeypatch):
    shape = (3, 50)
    if schedule == "accelerator":
        monkeypatch.setattr(batching, "_on_cpu", batching._on_accelerator)
        shape = (2, 4)
    c = np.random.default_rng(0).uniform(0.1, 30, (*shape, 2)).astype(dtype)
    c[1, 2, 0] = np.nan
    bounds, x0 = jaxfp.Bounds(0.01, 5.0), jnp.ones(2, dtype)

    def solve(c):
        return jaxfp.fixed_point(roots, x0, (c,), solver=solver, bounds=bounds)

    sols, sound = jax.jit(jax.vmap(jax.vmap(solve)))(c), ~np.isnan(c[..., 0])
    assert (sols.converged == sound).all() and sols.n_maps.mean() < 100
    rtol = 1e-6 if dtype == "f8" else 1e-4
    np.testing.assert_allclose(sols.x[sound], np.minimum(c[sound] ** 0.5, 5), rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize("slowest", [[0.999], np.linspace(0.6, 0.995, 900)], ids=["one", "many"])
def test_a_slow_element_holds_up_no_more_than_the_pool(slowest, monkeypatch):
    monkeypatch.setattr(batching, "_on_cpu", batching._on_accelerator)
    monkeypatch.setattr(batching, "ACCELERATOR_ENTRIES", 2**12)
    calls = []

    def fn(x, t):
        return jax.pure_callback(
            lambda x: (calls.append(x.size), x)[1], x, t * x + 1, vmap_method="broadcast_all"
        )

    rates = np.full(5000, 0.5)
    rates[1234 : 1234 + len(slowest)] = slowest
    sols = jax.vmap(lambda t: jaxfp.fixed_point(fn, 0.0, (t,), solver=jaxfp.Plain(), tol=1e-2))(
        rates
    )
    np.testing.assert_allclose(sols.n_maps, 1 + np.ceil(np.log(1e-2) / np.log(rates)))
    (width,) = set(calls)
    assert 16 < width < 500
    assert sols.n_maps.sum() <= sum(calls) <= sols.n_maps.sum() + width * sols.n_maps.max()


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_device_with_a_queue_of_its_own(accelerator, monkeypatch):
    if accelerator:
        monkeypatch.setattr(batching, "_on_cpu", batching._on_accelerator)
    traces = []

    class Counted(jaxfp.Plain):
        def step(self, state, point, context):
            traces.append(None)
            return super().step(state, point, context)

    solve = jax.vmap(lambda c: jaxfp.fixed_point(roots, 1.0, (c,), solver=Counted()).x)
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "i"), jax.P("i")
    spread = jax.shard_map(solve, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    c = np.linspace(0.5, 9, 6)
    np.testing.assert_allclose(jax.jit(spread)(c), c**0.5, rtol=1e-6)
    assert len(traces) == 1


def tiny(x, a):
    return jnp.tanh(a @ x) / 2 + jnp.stack([x.sum(), x[0], x.max()]) / 10 + 1


@pytest.mark.parametrize("solver", [jaxfp.Auto(), slow(jaxfp.ACX())], ids=["Auto", "ACX"])
def test_an_element_of_a_pool_ends_as_it_would_alone(solver):
    def solve(a):
        return jaxfp.fixed_point(tiny, jnp.zeros(3), (a,), solver=solver, tol=1e-9)

    matrices = np.random.default_rng(0).normal(size=(150, 3, 3)) / 2
    matrices[70] = np.nan
    pool = jax.jit(jax.vmap(solve)).lower(matrices)
    assert "tensor<3x64xf64>" in pool.as_text()  # the batch is the fastest axis
    pooled, alone = pool.compile()(matrices), jax.lax.map(solve, matrices)
    np.testing.assert_array_equal(pooled.status, alone.status)
    np.testing.assert_array_equal(pooled.n_maps, alone.n_maps)
    np.testing.assert_allclose(pooled.x, alone.x, rtol=1e-12)


@pytest.mark.parametrize("size", [slow(64), 66, slow(300)])
def test_the_last_few_of_a_pool_are_solved_alone(size):
    def solve(t):
        return jaxfp.fixed_point(lambda x: t * x + 1, 0.0, solver=jaxfp.Plain(), tol=1e-3)

    rates = np.full(size, 0.5)
    rates[[7, -1]] = 0.999, 0.99
    sols = jax.vmap(solve)(rates)
    np.testing.assert_array_equal(sols.n_maps, 1 + np.ceil(np.log(1e-3) / np.log(rates)))
    np.testing.assert_allclose(sols.x, 1 / (1 - rates), rtol=1e-3)


def collinear():
    return jaxfp.problems.Parafac.simulate(jax.random.key(0), (10, 10, 10), 2)


def logit():
    return jaxfp.problems.Logistic.simulate(jax.random.key(0), 100, 20)


def by(solver):
    return lambda c: jaxfp.fixed_point(roots, c, (c,), solver=solver).x


@pytest.mark.parametrize(
    ("solve", "make"),
    [
        (by(None), lambda: np.ones(40)),
        (jax.vmap(by(None)), lambda: np.ones((2, 40))),
        slow(jax.vmap(by(jaxfp.ACX())), lambda: np.ones((2, 40))),
        slow(lambda problem: jaxfp.solve(problem).x, collinear),
        (lambda problem: jaxfp.solve(problem).x, logit),
    ],
    ids=["default", "vmap", "ACX", "Parafac", "Logistic"],
)
def test_a_pass_on_an_accelerator_has_no_branch_and_no_loop_of_unknown_length(solve, make):
    assert one_pass(solve, make()).waits == 0


def test_the_default_stays_small():
    size = one_pass(by(None), np.ones(1000, "float32"))
    assert size.operations <= 800 and size.carried <= 35


def test_a_branch_counts_as_a_wait():
    def branching(x):
        return jaxfp.fixed_point(lambda x: jax.lax.cond(x > 0, jnp.cos, jnp.tanh, x), x).x

    assert one_pass(branching, 1.0).waits == 1
