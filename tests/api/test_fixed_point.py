"""The options of `fixed_point`, and what it says about misuse."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import MAY_FAIL, for_solvers, linear, linear_objective, python, slow

import jaxfp
from jaxfp import ACX, Plain, Status


def test_the_results_belong_to_the_returned_point():
    sol = jaxfp.fixed_point(
        lambda x: (jnp.cos(x), {"twice": 2 * x, "n": 3}),
        1.0,
        has_aux=True,
        objective=jnp.sin,
        solver=ACX(),
        tol=1e-4,
    )
    assert sol.aux == {"twice": 2 * sol.x, "n": 3} and sol.objective == pytest.approx(
        np.sin(float(sol.x)), abs=1e-15
    )
    assert sol.residual == pytest.approx(float(abs(np.cos(sol.x) - sol.x)), abs=1e-15)


@MAY_FAIL
@for_solvers()
def test_the_counts_are_true_and_the_box_is_never_left(solver):
    maps, objectives, rates = [], [], jnp.array([0.99, 0.9, 0.999])

    def fn(x):
        jax.debug.callback(maps.append, x)
        return linear(x, rates)

    def objective(x):
        jax.debug.callback(objectives.append, x)
        return linear_objective(x, rates)

    sol = jaxfp.fixed_point(
        fn,
        np.array([-5.0, 0, 0]),
        solver=solver,
        objective=objective,
        bounds=(0, 50),
        max_maps=23,
        tol=0,
    )
    jax.effects_barrier()
    assert len(maps) == sol.n_maps <= 23 and len(objectives) == sol.n_objectives
    assert np.min(maps + objectives) >= 0 and np.max(maps + objectives) <= 50


def test_an_extrapolation_covers_only_omega_of_the_way():
    sol = jaxfp.fixed_point(
        linear,
        0.0,
        (0.99,),
        solver=ACX((2,)),
        bounds=jaxfp.Bounds(None, 10, omega=0.5),
        history=3,
        keep_iterates=True,
    )
    np.testing.assert_allclose(sol.history.x, [0, 1, (1.99 + 10) / 2])


def test_bounds_as_prefixes():
    x0 = {"a": np.zeros(2), "b": (0.0, np.zeros(2))}
    sol = jaxfp.fixed_point(linear, x0, bounds=({"a": [3, 0], "b": None}, {"a": None, "b": 1.5}))
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(sol.x)), [3, 2, 1.5, 1.5, 1.5], atol=1e-9)


def test_an_empty_traced_box_fails():
    assert (
        jax.jit(lambda low: jaxfp.fixed_point(linear, 0.0, bounds=(low, 1.0)).status)(2.0)
        == Status.NONFINITE
    )


def test_history():
    sol = jaxfp.fixed_point(
        linear,
        {"a": 0.0},
        solver=Plain(),
        objective=linear_objective,
        tol=0.1,
        history=8,
        keep_iterates=True,
    )
    x = 2 - 2 * 0.5 ** np.arange(5)
    assert sol.history.length == sol.n_maps == 5 and sol.n_steps == 4
    np.testing.assert_allclose(sol.history.x["a"], [*x, *[np.nan] * 3])
    np.testing.assert_allclose(sol.history.residual[:5], 1 - x / 2)
    np.testing.assert_allclose(sol.history.objective[:5], x**2 / 4 - x)
    short = jaxfp.fixed_point(linear, 0.0, solver=Plain(), history=2).history
    assert (
        short.length == 2
        and short.residual.tolist() == [1, 0.5]
        and short.x is short.objective is None
    )


@pytest.mark.parametrize(
    ("tol", "maps"),
    [
        (0.125, 4),
        (jaxfp.Residual(0.125, norm=2), 5),
        (jaxfp.Residual(0.125, norm=1), 6),
        (jaxfp.Residual(0.125, norm=lambda v: 8 * jnp.abs(v).max()), 7),
        (jaxfp.Residual(rtol=0.01), 7),
        (jaxfp.RelativeChange(1e-4), 7),
        (jaxfp.RelativeChange(1e-4, identified=lambda x: x[0] - x[1]), 1),
    ],
)
def test_stopping_rules(tol, maps):
    """After k maps of x/2 + 1 from zero, each of the four residuals is 2⁻ᵏ."""
    assert jaxfp.fixed_point(linear, np.zeros(4), solver=Plain(), tol=tol).n_maps == maps


def test_relative_change_watches_the_objective_too():
    sol = jaxfp.fixed_point(
        linear, 0.0, solver=Plain(), objective=lambda x: x, tol=jaxfp.RelativeChange(1e-4)
    )
    assert sol.n_maps == 13


def test_a_failure_warns_or_raises_and_says_what_to_try():
    def solve(x0, **options):
        return jaxfp.fixed_point(linear, x0, (0.99,), solver=Plain(), max_maps=5, **options)

    with pytest.warns(jaxfp.ConvergenceWarning, match="Raise max_maps") as caught:
        sol = solve(0.0)
    assert caught[0].filename == __file__
    assert (
        sol.status == Status.MAX_MAPS
        and "MAX_MAPS after 5 maps" in repr(sol)
        and "max_maps" in sol.message
    )
    with pytest.raises(jaxfp.ConvergenceError):
        solve(0.0, throw=True)
    throwing = jax.jit(lambda x0: solve(x0, throw=True).x)
    assert throwing(100.0) == 100
    with pytest.raises((RuntimeError, ValueError), match="MAX_MAPS"):
        throwing(0.0).block_until_ready()
    batch = jax.vmap(solve)(jnp.array([0.0, 1.0, 100.0]))
    assert (
        "CONVERGED  1" in repr(batch)
        and "MAX_MAPS   2" in repr(batch)
        and "MAX_MAPS (2)" in batch.message
    )


@MAY_FAIL
def test_a_failure_returns_its_best_point():
    def solve(**options):
        return jaxfp.fixed_point(lambda x: 2 * x, 1.0, solver=Plain(), max_maps=4, **options)

    assert solve().x == 1 and solve(objective=jnp.negative).x == 8
    assert (
        jaxfp.fixed_point(linear, 0.0, objective=lambda x: jnp.log(1 - x)).status
        == Status.NONFINITE
    )


def test_a_rounding_cycle_is_a_stall():
    with pytest.warns(jaxfp.ConvergenceWarning, match="STALLED"):
        sol = jaxfp.fixed_point(lambda x: jnp.where(x > 1, 1 - 1e-15, 1 + 1e-15), 0.0, tol=1e-20)
    assert sol.n_maps < 100


def test_arguments_of_many_kinds():
    class Affine(eqx.Module):
        slope: jax.Array

        def __call__(self, x, n, mode, series):
            return self.slope * x + jnp.ones(n).sum() * (mode == "add") + jnp.sum(series)

    sol = jaxfp.fixed_point(
        Affine(jnp.array(0.5)), pd.Series([1, 2]), (3, "add", pd.Series([0.5, 0.5]))
    )
    np.testing.assert_allclose(sol.x, [8, 8])


@pytest.mark.parametrize(
    ("fn", "x0", "options", "error", "message"),
    [
        (lambda x: (x, x), 1.0, {}, ValueError, "has_aux=True"),
        (lambda x: {"a": x["a"][:1]}, {"a": np.ones(2)}, {}, ValueError, r"x0\['a'\]"),
        (lambda x: x * 1j, 1.0, {}, TypeError, "complex"),
        (jnp.cos, 1.0, {"has_aux": True}, TypeError, "pair"),
        (jnp.cos, "1", {}, TypeError, "x0 must be"),
        (jnp.cos, None, {}, ValueError, "no leaves"),
        (jnp.cos, [1.0, 2.0], {}, TypeError, "jnp.array"),
        (np.cos, 1.0, {}, TypeError, "jit=False"),
        (3.0, 1.0, {}, TypeError, "fn must be a function"),
        (linear, {"a": 1.0}, {"bounds": (2, 1)}, ValueError, r"lower is above upper for x0\['a'\]"),
        (linear, {"a": 1.0}, {"bounds": ({"b": 0}, None)}, ValueError, "prefix"),
        (linear, np.ones(2), {"bounds": (np.ones(3), None)}, ValueError, "broadcast"),
        (linear, np.ones(3), {"bounds": [(0, 1)] * 4}, TypeError, "pair"),
        (linear, 1j, {"bounds": (0, None)}, ValueError, "complex"),
        (linear, 1.0, {"solver": jaxfp.L1Step()}, ValueError, "needs an objective"),
        (linear, 1.0, {"solver": ACX}, TypeError, r"ACX\(\)"),
        (linear, 1.0, {"solver": jaxfp.Newton()}, TypeError, "minimize"),
        (linear, np.ones(2), {"objective": jnp.sin}, ValueError, "scalar"),
        (linear, 1.0, {"tol": -1}, ValueError, "tol"),
        (linear, 1.0, {"max_maps": 0}, ValueError, "max_maps"),
        (linear, 1.0, {"history": True}, TypeError, "history"),
        (linear, 1.0, {"args": 0.5}, TypeError, "args must be a tuple"),
        (linear, 1.0, {"adjoint": "implicit"}, TypeError, "adjoint"),
    ],
)
def test_misuse(fn, x0, options, error, message):
    with pytest.raises(error, match=message):
        jaxfp.fixed_point(fn, x0, **options)


@for_solvers()
def test_no_implicit_promotion(solver):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        x = jax.eval_shape(
            lambda x0: (
                jaxfp.fixed_point(
                    linear, x0, solver=solver, objective=linear_objective, bounds=(0, 9), history=2
                ).x
            ),
            np.ones(12, np.float32),
        )
    assert x.dtype == np.float32


def test_importing_changes_no_setting_and_loads_little():
    python(
        "import os, sys, jax\n"
        "before = dict(os.environ), dict(jax.config.values)\n"
        "import jaxfp\n"
        "assert not {'optax', 'matplotlib', 'tqdm', 'scipy.sparse'} & set(sys.modules)\n"
        "jaxfp.problems, jaxfp.optax, jaxfp.monte_carlo\n"
        "assert dict(os.environ) == before[0] and before[1].items() <= jax.config.values.items()"
    )


@pytest.mark.parametrize("tol, vectors", [slow(1e-9, 21), (None, 18)])
def test_a_large_solve_holds_few_vectors(tol, vectors):
    x = jax.ShapeDtypeStruct((10_000_000,), np.float64)
    solve = jax.jit(lambda x0: jaxfp.fixed_point(jnp.cos, x0, solver=ACX(), tol=tol))
    memory = solve.lower(x).compile().memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    assert held <= vectors * 8 * x.size
