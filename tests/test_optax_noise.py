"""The optax transformations under noise and projections."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxfp.optax import accelerate, acx

pytestmark = pytest.mark.usefixtures("float32")
RNG = np.random.default_rng(0)
OPTIMIZERS = {"sgd": optax.sgd(1.0), "accelerate": accelerate(optax.sgd(1.0)), "acx": acx()}
BOTH = pytest.mark.parametrize("name", ["accelerate", "acx"])
ROTATION = np.linalg.qr(RNG.normal(size=(12, 12)))[0]
HESSIAN = (ROTATION * np.geomspace(0.003, 1, 12)) @ ROTATION.T
PROJECTIONS = {
    "none": lambda x: x,
    "box": lambda x: jnp.clip(x, 0, 1),
    "simplex": optax.projections.projection_simplex,
}


def path(optimizer, gradient, x, inputs, project=lambda x: x):
    def step(carry, batch):
        updates, state = optimizer.update(gradient(carry[0], batch), carry[1], carry[0])
        x = project(optax.apply_updates(carry[0], updates))
        return (x, state), x

    return jax.lax.scan(step, (x, optimizer.init(x)), inputs)[1]


@functools.partial(jax.jit, static_argnums=0)
def _quadratic(name, best, offsets, projection):
    def gradient(x, offset):
        return HESSIAN @ (x - best) + offset

    project = functools.partial(jax.lax.switch, projection, list(PROJECTIONS.values()))
    return path(OPTIMIZERS[name], gradient, jnp.full(12, 1 / 12), offsets, project)


def quadratic(name, best, offsets=0.0, projection="none"):
    """1,500 iterates, where the gradient at `best` is each row of `offsets` in turn."""
    offsets = np.broadcast_to(offsets, (1500, 12))
    return np.asarray(_quadratic(name, best, offsets, list(PROJECTIONS).index(projection)))


def excess(x):
    return np.mean(np.sum((x - 1) @ HESSIAN * (x - 1), -1)) / 2


def noise(start, stop):
    rows = np.arange(1500)[:, None]
    return 0.05 * np.random.default_rng(1).normal(size=(1500, 12)) * (start <= rows) * (rows < stop)


@BOTH
@pytest.mark.parametrize(
    ("projection", "best", "gradient"),
    [  # Each pair meets the Karush-Kuhn-Tucker conditions.
        ("box", [0, 0, 1, 1, *np.linspace(0.1, 0.9, 8)], [0.3, 0.1, -0.2, -1, *[0] * 8]),
        ("box", [0, 1] * 6, [1, -1] * 6),
        ("simplex", [0, 0, *np.arange(1, 11) / 55], [0.5, 0.2, *[0.1] * 10]),
        ("simplex", [1, *[0] * 11], [-1, *[0.5] * 11]),
    ],
    ids=["face of a box", "corner", "face of a simplex", "vertex"],
)
def test_a_projected_run_reaches_the_constrained_optimum(name, projection, best, gradient):
    best = np.array(best, float)
    errors = np.abs(quadratic(name, best, np.array(gradient), projection) - best)
    assert errors[300:].max() < 1e-3


@BOTH
def test_a_simplex_under_noise(name):
    best = np.array([0, 0, *np.arange(1, 11) / 55])
    offsets = np.array([0.5, 0.2, *[0.1] * 10]) + noise(0, 1500)
    plain, ours = (quadratic(n, best, offsets, "simplex")[1000:] for n in ("sgd", name))
    assert excess(ours - best + 1) < 1.03 * excess(plain - best + 1)


@BOTH
def test_it_accelerates_when_the_noise_ends(name):
    plain, ours = (quadratic(n, np.ones(12), noise(0, 500))[900] for n in ("sgd", name))
    assert excess(ours) < excess(plain) / 100


@BOTH
def test_it_backs_off_when_noise_begins(name):
    plain, ours = (quadratic(n, np.ones(12), noise(500, 1500)) for n in ("sgd", name))
    assert excess(ours[499]) < excess(plain[499]) / 100
    assert excess(ours[550:]) < 1.03 * excess(plain[550:])


@BOTH
@pytest.mark.parametrize("batches", [2, 3, 7])
def test_a_short_cycle_of_batches_is_noise_too(name, batches):
    offsets = noise(0, batches)[:batches]
    offsets = (offsets - offsets.mean(0))[np.arange(1500) % batches]
    plain, ours = (quadratic(n, np.ones(12), offsets)[1000:] for n in ("sgd", name))
    assert excess(ours) < 1.03 * excess(plain)


@BOTH
def test_it_follows_a_change_of_loss(name):
    shift = np.where(np.arange(1500)[:, None] < 500, 0, HESSIAN @ np.ones(12))
    assert_allclose(quadratic(name, np.ones(12), shift)[-1], 0, atol=1e-3)


FEATURES = (RNG.normal(size=(1000, 10)) * np.geomspace(0.2, 1, 10)).astype("f")
SCORES = 3 * np.tanh(FEATURES @ RNG.normal(size=(10, 4))) @ RNG.normal(size=4)
LABELS = (RNG.logistic(size=1000) < SCORES).astype("f")
MODELS = {
    "logistic": [np.zeros(10, "f")],
    "network": [RNG.normal(size=(10, 16)).astype("f") / 3, RNG.normal(size=16).astype("f") / 4],
}


@pytest.mark.slow
@pytest.mark.parametrize("start", MODELS.values(), ids=MODELS)
def test_minibatches(start):

    def loss(layers, rows=slice(None)):
        hidden = jnp.asarray(FEATURES)[rows]
        for layer in layers[:-1]:
            hidden = jnp.tanh(hidden @ layer)
        fit = optax.sigmoid_binary_cross_entropy(hidden @ layers[-1], jnp.asarray(LABELS)[rows])
        return fit.mean() + 1e-4 * optax.tree.norm(layers, squared=True)

    def end(optimizer):
        batches = np.random.default_rng(2).integers(1000, size=(1000, 32))
        return loss([leaf[-1] for leaf in path(optimizer, jax.grad(loss), start, batches)])

    for inner in (optax.sgd(0.3), optax.adam(0.01)):
        assert_allclose(end(accelerate(inner)), end(inner), rtol=1e-4)
    tuned = jax.vmap(lambda rate: end(optax.sgd(rate)))(jnp.geomspace(0.01, 3, 8)).min()
    assert end(acx()) < 1.1 * tuned
