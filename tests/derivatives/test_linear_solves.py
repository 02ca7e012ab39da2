"""Linear solves in a batch: those behind a derivative, and a map's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp


def ring(x, b):
    return 0.6 * jnp.roll(x, 1) + 0.3 * x + b


def loss(b):
    return jaxfp.fixed_point(ring, jnp.zeros_like(b), (b,)).x @ np.arange(b.size)


def gradient(size):
    matrix = 0.7 * np.eye(size) - 0.6 * np.roll(np.eye(size), 1, 0)
    return np.linalg.solve(matrix.T, np.arange(size))


def test_a_batch_of_gradients():
    b = np.random.default_rng(0).normal(size=(2, 3, 6))
    gradients = jax.vmap(jax.vmap(jax.grad(loss), 1))(b.swapaxes(1, 2))
    np.testing.assert_allclose(gradients, np.broadcast_to(gradient(6), b.shape), rtol=1e-9)


@pytest.mark.parametrize("count", [1, 2000])
def test_a_map_with_a_linear_solve_of_its_own(count):
    matrix = np.eye(12) + np.random.default_rng(0).uniform(0, 0.05, (12, 12))

    def fn(x, t):
        return jax.lax.custom_linear_solve(
            lambda v: (t * matrix) @ v, x + 1, lambda _, b: (np.linalg.inv(matrix) / t) @ b
        )

    t = np.linspace(2, 3, count)
    sols = jax.vmap(lambda t: jaxfp.fixed_point(fn, np.zeros(12), (t,), solver=jaxfp.Plain()))(t)
    exact = np.linalg.inv(t[:, None, None] * matrix - np.eye(12)).sum(2)
    np.testing.assert_allclose(sols.x, exact, rtol=1e-7)
