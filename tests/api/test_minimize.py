import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
import scipy.optimize
from helpers import (
    DEFAULT_FIRST,
    MAY_FAIL,
    central_difference,
    each,
    for_solvers,
    named,
    slow,
    vmapped,
)

import jaxfp
from jaxfp import ACX, Status
from jaxfp.problems import Rosenbrock

FOREIGN = {
    "lbfgs": optax.lbfgs(),
    "momentum": optax.sgd(0.05, 0.9),
    "bfgs": optimistix.BFGS(1e-3, 1e-3),
    "cg": optimistix.NonlinearCG(1e-3, 1e-3),
}


def bowl(x, c=1.0):
    return jnp.sum(jnp.array([1.0, 10]) * (x["a"] - c) ** 2 / 2) + jnp.cosh(x["b"] - x["a"][0])


def valley(x):
    """Munk-Nielsen's version of the Rosenbrock function."""
    return (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 / 2


BOWL_START = {"a": np.array([3.0, -1]), "b": 0.5}


@pytest.mark.parametrize(
    ("orders", "free", "bounded"), [((2,), 908, 458), ((3, 2), 721, 359), ((3, 3, 2), 597, 408)]
)
@pytest.mark.slow
def test_the_acx_papers_rosenbrock_tables(orders, free, bounded):
    def solve(key, constrained):
        first, second = jax.random.split(key)
        problem = Rosenbrock.simulate(first) if constrained else Rosenbrock(1000)
        return jaxfp.solve(problem, problem.init(second), solver=ACX(orders), tol=1e-7)

    keys = jax.random.split(jax.random.key(0), 60)
    for constrained, gradients in ((False, free), (True, bounded)):
        sols = jax.vmap(solve, (0, None))(keys, constrained)
        assert sols.converged.all() and sols.n_maps.mean() == pytest.approx(gradients, rel=0.15)
        assert sols.objective.mean() == pytest.approx(198 * constrained, rel=0.03, abs=1e-9)


@for_solvers(DEFAULT_FIRST)
def test_every_accelerator_with_a_bound(solver):
    sol = jaxfp.minimize(
        bowl, BOWL_START, solver=solver, bounds=({"a": [2, -9], "b": None}, None), tol=1e-8
    )
    assert sol.converged and sol.objective == pytest.approx(1.5)
    np.testing.assert_allclose([*sol.x["a"], sol.x["b"]], [2, 1, 2], atol=1e-7)


@pytest.mark.parametrize("over", [each, slow(vmapped)])
@pytest.mark.parametrize("name", named(FOREIGN, ["lbfgs", "bfgs"]))
def test_other_libraries_optimisers(name, over):
    solver = FOREIGN[name]

    def solve(c):
        return jaxfp.minimize(bowl, BOWL_START, (c,), solver=solver, tol=1e-5)

    sols = over(solve, jnp.array([1.0, 2.0]))
    assert sols.converged.all()
    np.testing.assert_allclose(sols.x["b"], [1, 2], atol=1e-4)
    with pytest.raises(ValueError, match="cannot honour"):
        jaxfp.minimize(bowl, BOWL_START, solver=solver, bounds=(0, None))


def test_optimistix_nelder_mead_runs_ours():
    solver = optimistix.NelderMead(1e-8, 1e-8)
    np.testing.assert_allclose(jaxfp.minimize(valley, np.r_[0.5, 0.5], solver=solver).x, 1, 1e-6)


def test_munk_nielsens_newton_iterates():
    sol = jaxfp.minimize(
        valley,
        np.array([-1.5, -4]),
        solver=jaxfp.Newton(line_search=False),
        tol=1e-8,
        history=6,
        keep_iterates=True,
    )
    printed = [
        [-1.5, -4],
        [-1.4038, 1.9615],
        [0.9143, -4.5378],
        [0.9181, 0.8429],
        [1, 0.9933],
        [1, 1],
    ]
    np.testing.assert_allclose(sol.history.x, printed, atol=5e-5)
    assert sol.n_maps == 7


@for_solvers(
    [jaxfp.ACX((3, 3, 2)), jaxfp.HillClimbing(), slow(jaxfp.Newton()), slow(jaxfp.TrustRegion())]
)
def test_illegal_points_saddles_bounds_and_scales(solver):
    def objective(x, case, scale):
        barrier = jnp.where(x[0] > 0, x[0] - jnp.log(x[0]), jnp.inf) + (x[1] - 1) ** 2
        return scale * jnp.select(
            [case == 0, case == 1], [valley(x), barrier], (x[0] ** 2 - 1) ** 2 + (x[1] - 1) ** 2
        )

    def solve(x0, case, scale=1.0, upper=np.inf):
        return jaxfp.minimize(
            objective,
            np.array(x0, float),
            (case, scale),
            solver=solver,
            bounds=(None, upper),
            tol=1e-9 * scale,
        )

    for sol in (
        solve([1.5, -4], 0),
        solve([9, 0], 1),
        solve([1e-3, 3], 2),
        solve([1.5, -4], 0, 1e-12),
        solve([1.5, -4], 0, 1e12),
    ):
        np.testing.assert_allclose(jnp.abs(sol.x), 1, atol=1e-7)
    np.testing.assert_allclose(solve([0.1, -4], 0, upper=0.5).x, [0.5, 0.25], atol=1e-8)


def test_the_line_search_stretches():
    """Plain Newton steps take x to 7x/8."""
    sol = jaxfp.minimize(lambda x: x**8, 10.0, solver=jaxfp.Newton(), tol=1e-8)
    assert sol.converged and 4 * sol.n_steps < np.log(1e-8 / 8e7) / np.log(7 / 8) / 7


@pytest.mark.slow
def test_gauss_newton_against_scipy():
    t = np.linspace(0, 4, 30)
    y = 2.5 * np.exp(-1.3 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)

    def residuals(x):
        return x[0] * jnp.exp(-x[1] * t) + x[2] - y

    expected = scipy.optimize.least_squares(
        residuals, np.ones(3), xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    sol = jaxfp.least_squares(residuals, np.array([1.0, 5, 0]), solver=jaxfp.GaussNewton())
    np.testing.assert_allclose([*sol.x, sol.objective], [*expected.x, expected.cost], atol=1e-7)


def test_bhhh_needs_terms():
    y = np.random.default_rng(0).normal(size=50)
    with pytest.raises(ValueError, match="each observation"):
        jaxfp.minimize(lambda m: jnp.sum((y - m) ** 2), 1.0, solver=jaxfp.BHHH())
    solver = jaxfp.BHHH(terms=lambda m: (y - m) ** 2 / 2)
    sol = jaxfp.minimize(lambda m: jnp.sum((y - m) ** 2) / 2, 1.0, solver=solver)
    assert sol.x == pytest.approx(y.mean())


@pytest.mark.parametrize("given", [True, slow(False)])
def test_a_users_gradient_aux_and_complex_values(given):
    def objective(z):
        return jnp.abs(z - (1 + 2j)) ** 2, z.real

    gradient = jax.grad(lambda z: objective(z)[0]) if given else None
    sol = jaxfp.minimize(objective, 0j, gradient=gradient, has_aux=True)
    assert complex(sol.x) == pytest.approx(1 + 2j) and sol.aux == pytest.approx(1)


@pytest.mark.parametrize(
    "adjoint", [None, slow(jaxfp.Implicit("iterative")), slow(jaxfp.Unrolled())]
)
def test_derivatives(adjoint):
    @jax.jit
    @jax.value_and_grad
    def solve(p):
        sol = jaxfp.minimize(
            bowl,
            BOWL_START,
            (p[0],),
            bounds=({"a": [p[1], -9], "b": None}, None),
            solver=None if adjoint is None else ACX((3, 3, 2)),
            tol=1e-12,
            adjoint=adjoint,
        )
        return sol.x["a"][1] * sol.x["b"] + sol.objective

    p = np.array([1.0, 2.0])
    np.testing.assert_allclose(solve(p)[1], central_difference(lambda p: solve(p)[0], p), atol=1e-6)


@MAY_FAIL
def test_no_false_success():
    def objective(x, is_log):
        return jax.lax.cond(is_log, jnp.log, jnp.negative, x)

    for x0 in (0.0, 1e20):
        assert not jaxfp.minimize(objective, x0, (np.False_,)).converged
    assert jaxfp.minimize(objective, -1.0, (np.True_,)).status == Status.NONFINITE
    # A long step lands where the gradient vanishes, far above the well.
    sol = jaxfp.minimize(lambda x: -jnp.exp(-(x**2)), 1.0, solver=optax.sgd(50.0))
    assert not sol.converged or sol.objective < -0.99


@pytest.mark.slow
def test_float32_with_a_model(float32):
    model, x = (
        eqx.nn.Linear(2, 1, key=jax.random.key(0)),
        jax.random.normal(jax.random.key(1), (500, 2)),
    )
    sol = jaxfp.minimize(
        lambda m: jnp.sum((jax.vmap(m)(x)[:, 0] - x @ jnp.array([3.0, -2])) ** 2), model
    )
    np.testing.assert_allclose(sol.x.weight, [[3, -2]], atol=1e-4)
