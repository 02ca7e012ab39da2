"""What users stored with a released jaxfp opens. Never write the stored files again."""

import pickle
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow
from numpy.testing import assert_allclose, assert_array_equal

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


def decay(key, inflow=1e-6, slowest=0.999):
    """The stored experiment. In float32 its solves stopped as much as 90% from their answers."""
    rate = jax.random.uniform(key, minval=0.9, maxval=slowest)
    return {"rate": rate, "fit": jaxfp.fixed_point(lambda x: rate * x + inflow, jnp.ones(2))}


@pytest.fixture(params=["float32", "float64"])
def folder(request, tmp_path):
    with jax.enable_x64(request.param == "float64"):
        yield shutil.copytree(STORED / f"solutions_{request.param}", tmp_path / "run")


def test_a_checkpoint_of_whole_solutions_opens_and_extends(folder):
    extended, reopened = (
        jaxfp.monte_carlo(decay, jax.random.key(7), 16, checkpoint=folder) for _ in range(2)
    )
    fresh = jaxfp.monte_carlo(decay, jax.random.key(7), 16, batch_size=8)
    jax.tree.map(assert_array_equal, reopened, extended)
    jax.tree.map(lambda a, b: assert_array_equal(a[8:], b[8:]), extended, fresh)
    *fields, error, rate = (leaf[:8] for leaf in jax.tree.leaves(extended))
    with np.load(folder / "batch-0000000000-0000000008.npz") as batch:
        jax.tree.map(assert_array_equal, [*fields, rate], list(batch.values()))
    assert np.isposinf(error).all()


@pytest.mark.parametrize(
    "change", [{"inflow": 1.05e-6}, slow({"slowest": 0.995})], ids=["x", "draw"]
)
def test_it_refuses_another_experiment(folder, change):
    with pytest.raises(ValueError, match="differ when recomputed"):
        jaxfp.monte_carlo(lambda key: decay(key, **change), jax.random.key(7), 8, checkpoint=folder)


def test_solutions_with_a_solvers_state_open_and_serve_as_a_warm_start():
    stored = pickle.loads((STORED.parent / "stored_dc0d9ff/solutions.pickle").read_bytes())
    for sol in stored.values():
        assert_allclose(sol.x, 10, rtol=1e-4)
        assert sol.converged and sol.error < 0.01 and "CONVERGED" in repr(sol)
    sol = jaxfp.fixed_point(lambda x: 0.9 * x + 2, jnp.zeros(3), warm_start=stored["warm"])
    assert_allclose(sol.x, 20)
