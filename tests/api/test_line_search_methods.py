import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import MAY_FAIL, each, for_solvers, slow, vmapped
from numpy.testing import assert_allclose

import jaxfp

METHODS = [slow(jaxfp.BFGS()), jaxfp.LBFGS(memory=5), slow(jaxfp.SteepestDescent())]


@pytest.mark.parametrize("over", [each, slow(vmapped)])
@for_solvers(METHODS)
def test_nonnegative_least_squares_against_scipy(solver, over):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(20, 30, 8)), rng.normal(size=(20, 30))

    def solve(a, b):
        objective = lambda x: jnp.sum((a @ x - b) ** 2)  # noqa: E731
        return jaxfp.minimize(objective, jnp.ones(8), solver=solver, bounds=(0, None))

    sols = over(solve, a, b)
    assert sols.converged.all()
    assert_allclose(
        sols.x, [scipy.optimize.nnls(*pair)[0] for pair in zip(a, b, strict=True)], atol=1e-7
    )


@pytest.mark.slow
def test_bfgs_takes_about_as_many_gradients_as_scipys():
    def valley(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    x0 = np.zeros(6)
    theirs = scipy.optimize.minimize(
        scipy.optimize.rosen, x0, jac=scipy.optimize.rosen_der, tol=1e-7
    )
    ours = jaxfp.minimize(valley, x0, solver=jaxfp.BFGS(), tol=1e-7)
    assert_allclose(ours.x, 1, atol=1e-7)
    assert ours.n_maps < 1.5 * theirs.njev


@MAY_FAIL
@for_solvers([None, slow(jaxfp.ACX())])
def test_a_first_order_method_leaves_a_saddle(solver):
    def objective(x):
        return (x[0] ** 2 - 1) ** 2 + jnp.linspace(1, 9, 299) @ (x[1:] - 1) ** 2

    sol = jaxfp.minimize(objective, jnp.zeros(300), solver=solver)
    assert sol.converged
    assert_allclose(abs(sol.x), 1, rtol=1e-6)


@for_solvers([None, slow(jaxfp.LBFGS())])
def test_slopes_that_are_not_finite_on_a_bound(solver):
    """The first entry ends on its bound, and the second starts there."""

    def objective(x):
        return x[0] - jax.scipy.special.xlogy(0.0, x[0]) + x[1] - 3 * jnp.sqrt(x[1])

    sol = jaxfp.minimize(objective, np.r_[1.0, 0], bounds=(0, None), solver=solver)
    assert_allclose(sol.x, [0, 9 / 4], atol=1e-6)


def test_the_message_names_the_parameter_with_no_derivative():
    def objective(p):
        return p["a"] ** 2 + jnp.where(p["b"] > 0, jnp.sqrt(p["b"]), p["b"] ** 2).sum()

    with pytest.warns(
        jaxfp.ConvergenceWarning, match=r"derivative in x0\['b'\]\[1\] is not.*where"
    ):
        jaxfp.minimize(objective, {"a": 1.0, "b": np.r_[1.0, -1]})


@pytest.mark.parametrize("call", [1, 2, 12, 40])
def test_an_exception_reaches_the_user(call):
    calls = iter(range(1, 10_000))

    def objective(x):
        return {}["bug"] if next(calls) == call else ((x - 3) ** 4).sum()

    with pytest.raises(KeyError, match="bug"):
        jaxfp.minimize(objective, np.zeros(2), jit=False)


def test_nelder_mead_with_tol_needs_no_gradient():
    def objective(x):
        return jax.pure_callback(lambda x: abs(x - 2).sum(), x[0], x)

    sol = jaxfp.minimize(objective, np.ones(2), solver=jaxfp.NelderMead(), tol=1e-6)
    assert_allclose(sol.x, 2, atol=1e-4)
