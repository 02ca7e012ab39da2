"""Derivatives do not depend on the units of the unknowns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow

import jaxfp
from jaxfp import Implicit, Plain, Unrolled

N = 40
RNG = np.random.default_rng(0)
DENSE = RNG.normal(size=(N, N)) * 0.6 / N**0.5
BLOCKS = np.kron(np.eye(2), np.ones((N // 2, N // 2)))
MATRICES = {
    "dense": DENSE,
    "triangular": np.tril(DENSE),
    "blocks": DENSE * BLOCKS,
    "chain": 0.45 * (np.eye(N, k=1) + np.eye(N, k=-1)),
}
EXPONENTS = [np.zeros(N), RNG.uniform(-1, 1, N), np.repeat([1, -1], N // 2), np.linspace(-1, 1, N)]
for_methods = pytest.mark.parametrize("method", ["dense", "iterative"])


@functools.partial(jax.jit, static_argnums=0)
def both_modes(method, matrix, c, start, units, v):
    """Jv and J′v for the answer of x = matrix x + c as a function of c, solved in `units`."""

    def answer(c):
        def step(y):
            return units * (matrix @ (y / units)) + c

        adjoint = Implicit(method, max_steps=400)
        options = {"solver": Plain(), "adjoint": adjoint, "tol": np.inf}
        return jaxfp.fixed_point(step, units * start, **options).x

    _, push = jax.linearize(answer, units * c)
    return push(v), jax.linear_transpose(push, v)(v)[0]


def check(method, inverse, matrix, c, start, units, rtol):
    """With directions that are alike in the problem's own units, and in the user's."""
    jacobian = units[:, None] * inverse / units
    for v in (units, 1 / units, np.ones(N), np.eye(N)[3]):
        found = both_modes(method, matrix, c, start, units, v)
        for value, j in zip(found, (jacobian, jacobian.T), strict=True):
            natural = units if j is jacobian else 1 / units
            # An entry is as accurate as its own terms, or as the weakest input, whichever is less.
            size = np.abs(j) @ v + natural * np.min((v / natural)[v != 0])
            assert np.max(np.abs(value - j @ v) / size) < rtol


@for_methods
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(("x64", "factor", "rtol"), [(True, 1e8, 1e-6), slow(False, 1e4, 3e-3)])
def test_a_linear_map(method, name, x64, factor, rtol):
    matrix = MATRICES[name]
    inverse, c = np.linalg.inv(np.eye(N) - matrix), np.cos(np.arange(N))
    with jax.enable_x64(x64):
        for exponents in EXPONENTS:
            check(method, inverse, matrix, c, inverse @ c, factor**exponents, rtol)


@for_methods
def test_a_chain_keeps_its_mass(method):
    """The matrix is singular, and only the solution in its range is the derivative."""
    chain = RNG.uniform(size=(N, N))
    chain /= chain.sum(0)
    limit = np.linalg.matrix_power(chain, 200)
    v = np.cos(np.arange(N)) - np.cos(np.arange(N)).mean()
    exact = np.linalg.solve(np.eye(N) - chain + limit, v)
    for units in (1e8**exponents for exponents in EXPONENTS):
        found, _ = both_modes(method, chain, np.zeros(N), limit[:, 0], units, units * v)
        np.testing.assert_allclose(found / units, exact, atol=1e-6)


@for_methods
def test_no_solution_in_a_small_entry_gives_nan(method):
    matrix, units = np.diag([1.0] + [0.5] * (N - 1)), np.array([1e-12] + [1.0] * (N - 1))
    c = 1 - np.diag(matrix)
    assert np.isnan(both_modes(method, matrix, c, np.ones(N), units, units)[0]).all()


@for_methods
def test_a_point_source_at_zero(method):
    """Neither the answer nor the parameter says anything about units."""
    matrix = MATRICES["chain"]
    inverse = np.linalg.inv(np.eye(N) - matrix)
    check(method, inverse, matrix, np.zeros(N), np.zeros(N), np.ones(N), 1e-6)


@pytest.mark.parametrize(
    "adjoint", [slow(Implicit("dense")), slow(Implicit("iterative")), Unrolled()]
)
def test_a_minimum_near_a_bound(adjoint):
    hessian = np.eye(N) + DENSE @ DENSE.T

    @jax.jit
    def slope(units, weight):
        def answer(c):
            def loss(y):
                return weight * (y / units - c) @ hessian @ (y / units - c)

            options = {"bounds": (0.0, None), "tol": np.inf, "adjoint": adjoint}
            return jaxfp.minimize(loss, units * (1 + 1e-9), **options).x / units

        return jax.grad(lambda c: answer(c) @ np.arange(N))(np.ones(N))

    for exponents, weight in zip(EXPONENTS, [1, 1e-20, 1e20, 1], strict=True):
        np.testing.assert_allclose(slope(1e8**exponents, float(weight)), np.arange(N), atol=1e-5)


def test_the_convergence_rate():
    for units in (1e8**exponents for exponents in EXPONENTS):
        rate = jaxfp.convergence_rate(lambda y, u: u * jnp.dot(DENSE, y / u), units, (units,))
        assert rate == pytest.approx(np.abs(np.linalg.eigvals(DENSE)).max())
