"""The file of a checkpoint: a zip of NumPy arrays, one of them a JSON header."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from skde.engine._plain import from_plain, to_plain

from ._files import WrongFormat, check_version, replacing, reporting_damage
from .migrations._checkpoints import FORMAT_VERSION, curve_fit_results, migrate

Content = dict[str, Any]  # plain data, with arrays anywhere in it

_FORMAT = "skde-checkpoint"
_READERS = {
    "run": "differential_evolution(checkpoint=...)",
    "optimizer": "Optimizer.load",
    "fit": "curve_fit(checkpoint=...)",
}


def write_state(path: Path, kind: str, content: Content) -> None:
    packed = pack(kind, content)
    with replacing(path) as file:
        file.write(packed)


def read_state(path: Path, kind: str) -> Content:
    return unpack(path.read_bytes(), kind, path)


def pack(kind: str, content: Content) -> bytes:
    arrays: list[np.ndarray] = []
    plain = to_plain(content, arrays)
    label = {"format": _FORMAT, "version": FORMAT_VERSION, "kind": kind, "arrays": len(arrays)}
    members: Content = {f"array{index}": array for index, array in enumerate(arrays)}
    members["header"] = np.frombuffer(json.dumps(label | plain).encode(), np.uint8)
    np.savez(file := io.BytesIO(), **members)
    return file.getvalue()


def unpack(packed: bytes, kind: str, source: Path | str) -> Content:
    """Return the content in the current format, with each stored class as an `Instance`."""
    with reporting_damage(source):
        if not packed:
            raise ValueError("it is empty")
        archive = zipfile.ZipFile(io.BytesIO(packed))
        if "header.npy" not in archive.namelist():
            raise ValueError("it has no header")
        header = json.loads(_read_member(archive, "header").tobytes())
        if header["format"] != _FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        check_version(source, header["version"], FORMAT_VERSION)
        arrays = [_read_member(archive, f"array{i}") for i in range(header["arrays"])]
        content = migrate(from_plain(header, arrays))
        if content["kind"] == kind:
            return content
        if (kind, content["kind"]) == ("fit", "run") and (results := curve_fit_results(content)):
            return results
        reader = _READERS[content["kind"]]
        raise WrongFormat(f"{source} is another kind of checkpoint: open it with {reader}")


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading a member whole verifies its checksum before NumPy trusts the shape in it.
    return np.asarray(np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False))
