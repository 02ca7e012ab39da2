"""What users stored with a released jaxfp opens. Never write the stored files again."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfp

STORED = Path(__file__).parent / "stored_3457879"


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((STORED / "objects.pickle").read_bytes())


def test_pickled_solutions(stored):
    sol = jax.jit(lambda sol: sol)(stored["solution"])
    assert_allclose(sol.x["level"], 2)
    assert sol.converged and sol.history.length == 2 and "CONVERGED" in repr(sol)
    second = jax.tree.map(lambda leaf: leaf[1], stored["batch"])
    assert_allclose([second.x, second.error], [4, np.inf])
    assert_allclose(np.sort(stored["fit"].x.rates), [1.2560951, 2.6634044], rtol=1e-6)
    assert "rates" in repr(stored["report"])


def test_pickled_studies(stored):
    assert_allclose(stored["multistart"].best.x, 0.7390851332)
    assert "Plain" in repr(stored["comparison"])


def test_pickled_options(stored):
    sol = jaxfp.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2), **stored["options"])
    assert_allclose(sol.x, 1)


def test_public_classes_name_their_public_module():
    for module in (jaxfp, jaxfp.problems):
        values = [getattr(module, name) for name in module.__all__]
        assert {v.__module__ for v in values if isinstance(v, type)} == {module.__name__}
