"""Many replications of an experiment, in batches, on every core or device."""

import contextlib
import copy
import itertools
import math
import os
import urllib.parse
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._checks import require_memory, whole_number
from .._report import Grid
from .._runtime.progress import Meter
from .._types import Array, Function, PyTree
from . import hosts
from .checkpoint import DELIBERATELY, MANIFEST, Checkpoint, StoredBatch
from .experiment import Experiment
from .runner import Range, Runner
from .verification import differing

# Where fingerprints cannot be compared, so many stored replications are computed again.
RECOMPUTED = 256


def monte_carlo(
    replicate: Function,
    key: Array,
    n: int,
    *,
    grid: Mapping[str, Iterable[Any]] | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    verify: bool = True,
) -> PyTree:
    """Run `replicate(jax.random.fold_in(key, i))` for i below `n`, and stack the results.

    It compiles once. A failed solve is a status in the results, not the end of the run.

    Args:
        replicate: A pure function that simulates, solves and returns a PyTree of arrays.
        key: A JAX random key.
        n: The number of replications.
        grid: The values of each keyword argument of `replicate`. Every combination is run, on the
            same keys. Cells that differ only in floats share one compilation.
        batch_size: Replications in each compiled call, which bounds the working memory.
        mesh: Split each batch over these devices. The default is the mesh of `jax.set_mesh`,
            unless `replicate` shards its own arrays over that. Without one, batches run on all CPU
            cores, or are split over all accelerators, or over all hosts of `jax.distributed`.
        progress: Show a bar, with the time left.
        checkpoint: A folder for the batches. A run resumes or extends what it finds there, and
            refuses a folder from another experiment.
        verify: If false, add to the checkpoint even though the experiment has changed.

    Returns:
        The PyTree with a leading axis of `n` on each leaf, as NumPy arrays. With a `grid`, a dict
        of those by cell: `results[50, 0.5]`.

    Example:
        >>> def replicate(key):
        ...     t = jax.random.uniform(key, maxval=0.9)
        ...     return jaxfp.fixed_point(lambda x: t * x + 1, 0.0).converged
        >>> int(jaxfp.monte_carlo(replicate, jax.random.key(0), 100).sum())
        100
    """
    n, key = whole_number(n, "n", 1, 2**32), typed_key(key)  # as many keys as fold_in gives
    if batch_size is not None:
        batch_size = whole_number(batch_size, "batch_size", 1, math.inf)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    studies, axes = {}, _axes(grid)
    cells = math.prod(map(len, axes.values()))
    if grid is not None and checkpoint is not None and Path(checkpoint, MANIFEST).exists():
        raise ValueError(f"checkpoint: {checkpoint} is from another experiment, with no grid.")
    for values in itertools.product(*axes.values()):
        cell = dict(zip(axes, values, strict=True))
        with hosts.together():
            study = _Study(partial(Experiment, replicate, key, cell), n, batch_size, mesh, cells)
        call = study.experiment.words, study.experiment.leaves, n, batch_size, verify
        hosts.require_equal((call, not checkpoint), "Every host must make the same call.")
        if checkpoint is not None:
            study.resume(Path(checkpoint, _folder(cell, axes)), verify)
        studies[values[0] if len(values) == 1 else values] = study

    done = sum(int((~study.missing).sum()) for study in studies.values())
    with contextlib.closing(Meter(n * len(studies), " replications", done)) as meter:
        for count in itertools.chain.from_iterable(s.complete() for s in studies.values()):
            done += count
            if progress and hosts.leads():
                meter.show(done, False)
    results = {cell: s.experiment.treedef.unflatten(s.arrays) for cell, s in studies.items()}
    return results[()] if grid is None else Grid(tuple(axes), results)


