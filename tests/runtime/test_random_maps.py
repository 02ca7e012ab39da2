"""The schedules rewrite a user's map. Random ones must still give what JAX alone computes.

They are compiled as for users. Set JAXFP_RANDOM_MAPS for `-m slow` to try more of them.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import optimised, slow
from jax import lax

import jaxfp
from jaxfp import Auto, Plain
from jaxfp._runtime import kernel, pieces
from jaxfp._runtime.batching import Batch

SEEDS = [0, *map(slow, range(1, int(os.environ.get("JAXFP_RANDOM_MAPS", "3"))))]
SIDE = 4
SIZE = SIDE**2


def square(v):
    return v.reshape(SIDE, SIDE)


def chain(rng, u, v):
    for step in range(rng.integers(2, 9)):
        c = rng.uniform(0.5, 1, SIZE)
        u = u * c if step % 2 else u + 0.1 * c
    return u


def stencil(rng, u, v):
    u = chain(rng, u, v)
    z = square(u)
    views = [z.T, z[::-1], z[:, ::-1], jnp.roll(z, 1, 0), jnp.pad(z, ((1, 0), (0, 0)))[:-1]]
    w = sum(views[k] for k in rng.choice(len(views), rng.integers(3, 6), replace=False))
    w = (u - 0.2 * w.ravel()) / rng.uniform(1.5, 2, SIZE)
    return w / (1 + w @ w)


INLINE = [
    chain,
    stencil,
    lambda rng, u, v: jnp.tanh(u),
    lambda rng, u, v: jnp.maximum(u, v),
    lambda rng, u, v: u[rng.permutation(SIZE)],
    lambda rng, u, v: jnp.concatenate([u[5:], v[:5]]),
    lambda rng, u, v: (square(u) - square(v).mean(0)).ravel() / 2,
    lambda rng, u, v: jnp.cumsum(square(u), 1).ravel() / SIDE,
    lambda rng, u, v: lax.dynamic_update_slice(u, v[:1], (rng.integers(SIZE),)),
    lambda rng, u, v: lax.cond(v[0] < 1e3, lambda: u, lambda: v[::-1]),
]
LIBRARY = [
    lambda rng, u, v: jnp.sort(u),
    lambda rng, u, v: u.at[rng.integers(0, SIZE, 3)].add(0.1 * v[:3]),
    lambda rng, u, v: jnp.linalg.solve(np.eye(SIDE) * 9 + jnp.tanh(square(v)), square(u)).ravel(),
]


def random_map(seed, calls_a_library):
    """A contraction, some of whose work depends only on `t`."""

    def fn(x, t):
        rng = np.random.default_rng(seed)
        values = [jnp.exp(-t * np.arange(SIZE)), t * x]
        operations = [*rng.choice(INLINE, rng.integers(0, 5)), stencil]
        for operation in operations + [rng.choice(LIBRARY)] * calls_a_library:
            values.append(operation(rng, values[-1], values[rng.integers(len(values))]))
        return 0.4 * values[-1] + 0.2 * values[1] + 0.1 * values[0]

    return fn


def limit(fn, t):
    x, step = np.zeros(SIZE), jax.jit(fn)
    for _ in range(200):
        x = step(x, t)
    return x


@pytest.fixture
def used(monkeypatch):
    """The names of the schedules' parts, as they are traced."""
    names = set()

    def watch(owner, name):
        part = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: names.add(name) or part(*a, **k))

    watch(kernel, "fuse")
    watch(pieces, "_in_place")
    for name in ("in_turn", "pooled"):
        watch(Batch, name)
    return names


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("count", "calls_a_library", "solver", "parts"),
    [
        (1, False, Plain(), {"fuse"}),
        slow(1, True, Plain(), {"_in_place"}),
        (1, True, Auto(spacing=3), {"_in_place"}),
        slow(3, False, Plain(), {"in_turn", "fuse"}),
        (20, True, Plain(), {"pooled"}),
        (20, False, Auto(), {"pooled", "fuse"}),
    ],
    ids=["kernel", "step as a kernel", "spaced", "in turn", "pool", "pool as a kernel"],
)
def test_a_schedule_iterates_the_map_as_written(count, calls_a_library, solver, parts, seed, used):
    fn, ts = random_map([seed, count], calls_a_library), np.linspace(0.3, 0.9, count)

    def solve(t):
        sol = jaxfp.fixed_point(fn, np.zeros(SIZE), (t,), solver=solver, tol=1e-12)
        return sol.x[1] + sol.x[-1]  # with no large output, XLA shares out more of its memory

    found = optimised(solve)(ts[0]) if count == 1 else optimised(jax.vmap(solve))(ts)[-1]
    x = limit(fn, ts[-1])
    np.testing.assert_allclose(found, x[1] + x[-1], atol=1e-10)
    assert parts <= used or not kernel.can_fuse()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_kernels_around_an_objective_evaluate_it_as_written(seed):
    fn, first, second = (random_map([seed, part], True) for part in range(3))
    solver, goal = [Auto(), jaxfp.L1Step(), jaxfp.DAAREM()][seed % 3], limit(fn, 0.9)

    def objective(x, t):
        return jnp.sum((x - goal) ** 2 * (1 + second(first(x, t), t) ** 2))

    options = {"objective": objective, "solver": solver, "history": 6, "keep_iterates": True}
    sol = optimised(lambda t: jaxfp.fixed_point(fn, np.zeros(SIZE), (t,), tol=1e-12, **options))(
        0.9
    )
    np.testing.assert_allclose(sol.x, goal, atol=1e-10)
    values = jax.jit(jax.vmap(objective, (0, None)))(sol.history.x, 0.9)
    np.testing.assert_allclose(sol.history.objective, values, rtol=1e-9, atol=1e-20)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_kernels_in_an_adjoint_differentiate_the_map_as_written(seed):
    rng, method = np.random.default_rng(seed), ["dense", "iterative"][seed % 2]
    fn, ts = random_map([seed, 0], rng.random() < 0.3), rng.uniform(0.3, 0.9, rng.choice([1, 3]))

    def implicit(t):
        options = {"solver": Plain(), "tol": 1e-12, "adjoint": jaxfp.Implicit(method)}
        return jaxfp.fixed_point(fn, np.zeros(SIZE), (t,), **options).x[-2:].sum()

    def unrolled(t):
        return lax.fori_loop(0, 200, lambda _, x: fn(x, t), jnp.zeros(SIZE))[-2:].sum()

    slope = [jax.grad, jax.jacfwd][seed // 2 % 2](implicit)
    found = optimised(slope)(ts[0]) if len(ts) == 1 else optimised(jax.vmap(slope))(ts)[-1]
    np.testing.assert_allclose(found, jax.jit(jax.jacfwd(unrolled))(ts[-1]), rtol=1e-6)
