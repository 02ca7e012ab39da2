"""Many replications of an experiment, in batches, on every core or device."""

import contextlib
import copy
import math
import os
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._checks import whole_number
from .._runtime.progress import Meter
from . import hosts
from .checkpoint import Batch, Checkpoint
from .experiment import Experiment
from .runner import Runner, Span
from .verification import Change

# A vote on whether stored replications are this experiment's needs about this many.
LEAST_SAMPLE = 32


def monte_carlo(
    replicate: Callable[[Array], PyTree],
    key: Array,
    n: int,
    *,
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
        batch_size: Replications in each compiled call, which bounds the working memory.
        mesh: Split each batch over these devices. The default is the mesh of `jax.set_mesh`,
            unless `replicate` shards its own arrays over that. Without one, batches run on all CPU
            cores, or are split over all accelerators, or over all hosts of `jax.distributed`.
        progress: Show a bar, with the time left.
        checkpoint: A folder for the batches. A run resumes or extends what it finds there, and
            refuses a folder from another experiment.
        verify: Recompute the first stored replications, to tell whether it is the same experiment.

    Returns:
        The PyTree with a leading axis of `n` on each leaf, as NumPy arrays.

    Example:
        >>> import jax, jaxfp
        >>> def replicate(key):
        ...     t = jax.random.uniform(key, maxval=0.9)
        ...     return jaxfp.fixed_point(lambda x: t * x + 1, 0.0).converged
        >>> int(jaxfp.monte_carlo(replicate, jax.random.key(0), 100).sum())
        100
    """
    n, key = whole_number(n, "n", 1, 2**32), _typed_key(key)  # as many keys as fold_in gives
    if batch_size is not None:
        batch_size = whole_number(batch_size, "batch_size", 1, math.inf)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}.")
    with contextlib.ExitStack() as cleanup:
        with hosts.together():
            experiment, mesh = _trace(replicate, key, mesh, cleanup)
        hosts.require_equal(
            (experiment.words, experiment.leaves, n, batch_size, checkpoint is None, verify),
            "Every host must call monte_carlo with the same replicate, key, n and options.",
        )
        results, store = _Results(experiment, n), None
        if checkpoint is not None:
            store = Checkpoint(checkpoint, experiment, verify)
            cleanup.callback(store.withdraw)
            runner = _resume(store, experiment, results, batch_size, mesh)
        else:
            runner = Runner(experiment, n, batch_size, mesh)
        _complete(results, runner, store, progress and hosts.leads())
    return experiment.treedef.unflatten(results.arrays)


def _trace(
    replicate: Callable[[Array], PyTree], key: Array, mesh: Mesh | None, scope: contextlib.ExitStack
) -> tuple[Experiment, Mesh | None]:
    """The experiment, and the devices to split each batch over, if any.

    The mesh of `jax.set_mesh` is left to a replication that uses it. Otherwise it is unset for as
    long as `scope` lasts, since each replication then runs on one device.
    """
    if mesh is None and not jax.sharding.get_mesh().empty:
        if (experiment := Experiment(replicate, key)).is_sharded:
            return experiment, None
        mesh = jax.sharding.get_mesh()
    if mesh is None and (
        jax.process_count() > 1 or (jax.default_backend() != "cpu" and jax.device_count() > 1)
    ):
        mesh = Mesh(np.array(jax.devices()), ("replications",))
    scope.enter_context(jax.set_mesh(None))
    return Experiment(replicate, key), mesh


class _Results:
    """The stacked leaves, and which replications they still lack."""

    def __init__(self, experiment: Experiment, n: int) -> None:
        self.arrays = [np.empty((n, *leaf.shape), leaf.dtype) for leaf in experiment.leaves]
        self.n, self.missing = n, np.ones(n, bool)

    def place(self, batch: Batch) -> None:
        start, stop = (min(end, self.n) for end in batch.span)
        for result, array in zip(self.arrays, batch.arrays, strict=True):
            result[start:stop] = array[: stop - start]
        self.missing[start:stop] = False

    def gaps(self) -> list[Span]:
        edges = np.flatnonzero(np.diff(self.missing, prepend=False, append=False)).tolist()
        return list(zip(edges[::2], edges[1::2], strict=True))


def _resume(
    store: Checkpoint,
    experiment: Experiment,
    results: _Results,
    batch_size: int | None,
    mesh: Mesh | None,
) -> Runner:
    """Place what the folder holds, check that it is this experiment's, and compile to go on."""
    with hosts.together():
        if hosts.leads():
            store.claim()
    sample: list[Batch] = []
    with hosts.together():
        store.open()
        for batch in store.batches(results.n):
            results.place(batch)
            if sum(len(earlier.arrays[0]) for earlier in sample) < LEAST_SAMPLE:
                sample.append(batch)
    hosts.require_equal(
        (store.manifest, results.gaps(), [batch.span for batch in sample]),
        f"checkpoint must be a folder that all hosts share, but they see different contents in "
        f"{store.folder}. Put it on shared storage.",
    )
    if batch_size is None and store.manifest is not None:
        batch_size = store.manifest["batch_size"]
    runner = Runner(experiment, results.n, batch_size, mesh)
    if store.verifies and sample:
        try:
            _verify(store, sample, runner)
        except ValueError:
            if not (experiment.uses_rbg and store.manifest and store.manifest["version"] == 1):
                raise
            # Format 1 was written by a release that drew a whole batch from its first rbg key.
            as_stored, size = copy.copy(experiment), store.manifest["batch_size"]
            as_stored.uses_rbg = False
            _verify(store, sample, Runner(as_stored, size, size, mesh))
    return runner


def _verify(store: Checkpoint, sample: list[Batch], runner: Runner) -> None:
    """Recompute the first batch, or where results may differ a little, enough for a majority."""
    exact = store.change(runner.size) == Change.NOTHING
    spans = _cut([batch.span for batch in sample], runner.size)
    spans = spans[: 1 if exact else math.ceil(LEAST_SAMPLE / min(b - a for a, b in spans))]
    fresh = _joined(runner.map(spans))
    stored = [array[: len(fresh[0])] for array in _joined(batch.arrays for batch in sample)]
    with hosts.together():
        if hosts.leads():
            store.verify(stored, fresh, runner.size)


def _complete(results: _Results, runner: Runner, store: Checkpoint | None, progress: bool) -> None:
    """Compute the missing replications, and save each batch as it ends."""
    spans, done = _cut(results.gaps(), runner.size), results.n - int(results.missing.sum())
    with contextlib.closing(Meter(results.n, " replications", done)) as meter:
        for batch in map(Batch, spans, runner.map(spans)):
            results.place(batch)
            if store is not None:
                with hosts.together():
                    if hosts.leads():
                        store.save(batch, runner.size)
            done += len(batch.arrays[0])
            if progress:
                meter.show(done, False)


def _cut(spans: list[Span], size: int) -> list[Span]:
    return [(i, min(i + size, stop)) for start, stop in spans for i in range(start, stop, size)]


def _joined(batches: Iterable[list[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(parts) for parts in zip(*batches, strict=True)]


def _typed_key(key: Any) -> Array:
    if isinstance(key, jax.core.Tracer):
        raise TypeError(
            "monte_carlo runs its own loop of compiled batches: call it outside jit and vmap."
        )
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if (
        not isinstance(key, jax.Array)
        or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        or key.ndim
    ):
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
    return key
