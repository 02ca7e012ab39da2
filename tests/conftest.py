import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    """The folder of third-party data sets, which are not part of the repository."""
    if "JAXFP_DATA" not in os.environ:
        pytest.skip("JAXFP_DATA does not name the folder of data sets")
    return Path(os.environ["JAXFP_DATA"])


@pytest.fixture
def float32():
    """JAX's default precision."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled loop holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
