import gc
import os
from pathlib import Path

os.environ.setdefault(
    "OPENBLAS_NUM_THREADS", "1"
)  # idle ones would spin on the other worker's core

import jax
import pytest
from hypothesis import settings

from jaxfp._runtime import staging

# Cheaper machine code halves the suite's time. `helpers.optimised` undoes this.
PASSES = "simplify-while-loops,while-loop-invariant-code-motion,while-loop-constant-sinking"
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
QUICK += f" --xla_disable_hlo_passes={PASSES}"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
jax.config.update("jax_enable_x64", True)
# Tracing makes many objects, and lowering records where each came from. Neither needs much care.
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"  # for child processes
gc.set_threshold(1_000_000)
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


@pytest.fixture(autouse=True)
def _collect_garbage():
    """Only among a test's own objects, since JAX's caches hold millions."""
    gc.freeze()
    yield
    gc.collect()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled loop holds memory maps, of which a process may have only so many."""
    yield
    if staging._is_crowded():
        gc.unfreeze()
        jax.clear_caches()
        gc.collect()
