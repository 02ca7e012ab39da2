"""Monte Carlo checkpoints on disk.

In version 2, `manifest.json` has `format`, which is "jaxfp.monte_carlo"; `version`; `id`, a random
name for the folder; `key`, the key's words; `leaves`, the `path`, `shape` and `dtype` of each leaf
of one result, in order; and the first run's `batch_size` (or null) and `fingerprint`.

`batch-START-STOP.npz` holds replications START to STOP − 1, each number of ten digits. Its arrays
`leaf_0`, `leaf_1`, … have the replications on their first axis; a field that `Solution` gained
after the manifest was written is named by its path. Its zip comment is its fingerprint and a
newline, if it has one, then "jaxfp sha256 " and 64 hexadecimal digits. They are the digest of the
JSON list `[id, key, leaves, file name]`, with sorted keys, followed by every byte of the file
before them. So a batch that is altered, renamed or copied from another folder counts as damaged.
Each file is written under a name that starts with a dot, and renamed under the lock `.writing`.

Version 1 has no `id`, fingerprints or digests. Its batches are checked against the archive's CRC-32
of each array, and the manifest's shapes and types. Such a folder keeps its version when it is
extended, and its new batches have digests. Its stored draws from `rbg` keys depended on the batch
size, and are kept.
"""

import hashlib
import io
import json
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax.numpy as jnp
import numpy as np

from .experiment import Experiment, Leaf
from .runner import Range

FORMAT, VERSION = "jaxfp.monte_carlo", 2
MANIFEST = "manifest.json"
_BATCH = re.compile(r"batch-(\d{10})-(\d{10})\.npz")
DELIBERATELY = "Give it another folder or, to add to these results deliberately, pass verify=False"


class StoredBatch(NamedTuple):
    span: Range
    arrays: list[np.ndarray]
    fingerprint: str = ""


