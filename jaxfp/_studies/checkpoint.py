"""Monte Carlo checkpoints on disk. The format is described in docs/monte-carlo.md."""

import functools
import hashlib
import json
import os
import platform
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

FORMAT, VERSION = "jaxfp.monte_carlo", 1
MANIFEST = "manifest.json"
_BATCH = re.compile(r"batch-(\d+)-(\d+)\.npz")
# These may change from one release or machine to the next, while the answers do not.
_DIAGNOSTICS = re.compile(r"\b(n_maps|n_steps|n_objectives|residual|history)\b")


class Checkpoint:
    """A folder of batches. Nothing is written until `save` is first called."""

    def __init__(
        self, folder: str | os.PathLike[str], key: jax.Array, leaves: list[dict[str, Any]]
    ) -> None:
        self.folder, self.leaves = Path(folder), leaves
        self.identity = {"key": np.asarray(jax.random.key_data(key)).tolist(), "leaves": leaves}
        self.manifest = self._read_manifest()

    def stored(self) -> list[tuple[int, int]]:
        """The ranges of replications that have a file, in order."""
        names = os.listdir(self.folder) if self.manifest is not None else []
        return sorted((int(m[1]), int(m[2])) for m in map(_BATCH.fullmatch, names) if m)

    def load(self, start: int, stop: int) -> list[np.ndarray] | None:
        """A batch's leaves, or `None` if its file is damaged."""
        try:
            with (
                open(self._path(start, stop), "rb") as file,
                np.load(file, allow_pickle=False) as archive,
            ):
                arrays = [archive[f"leaf_{index}"] for index in range(len(self.leaves))]
        except (ValueError, EOFError, KeyError, zipfile.BadZipFile, NotImplementedError):
            return None
        pairs = list(zip(arrays, self.leaves, strict=True))
        if any(array.shape != (stop - start, *leaf["shape"]) for array, leaf in pairs):
            return None
        # NumPy stores a type that it does not know, such as bfloat16, as raw bytes.
        return [
            array.view(leaf["dtype"]) if array.dtype.kind == "V" else array for array, leaf in pairs
        ]

    def save(self, start: int, stop: int, arrays: list[np.ndarray], batch_size: int) -> None:
        if self.manifest is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            self.manifest = {"format": FORMAT, "version": VERSION, **self.identity}
            self.manifest |= {"batch_size": batch_size, "software": _software()}
            text = json.dumps(self.manifest, indent=1).encode()
            _write_atomically(self.folder / MANIFEST, lambda file: file.write(text))
        named: dict[str, Any] = {f"leaf_{index}": array for index, array in enumerate(arrays)}
        _write_atomically(self._path(start, stop), lambda file: np.savez(file, **named))

    def verify(self, stored: list[np.ndarray], fresh: list[np.ndarray], batch_size: int) -> None:
        """Raise unless recomputed replications match the stored ones."""
        assert self.manifest is not None
        same_software = self.manifest["software"] == _software()
        exact = same_software and self.manifest["batch_size"] == batch_size
        answers = [not _DIAGNOSTICS.search(leaf["path"]) for leaf in self.leaves]
        agrees = np.ones(len(stored[0]), bool)
        for old, new, answer in zip(stored, fresh, answers, strict=True):
            counts = same_software and old.dtype.kind == "i"
            if old.size and (exact or answer or counts or not any(answers)):
                agrees &= _close(old, new, exact).reshape(len(old), -1).all(1)
        # Other rounding can tip a few replications to another optimum, or another count.
        if not (agrees.all() if exact else agrees.mean() >= 0.5):
            raise self._foreign(
                f"{np.sum(~agrees)} of {len(agrees)} stored replications differ when recomputed. "
                "If you know that only their rounding or their counts changed, pass verify=False"
            )

    def _read_manifest(self) -> dict[str, Any] | None:
        if not (self.folder / MANIFEST).exists():
            if self.folder.is_file():
                raise ValueError(f"checkpoint: {self.folder} is a file, not a folder.")
            if self.folder.exists() and any(
                not name.startswith(".") for name in os.listdir(self.folder)
            ):
                raise self._foreign(f"it has other files and no {MANIFEST}")
            return None
        try:
            manifest = json.loads((self.folder / MANIFEST).read_bytes())
            known, version = manifest["format"] == FORMAT, manifest["version"]
        except (ValueError, KeyError, TypeError):
            raise self._foreign(f"its {MANIFEST} cannot be read") from None
        if not known or version != VERSION:
            raise self._foreign(f"its format, version {version}, is not one that this jaxfp reads")
        for field, reason in (
            ("key", "it has another key"),
            ("leaves", "its results have other shapes or types"),
        ):
            if manifest.get(field) != self.identity[field]:
                raise self._foreign(reason)
        return manifest

    def _path(self, start: int, stop: int) -> Path:
        return self.folder / f"batch-{start:010d}-{stop:010d}.npz"

    def _foreign(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint: {self.folder} is from another experiment, and is left "
            f"untouched: {reason}."
        )


def _close(old: np.ndarray, new: np.ndarray, exact: bool) -> np.ndarray:
    if old.dtype.kind in "biu":
        return old == new
    eps = float(jax.numpy.finfo(old.dtype).eps)
    rtol = 100 * eps if exact else max(eps**0.5, 1e-5)
    old, new = old.astype(complex), new.astype(complex)
    scale = np.median(np.abs(old[np.isfinite(old)])) if np.isfinite(old).any() else 0
    return np.isclose(old, new, rtol=rtol, atol=rtol * scale, equal_nan=True)


def _write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with open(temporary, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@functools.cache
def _software() -> str:
    """A digest of what decides the last digits of a result."""
    machine = jax.__version__, jax.devices()[0].device_kind, jax.device_count(), platform.node()
    digest = hashlib.sha256(repr(machine).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
