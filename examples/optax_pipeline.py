"""One full-batch training loop, with and without acceleration."""

import jax
import jax.numpy as jnp
import optax

import jaxfp

first, second, third = jax.random.split(jax.random.key(0), 3)
x = jax.random.normal(first, (500, 20)) * jnp.geomspace(0.1, 1, 20)
y = jax.random.bernoulli(second, jax.nn.sigmoid(x @ jax.random.normal(third, (20,))))


def loss(params):
    return optax.sigmoid_binary_cross_entropy(x @ params["w"] + params["b"], y).mean()


def train(optimizer, steps=100):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    params = {"w": jnp.zeros(20), "b": jnp.zeros(())}
    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


clipped = optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(2.0))
for name, optimizer in [
    ("clipped SGD", clipped),
    ("accelerated", jaxfp.optax.accelerate(clipped)),
    ("acx", jaxfp.optax.acx()),
]:
    gradient = optax.tree.norm(jax.grad(loss)(train(optimizer)))
    print(f"{name:<12} gradient after 100 updates: {gradient:.1e}")
