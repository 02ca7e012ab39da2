"""optax's L-BFGS in one compiled loop, as its documentation recommends."""

import jax
import jax.numpy as jnp
import optax


def lbfgs(objective, x0, tol, budget=10_000):
    """The last point, and the number of gradients."""
    optimizer, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(objective)

    def step(carry):
        x, state, count = carry
        value, grad = evaluate(x, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=objective
        )
        return x + updates, state, count + optax.tree.get(state, "num_linesearch_steps")

    def running(carry):
        _, state, count = carry
        return (count == 1) | (
            (jnp.abs(optax.tree.get(state, "grad")).max() > tol) & (count < budget)
        )

    x, _, count = jax.lax.while_loop(running, step, (x0, optimizer.init(x0), 1))
    return x, count
