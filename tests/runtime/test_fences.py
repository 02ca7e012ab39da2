"""A value with several readers is computed once in a kernel."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfp
from jaxfp._runtime import fences, kernel

pytestmark = pytest.mark.skipif(not kernel.can_fuse(), reason="no kernels here")
READERS = 6


def web(rows, xp=jnp):
    """Rows that all read one chain of cheap operations, the only place with a maximum."""
    shared = xp.maximum(rows[0], rows[1])
    for row in rows:
        shared = xp.where(shared > row, shared - row, shared * row)
    return [row + (1 + place) * shared for place, row in enumerate(rows)]


def thrice(rows):
    return jax.lax.fori_loop(0, 3, lambda _, rows: web(rows), rows)


def compiled(rows):
    return jax.jit(lambda rows: kernel.fuse(fences.with_fences(thrice), rows)).lower(rows).compile()


def test_a_shared_chain_inside_a_loop_is_not_copied_into_its_readers(monkeypatch):
    rows = list(np.random.default_rng(0).uniform(size=(READERS, 16)))
    fenced = compiled(rows)
    np.testing.assert_allclose(fenced(rows), web(web(web(rows, np), np), np), rtol=1e-12)
    monkeypatch.setattr(fences, "REPEATS", np.inf)
    ours, free = (len(re.findall(r" maximum\(", c.as_text())) for c in (fenced, compiled(rows)))
    assert ours == 1 < free


def stencil(x, t, depth, xp=jnp):
    """It reads one computed vector both entry by entry and, as a grid, at other places."""
    a, b, y = *np.random.default_rng(depth).uniform(0.5, 1, (2, 16)), t * x
    for step in range(depth):
        y = y * a if step % 2 else y + b
    grid = y.reshape(4, 4)
    w = (y - 0.1 * (grid.T + grid[::-1] + xp.roll(grid, 1, 0) + grid[:, ::-1]).ravel()) / b
    return w / (1 + w @ w)


@pytest.mark.parametrize("depth", [3, 4])
def test_a_batch_iterates_the_map_as_written(depth):
    def solve(t):
        sol = jaxfp.fixed_point(
            lambda x: stencil(x, t, depth), np.zeros(16), solver=jaxfp.Plain(), tol=1e-12
        )
        return sol.x[5]  # with no large output, XLA takes its scratch memory from one pool

    ts, x = np.array([0.3, 0.6]), np.zeros(16)
    for _ in range(200):
        x = stencil(x, ts[1], depth, np)
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(ts)[1], x[5], rtol=1e-9)
