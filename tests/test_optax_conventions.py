"""What optax's own transformations and helpers expect of an optimiser."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import slow
from numpy.testing import assert_allclose

from jaxfp.optax import accelerate, acx

pytestmark = pytest.mark.usefixtures("float32")
CURVATURES, BEST = np.geomspace(0.01, 1, 8, dtype="f"), 1.2345


def loss(x):
    return jnp.sum(CURVATURES * (x - BEST) ** 2) / 2


def train(optimizer, steps, gradient=lambda x, _: jax.grad(loss)(x)):
    def step(carry, count):
        updates, state = optimizer.update(gradient(carry[0], count), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (jnp.zeros(8), optimizer.init(jnp.zeros(8))), jnp.arange(steps))[0]


def spoilt(x, count):
    return jnp.where(count % 50 == 21, jnp.nan, jax.grad(loss)(x))


def test_bfloat16_and_bad_gradients_under_apply_if_finite():
    optimizer = optax.apply_if_finite(acx(), 3)
    x, state = train(optimizer, 300, lambda x, count: spoilt(x, count).astype(jnp.bfloat16))
    assert_allclose(x, BEST, atol=1e-3)
    assert x.dtype == jnp.float32 and state.total_notfinite == 6


def test_a_wrapped_guard_counts_bad_gradients_and_hyperparameters_are_not_momentum():
    inner = optax.apply_if_finite(optax.inject_hyperparams(optax.sgd)(0.5), 3)
    x, state = train(accelerate(inner), 100, spoilt)
    assert_allclose(x, BEST, atol=1e-3)
    assert optax.tree.get(state, "total_notfinite") == 2
    assert optax.tree.get(optax.tree.set(state, learning_rate=0.25), "learning_rate") == 0.25


def test_a_bad_gradient_does_not_spoil_momentum():
    x, state = train(accelerate(optax.sgd(0.5, 0.9)), 400, spoilt)
    assert_allclose(x, BEST, atol=1e-3)
    chex.assert_tree_all_finite(state.inner)


def test_multisteps_makes_a_pass_over_the_batches_deterministic():
    optimizer = optax.MultiSteps(acx(), 2, should_skip_update_fn=optax.skip_not_finite)

    def gradient(x, count):  # two halves of the sum, and a batch to skip
        half = jnp.where(jnp.arange(8) % 2 == count % 3, 2 * jax.grad(loss)(x), 0)
        return jnp.where(count % 3 == 2, jnp.nan, half)

    assert_allclose(train(optimizer, 300, gradient)[0], BEST, atol=1e-3)


def test_the_lbfgs_recipe_never_reads_a_stale_cache():
    optimizer = accelerate(optax.chain(optax.sgd(1.0), optax.scale_by_zoom_linesearch(9)), period=1)

    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, new = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return (x + updates, new), (grad - jax.grad(loss)(x), optax.tree.get(new, "value"))

    start = jnp.zeros(8), optimizer.init(jnp.zeros(8))
    (x, _), (errors, cached) = jax.lax.scan(step, start, length=150)
    assert_allclose(x, BEST, atol=1e-3)
    assert_allclose(errors, 0, atol=1e-6)
    assert jnp.isinf(cached).any() and jnp.isfinite(cached).any()


@pytest.mark.parametrize("optimizer", [acx(), accelerate(optax.adam(0.1))])
def test_the_state_is_plain_data(optimizer):
    x = jnp.ones(8)
    state = optimizer.init(x)
    assert len({a.unsafe_buffer_pointer() for a in (x, *state.acceleration)}) == 1 + len(state[1])
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(state)), state)
    marked = optax.tree_map_params(
        optimizer, lambda _: "param", state, transform_non_params=lambda _: "other"
    )
    assert set(marked.acceleration) == {"other"}
    assert jax.tree.leaves(marked.inner) in ([], ["other", "param", "param"])
    with pytest.raises(ValueError, match="another release"):
        optimizer.update(x, state._replace(acceleration=state.acceleration[1:]), x)


def test_acx_with_a_donated_state_and_no_params():
    x, optimizer = jnp.zeros(8), acx()
    state, update = optimizer.init(x), jax.jit(optimizer.update, donate_argnums=1)
    for _ in range(100):
        updates, state = update(CURVATURES * (x - BEST), state)
        x = x + updates
    assert_allclose(x, BEST, atol=1e-3)


@pytest.mark.parametrize("inner", [slow(optax.sgd), optax.adam])
def test_a_schedule_counts_the_users_updates_and_can_stop_them(inner):
    optimizer = accelerate(inner(lambda n: jnp.where(n < 60, 0.1, 0.0)), period=2)

    def step(carry, _):
        x, state = carry
        updates, state = optimizer.update(jnp.geomspace(1e-3, 1, 30) * (x - 1), state, x)
        return (x + updates, state), jnp.abs(updates).max()

    x = jnp.zeros(30)
    (_, state), moves = jax.lax.scan(step, (x, optimizer.init(x)), length=120)
    assert moves[:60].all() and not moves[60:].any()
    assert {int(n) for _, n in optax.tree.get_all_with_path(state, "count")} == {120}
