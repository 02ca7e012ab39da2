"""Momentum for the maps that pass between two steps of the default solver."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp import Auto
from jaxfp._arrays.bounds import Box
from jaxfp._arrays.tree import Space
from jaxfp._loop.momentum import Momentum
from jaxfp._loop.task import Task
from jaxfp._runtime import batching

CELLS = 600
SOURCE = np.random.default_rng(0).uniform(size=CELLS)


def relax(u, leak):
    return (jnp.roll(u, 1) + jnp.roll(u, -1) + leak * SOURCE) / (2 + leak)


def relaxed(leak):
    waves = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(CELLS))
    return np.fft.ifft(np.fft.fft(SOURCE) * leak / (leak + waves)).real


def iterates(fn, x0, **options):
    sol = jaxfp.fixed_point(fn, x0, history=4000, keep_iterates=True, **options)
    assert sol.converged and sol.n_maps < 4000
    return sol, np.asarray(sol.history.x[: sol.n_maps])


def test_the_error_follows_chebyshevs_polynomial_of_the_fourth_kind():
    angles = np.linspace(0.01, np.pi, 50)
    x = jnp.ones(50)
    task = Task(types.SimpleNamespace(), Box(None, None, 1.0), Space.of(x))
    momentum = Momentum(x + jnp.nan, jnp.bool_(True))
    for k in range(1, 13):
        momentum, x = momentum.onward(x, np.cos(angles) * x, jnp.int32(k - 1), 0 * x, task)
        expected = np.sin((k + 0.5) * angles) / np.sin(angles / 2) / (2 * k + 1)
        np.testing.assert_allclose(x, expected, atol=1e-13)


@pytest.mark.parametrize("schedule", ["cpu", "accelerator"])
def test_a_slow_symmetric_map_takes_few_steps_and_a_quick_one_is_left_alone(schedule, monkeypatch):
    if schedule == "accelerator":
        monkeypatch.setattr(batching, "_on_cpu", batching._on_accelerator)
    leaks = np.array([0.002, 4.0])
    sols = jax.vmap(lambda leak: jaxfp.fixed_point(relax, np.zeros(CELLS), (leak,)))(leaks)
    assert sols.n_steps[0] < sols.n_maps[0] / 6 and sols.n_steps[1] > sols.n_maps[1] / 2
    np.testing.assert_allclose(sols.x, [*map(relaxed, leaks)], rtol=1e-7)


def test_it_takes_fewer_maps_and_fewer_steps_than_plain_spacing():
    swung, plain = (
        jaxfp.fixed_point(relax, np.zeros(CELLS), (0.002,), solver=solver)
        for solver in (Auto(), Auto(spacing=8))
    )
    assert swung.n_maps < 0.8 * plain.n_maps and swung.n_steps < 0.6 * plain.n_steps


def test_every_iterate_keeps_the_mass():
    sol, path = iterates(lambda p: (jnp.roll(p, 1) + p + jnp.roll(p, -1)) / 3, 1 + SOURCE[:200])
    assert sol.n_steps < sol.n_maps / 4
    np.testing.assert_allclose(path.mean(1), 1 + SOURCE[:200].mean(), rtol=1e-9)
    np.testing.assert_allclose(sol.x, 1 + SOURCE[:200].mean(), rtol=1e-7)


def test_populations_that_die_out_never_turn_negative():
    growth = np.where(SOURCE < 0.5, SOURCE - 0.55, SOURCE - 0.45)
    sol, path = iterates(lambda x: x * jnp.exp(0.05 * (growth - x)), np.full(CELLS, 0.3))
    assert path.min() >= 0 and sol.n_steps < sol.n_maps / 3
    np.testing.assert_allclose(sol.x, np.maximum(growth, 0), atol=1e-8)


def test_it_stays_within_the_bounds():
    ceiling = np.quantile(relaxed(0.002), 0.8)
    sol, path = iterates(lambda u: relax(u, 0.002), np.zeros(CELLS), bounds=(-np.inf, ceiling))
    assert path.max() == ceiling and sol.n_steps < sol.n_maps / 4
    expected = jax.lax.fori_loop(
        0, 30_000, lambda _, u: jnp.minimum(relax(u, 0.002), ceiling), np.zeros(CELLS)
    )
    np.testing.assert_allclose(sol.x, expected, rtol=1e-7)


def test_it_gives_way_to_a_rotation_that_plain_steps_hide():
    def fn(x):
        u, (a, b) = x[:CELLS], x[CELLS:].reshape(2, -1)
        rate = 0.5 + 0.4 * SOURCE[:50]
        return jnp.concatenate([relax(u, 0.002), 1e-3 - rate * b, rate * a])

    swung, plain = (
        jaxfp.fixed_point(fn, np.zeros(CELLS + 100), solver=solver)
        for solver in (Auto(), Auto(spacing=2))
    )
    assert swung.converged and swung.n_maps < 1.5 * plain.n_maps
    np.testing.assert_allclose(swung.x[:CELLS], relaxed(0.002), rtol=1e-7)
