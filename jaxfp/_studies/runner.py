"""One compiled batch of Monte Carlo replications, spread over cores or devices."""

import functools
import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._runtime.program import Program

CPU_BATCH, ACCELERATOR_BATCH = 1024, 16_384
Range = tuple[int, int]


class Runner:
    """The compiled batch, and the threads that keep the cores busy with it."""

    def __init__(self, experiment: Any, n: int, size: Any, mesh: Any, least: int = 1) -> None:
        on_cpu = jax.default_backend() == "cpu"
        # A batched LAPACK call waits on XLA's thread pool from inside it, so two at once can
        # deadlock. It loops over the batch anyway, so such replications run one at a time.
        ranks = experiment.lapack_ranks if on_cpu else set()
        alone = mesh is not None or experiment.is_sharded or not ranks <= {2}
        self.workers = _cores() if on_cpu and not alone else 1
        devices = 1 if mesh is None else mesh.size
        if size is None:
            # A few batches for each core even out their loads.
            share = math.ceil(n / (4 * self.workers)) if on_cpu else n
            most = devices * (CPU_BATCH if on_cpu else ACCELERATOR_BATCH)
            size = max(min(share, most), least)
        self.size = math.ceil(min(size, n) / devices) * devices

        values, self.sharding = [*experiment.values, experiment.words], None
        if mesh is not None:
            # Data come off their own mesh, so that each device can run replications of its own.
            values = jax.device_get(values)
            self.sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        indices = jax.ShapeDtypeStruct((self.size,), np.uint32, sharding=self.sharding)
        batch = _batch(experiment.program, bool(ranks or experiment.uses_rbg), mesh)
        self.compiled = partial(batch.lower(values, indices).compile(), values)

    def run(self, span: Range) -> list[np.ndarray]:
        start, stop = span
        # A short batch repeats its last replication, so that no other is ever computed.
        indices: Any = np.minimum(np.arange(start, start + self.size), stop - 1).astype(np.uint32)
        if self.sharding is not None:
            indices = jax.make_array_from_callback((self.size,), self.sharding, indices.__getitem__)
        leaves = self.compiled(indices)
        if jax.process_count() > 1:
            leaves = multihost_utils.process_allgather(leaves, tiled=True)
        return [np.asarray(leaf)[: stop - start] for leaf in leaves]

    def map(self, spans: list[Range]) -> Iterator[list[np.ndarray]]:
        """The batches, in order."""
        # JAX's contexts belong to a thread, and a callback's arrays follow this one.
        x64 = jax.config.read("jax_enable_x64")

        def run(span: Range) -> list[np.ndarray]:
            with jax.enable_x64(x64):
                return self.run(span)

        with ThreadPoolExecutor(self.workers) as pool:
            yield from pool.map(run, spans) if self.workers > 1 else map(self.run, spans)


@functools.lru_cache(maxsize=8)
def _batch(program: Program, in_turn: bool, mesh: Mesh | None) -> Any:
    """One function for all experiments that differ only in their numbers."""

    def batch(values: list[Any], indices: Any) -> Any:
        one = partial(jax.core.eval_jaxpr, program.jaxpr, [], *values)
        return jax.lax.map(one, indices) if in_turn else jax.vmap(one)(indices)

    if mesh is None:
        return jax.jit(batch)
    spec = PartitionSpec(mesh.axis_names)
    specs: Any = {"in_specs": (PartitionSpec(), spec), "out_specs": spec}
    return jax.jit(jax.shard_map(batch, mesh=mesh, check_vma=False, **specs))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
