"""Checkpoints that are damaged, contested, or read by another release."""

import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import python, slow
from numpy.testing import assert_array_equal

import jaxfp
from jaxfp._studies import fingerprint
from jaxfp._studies.checkpoint import Checkpoint
from jaxfp._studies.experiment import Experiment

KEY = jax.random.key(7)


def draw(key):
    # A leaf longer than the 4 kB that zipfile reads ahead, and one of a type unknown to NumPy.
    return jax.random.uniform(key, (160,)), jax.random.normal(key, dtype=jnp.bfloat16)


def edit_manifest(folder, **fields):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def write_draws(folder, version):
    """Two batches of four. Format 1 is a plain `savez`."""
    results = jaxfp.monte_carlo(draw, KEY, 8, batch_size=4, checkpoint=folder)
    paths = sorted(folder.glob("batch-*"))
    if version == 1:
        edit_manifest(folder, version=1)
        for path, rows in zip(paths, (slice(4), slice(4, 8)), strict=True):
            np.savez(path, leaf_0=results[0][rows], leaf_1=results[1][rows])
    return results, paths


def damaged(data, flips, cuts):
    """Seeded flips and truncations. Half of the flips are near the ends, where headers are."""
    rng = np.random.default_rng(0)
    for byte in [*rng.integers(len(data), size=flips), *rng.integers(-450, 200, size=flips)]:
        copy = bytearray(data)
        copy[byte] ^= 1 << rng.integers(8)
        yield bytes(copy)
    yield from (data[:-cut] for cut in rng.integers(1, [len(data), 200], (cuts, 2)).flat)


