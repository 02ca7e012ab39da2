import json
import os
import shutil
import socket
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python

import jaxfp

KEY = jax.random.key(7)


def replicate(key):
    t = jax.random.uniform(key, maxval=0.9)
    sol = jaxfp.fixed_point(
        lambda x: jnp.where(t < 0.1, jnp.nan, t * x + 1), 0.0, solver=jaxfp.Plain()
    )
    return {"t": t, "sol": sol}


def draw(key):
    return {"u": jax.random.uniform(key, (2,)), "heads": jax.random.bernoulli(key)}


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_a_replication_depends_on_the_key_and_its_index_alone(capsys):
    traces = []
    results = jaxfp.monte_carlo(
        lambda key: traces.append(1) or replicate(key), KEY, 101, batch_size=16, progress=True
    )
    assert len(traces) == 1 and "101/101" in capsys.readouterr().err
    fewer = jaxfp.monte_carlo(replicate, KEY, 40)  # another batch size may round differently
    assert_same(results["t"][:40], fewer["t"])
    for name in ("converged", "status", "n_maps", "n_objectives", "n_steps"):
        assert_same(getattr(results["sol"], name)[:40], getattr(fewer["sol"], name))
    np.testing.assert_allclose(results["sol"].x[:40], fewer["sol"].x, rtol=1e-15)
    assert results["t"][57] == jax.random.uniform(jax.random.fold_in(KEY, 57), maxval=0.9)
    failed = results["t"] < 0.1
    assert failed.any() and (results["sol"].status[failed] == jaxfp.Status.NONFINITE).all()
    np.testing.assert_allclose(results["sol"].x[~failed], 1 / (1 - results["t"][~failed]))


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_rbg_keys_give_the_same_draws_in_any_batch(impl):
    key = jax.random.key(7, impl=impl)
    expected = [jax.random.uniform(jax.random.fold_in(key, i)) for i in range(6)]
    for size in (2, 6):
        results = jaxfp.monte_carlo(jax.random.uniform, key, 6, batch_size=size)
        np.testing.assert_array_equal(results, expected)


def test_a_progress_bar_inside_a_replication(capsys):
    def replicate(key):
        t = jax.random.uniform(key, maxval=0.9)
        return t, jaxfp.fixed_point(lambda x: t * x + 1, 0.0, solver=jaxfp.Plain(), progress=True).x

    t, x = jaxfp.monte_carlo(replicate, KEY, 600, batch_size=4)
    np.testing.assert_allclose(x, 1 / (1 - t), rtol=1e-6)
    assert "jaxfp" in capsys.readouterr().err


@pytest.mark.parametrize("x64", [False, True])
def test_the_threads_follow_an_enable_x64_context(x64):
    def replicate(key):
        u = jax.random.uniform(key)
        return u, jax.pure_callback(np.negative, u, u, vmap_method="expand_dims")

    jax.config.update("jax_enable_x64", not x64)
    try:
        with jax.enable_x64(x64):
            u, negated = jaxfp.monte_carlo(replicate, KEY, 64, batch_size=4)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert u.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_array_equal(negated, -u)


def test_linear_algebra_in_parallel_batches_does_not_hang():
    python(
        "import jax, jax.numpy as jnp, jaxfp\n"
        "qr = lambda key: jnp.linalg.qr(jax.random.normal(key, (60, 20)))[1][0, 0]\n"
        "assert jaxfp.monte_carlo(qr, jax.random.key(0), 8000, batch_size=200).all()",
        OPENBLAS_NUM_THREADS=str(os.cpu_count()),
    )


