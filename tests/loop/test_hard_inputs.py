"""Inputs that trip fixed-point libraries, under every solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    DEFAULT_FIRST,
    MAY_FAIL,
    SOLVERS,
    each,
    for_solvers,
    linear,
    linear_objective,
    run,
    slow,
)

import jaxfp
from jaxfp import Status

pytestmark = MAY_FAIL
QUARTIC, SHIFT, DRIFT, CONSTANT, LOG, RAMP = range(6)


def scalar(x, case):
    """Several maps behind one compilation."""
    return jnp.stack(
        [x**4 + 1000, x + 1, x + 1 + 1 / x, 3 + 0 * x, jnp.log(x), jnp.maximum(x - 1, 0)]
    )[case]


def scalar_objective(x, case):
    return jnp.select([case <= DRIFT, case == CONSTANT, case == LOG], [-x, (x - 3) ** 2, x], x**2)


@for_solvers([*SOLVERS[1:3], *map(slow, [SOLVERS[0], *SOLVERS[3:]])])
def test_scalar_maps(solver):
    def solve(case, x0, **options):
        return run(solver, scalar, scalar_objective, x0, (case,), **options)

    for case, x0 in [(QUARTIC, 10), (SHIFT, 0), (SHIFT, 0.1), (SHIFT, 1e9), (DRIFT, 0.3)]:
        sol = solve(case, x0)
        assert not sol.converged and np.isfinite(sol.x) and sol.n_maps <= 10_000

    sol = solve(CONSTANT, -1)
    assert sol.converged and sol.x == 3 and sol.n_maps <= 3
    sol = solve(LOG, 0.5)
    assert sol.status == Status.NONFINITE and np.isfinite(sol.x) and sol.n_maps < 50
    sol = solve(RAMP, 20)
    assert sol.converged and sol.x == pytest.approx(0, abs=1e-9)


ROOT, HALF = range(2)


def pair(x, case):
    return jnp.where(case == ROOT, jnp.sqrt(x), jnp.stack([x[0] / 2 + 1, x[1]]))


def pair_objective(x, case):
    return jnp.where(case == ROOT, jnp.sum(jnp.log(x) ** 2), (x[0] - 2) ** 2)


@for_solvers([SOLVERS[1], SOLVERS[3], *(slow(SOLVERS[index]) for index in (0, 2, 6, 10, 13))])
def test_a_limited_domain_and_a_degenerate_history(solver):
    for case, x0, answer in [(ROOT, [0.01, 4], [1, 1]), (HALF, [0, 7], [2, 7])]:
        sol = run(solver, pair, pair_objective, np.array(x0), (case,))
        assert sol.converged
        np.testing.assert_allclose(sol.x, answer, atol=1e-9)


def scaled_cos(x, scale, shift, spread):
    return scale * jnp.cos(x / scale) * spread + (1 - spread) * x


def scaled_cos_objective(x, scale, shift, spread):
    return jnp.sum(x**2 / 2 - scale**2 * jnp.sin(x / scale)) + shift


@for_solvers(DEFAULT_FIRST)
def test_scale_and_shift_change_nothing(solver):
    def solve(scale, shift=0.0, spread=None, tol=1e-6):
        spread = np.linspace(0.02, 0.9, 10) if spread is None else spread
        args = scale, shift, spread
        return jaxfp.fixed_point(
            scaled_cos,
            np.full(10, scale),
            args,
            solver=solver,
            objective=scaled_cos_objective,
            tol=tol * scale,
        )

    np.testing.assert_allclose(
        solve(1.0, spread=np.ones(10), tol=1e-11).x, 0.7390851332, atol=1e-10
    )
    base = solve(1.0)
    for scale in (1e-12, 1e12):
        sol = solve(scale)
        assert sol.converged and abs(sol.n_maps - base.n_maps) <= 2 + 0.2 * base.n_maps
        np.testing.assert_allclose(sol.x / scale, 0.7390851332, atol=1e-4)
    for shift in (-10 * (0.5 - np.sin(1)), 1e6):
        sol = solve(1.0, shift)
        assert sol.converged
        np.testing.assert_allclose(sol.x, 0.7390851332, atol=1e-4)


@for_solvers(DEFAULT_FIRST)
def test_float32_ends_promptly(solver, float32):
    for tol in (None, 1e-12):
        sol = run(solver, linear, linear_objective, 0.0, (0.9, 1000.0), tol=tol)
        assert (
            sol.x.dtype == jnp.float32
            and sol.x == pytest.approx(1e4, rel=1e-4)
            and sol.n_maps < 500
        )
        assert sol.converged or (tol is not None and sol.status == Status.STALLED)


@for_solvers()
def test_a_proposal_with_no_objective_is_rejected(solver):
    def objective(x, bad):
        return jnp.where(x > 1 + 1e-6, bad, (x - 1) ** 2)

    def fn(x, _):
        return x + 0.05 * (1 - x**3)

    for bad in (np.nan, np.inf):
        sol = jaxfp.fixed_point(fn, 0.0, (bad,), solver=solver, objective=objective)
        assert sol.converged and sol.x == pytest.approx(1, abs=1e-8) and np.isfinite(sol.objective)


@for_solvers(DEFAULT_FIRST)
def test_an_active_bound_and_one_bad_element(solver):
    def solve(x0, c):
        return run(solver, linear, linear_objective, x0, (0.5, c), bounds=(0, None))

    sols = jax.vmap(solve)(jnp.array([2, 0, np.nan, 5]), jnp.array([1.0, 1, 1, -1]))
    assert sols.status.tolist() == [
        Status.CONVERGED,
        Status.CONVERGED,
        Status.NONFINITE,
        Status.CONVERGED,
    ]
    np.testing.assert_allclose(sols.x[np.array([0, 1, 3])], [2, 2, 0], atol=1e-9)
    alone = solve(jnp.zeros(()), jnp.ones(()))
    assert sols.n_maps[0] == 1 and (sols.n_maps[1], sols.x[1]) == (alone.n_maps, alone.x)


@for_solvers(DEFAULT_FIRST)
def test_mixed_empty_and_complex_leaves(solver):
    def fn(x):
        return linear({key: x[key] for key in "abe"}) | {"z": jnp.conj(x["z"]) / 2 + 1 + 3j}

    def objective(x):
        return linear_objective([x["a"], x["b"]]) + jnp.abs(x["z"] - 2 - 2j) ** 2

    x0 = {"a": np.zeros(2, np.float32), "b": 0, "e": np.zeros((0, 3)), "z": 0j}
    sol = run(solver, fn, objective, x0)
    assert sol.converged and sol.x["e"].shape == (0, 3)
    assert [sol.x[key].dtype for key in "abz"] == [np.float32, np.float64, np.complex128]
    np.testing.assert_allclose([sol.x["b"], sol.x["z"]], [2, 2 + 2j], atol=1e-8)
    np.testing.assert_allclose(sol.x["a"], 2, atol=1e-4)


@for_solvers(DEFAULT_FIRST)
def test_many_leaves_are_one_vector(solver):
    leaves, vector = (
        run(solver, linear, linear_objective, x0, tol=1e-6) for x0 in ([0.0] * 60, np.zeros(60))
    )
    assert leaves.n_maps == vector.n_maps
    np.testing.assert_allclose(np.array(leaves.x), vector.x, atol=1e-9)


def test_the_default_avoids_a_repelling_fixed_point():
    for x0 in (0.01, 1e-6):
        assert jaxfp.fixed_point(lambda x: x + 0.1 * x * (1 - x), x0).x == pytest.approx(1)


def test_the_default_tolerance_follows_a_small_scale():
    assert jaxfp.fixed_point(linear, 0.0, (0.9, 1e-15), solver=jaxfp.Plain()).x == pytest.approx(
        1e-14, rel=1e-6, abs=0
    )


def test_new_arguments_and_starts_compile_once(caplog):
    with jax.log_compiles():
        for i in range(100):
            x0 = [i, float(i), jnp.asarray(float(i)), np.float64(i)][i % 4]
            args, tol = (0.5 + i / 1000, i), 1e-9 * (1 + i)
            sol = jaxfp.fixed_point(lambda x, t, k: k + x * t, x0, args, tol=tol)
            assert float(sol.x) == pytest.approx(i / (0.5 - i / 1000), abs=1e-6)
    assert caplog.text.count("Compiling jit(jaxfp)") == 1


@for_solvers(
    [*SOLVERS[1:3], *(slow(s) for s in (SOLVERS[0], *SOLVERS[3:]) if not s.needs_objective)]
)
def test_what_plain_iteration_solves_is_not_lost_to_a_nan(solver):
    def fn(x):
        """Defined only on a thin band about the plain path, and luring jumps off it."""
        a, b = x
        return jnp.where(
            jnp.abs(b - a**2) < 1e-9,
            jnp.stack([0.97 * a, (0.97 * a) ** 2]),
            jnp.where(b < 50, x + 7, jnp.nan),
        )

    sol = jaxfp.fixed_point(fn, jnp.array([3.0, 9.0]), solver=solver)
    assert sol.converged
    np.testing.assert_allclose(sol.x, 0, atol=1e-8)


def test_a_jump_beyond_a_repelling_point_does_not_end_acceleration():
    """Just above a barely supercritical process's chance of extinction lies a repelling 1."""

    def extinction(offspring):
        return jaxfp.fixed_point(lambda q: jnp.exp(offspring @ (q - 1)), jnp.zeros(5))

    offspring = np.random.default_rng(0).random((300, 5, 5))
    offspring *= 1.01 / abs(np.linalg.eigvals(offspring)).max(1)[:, None, None]
    limit = np.zeros((300, 5))
    for _ in range(3000):
        limit = np.exp(np.einsum("bij,bj->bi", offspring, limit - 1))
    sol = each(extinction, offspring)
    assert sol.converged.all() and sol.n_maps.mean() < 100
    np.testing.assert_allclose(sol.x, limit, rtol=1e-6)
