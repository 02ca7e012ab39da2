"""Monte Carlo checkpoints on disk. The format is described in docs/monte-carlo.md."""

import contextlib
import functools
import hashlib
import json
import operator
import os
import platform
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import batch_file
from .experiment import Experiment, Leaf
from .runner import Span
from .verification import Change, differing

FORMAT, VERSION = "jaxfp.monte_carlo", 2
MANIFEST = "manifest.json"
_BATCH = re.compile(r"batch-(\d{10})-(\d{10})\.npz")
# The lock is held for two renames, so one that lasts this many seconds was left by a killed run.
STALE_LOCK = 10.0


class Batch(NamedTuple):
    span: Span
    arrays: list[np.ndarray]


class Checkpoint:
    """A folder of batches, which belongs to one experiment.

    A run claims a new folder at once, which keeps out another key or layout. Only results can
    tell other experiments apart, so the first run to save a batch renews the manifest, and a
    rival that finds it renewed must match that batch before it saves its own.
    """

    def __init__(
        self, folder: str | os.PathLike[str], experiment: Experiment, verify: bool
    ) -> None:
        self.folder, self.verifies = Path(folder), verify
        self._key, self._leaves = experiment.words.tolist(), experiment.leaves
        self.manifest: dict[str, Any] | None = None
        self._claim: dict[str, Any] | None = None
        self._has_results = False

    def claim(self) -> None:
        """Make the folder this experiment's, unless it has a manifest."""
        if self.folder.is_file():
            raise ValueError(f"checkpoint: {self.folder} is a file, not a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        names = [name for name in os.listdir(self.folder) if not name.startswith(".")]
        if not names:
            claim = self._new_manifest(None)
            if self._publish({MANIFEST: _json(claim)}):
                self._claim = claim
        elif self._read_manifest() is None:
            raise self._foreign(f"it has other files and no {MANIFEST}")

    def withdraw(self) -> None:
        """Give up a claim that no batch has followed, so that a failed start leaves nothing."""
        if self._claim is not None and not self._has_results:
            with contextlib.suppress(OSError, ValueError), _locked(self.folder):
                if self._read_manifest() == self._claim:
                    (self.folder / MANIFEST).unlink()

    def open(self) -> None:
        """Read the manifest, and raise if it describes another experiment."""
        self.manifest = self._read_manifest()
        if self.manifest is None:
            return
        if self.manifest["key"] != self._key:
            raise self._foreign("it has another key")
        listed = self.manifest["leaves"]
        known = [leaf for leaf in self._leaves if _entry(leaf) in listed or not leaf.is_later_field]
        if list(map(_entry, known)) != listed:
            raise self._foreign("its results have other shapes or types")

    def batches(self, n: int) -> Iterator[Batch]:
        """The whole batches that begin below `n`, in order; failing those, the first after."""
        matches = map(_BATCH.fullmatch, os.listdir(self.folder) if self.manifest else [])
        for span in sorted((int(match[1]), int(match[2])) for match in matches if match):
            if span[0] >= n and self._has_results:
                return
            if (arrays := self._load(span)) is not None:
                self._has_results = True
                yield Batch(span, arrays)

    def save(self, batch: Batch, batch_size: int) -> None:
        while True:
            manifest = self.manifest if self._has_results else self._new_manifest(batch_size)
            assert manifest is not None
            arrays = dict(zip(self._members(manifest), batch.arrays, strict=True))
            files = {_name(batch.span): batch_file.encode(arrays, _label(manifest, batch.span))}
            if self._publish(files if self._has_results else files | {MANIFEST: _json(manifest)}):
                self.manifest, self._has_results = manifest, True
                return
            self._meet_rival(batch, batch_size)

    def change(self, batch_size: int) -> Change:
        """What sets this run apart from the one that began the folder."""
        assert self.manifest is not None
        if self.manifest.get("software") != _software():
            return Change.MACHINE if self.manifest.get("release") == _release() else Change.RELEASE
        return Change.NOTHING if self.manifest["batch_size"] == batch_size else Change.BATCH_SIZE

    def verify(self, stored: list[np.ndarray], fresh: list[np.ndarray], batch_size: int) -> None:
        """Raise unless recomputed replications match the stored ones."""
        if count := differing(self._leaves, stored, fresh, self.change(batch_size)):
            raise self._foreign(
                f"{count} of {len(stored[0])} stored replications differ when recomputed. "
                "If you know that only their accuracy or their counts changed, pass verify=False"
            )

    def _meet_rival(self, own: Batch, batch_size: int) -> None:
        """Another run has changed the manifest: go on only if it is of this experiment."""
        if self._has_results:
            raise ValueError(
                f"checkpoint: {self.folder} was emptied or taken over by another run while this "
                "one was writing to it. Give each experiment a folder of its own."
            )
        self.open()
        # Both runs found no results, so both began at the first replication.
        theirs = next(self.batches(1), None)
        if theirs is not None and theirs.span[0] == own.span[0] and self.verifies:
            count = min(len(batch.arrays[0]) for batch in (theirs, own))
            stored, fresh = ([array[:count] for array in b.arrays] for b in (theirs, own))
            self.verify(stored, fresh, batch_size)

    def _load(self, span: Span) -> list[np.ndarray] | None:
        """A batch's leaves, or `None` if its file is damaged."""
        assert self.manifest is not None
        try:
            data = (self.folder / _name(span)).read_bytes()
        except FileNotFoundError:
            return None
        sealed = batch_file.is_sealed(data)
        if not sealed and self.manifest["version"] > 1:
            return None
        members = batch_file.decode(data, _label(self.manifest, span))
        if members is None:
            return None
        arrays = []
        for name, leaf in zip(self._members(self.manifest), self._leaves, strict=True):
            shape = (span[1] - span[0], *leaf.shape)
            array = members.get(name)
            if array is None and name == leaf.path:
                array = _unknown(shape, leaf.dtype)
            # NumPy stores a type that it does not know, such as bfloat16, as raw bytes.
            if array is not None and array.dtype == f"V{leaf.dtype.itemsize}":
                array = array.view(leaf.dtype)
            if array is None or (array.shape, array.dtype.name) != (shape, leaf.dtype.name):
                return None
            arrays.append(array)
        return arrays

    def _members(self, manifest: dict[str, Any]) -> list[str]:
        """Each leaf's name in a batch: by its place in the manifest, or if it is newer by path."""
        places = {entry["path"]: index for index, entry in enumerate(manifest["leaves"])}
        return [
            f"leaf_{places[leaf.path]}" if leaf.path in places else leaf.path
            for leaf in self._leaves
        ]

    def _publish(self, files: dict[str, bytes]) -> bool:
        """Put the files in place, each whole, unless the manifest is no longer the known one."""
        drafts = {name: self.folder / f".{name}.{uuid.uuid4().hex}.tmp" for name in files}
        try:
            for name, data in files.items():
                with open(drafts[name], "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
            with _locked(self.folder):
                if self._read_manifest() != self.manifest:
                    return False
                for name, draft in drafts.items():
                    os.replace(draft, self.folder / name)
            return True
        finally:
            for draft in drafts.values():
                draft.unlink(missing_ok=True)

    def _new_manifest(self, batch_size: int | None) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": VERSION,
            "id": uuid.uuid4().hex,
            "key": self._key,
            "leaves": list(map(_entry, self._leaves)),
            "batch_size": batch_size,
            "release": _release(),
            "software": _software(),
        }

    def _read_manifest(self) -> dict[str, Any] | None:
        try:
            manifest = json.loads((self.folder / MANIFEST).read_bytes())
            known, version = manifest["format"] == FORMAT, manifest["version"]
            readable = known and version in range(1, VERSION + 1)
            if readable and not _is_complete(manifest):
                raise ValueError
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError):
            raise self._foreign(f"its {MANIFEST} cannot be read") from None
        if not readable:
            raise self._foreign(f"its format, version {version}, is not one that this jaxfp reads")
        return manifest

    def _foreign(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint: {self.folder} is from another experiment, and is left "
            f"untouched: {reason}."
        )


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Making a directory is atomic on every file system, network ones included."""
    lock, began = folder / ".lock", time.monotonic()
    while time.monotonic() - began < STALE_LOCK:
        try:
            lock.mkdir()
            break
        except FileExistsError:
            time.sleep(0.01)
    try:
        yield
    finally:
        with contextlib.suppress(FileNotFoundError):
            lock.rmdir()


def _is_complete(manifest: dict[str, Any]) -> bool:
    size = manifest["batch_size"]
    return manifest.keys() >= {"key", "leaves"} and (size is None or operator.index(size) > 0)


def _name(span: Span) -> str:
    return f"batch-{span[0]:010d}-{span[1]:010d}.npz"


def _label(manifest: dict[str, Any], span: Span) -> str:
    identity = [manifest.get(field) for field in ("id", "key", "leaves")]
    return json.dumps([*identity, _name(span)], sort_keys=True)


def _entry(leaf: Leaf) -> dict[str, Any]:
    return {"path": leaf.path, "shape": list(leaf.shape), "dtype": leaf.dtype.name}


def _json(manifest: dict[str, Any]) -> bytes:
    return json.dumps(manifest, indent=1).encode()


def _unknown(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A field that `Solution` did not have when the batch was stored."""
    return np.full(shape, np.inf if jnp.issubdtype(dtype, jnp.inexact) else 0, dtype)


@functools.cache
def _release() -> str:
    """A digest of jaxfp's source, which decides where a solve stops."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]


@functools.cache
def _software() -> str:
    """A digest of what decides the last digits of a result."""
    machine = jax.__version__, jax.devices()[0].device_kind, jax.device_count(), platform.node()
    return hashlib.sha256(repr((machine, _release())).encode()).hexdigest()[:16]