@pytest.mark.parametrize("flips", [160, slow(1200)])
@pytest.mark.parametrize("version", [1, 2])
def test_no_damage_is_silent_and_none_raises(tmp_path, version, flips):
    results, (_, path) = write_draws(tmp_path, version)
    store, whole = Checkpoint(tmp_path, Experiment(draw, KEY, {})), path.read_bytes()
    store.open()
    assert len(list(store.batches(8))) == 2
    for data in damaged(whole, flips, flips // 8):
        path.write_bytes(data)
        # Format 1 has bytes, such as dates, that no checksum covers and no result depends on.
        for batch in list(store.batches(8))[1:]:
            assert version == 1
            assert [a.tobytes() for a in batch.arrays] == [r[4:].tobytes() for r in results]


@pytest.mark.parametrize("version", [1, 2])
def test_a_damaged_batch_is_computed_again(tmp_path, version):
    results, paths = write_draws(tmp_path, version)
    for path in paths:
        data = bytearray(path.read_bytes())
        data[data.index(b"\x93NUMPY") + 8] ^= 2  # the header's length, which shifts every number
        path.write_bytes(data)
        assert_array_equal(jaxfp.monte_carlo(draw, KEY, 8, checkpoint=tmp_path)[0], results[0])
        assert path.read_bytes() != data


def test_a_batch_is_whole_only_in_its_own_place(tmp_path):
    results, (first, second) = write_draws(tmp_path / "own", 2)
    jaxfp.monte_carlo(
        lambda key: draw(jax.random.split(key)[0]), KEY, 8, batch_size=4, checkpoint=tmp_path / "b"
    )
    for stranger in (first, tmp_path / "b" / second.name):
        shutil.copy(stranger, second)
        assert_array_equal(jaxfp.monte_carlo(draw, KEY, 8, checkpoint=first.parent)[0], results[0])


def test_a_damaged_manifest_is_reported(tmp_path):
    write_draws(tmp_path, 2)
    (tmp_path / "manifest.json").write_text('{"format": "jaxfp.monte_carlo", "version": 2}')
    with pytest.raises(ValueError, match="cannot be read"):
        jaxfp.monte_carlo(draw, KEY, 8, checkpoint=tmp_path)


def race(monkeypatch, folder, rival, rival_key):
    """Run `uniform`, and let a rival run in full just before the first batch is saved."""
    save, outcomes = Checkpoint.save, []

    def attempt(replicate, key):
        try:
            return jaxfp.monte_carlo(replicate, key, 12, batch_size=4, checkpoint=folder)
        except ValueError as refusal:
            return str(refusal)

    def late_save(*args):
        monkeypatch.setattr(Checkpoint, "save", save)
        outcomes.append(attempt(rival, rival_key))
        save(*args)

    monkeypatch.setattr(Checkpoint, "save", late_save)
    return attempt(jax.random.uniform, KEY), outcomes[0]


@pytest.mark.parametrize(
    ("other", "key"), [(jax.random.normal, KEY), (jax.random.uniform, jax.random.key(8))]
)
def test_of_two_rivals_the_second_to_save_is_refused(monkeypatch, tmp_path, other, key):
    own, rival = race(monkeypatch, tmp_path, other, key)
    assert "took it over" in own
    assert_array_equal(jaxfp.monte_carlo(other, key, 12, checkpoint=tmp_path), rival)


def test_two_runs_of_one_experiment_share_a_folder(monkeypatch, tmp_path):
    own, twin = race(monkeypatch, tmp_path, jax.random.uniform, KEY)
    assert_array_equal(own, twin)
    assert own.shape == (12,) and len(list(tmp_path.iterdir())) == 4


def test_a_failed_start_leaves_the_folder_free(tmp_path):
    def interrupted(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", interrupted)
        jaxfp.monte_carlo(draw, KEY, 8, checkpoint=tmp_path)
    assert jaxfp.monte_carlo(jax.random.uniform, KEY, 8, checkpoint=tmp_path).shape == (8,)


def test_another_release_may_stop_elsewhere_but_not_solve_something_else(
    tmp_path, float32, monkeypatch
):
    def experiment(tol, inflow=1.0):
        def replicate(key):
            t = jax.random.uniform(key, minval=0.5, maxval=0.9)
            sol = jaxfp.fixed_point(lambda x: t * x + inflow, 0.0, solver=jaxfp.Plain(), tol=tol)
            return sol.x, sol.n_maps, {"residual": sol.residual}

        return jaxfp.monte_carlo(replicate, KEY, 8, batch_size=8, checkpoint=tmp_path)

    stored = experiment(5e-4)
    with pytest.raises(ValueError, match="its code or its data differ"):
        experiment(1e-6)
    monkeypatch.setattr(fingerprint, "_software", lambda: 32 * "0")
    jax.tree.map(assert_array_equal, experiment(1e-6), stored)
    with pytest.raises(ValueError, match="differ when recomputed"):
        experiment(1e-6, inflow=1.01)


def test_a_version_2_checkpoint_opens(tmp_path):
    """The stored folder is what users hold: never write it again."""
    folder = shutil.copytree(Path(__file__).parents[1] / "checkpoint_v2", tmp_path / "run")
    stored = {path: path.read_bytes() for path in folder.iterdir()}
    results = jaxfp.monte_carlo(jax.random.uniform, KEY, 12, checkpoint=folder)
    assert_array_equal(results, jaxfp.monte_carlo(jax.random.uniform, KEY, 12))
    assert all(path.read_bytes() == data for path, data in stored.items())
    assert len(list(folder.iterdir())) == len(stored) + 1


@pytest.mark.parametrize("upgraded", [False, True])
def test_a_changed_threshold_is_refused_until_the_user_insists(tmp_path, monkeypatch, upgraded):
    def run(threshold, n, **options):
        def rejects(key):
            return jax.random.normal(key) > threshold

        return jaxfp.monte_carlo(rejects, KEY, n, checkpoint=tmp_path, **options)

    run(1.96, 4)
    stored = run(1.96, 400)
    assert len(list(tmp_path.glob("batch-*"))) < 50  # the pilot's batch size is not kept
    if upgraded:
        monkeypatch.setattr(fingerprint, "_software", lambda: 32 * "0")
    with pytest.raises(ValueError, match=r"another experiment.*verify=False"):
        run(1.64, 800, batch_size=100)
    assert_array_equal(run(1.64, 800, verify=False)[:400], stored)


def test_the_code_of_a_callback_is_checked_by_its_results(tmp_path):
    def run(fn):
        def replicate(key):
            u = jax.random.uniform(key)
            return jax.pure_callback(fn, u, u, vmap_method="expand_dims")

        return jaxfp.monte_carlo(replicate, KEY, 8, checkpoint=tmp_path)

    assert_array_equal(run(np.sin), run(np.sin))
    with pytest.raises(ValueError, match="differ when recomputed"):
        run(np.cos)


FINGERPRINT = """
import jax, jaxfp
from jaxfp._studies.experiment import Experiment
def replicate(key):
    problem = jaxfp.problems.PoissonMixture.simulate(key)
    return {}
for _ in range(2):
    print(Experiment(replicate, jax.random.key(0), dict()).fingerprint)
"""


@pytest.mark.parametrize(
    "result",
    [
        "jaxfp.fixed_point(problem.update, problem.init(), solver=jaxfp.ACX())",
        slow("problem.report(jaxfp.solve(problem)), jaxfp.minimize(jax.numpy.cosh, 1.0)"),
    ],
)
def test_a_fingerprint_is_the_same_in_every_process(result, capsys):
    code = FINGERPRINT.format(result)
    exec(code, {})
    lines = (
        capsys.readouterr().out + python(code, PYTHONHASHSEED="1", JAX_ENABLE_X64="1")
    ).splitlines()
    assert len(lines) == 4 and len(set(lines)) == 1
