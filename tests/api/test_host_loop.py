"""`jit=False`: maps in NumPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import for_solvers, slow

import jaxfp

RATES = np.array([0.5, 0.9, 0.98])


@for_solvers()
def test_every_solver_and_one_compilation(solver, caplog):
    def solve(c):
        calls = {"maps": 0, "objectives": 0}

        def fn(x):
            assert type(x) is np.ndarray
            calls["maps"] += 1
            x *= RATES  # in place, as NumPy code may
            return x + c

        def objective(x):
            calls["objectives"] += 1
            return math.fsum((1 - RATES) * x**2 / 2 - c * x)

        sol = jaxfp.fixed_point(
            fn, np.zeros(3), solver=solver, objective=objective, jit=False, tol=1e-7
        )
        np.testing.assert_allclose(sol.x, c / (1 - RATES), atol=1e-5)
        assert (sol.n_maps, sol.n_objectives) == (calls["maps"], calls["objectives"])

    solve(1.0)
    with jax.log_compiles():
        solve(2.0)
    assert "Compiling" not in caplog.text


def test_an_exception_rejects_a_proposal_but_not_a_plain_step():
    refused = []

    def fn(x):
        if x > 1.001:
            refused.append(x)
            raise OverflowError("too far")
        return x + 0.05 * (1 - x**4)

    assert (
        jaxfp.fixed_point(fn, 0.0, solver=jaxfp.ACX(), jit=False).x == pytest.approx(1) and refused
    )
    with pytest.raises(ValueError, match=r"math domain|positive"):
        jaxfp.fixed_point(math.log, 2.0, solver=jaxfp.Plain(), jit=False)
    with pytest.raises(ZeroDivisionError):
        jaxfp.fixed_point(math.cos, 1.0, objective=lambda x: 1 // 0, jit=False)
    with pytest.raises(KeyError):
        jaxfp.fixed_point(math.cos, 1.0, tol=jaxfp.RelativeChange(1e-9, lambda x: {}[0]), jit=False)


def test_numpy_keeps_float64_where_jax_does_not(float32):
    sol = jaxfp.fixed_point(
        np.cos, np.ones(2), objective=lambda x: np.sum(x**2 / 2 - np.sin(x)), jit=False
    )
    assert sol.x.dtype == np.float64 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(sol.x, 0.7390851332151607, atol=1e-10)


def test_any_aux_jax_arrays_history_and_progress(capsys):
    sol = jaxfp.fixed_point(
        lambda x: (x.at[0].set(1.0), f"at {x[0]}"),
        jnp.zeros(2),
        has_aux=True,
        history=4,
        progress=True,
        jit=False,
    )
    assert sol.aux == "at 1.0" and sol.history.length == 2 and "2 maps" in capsys.readouterr().err


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda x0: jaxfp.fixed_point(np.cos, x0, jit=False))(1.0)


@pytest.mark.parametrize("solver", [None, slow(jaxfp.Newton())])
def test_minimize_by_finite_differences_inside_the_bounds(solver):
    def objective(x):
        assert x[0] <= 0.5
        return scipy.optimize.rosen(x)

    sol = jaxfp.minimize(
        objective,
        np.array([-1.2, 1]),
        solver=solver,
        bounds=(None, [0.5, np.inf]),
        tol=1e-6,
        jit=False,
    )
    np.testing.assert_allclose(sol.x, [0.5, 0.25], atol=1e-6)


def test_least_squares_by_finite_differences():
    t = np.linspace(0, 1, 9)
    sol = jaxfp.least_squares(
        lambda x: x[0] * np.exp(x[1] * t) - 2 * np.exp(-t), np.ones(2), jit=False
    )
    np.testing.assert_allclose(sol.x, [2, -1], atol=1e-7)


def test_a_users_gradient_under_plain_newton_steps():
    options = {"gradient": scipy.optimize.rosen_der, "solver": jaxfp.Newton(line_search=False)}
    sol = jaxfp.minimize(scipy.optimize.rosen, np.array([-1.2, 1]), jit=False, **options)
    np.testing.assert_allclose(sol.x, 1, atol=1e-7)


def test_the_outer_product_by_finite_differences():
    y = np.random.default_rng(0).normal(size=50)
    sol = jaxfp.minimize(
        lambda mean: (y - mean) ** 2 / 2, np.ones(()), solver=jaxfp.BHHH(), jit=False
    )
    assert sol.x == pytest.approx(y.mean())
