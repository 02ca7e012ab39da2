"""The traced cost of a map, by which the default chooses its memory and its spacing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse

import jaxfp
from jaxfp._runtime.cost import work

SIZE = 4096
ONES = np.ones(SIZE)
BAND = scipy.sparse.diags([0.3, 0.3, 0.3], [-1, 0, 1], (SIZE, SIZE), "csr")


def price(fn, shape=SIZE):
    return work(jax.make_jaxpr(fn)(jnp.ones(shape)).jaxpr)


@pytest.mark.parametrize(
    "fn",
    [
        jnp.cumsum,
        jnp.fft.fft,
        jnp.sort,
        jnp.arcsinh,
        lambda x: lax.top_k(x, 5),
        lambda x: jnp.convolve(x, np.ones(15), "same"),
        lambda x: lax.reduce_window(x, -np.inf, lax.max, (15,), (1,), "SAME"),
        lambda x: lax.reduce_window(x, 1.0, lambda a, b: a * b, (15,), (1,), "SAME"),
        lambda x: lax.linalg.tridiagonal_solve(ONES, 4 * ONES, ONES, x[:, None]),
        lambda x: sparse.BCOO.from_scipy_sparse(BAND) @ x,
        lambda x: sparse.BCSR.from_scipy_sparse(BAND) @ x,
    ],
)
def test_a_routine_costs_many_passes_over_its_input(fn):
    assert price(fn) >= 15 * price(jnp.negative) == 15 * SIZE


def test_a_stencil_costs_a_few_and_a_view_none():
    assert price(lambda x: jnp.diff(jnp.pad(x, 1), 2) + jnp.roll(x, 1)) < 8 * SIZE
    assert price(lambda x: x[::-1].reshape(64, 64).T) == 0


@pytest.mark.parametrize("groups", [1, 4])
def test_a_convolution_is_priced_by_its_multiplications(groups):
    kernel = np.ones((12, 8 // groups, 3, 5))

    def convolve(x):
        return lax.conv_general_dilated(x, kernel, (1, 1), "SAME", feature_group_count=groups)

    assert 1 <= price(convolve, (1, 8, 10, 10)) / (10 * 10 * kernel.size) <= 3


@pytest.mark.parametrize("fn", [jnp.sort, jnp.fft.fft, jnp.cumsum, lambda x: x @ x.T])
def test_an_empty_array_costs_nothing(fn):
    assert price(fn, (0, 3)) == 0


@pytest.mark.slow
def test_a_large_convolution_spends_few_maps_to_spare_the_solver():
    side, kernel = 130, np.outer(*[np.hanning(13)] * 2)
    kernel *= 0.95 / kernel.sum()
    source = np.random.default_rng(0).normal(size=(side, side))

    def blur(u):
        return source + jax.scipy.signal.convolve2d(jnp.pad(u, 6, "wrap"), kernel, "valid")

    sol = jaxfp.fixed_point(blur, 0 * source, tol=1e-9)
    assert sol.converged and sol.n_maps <= 3 * (sol.n_steps + 1)
    gains = np.fft.fft2(np.roll(np.pad(kernel, (0, side - 13)), -6, (0, 1)))
    exact = np.fft.ifft2(np.fft.fft2(source) / (1 - gains)).real
    np.testing.assert_allclose(sol.x, exact, atol=1e-7)