def test_a_checkpoint_is_extended_shortened_and_repaired(tmp_path):
    expected = jaxfp.monte_carlo(draw, KEY, 50)
    jaxfp.monte_carlo(draw, KEY, 25, batch_size=10, checkpoint=tmp_path)
    before = contents(tmp_path)
    assert_same(jaxfp.monte_carlo(draw, KEY, 50, batch_size=7, checkpoint=tmp_path), expected)
    assert before.items() <= contents(tmp_path).items()
    assert_same(jaxfp.monte_carlo(draw, KEY, 3, checkpoint=tmp_path)["u"], expected["u"][:3])

    batches = sorted(tmp_path.glob("batch-*"))
    batches[0].write_bytes(batches[0].read_bytes()[:-30])
    batches[1].write_bytes(b"")
    batches[3].unlink()
    assert_same(jaxfp.monte_carlo(draw, KEY, 50, checkpoint=tmp_path), expected)
    before = contents(tmp_path)
    assert_same(jaxfp.monte_carlo(draw, KEY, 50, checkpoint=tmp_path), expected)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("other", "key", "reason"),
    [
        (draw, jax.random.key(8), "another key"),
        (lambda key: draw(key)["u"], KEY, "other shapes"),
        (lambda key: draw(key) | {"u": draw(key)["u"] * (1 + 1e-9)}, KEY, "its code or its data"),
    ],
)
def test_another_experiment_is_refused_and_left_untouched(tmp_path, other, key, reason):
    jaxfp.monte_carlo(draw, KEY, 20, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=reason):
        jaxfp.monte_carlo(other, key, 40, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_foreign_folders_and_bad_arguments(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="other files"):
        jaxfp.monte_carlo(draw, KEY, 5, checkpoint=tmp_path)
    (tmp_path / "manifest.json").write_text(
        json.dumps({"format": "jaxfp.monte_carlo", "version": 99})
    )
    with pytest.raises(ValueError, match="version 99"):
        jaxfp.monte_carlo(draw, KEY, 5, checkpoint=tmp_path)
    with pytest.raises(TypeError, match="random key"):
        jaxfp.monte_carlo(draw, 0, 5)
    with pytest.raises(ValueError, match="n must"):
        jaxfp.monte_carlo(draw, KEY, 0)


def test_a_version_1_checkpoint_opens(tmp_path):
    """The stored folder is what users hold: never write it again."""
    folder = shutil.copytree(Path(__file__).parents[1] / "checkpoint_v1", tmp_path / "run")
    stored = contents(folder)
    results = jaxfp.monte_carlo(replicate, KEY, 20, checkpoint=folder)
    assert stored.items() <= contents(folder).items() and len(contents(folder)) == len(stored) + 1
    with np.load(folder / "batch-0000000000-0000000008.npz") as first:
        *old, error, t = [leaf[:8] for leaf in jax.tree.leaves(results)]
        assert_same([*old, t], [first[name] for name in first.files])
    assert np.isposinf(error).all()


SLOW = """
import sys, time, jax, jaxfp
def replicate(key):
    jax.debug.callback(lambda: time.sleep(0.2))
    return jax.random.bits(key, dtype="uint32")
jaxfp.monte_carlo(replicate, jax.random.key(7), 400, batch_size=4, checkpoint=sys.argv[1])
"""


def test_a_killed_run_resumes(tmp_path):
    with python(SLOW, tmp_path, wait=False) as process:
        while len(list(tmp_path.glob("batch-*"))) < 3 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert 3 <= len(list(tmp_path.glob("batch-*"))) < 100

    def bits(key):
        return jax.random.bits(key, dtype="uint32")

    assert_same(
        jaxfp.monte_carlo(bits, KEY, 400, checkpoint=tmp_path), jaxfp.monte_carlo(bits, KEY, 400)
    )


SHARDED = """
import os, sys, jax, numpy as np, pytest
address, rank, folder = sys.argv[1:] or [None] * 3
if address:
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import jaxfp
def replicate(key):
    t = jax.random.uniform(key, maxval=0.9)
    return t, jaxfp.fixed_point(lambda x: t * x + 1, 0.0, solver=jaxfp.Plain(), tol=1e-6).x
mesh, key = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b")), jax.random.key(7)
for n in (21, 37):
    t, x = jaxfp.monte_carlo(replicate, key, n, batch_size=10, mesh=mesh, checkpoint=folder)
expected = [jax.random.uniform(jax.random.fold_in(key, i), maxval=0.9) for i in range(37)]
np.testing.assert_array_equal(t, expected)
np.testing.assert_allclose(x, 1 / (1 - t), rtol=1e-4)
"""
SET_MESH = """
mesh = jax.make_mesh((4,), ("i",))
with jax.set_mesh(mesh):
    data = jax.device_put(np.arange(8.0), jax.P("i"))
    for options in ({}, {"mesh": mesh}):
        u = jaxfp.monte_carlo(
            lambda key: jax.random.uniform(key) + data.mean(), jax.random.key(7), 37, **options
        )
        np.testing.assert_allclose(u, t / 0.9 + 3.5, rtol=1e-6)
    np.testing.assert_allclose(jaxfp.monte_carlo(replicate, key, 37), [t, x], rtol=1e-5)
    spread = lambda key: jax.sharding.reshard(replicate(key)[0] * np.ones(8), jax.P("i")).mean()
    np.testing.assert_allclose(jaxfp.monte_carlo(spread, key, 37), t, rtol=1e-6)
"""
APART = """
own = os.path.join(folder, f".host{rank}")
with pytest.raises(ValueError, match="a folder that all hosts share"):
    jaxfp.monte_carlo(jax.random.uniform, key, 8, checkpoint=own)
with pytest.raises(ValueError, match="another key"):
    jaxfp.monte_carlo(replicate, jax.random.key(8), 8, checkpoint=folder)
with pytest.raises(ValueError, match="Every host must"):
    jaxfp.monte_carlo(jax.random.uniform, key, 8 + int(rank))
"""


def test_a_mesh():
    python(SHARDED + SET_MESH, JAX_NUM_CPU_DEVICES="4")


def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    env = {"JAX_NUM_CPU_DEVICES": "2"}
    code = SHARDED + APART
    processes = [python(code, address, rank, tmp_path, wait=False, **env) for rank in (0, 1)]
    try:
        for process in processes:
            _, errors = process.communicate(timeout=120)
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()
    assert len(list(tmp_path.glob("batch-*"))) == 4
