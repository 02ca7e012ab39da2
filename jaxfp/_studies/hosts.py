"""Keeping the hosts of `jax.distributed` in step, so that a fault on one hangs no other."""

import contextlib
import hashlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

MESSAGE_BYTES = 1024


def leads() -> bool:
    """Whether this is the host that writes and reports."""
    return jax.process_index() == 0


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Leave the block when every host has, and raise on all of them if it raised on any."""
    try:
        yield
    except Exception as error:
        _exchange(f"{type(error).__name__}: {error}")
        raise
    for host, fault in enumerate(_exchange("")):
        if fault:
            raise ValueError(f"monte_carlo failed on host {host}, with {fault}")


def require_equal(value: object, complaint: str) -> None:
    """Raise on every host unless `value` prints alike on all of them."""
    if len(set(_exchange(hashlib.sha256(repr(value).encode()).hexdigest()))) > 1:
        raise ValueError(complaint)


def _exchange(text: str) -> list[str]:
    """Every host's text."""
    if jax.process_count() == 1:
        return [text]
    padded = text.encode(errors="replace")[:MESSAGE_BYTES].ljust(MESSAGE_BYTES)
    with jax.set_mesh(None):
        rows = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    return [row.tobytes().decode(errors="ignore").rstrip() for row in rows]
