"""A value with several readers is computed once in a kernel."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
