"""What XLA is left to dispatch, where a map or an objective calls a library."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import dispatched, optimised, slow
from jax.sharding import AxisType

import jaxfp
from jaxfp._runtime import kernel

pytestmark = pytest.mark.skipif(not kernel.can_fuse(), reason="there are no kernels here")

SIZE = 200
FIRST_VALUE = r" copy\(%(constant|copy|wrapped_broadcast|broadcast|x)"
RATES = np.linspace(0.5, 0.99, SIZE)


def fn(x):
    return RATES * x + 1 + 0 * jnp.sort(x)


def objective(x):
    return jnp.sort((x - 1 / (1 - RATES)) ** 2).sum()


@pytest.mark.parametrize(("objective", "most"), [slow(None, 30), (objective, 90)])
def test_the_solver_stays_in_kernels_and_its_secants_in_place(objective, most):
    solve = optimised(lambda x: jaxfp.fixed_point(fn, x, objective=objective).x)
    compiled = solve.lower(np.zeros(SIZE)).compile()
    # The carry's first values are copies, made before the loop.
    lines = [line for line in dispatched(compiled.as_text()) if not re.search(FIRST_VALUE, line)]
    assert 3 < len(lines) < most  # without kernels there are hundreds
    assert not any(re.search(rf"= f64\[\d+,{SIZE}\]\S* copy\(", line) for line in lines)
    np.testing.assert_allclose(compiled(np.zeros(SIZE)), 1 / (1 - RATES), rtol=1e-7)


def test_on_a_mesh_of_one_device():
    def coupled(x):
        return RATES * x + 1 + 0 * jnp.sort(jax.reshard(x, jax.P()))

    def spread(x):
        return objective(jax.reshard(x, jax.P()))

    with jax.set_mesh(jax.make_mesh((1,), ("i",), (AxisType.Explicit,))):
        sol = jaxfp.fixed_point(
            coupled, jax.device_put(np.zeros(SIZE), jax.P("i")), objective=spread
        )
    np.testing.assert_allclose(sol.x, 1 / (1 - RATES), rtol=1e-7)


@pytest.mark.parametrize(
    "inner",
    [
        jnp.dot,
        slow(lambda a, b: jnp.einsum("ij,ij->i", a.reshape(4, -1), b.reshape(4, -1)).sum()),
        lambda a, b: jax.lax.reduce(a * b, 0.0, lambda s, t: s + t, (0,)),
    ],
    ids=["dot", "by rows", "reduce"],
)
def test_a_map_with_a_long_inner_product(inner):
    u = np.linspace(0, 1, 6000) / 60
    sol = optimised(
        lambda u: jaxfp.fixed_point(lambda x: 1 + u * inner(u, x), 0 * u, solver=jaxfp.Plain())
    )(u)
    np.testing.assert_allclose(sol.x, 1 + u * u.sum() / (1 - u @ u), rtol=1e-7)


@pytest.mark.slow
def test_an_objective_with_a_long_inner_product():
    target = np.linspace(1, 2, 6000)
    sol = jaxfp.minimize(lambda x: (x - target) @ (x - target), 0 * target)
    np.testing.assert_allclose(sol.x, target, rtol=1e-7)
