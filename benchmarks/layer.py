"""Training a deep equilibrium layer, z = tanh(zW + xU + b), on scikit-learn's digits in float32.

The peer is a hand-written `custom_vjp` with a plain loop in each direction.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import compiled, race, show, versus, versus_heading
from sklearn.datasets import load_digits

import jaxfp

WIDTH, BATCH, STEPS, BUDGET, TOL = 128, 64, 600, 30, 1e-5
OPTIMIZER = optax.adam(3e-3)


def cell(z, w, drive):
    return jnp.tanh(z @ w + drive)


def loop(fn, z, budget):
    def going(carry):
        return (abs(carry[0] - carry[1]).max() > TOL * abs(carry[0]).max()) & (carry[2] < budget)

    return jax.lax.while_loop(going, lambda c: (fn(c[0]), c[0], c[2] + 1), (fn(z), z, 1))[0]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def by_hand(budget, w, drive):
    return loop(lambda z: cell(z, w, drive), 0 * drive, budget)


def backward(budget, point, cotangent):
    pull = jax.vjp(cell, *point)[1]
    return pull(loop(lambda u: cotangent + pull(u)[0], cotangent, budget))[1:]


by_hand.defvjp(lambda budget, *args: (z := by_hand(budget, *args), (z, *args)), backward)


def by_jaxfp(budget, w, drive):
    adjoint = jaxfp.Implicit(strict=False, max_steps=budget)
    return jaxfp.fixed_point(cell, 0 * drive, (w, drive), max_maps=budget, adjoint=adjoint).x


def scores(layer, params, x):
    w, inject, bias, read = params
    return layer(w, x @ inject + bias) @ read


def gradient(layer, params, x, y):
    def loss(params):
        return optax.softmax_cross_entropy_with_integer_labels(scores(layer, params, x), y).mean()

    return jax.grad(loss)(params)


def step(layer, carry, batch):
    updates, state = OPTIMIZER.update(gradient(layer, carry[0], *batch), carry[1])
    return (optax.apply_updates(carry[0], updates), state), None


def main():
    rng, (x, y) = np.random.default_rng(0), load_digits(return_X_y=True)
    order = rng.permutation(len(y))
    x, y, rows = np.float32(x[order] / 16), y[order], rng.integers(1400, size=(STEPS, BATCH))
    shapes = (WIDTH, WIDTH), (64, WIDTH), (WIDTH,), (WIDTH, 10)
    params = [np.float32(0.5 * rng.normal(size=shape) / shape[0] ** 0.5) for shape in shapes]
    start, batch = (params, OPTIMIZER.init(params)), (x[rows[0]], y[rows[0]])

    versus_heading("A training step of an equilibrium layer, in float32")
    warnings.simplefilter("ignore", jaxfp.ConvergenceWarning)  # the budget is meant to run out
    for budget in (BUDGET, 1000):
        layers, notes = [functools.partial(f, budget) for f in (by_jaxfp, by_hand)], []
        for layer in layers:
            train = functools.partial(jax.lax.scan, functools.partial(step, layer))
            end = jax.jit(train)(start, (x[rows], y[rows]))[0]
            right = scores(layer, end[0], x[1400:]).argmax(1) == y[1400:]
            notes.append(f"{right.mean():.1%}")
        exact = gradient(
            functools.partial(by_hand, 10_000),
            *jax.tree.map(np.float64, (end[0], batch[0])),
            batch[1],
        )[0]
        errors = [
            abs(gradient(f, end[0], *batch)[0] - exact).max() / abs(exact).max() for f in layers
        ]
        runs, seconds = zip(
            *(compiled(functools.partial(step, f), end, batch) for f in layers), strict=True
        )
        (ours, theirs), _ = race(*runs)
        notes = (
            f"accuracy {' and '.join(notes)}; gradient's error {errors[0]:.0e} and {errors[1]:.0e}"
        )
        notes += f"; compile {show(seconds[0])} and {show(seconds[1])}"
        versus(f"Budget of {budget} maps", ours, "two plain loops", theirs, notes)


if __name__ == "__main__":
    main()