class _Study:
    """One cell: its experiment, its stacked results, and which replications those still lack."""

    def __init__(self, trace: Function, n: int, batch_size: Any, mesh: Any, cells: int) -> None:
        # The mesh of `jax.set_mesh` is left to a replication that uses it. Otherwise it is unset,
        # since each replication then runs on one device.
        ambient, self.scope = jax.sharding.get_mesh(), None
        on_one_cpu = jax.process_count() == 1 and jax.default_backend() == "cpu"
        if mesh is None and not ambient.empty:
            self.experiment: Experiment = trace()
            self.scope, mesh = (ambient, None) if self.experiment.is_sharded else (None, ambient)
        elif mesh is None and jax.device_count() > 1 and not on_one_cpu:
            mesh = Mesh(np.array(jax.devices()), ("replications",))
        if self.scope is None:
            with jax.set_mesh(None):
                self.experiment = trace()
        leaves, self.n, self.batch_size, self.mesh = self.experiment.leaves, n, batch_size, mesh
        each = sum(1 + math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)
        require_memory(n, cells * each, "n")
        self.arrays = [np.empty((n, *leaf.shape), leaf.dtype) for leaf in leaves]
        self.missing = np.ones(n, bool)
        self.store: Checkpoint | None = None

    def resume(self, folder: Path, verify: bool) -> None:
        """Place what the folder holds, and check that it is this experiment's."""
        self.store = store = Checkpoint(folder, self.experiment)
        with hosts.together():
            if hosts.leads():
                store.claim(self.batch_size)
        own, unproven = self.experiment.fingerprint, list[StoredBatch]()
        # The code of a callback is not in the program.
        is_opaque = self.experiment.uses("pure_callback", "io_callback")
        with hosts.together():
            store.open()
            for batch in store.batches(self.n):
                if verify and batch.fingerprint != own and batch.fingerprint[:32] == own[:32]:
                    raise store.foreign(f"its code or its data differ. {DELIBERATELY}")
                is_needed = sum(len(earlier.arrays[0]) for earlier in unproven) < RECOMPUTED
                if verify and is_needed and (is_opaque or batch.fingerprint != own):
                    unproven.append(batch)
                self._place(batch)
        seen = store.manifest, self._gaps(), [batch.span for batch in unproven]
        hosts.require_equal(seen, f"checkpoint must be a folder that all hosts share: {folder}.")
        if unproven and (path := self._differing(unproven, store.manifest)) is not None:
            raise store.foreign(f"the stored results{path} differ when recomputed. {DELIBERATELY}")

    def complete(self) -> Iterator[int]:
        """Compute the missing replications, and save each batch as it ends. Yields their sizes."""
        if not self.missing.any():
            return
        with jax.set_mesh(self.scope):
            least = self.store and self.store.manifest.get("batch_size")
            runner = Runner(self.experiment, self.n, self.batch_size, self.mesh, least or 1)
            spans = _cut(self._gaps(), runner.size)
            for span, arrays in zip(spans, runner.map(spans), strict=True):
                self._place(StoredBatch(span, arrays))
                if self.store is not None:
                    with hosts.together():
                        if hosts.leads():
                            self.store.save(StoredBatch(span, arrays, self.experiment.fingerprint))
                yield len(arrays[0])

    def _differing(self, batches: list[StoredBatch], manifest: dict[str, Any]) -> str | None:
        experiment, n, size = copy.copy(self.experiment), self.n, self.batch_size
        if experiment.uses_rbg and manifest["version"] == 1 and not batches[0].fingerprint:
            # The release that wrote format 1 drew a whole batch from its first rbg key.
            experiment.uses_rbg, n, size = False, 2**32, manifest["batch_size"]
            batches = batches[:1]
        with jax.set_mesh(self.scope):
            runner = Runner(experiment, n, size, self.mesh)
            fresh = _joined(runner.map(_cut([batch.span for batch in batches], runner.size)))
        return differing(experiment, _joined(batch.arrays for batch in batches), fresh)

    def _place(self, batch: StoredBatch) -> None:
        start, stop = (min(end, self.n) for end in batch.span)
        for result, array in zip(self.arrays, batch.arrays, strict=True):
            result[start:stop] = array[: stop - start]
        self.missing[start:stop] = False

    def _gaps(self) -> list[Range]:
        edges = np.flatnonzero(np.diff(self.missing, prepend=False, append=False)).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))


def _axes(grid: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    axes = {}
    for name, values in (grid or {}).items():
        listed = values.tolist() if hasattr(values, "tolist") else values
        axes[name] = list(listed) if isinstance(listed, list | tuple | range) else []
        if not axes[name] or len(set(axes[name])) < len(axes[name]):
            raise ValueError(f"grid[{name!r}] must be a list of different values, not {values!r}.")
    return axes


def _folder(cell: dict[str, Any], axes: dict[str, list[Any]]) -> str:
    """A cell's folder in the checkpoint. An object, such as a solver, goes by its place."""
    labels = {k: v if np.isscalar(v) else f"item{axes[k].index(v)}" for k, v in cell.items()}
    return urllib.parse.quote(",".join(f"{k}={labels[k]!s}" for k in sorted(cell)), "=,")


def _cut(spans: list[Range], size: int) -> list[Range]:
    return [(i, min(i + size, stop)) for start, stop in spans for i in range(start, stop, size)]


def _joined(batches: Iterable[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def typed_key(key: Any) -> Array:
    if isinstance(key, jax.core.Tracer):
        raise TypeError("monte_carlo runs its own compiled batches: call it outside jit and vmap.")
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    is_key = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not is_key or key.ndim:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
    return key
