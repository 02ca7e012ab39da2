"""Work that depends only on a map's data is done once for each solve."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxfp
from jaxfp._runtime.closure import Closure, equations
from jaxfp._runtime.hoisting import exposed, prepared

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(200, 70)), RNG.normal(size=200)


@jax.jit
def proximal(b, x, y, penalty):
    """Leads to the ridge estimate."""
    return jnp.linalg.solve(x.T @ x + (penalty + 50) * jnp.eye(len(b)), x.T @ y + 50 * b)


def ridge(x, penalty):
    return np.linalg.solve(x.T @ x + penalty * np.eye(x.shape[1]), x.T @ Y)


def names(fn):
    return [equation.primitive.name for equation in equations(fn.jaxpr)]


def test_a_factorisation_leaves_the_map_even_from_inside_its_calls():
    b = RNG.normal(size=70)
    whole = Closure.of(lambda b: proximal(b, X, Y, 2.0), b)
    rest = prepared(exposed(whole))
    assert "lu" in names(whole) and "lu" not in names(rest)
    assert names(rest).count("dot_general") == names(whole).count("dot_general") - 2
    np.testing.assert_allclose(rest(b), proximal(b, X, Y, 2.0), rtol=1e-12)


def test_effects_stay_and_so_does_what_would_take_more_room_than_its_data():
    def fn(v):
        jax.debug.print("{}", Y[0])
        noise = jax.pure_callback(RNG.normal, Y[0])
        return (abs(jnp.asarray(Y)[:, None] - Y) * v).sum(1) + jnp.log(Y**2) + noise

    rest = prepared(Closure.of(fn, Y))
    assert "log" not in names(rest) and "pure_callback" in names(rest) and rest.jaxpr.effects
    assert max(const.size for const in rest.consts) == Y.size


def test_answers_and_derivatives_alone_and_in_a_batch():
    def solve(x, penalty):
        return jaxfp.fixed_point(proximal, jnp.zeros(x.shape[1]), (x, Y, penalty)).x

    b, slope = jax.jvp(lambda p: solve(X, p), (2.0,), (1.0,))
    np.testing.assert_allclose(b, ridge(X, 2), atol=1e-9)
    np.testing.assert_allclose(slope, -np.linalg.solve(X.T @ X + 2 * np.eye(70), b), atol=1e-9)
    narrow = np.stack([X[:, :3], X[:, 3:6]])
    found = jax.vmap(solve)(narrow, np.array([1.0, 5]))
    np.testing.assert_allclose(found, [ridge(narrow[0], 1), ridge(narrow[1], 5)], atol=1e-9)
