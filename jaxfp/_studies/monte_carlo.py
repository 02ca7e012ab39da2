"""Many replications of an experiment, in batches, on every core or device."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PyTree

from .._arrays.tree import leaf_names
from .._checks import whole_number
from .._runtime.progress import Meter
from .checkpoint import Checkpoint
from .runner import Runner, Span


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
        mesh: Split each batch over these devices. Without one, batches run on all CPU cores, or
            are split over all accelerators, or over all hosts of `jax.distributed`.
        progress: Show a bar, with the time left.
        checkpoint: A folder for the batches. A run resumes or extends what it finds there, and
            refuses a folder from another experiment.
        verify: Recompute one stored batch, to tell whether it is the same experiment.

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
    n, key = whole_number(n, "n", 1), _typed_key(key)
    if n > 2**32:
        raise ValueError(
            f"n must be at most 2**32, the number of keys that fold_in gives, not {n}."
        )
    if mesh is None and (
        jax.process_count() > 1 or (jax.default_backend() != "cpu" and jax.device_count() > 1)
    ):
        mesh = Mesh(np.array(jax.devices()), ("replications",))
    one = jax.jit(lambda index: replicate(jax.random.fold_in(key, index)))
    treedef, layout = _layout(jax.eval_shape(one, np.uint32(0)))
    store = None if checkpoint is None else Checkpoint(checkpoint, key, layout)
    if batch_size is None and store is not None and store.manifest is not None:
        batch_size = store.manifest["batch_size"]
    runner = Runner(one, n, batch_size, mesh)

    results = [np.empty((n, *leaf["shape"]), leaf["dtype"]) for leaf in layout]
    missing = np.ones(n, bool)

    def place(span: Span, arrays: list[np.ndarray]) -> None:
        start, stop = min(span[0], n), min(span[1], n)
        for result, array in zip(results, arrays, strict=True):
            result[start:stop] = array[: stop - start]
        missing[start:stop] = False

    if store is not None:
        _restore(store, runner, n, verify, place)
    spans = _spans(missing, runner.size)
    if jax.process_count() > 1:
        plan = np.array([len(spans), missing.sum()], np.uint32)
        multihost_utils.assert_equal(plan, "checkpoint must be a folder that all hosts share.")

    leads = jax.process_index() == 0
    done = int(n - missing.sum())
    meter = Meter(n, " replications", done) if progress and leads else None
    try:
        for span, arrays in zip(spans, runner.map(spans), strict=True):
            place(span, arrays)
            if store is not None and leads:
                store.save(*span, arrays, runner.size)
            done += span[1] - span[0]
            if meter is not None:
                meter.show(done, False)
    finally:
        if meter is not None:
            meter.close()
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("jaxfp.monte_carlo")
    return treedef.unflatten(results)


def _restore(
    store: Checkpoint, runner: Runner, n: int, verify: bool, place: Callable[..., None]
) -> None:
    """Place the stored batches that are whole, after checking the first of them."""
    for start, stop in store.stored():
        arrays = store.load(start, stop) if start < n or verify else None
        if arrays is None:
            continue
        if verify:
            fresh = runner.run((start, min(stop, start + runner.size)))
            store.verify([array[: runner.size] for array in arrays], fresh, runner.size)
            verify = False
        place((start, stop), arrays)


def _spans(missing: np.ndarray, size: int) -> list[Span]:
    """The runs of missing replications, cut into batches."""
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).tolist()
    runs = zip(edges[::2], edges[1::2], strict=True)
    return [
        (start, min(start + size, stop))
        for first, stop in runs
        for start in range(first, stop, size)
    ]


def _layout(result: PyTree) -> tuple[Any, list[dict[str, Any]]]:
    leaves, treedef = jax.tree.flatten(result)
    if not leaves or any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in leaves):
        raise TypeError(
            "replicate must return a PyTree of numeric arrays. For a key, use jax.random.key_data."
        )
    pairs = zip(leaf_names("", result), leaves, strict=True)
    return treedef, [
        {"path": path, "shape": list(leaf.shape), "dtype": leaf.dtype.name} for path, leaf in pairs
    ]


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
