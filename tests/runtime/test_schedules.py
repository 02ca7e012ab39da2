"""The schedules for tiny elements and for an accelerator, both run here on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import MAY_FAIL

import jaxfp
from jaxfp._runtime import batching


def roots(x, c):
    """Slow steps towards the square roots of `c`."""
    return x + 0.02 * (c / x - x)


@MAY_FAIL
@pytest.mark.parametrize(
    ("schedule", "solver", "dtype"),
    [
        ("in turn", jaxfp.Auto(), "f8"),
        ("in turn", jaxfp.ACX(), "f4"),
        ("narrowing", jaxfp.Auto(), "f8"),
    ],
)
def test_each_element_finds_its_own_answer(schedule, solver, dtype, monkeypatch):
    shape = (3, 50)
    if schedule == "narrowing":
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


@pytest.mark.parametrize("slowest", [[0.999], np.linspace(0.6, 0.995, 900)], ids=["one", "many"])
def test_an_accelerator_spends_at_most_three_times_the_maps_needed(slowest, monkeypatch):
    monkeypatch.setattr(batching, "_on_cpu", batching._on_accelerator)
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
    assert sols.n_maps.sum() <= sum(calls) <= 3 * sols.n_maps.sum()


@pytest.mark.parametrize("narrowing", [False, True])
def test_a_device_with_a_queue_of_its_own(narrowing, monkeypatch):
    if narrowing:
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


def test_an_accelerators_inner_loop_has_no_branch_and_no_loop_of_unknown_length():
    solve = jax.jit(jax.vmap(lambda c: jaxfp.fixed_point(roots, jnp.ones(40), (c,)).x))
    text = solve.trace(jnp.ones((2, 40))).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("stablehlo.case") <= 2 and "stablehlo.if" not in text  # for the platform
    tests = re.findall(r"cond \{(.*?)\} do", text, re.DOTALL)
    counted = [test for test in tests if "compare LT" in test and test.count(" = ") == 2]
    assert len(counted) > 1 and len(tests) == len(counted) + 1