class Checkpoint:
    """A folder of batches, which belongs to one experiment from its first batch on."""

    def __init__(self, folder: str | os.PathLike[str], experiment: Experiment) -> None:
        self.folder, self._fingerprint = Path(folder), experiment.fingerprint
        self._key, self._leaves = experiment.words.tolist(), experiment.leaves
        self.manifest: dict[str, Any] = {}

    def claim(self, batch_size: int | None) -> None:
        """Write this experiment's manifest, unless the folder has results or has that already."""
        if self.folder.is_file():
            raise ValueError(f"checkpoint: {self.folder} is a file, not a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        if not self._read_manifest() and any(self.folder.glob("[!.]*")):
            raise self.foreign(f"it has other files and no {MANIFEST}")
        if self._spans():
            return
        own: dict[str, Any] = {"format": FORMAT, "version": VERSION, "key": self._key}
        own |= {"leaves": list(map(_entry, self._leaves)), "fingerprint": self._fingerprint}
        with self._lock():
            if not self._spans() and not own.items() <= self._read_manifest().items():
                own |= {"id": uuid.uuid4().hex, "batch_size": batch_size}
                self._draft(json.dumps(own, indent=1).encode()).replace(self.folder / MANIFEST)

    def open(self) -> None:
        """Read the manifest, and raise if it describes another experiment."""
        self.manifest = self._read_manifest()
        if not self.manifest:
            return
        if self.manifest["key"] != self._key:
            raise self.foreign("it has another key")
        # A `Solution` or a `Report` may have gained fields since.
        listed = self.manifest["leaves"]
        known = [leaf for leaf in self._leaves if _entry(leaf) in listed or leaf.home is None]
        lacks_a_home = {v.home for v in self._leaves} != {v.home for v in known}
        if list(map(_entry, known)) != listed or lacks_a_home:
            raise self.foreign("its results have other shapes or types")

    def batches(self, n: int) -> Iterator[StoredBatch]:
        """The whole batches that begin below `n`, in order; failing those, the first after."""
        found = False
        for span in self._spans() if self.manifest else []:
            if span[0] >= n and found:
                return
            if (batch := self._load(span)) is not None:
                found = True
                yield batch

    def save(self, batch: StoredBatch) -> None:
        arrays = dict(zip(self._members(), batch.arrays, strict=True))
        data = to_bytes(arrays, self._label(batch.span), batch.fingerprint)
        draft = self._draft(data)
        try:
            with self._lock():
                if self._read_manifest() != self.manifest:
                    raise self.foreign("that one took it over while this one was running")
                draft.replace(self.folder / _name(batch.span))
        finally:
            draft.unlink(missing_ok=True)

    def foreign(self, reason: str) -> ValueError:
        fate = "is from another experiment, and is left untouched"
        return ValueError(f"checkpoint: {self.folder} {fate}: {reason}.")

    def _spans(self) -> list[Range]:
        matches = map(_BATCH.fullmatch, os.listdir(self.folder))
        return sorted((int(match[1]), int(match[2])) for match in matches if match)

    def _load(self, span: Range) -> StoredBatch | None:
        """A batch, or `None` if its file is damaged."""
        data = (self.folder / _name(span)).read_bytes()
        is_whole = is_sealed(data) or self.manifest["version"] == 1
        if not is_whole or (decoded := from_bytes(data, self._label(span))) is None:
            return None
        arrays = []
        for name, leaf in zip(self._members(), self._leaves, strict=True):
            shape, array = (span[1] - span[0], *leaf.shape), decoded[0].get(name)
            if array is None and name == leaf.path:
                array = np.full(shape, _unknown(leaf), leaf.dtype)
            # NumPy stores a type that it does not know, such as bfloat16, as raw bytes.
            if array is not None and array.dtype == f"V{leaf.dtype.itemsize}":
                array = array.view(leaf.dtype)
            if array is None or (array.shape, array.dtype.name) != (shape, leaf.dtype.name):
                return None
            arrays.append(array)
        return StoredBatch(span, arrays, decoded[1])

    def _members(self) -> list[str]:
        """Each leaf's name in a batch: by its place in the manifest, or if it is newer by path."""
        places = {entry["path"]: f"leaf_{i}" for i, entry in enumerate(self.manifest["leaves"])}
        return [places.get(leaf.path, leaf.path) for leaf in self._leaves]

    def _label(self, span: Range) -> str:
        identity = [self.manifest.get(field) for field in ("id", "key", "leaves")]
        return json.dumps([*identity, _name(span)], sort_keys=True)

    def _lock(self) -> Any:
        """A lock that is a file works on network storage too. It is held for one rename."""
        return filelock.SoftFileLock(self.folder / ".writing", timeout=600)

    def _draft(self, data: bytes) -> Path:
        path = self.folder / f".{uuid.uuid4().hex}.tmp"
        with path.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        return path

    def _read_manifest(self) -> dict[str, Any]:
        if not (self.folder / MANIFEST).exists():
            return {}
        try:
            manifest = json.loads((self.folder / MANIFEST).read_bytes())
            version = manifest["version"]
            if manifest["format"] == FORMAT and version in range(1, VERSION + 1):
                return manifest | {name: manifest[name] for name in ("key", "leaves")}
        except (ValueError, KeyError, TypeError):
            raise self.foreign(f"its {MANIFEST} cannot be read") from None
        raise self.foreign(f"its format, version {version}, is not one that this jaxfp reads")


def _name(span: Range) -> str:
    return f"batch-{span[0]:010d}-{span[1]:010d}.npz"


def _entry(leaf: Leaf) -> dict[str, Any]:
    return {"path": leaf.path, "shape": list(leaf.shape), "dtype": leaf.dtype.name}


def _unknown(leaf: Leaf) -> float:
    """What stands for a field that did not exist when a batch was stored."""
    blank = np.inf if leaf.field == "error" else np.nan
    return blank if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0


_MARK = b"jaxfp sha256 "
_DIGITS = 64


def to_bytes(arrays: dict[str, np.ndarray], label: str, fingerprint: str) -> bytes:
    """The file. Its digest also covers `label`, so that it is whole in one place only."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.comment = f"{fingerprint}\n".encode() + _MARK + bytes(_DIGITS)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    body = buffer.getbuffer()[:-_DIGITS]
    return b"".join([body, _digest(body, label)])


def is_sealed(data: bytes) -> bool:
    """Whether the file claims a digest. Those of format 1 have none."""
    return data[-_DIGITS - len(_MARK) : -_DIGITS] == _MARK


def from_bytes(data: bytes, label: str) -> tuple[dict[str, np.ndarray], str] | None:
    """The arrays by name and the fingerprint, if any; or `None` if the file is damaged."""
    if is_sealed(data) and data[-_DIGITS:] != _digest(memoryview(data)[:-_DIGITS], label):
        return None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # A member's CRC is checked only at its end, where a damaged header could stop short.
            members = {n.removesuffix(".npy"): archive.read(n) for n in archive.namelist()}
            arrays = {name: np.load(io.BytesIO(member)) for name, member in members.items()}
            return arrays, archive.comment.rpartition(b"\n")[0].decode()
    except Exception:  # No disk is involved, and damage raises errors of a dozen kinds.
        return None


def _digest(body: memoryview, label: str) -> bytes:
    digest = hashlib.sha256(label.encode())
    digest.update(body)
    return digest.hexdigest().encode()
