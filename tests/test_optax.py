import functools

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import named, slow

import jaxfp
from jaxfp.optax import accelerate, acx

CURVATURES = np.geomspace(0.01, 1, 8)
START = {"w": np.zeros(8), "b": np.zeros((), np.float32)}


def loss(params):
    return jnp.sum(CURVATURES * (params["w"] - 1) ** 2) / 2 + jnp.logaddexp(
        params["b"] - 1, 1 - params["b"]
    )


def train(optimizer, steps, loss=loss, params=START):
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, new = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        chex.assert_trees_all_equal_shapes_and_dtypes(state, new)
        return (optax.apply_updates(params, updates), new), None

    params = jax.tree.map(jnp.asarray, params)
    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def error(params):
    return max(float(jnp.abs(leaf - 1).max()) for leaf in jax.tree.leaves(params))


LABELS = {"w": "first", "b": "second"}
OPTIMIZERS = {
    "acx, long after convergence": (acx(), 5000),
    "chain": (optax.chain(optax.zero_nans(), acx((3, 2)), optax.identity()), 300),
    "multi_transform": (
        optax.multi_transform(
            {"first": acx(), "second": accelerate(optax.sgd(0.1)), "none": acx()}, LABELS
        ),
        300,
    ),
    "masked": (
        optax.chain(
            optax.masked(acx(), {"w": True, "b": False}),
            optax.masked(optax.sgd(0.5), {"w": False, "b": True}),
        ),
        300,
    ),
    "sgd, long after convergence": (accelerate(optax.sgd(0.5)), 5000),
    "sgd by ACX": (accelerate(optax.sgd(0.5), jaxfp.ACX()), 300),
    "adam": (accelerate(optax.adam(0.01)), 2000),
    "lbfgs in a chain": (
        optax.chain(
            optax.zero_nans(), accelerate(optax.chain(optax.identity(), optax.lbfgs()), period=2)
        ),
        200,
    ),
}


@pytest.mark.parametrize(
    "name",
    named(
        OPTIMIZERS,
        ["multi_transform", "sgd, long after convergence"],
    ),
)
def test_it_converges_on_a_full_batch(name):
    params = train(*OPTIMIZERS[name])
    assert error(params) < 1e-4 and params["b"].dtype == np.float32


@pytest.mark.parametrize(
    ("inner", "steps"), [slow(optax.sgd(0.5), 60), (optax.sgd(0.02, 0.9), 900)]
)
def test_wrapping_is_faster(inner, steps):
    # With momentum the gain of a single run turns on rounding, so the median run is judged.
    starts = [START | {"w": w} for w in 1e-3 * np.random.default_rng(0).normal(size=(5, 8))]
    bare, wrapped = (
        jax.jit(functools.partial(train, optimizer, steps, loss))
        for optimizer in (inner, accelerate(inner))
    )
    assert np.median([error(bare(x)) / error(wrapped(x)) for x in starts]) > 10


@pytest.mark.slow
def test_a_forward_derivative_survives_the_steps_after_convergence():
    curvatures, optimizer = np.geomspace(0.05, 1, 20), accelerate(optax.sgd(0.5))

    def trained(target):
        return train(optimizer, 200, lambda w: curvatures @ (w - target) ** 2 / 2, np.zeros(20))

    slope = jax.jit(jax.jacfwd(trained))
    np.testing.assert_allclose([slope(t) for t in np.linspace(1, 3, 100)], 1, rtol=1e-7)


def test_forward_derivatives_through_acx_on_many_smooth_losses():
    curvatures, rng = np.geomspace(0.05, 1, 20), np.random.default_rng(0)

    def trained(target):
        return train(acx(), 400, lambda w: curvatures @ jnp.cosh(w - target), np.zeros(20))

    targets, tangents = rng.uniform(-1, 1, (2, 40, 20))
    slopes = jax.lax.map(lambda p: jax.jvp(trained, p[:1], p[1:])[1], (targets, tangents))
    np.testing.assert_allclose(slopes, tangents, atol=1e-5)


def test_acx_on_rosenbrock_and_across_a_domains_edge():
    problem = jaxfp.problems.Rosenbrock(10)
    assert error(train(acx(), 3000, problem.objective, problem.init())) < 1e-6
    assert (
        error(train(acx(), 300, lambda x: jnp.sum(x - 2 * jnp.sqrt(x)), np.array([50.0, 0.001])))
        < 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [acx(), accelerate(optax.sgd(0.1))])
def test_an_equinox_model_with_none_leaves(optimizer, float32):
    model, x = (
        eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0)),
        jnp.linspace(-1, 1, 20)[:, None],
    )

    @eqx.filter_jit
    def step(model, state):
        value, grads = eqx.filter_value_and_grad(lambda m: jnp.mean((jax.vmap(m)(x) - x**2) ** 2))(
            model
        )
        updates, state = optimizer.update(grads, state, model)
        return eqx.apply_updates(model, updates), state, value

    state, values = optimizer.init(eqx.filter(model, eqx.is_array)), []
    for _ in range(500):
        model, state, value = step(model, state)
        values.append(value)
    assert min(values) < 1e-3


def test_misuse():
    with pytest.raises(ValueError, match="needs no objective"):
        accelerate(optax.sgd(0.1), jaxfp.L1Step())
    optimizer = accelerate(optax.sgd(0.1))
    with pytest.raises(ValueError, match="needs params"):
        optimizer.update(START, optimizer.init(START))


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [acx(), accelerate(optax.sgd(0.5))], ids=["acx", "sgd"])
def test_forward_derivatives_pass_through_training(optimizer):
    curvatures = np.geomspace(0.05, 1, 20)

    def trained(target):
        return train(optimizer, 200, lambda w: curvatures @ (w - target) ** 2 / 2, np.zeros(20))

    np.testing.assert_allclose(jax.jvp(trained, (2.0,), (1.0,))[1], 1, rtol=1e-5)
