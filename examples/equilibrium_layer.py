"""Train a deep equilibrium layer, z = tanh(Wz + Ux + b), with Equinox and optax."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxfp


class Equilibrium(eqx.Module):
    recurrent: jax.Array
    inject: eqx.nn.Linear
    read: eqx.nn.Linear

    def __init__(self, width, key):
        first, second, third = jax.random.split(key, 3)
        self.recurrent = jax.random.normal(first, (width, width)) / width
        self.inject = eqx.nn.Linear("scalar", width, key=second)
        self.read = eqx.nn.Linear(width, "scalar", key=third)

    def __call__(self, x):
        # A norm below 1 makes the layer a contraction, with exactly one equilibrium.
        w = 0.95 * self.recurrent / jnp.maximum(jnp.linalg.norm(self.recurrent), 1)
        drive = self.inject(x)
        sol = jaxfp.fixed_point(lambda z: jnp.tanh(w @ z + drive), jnp.zeros_like(drive))
        return self.read(sol.x), sol.converged


def loss(model, x, y):
    predicted, converged = jax.vmap(model)(x)
    return jnp.mean(jnp.where(converged, predicted - y, 0) ** 2)


@eqx.filter_jit
def step(model, state, x, y):
    value, grads = eqx.filter_value_and_grad(loss)(model, x, y)
    updates, state = optimizer.update(grads, state)
    return eqx.apply_updates(model, updates), state, value


x = jnp.linspace(-3, 3, 64)
model, optimizer = Equilibrium(12, jax.random.key(0)), optax.adam(0.02)
state = optimizer.init(model)
for index in range(401):
    model, state, value = step(model, state, x, jnp.sin(x))
    if index % 100 == 0:
        print(f"step {index:3}: loss {value:.5f}")
