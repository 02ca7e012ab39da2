"""One compiled batch of Monte Carlo replications, spread over cores or devices."""

import collections
import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._checks import whole_number
from .._runtime.closure import equations

CPU_BATCH, ACCELERATOR_BATCH = 1024, 16_384
_LAPACK = """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve"""
Span = tuple[int, int]


class Runner:
    """The compiled batch, and the threads that keep the cores busy with it."""

    def __init__(
        self, one: Callable[[Array], PyTree], n: int, batch_size: int | None, mesh: Mesh | None
    ) -> None:
        on_cpu = jax.default_backend() == "cpu"
        # A batched LAPACK call waits on XLA's thread pool from inside it, so two at once can
        # deadlock. It loops over the batch anyway, so such replications run one at a time.
        ranks = _lapack_ranks(one) if on_cpu else set()
        self.workers = _cores() if on_cpu and mesh is None and ranks <= {2} else 1
        devices = 1 if mesh is None else mesh.size
        if batch_size is None:
            # A few batches for each core even out their loads.
            share = math.ceil(n / (4 * self.workers)) if on_cpu else n
            batch_size = min(share, devices * (CPU_BATCH if on_cpu else ACCELERATOR_BATCH))
        self.size = math.ceil(min(whole_number(batch_size, "batch_size", 1), n) / devices) * devices

        batch: Any = functools.partial(jax.lax.map, one) if ranks else jax.vmap(one)
        self.sharding = None
        if mesh is not None:
            spec = PartitionSpec(mesh.axis_names)
            self.sharding = NamedSharding(mesh, spec)
            batch = jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        indices = jax.ShapeDtypeStruct((self.size,), np.uint32, sharding=self.sharding)
        self.compiled = jax.jit(batch).lower(indices).compile()

    def run(self, span: Span) -> list[np.ndarray]:
        start, stop = span
        # A short batch repeats its last replication, so that no other is ever computed.
        indices: Any = np.minimum(np.arange(start, start + self.size), stop - 1).astype(np.uint32)
        if self.sharding is not None:
            indices = jax.make_array_from_callback(
                indices.shape, self.sharding, indices.__getitem__
            )
        leaves = jax.tree.leaves(self.compiled(indices))
        if jax.process_count() > 1:
            leaves = multihost_utils.process_allgather(leaves, tiled=True)
        return [np.asarray(leaf)[: stop - start] for leaf in leaves]

    def map(self, spans: list[Span]) -> Iterator[list[np.ndarray]]:
        """The batches in order, with a bounded number under way."""
        if self.workers == 1:
            yield from map(self.run, spans)
            return
        pool, pending = ThreadPoolExecutor(self.workers), collections.deque[Any]()
        try:
            for span in spans:
                pending.append(pool.submit(self.run, span))
                if len(pending) >= 2 * self.workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def _lapack_ranks(one: Callable[[Array], PyTree]) -> set[int]:
    """The numbers of dimensions of the matrices that one replication hands to LAPACK."""
    names, jaxpr = _LAPACK.split(), jax.make_jaxpr(one)(np.uint32(0)).jaxpr
    return {e.invars[0].aval.ndim for e in equations(jaxpr) if e.primitive.name in names}


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
