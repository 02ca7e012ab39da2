"""The bytes of one stored batch: an npz archive, sealed by a digest in its comment."""

import hashlib
import io
import zipfile

import numpy as np

_MARK = b"jaxfp sha256 "
_DIGITS = 64


def encode(arrays: dict[str, np.ndarray], label: str, fingerprint: str) -> bytes:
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


def decode(data: bytes, label: str) -> tuple[dict[str, np.ndarray], str] | None:
    """The arrays by name and the fingerprint, if any; or `None` if the file is damaged."""
    if is_sealed(data) and data[-_DIGITS:] != _digest(memoryview(data)[:-_DIGITS], label):
        return None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # A member's CRC is checked only at its end, where a damaged header could stop short.
            arrays = {
                name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
                for name in archive.namelist()
            }
            return arrays, archive.comment.rpartition(b"\n")[0].decode()
    except Exception:  # No disk is involved, and damage raises errors of a dozen kinds.
        return None


def _digest(body: memoryview, label: str) -> bytes:
    digest = hashlib.sha256(label.encode())
    digest.update(body)
    return digest.hexdigest().encode()
