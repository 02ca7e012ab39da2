"""Nested modes, and functions that have only one of them or none."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import named, slow
from jax.experimental.ode import odeint

import jaxfp
from jaxfp import OneStep, Plain, Unrolled


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def forward_only(x):
    return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 1.0 * c[1]), (0, x))[1]


def opaque(x):
    return jax.pure_callback(np.asarray, x, x)


def forward(fn):
    return lambda t: jax.jvp(fn, (t,), (jnp.ones_like(t),))[1]


def first(step, n=1, **options):
    """The first entry of the answer, as a function of the parameter."""
    options |= {"solver": Plain(), "tol": 1e-10}
    return lambda t: jaxfp.fixed_point(step, jnp.zeros(n), (t,), **options).x[0]


# Each with the second derivative of its answer at 1/2.
CONSTANT_PARTS = {
    "jacobian": (lambda x, c: x / 2 + c**2, 4),
    "right-hand side": (lambda x, c: x**2 / 4 + c, 2**0.5),
    "no parameter": (lambda x, c: x / 2 + 1, 0),
}


@pytest.mark.parametrize("name", named(CONSTANT_PARTS, ["right-hand side", "no parameter"]))
def test_every_nesting_where_a_part_is_constant(name):
    step, expected = CONSTANT_PARTS[name]
    nestings = list(itertools.product([jax.grad, forward], repeat=2))
    answer = first(step)
    found = jax.jit(lambda c: [outer(inner(answer))(c) for outer, inner in nestings])(0.5)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("through", [reverse_only, forward_only])
def test_a_map_with_one_mode(through):
    answer = first(lambda x, t: through(t * x) + 1, 2)
    # Both modes, and one over the other.
    found = jax.jit(lambda t: jax.jvp(jax.value_and_grad(answer), (t,), (1.0,)))(0.5)
    np.testing.assert_allclose(found, [[2, 4], [4, 16]], rtol=1e-5)


@pytest.mark.parametrize("through", [reverse_only, slow(forward_only)])
def test_one_mode_where_no_matrix_would_fit(through):
    answer = first(lambda x, t: through(t * x) + 1, 200_000)
    assert jax.jit(jax.grad(answer))(0.5) == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize(
    ("through", "adjoint", "slope"),
    [slow(forward_only, OneStep(), 2), (reverse_only, Unrolled(99), 4)],
)
def test_one_mode_under_the_other_adjoints(through, adjoint, slope):
    answer = first(lambda x, t: through(t * x) + 1, adjoint=adjoint)
    assert jax.jit(jax.grad(answer))(0.5) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("through", [reverse_only, slow(forward_only)])
def test_residuals_with_one_mode(through):
    assert jaxfp.least_squares(lambda k: through(k) ** 2 - 4, 1.5).x == pytest.approx(2)


@pytest.mark.slow
def test_residuals_of_a_differential_equation():
    t = jnp.linspace(0, 2, 4)

    def decay(k):
        return odeint(lambda u, t, k: -k * u, 1.0, t, k) - jnp.exp(-0.7 * t)

    assert jaxfp.least_squares(decay, 1.0).x == pytest.approx(0.7, rel=1e-5)


def test_a_map_with_no_mode():
    answer = first(lambda x, t: opaque(t * x) + 1)
    assert answer(0.5) == pytest.approx(2)
    with pytest.raises(TypeError, match=r"cannot differentiate the map(.|\n)*callback"):
        jax.grad(answer)(0.5)


def test_an_output_with_no_derivative_spoils_only_itself():
    def outputs(t):
        sol = jaxfp.fixed_point(
            lambda x: (t * x + 1, (opaque(x), forward_only(x**2))),
            0.0,
            solver=Plain(),
            objective=opaque,
            has_aux=True,
        )
        return jnp.stack([sol.x, *sol.aux, sol.objective])

    np.testing.assert_allclose(jax.jacrev(outputs)(0.5), [4, np.nan, 16, np.nan], rtol=1e-5)
