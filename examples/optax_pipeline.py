"""Training on minibatches and finishing on the full batch, with and without acceleration."""

import jax
import jax.numpy as jnp
import optax

import jaxfp

first, second, third, fourth = jax.random.split(jax.random.key(0), 4)
x = jax.random.normal(first, (500, 20)) * jnp.geomspace(0.1, 1, 20)
y = jax.random.bernoulli(second, jax.nn.sigmoid(x @ jax.random.normal(third, (20,))))


def loss(params, rows=slice(None)):
    return optax.sigmoid_binary_cross_entropy(x[rows] @ params["w"] + params["b"], y[rows]).mean()


def train(optimizer, noisy=300, exact=100):
    """One state throughout: the optimiser notices the switch by itself."""

    def step(carry, count):
        params, state = carry
        rows = jax.random.choice(jax.random.fold_in(fourth, count), len(y), (32,))
        gradient = jax.lax.cond(
            count < noisy, lambda: jax.grad(loss)(params, rows), lambda: jax.grad(loss)(params)
        )
        updates, state = optimizer.update(gradient, state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), loss(params)

    params = {"w": jnp.zeros(20), "b": jnp.zeros(())}
    start = params, optimizer.init(params)
    (params, _), losses = jax.lax.scan(step, start, jnp.arange(noisy + exact))
    return losses[noisy - 1], params


clipped = optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(2.0))
for name, optimizer in [
    ("clipped SGD", clipped),
    ("accelerated", jaxfp.optax.accelerate(clipped)),
    ("acx", jaxfp.optax.acx()),
]:
    value, params = train(optimizer)
    gradient = optax.tree.norm(jax.grad(loss)(params))
    print(f"{name:<12} loss after minibatches: {value:.4f}; gradient at the end: {gradient:.1e}")
