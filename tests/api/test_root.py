import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from helpers import MAY_FAIL, slow
from numpy.testing import assert_allclose

import jaxfp
from jaxfp import Status


def cubes(x, c):
    """Equations in units far apart, some rising and some falling. Each root has x³ + x = c."""
    return jnp.array([1e6, -1e-5, 3.0]) * (x**3 + x - c + (x - x.mean()) / 10)


def bratu(u, c):
    p = jnp.pad(u, 1)
    return (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u) * 31**2 + c * jnp.exp(
        u
    )


@pytest.mark.parametrize("solver", [None, slow(jaxfp.Auto())], ids=["small", "large"])
def test_a_batch_and_its_derivatives(solver):
    def first(c):
        return jaxfp.root(cubes, jnp.full(3, 1.5), (c,), solver=solver).x[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(first)))(jnp.array([2.0, 10.0]))
    assert_allclose([values, slopes], [[1, 2], [1 / 4, 1 / 13]], rtol=1e-6)


@pytest.mark.parametrize("solver", [slow(None), jaxfp.Auto()], ids=["small", "large"])
def test_tol_bounds_the_equations_of_a_numpy_function(solver):
    def equations(x):
        return 1e4 * (np.exp(x) - [2, 3]), "kept"

    sol = jaxfp.root(equations, np.ones(2), solver=solver, tol=1e-7, has_aux=True, jit=False)
    assert sol.residual == np.abs(equations(sol.x)[0]).max() <= 1e-7 and sol.aux == "kept"


@MAY_FAIL
@pytest.mark.parametrize("solver", [None, slow(jaxfp.Auto())], ids=["small", "large"])
def test_no_root(solver):
    solve = jax.jit(
        lambda c, top: jaxfp.root(lambda x: x**2 - c, 1.0, bounds=(None, top), solver=solver)
    )
    assert not solve(-1e-3, 9.0).converged
    assert solve(4.0, 1.5).status == Status.STALLED
    assert solve(4.0, 2.0).converged


def test_bratu_without_a_matrix():
    second = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (30, 30)) * 31**2
    laplacian, u = scipy.sparse.kronsum(second, second), np.zeros(900)
    for _ in range(8):
        jacobian = (laplacian + scipy.sparse.diags(6 * np.exp(u))).tocsc()
        u -= scipy.sparse.linalg.spsolve(jacobian, laplacian @ u + 6 * np.exp(u))
    values, vectors = np.linalg.eigh(second.toarray())

    def poisson(r):
        return vectors @ (vectors.T @ r @ vectors / (values + values[:, None])) @ vectors.T

    sols = [
        jaxfp.root(bratu, np.zeros((30, 30)), (6.0,), preconditioner=p) for p in (None, poisson)
    ]
    assert_allclose([sol.x.ravel() for sol in sols], [u, u], atol=1e-6)
    assert 2 * sols[1].n_maps < sols[0].n_maps


@pytest.mark.parametrize(
    ("fn", "x0", "root", "rtol"),
    [(lambda z: z**2 + 4, 1 + 1j, 2j, 5e-10), slow(lambda x: (x - 3) ** 2, 1.0, 3, 1e-6)],
)
def test_complex_and_multiple_roots(fn, x0, root, rtol):
    assert_allclose(jaxfp.root(fn, x0).x, root, rtol=rtol)


def test_misuse():
    with pytest.raises(ValueError, match="3 real equations for 2 unknowns"):
        jaxfp.root(lambda x: jnp.append(x, 1), np.ones(2))
    with pytest.raises(TypeError, match="not BFGS"):
        jaxfp.root(jnp.sin, 1.0, solver=jaxfp.BFGS())
