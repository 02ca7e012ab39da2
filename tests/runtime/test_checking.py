"""JAX's checking modes, and named axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxfp
from jaxfp import Plain


def answer(t, **options):
    return jaxfp.fixed_point(lambda x: t * x + 1, 0.0, solver=Plain(), tol=1e-10, **options)


@pytest.mark.slow
def test_no_tracer_leaks():
    with jax.checking_leaks():
        slopes = jax.vmap(jax.grad(lambda t: answer(t).x))(jnp.array([0, 0.5]))
    np.testing.assert_allclose(slopes, [1, 4])


@pytest.mark.parametrize("jit", [True, False])
def test_the_unused_rows_of_a_history_are_no_fault(jit):
    with jax.debug_nans(True):
        history = answer(0.0, history=4, keep_iterates=True, jit=jit).history
    assert history.x[:2].tolist() == [0, 1] and not np.isfinite(history.residual[-1])


def test_checks_in_the_map_are_reported():
    def solve(t):
        def step(x):
            checkify.check(x < 3, "x reached {x}", x=x)
            return t * x + 1

        return jaxfp.fixed_point(step, 0.0, solver=Plain(), tol=1e-10).x

    checked = jax.jit(jax.vmap(checkify.checkify(solve)))
    error, x = checked(jnp.array([0.25, 0.5]))
    assert error.get() is None and x.tolist() == pytest.approx([4 / 3, 2])
    assert "x reached 3.05" in checked(jnp.array([0.5, 0.75]))[0].get()


def test_a_checked_batch_under_the_default_solver():
    def solve(t):
        def step(x):
            checkify.check(t < 0.95, "too slow")
            return t * jnp.roll(x, 1) + 1

        return jaxfp.fixed_point(step, jnp.zeros(40)).x

    error, x = jax.vmap(checkify.checkify(solve))(jnp.array([0.5, 0.96]))
    assert "too slow" in error.get()
    np.testing.assert_allclose(x[:, 0], [2, 25])


def test_the_librarys_own_arithmetic_trips_no_check():
    slope = jax.grad(lambda t: answer(t, history=50).x)
    error, value = checkify.checkify(slope, checkify.all_checks)(0.5)
    assert error.get() is None and value == pytest.approx(4)


def test_a_collective_over_a_vmap_axis():
    def coupled(t):
        return jaxfp.fixed_point(lambda x: jax.lax.pmean(x, "members") / 2 + t, 0.0).x

    with pytest.raises(ValueError, match="vmap axis 'members'"):
        jax.vmap(coupled, axis_name="members")(jnp.ones(2))
    apart = jax.vmap(lambda t: answer(jax.lax.pmean(t, "members")).x, axis_name="members")
    np.testing.assert_allclose(apart(jnp.array([0.25, 0.75])), 2)
