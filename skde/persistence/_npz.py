"""The file of a run or an `Optimizer`: a zip of NumPy arrays, one of which is a JSON header."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from skde.engine.persistence._migrations import FORMAT_VERSION, migrate

from ._files import WrongFormat, blaming, check_version, replacing

FORMAT = "skde-checkpoint"
_READERS = {"run": "differential_evolution(checkpoint=...)", "optimizer": "Optimizer.load"}


def write_state(path: Path, kind: str, header: dict[str, Any], arrays: list[np.ndarray]) -> None:
    label = {"format": FORMAT, "version": FORMAT_VERSION, "kind": kind, "arrays": len(arrays)}
    members: dict[str, Any] = {f"array{index}": array for index, array in enumerate(arrays)}
    members["header"] = np.frombuffer(json.dumps(label | header).encode(), np.uint8)
    with replacing(path) as file:
        np.savez(file, **members)


def read_state(path: Path, kind: str) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Return the header and the arrays of a file from `write_state`, in the current format."""
    content = path.read_bytes()
    with blaming(path):
        if not content:
            raise ValueError("it is empty")
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "header.npy" not in archive.namelist():
            raise ValueError("it has no header")
        header = json.loads(_read_member(archive, "header").tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        check_version(path, header["version"], FORMAT_VERSION)
        if header["kind"] != kind:
            reader = _READERS[header["kind"]]
            raise WrongFormat(f"{path} is another kind of checkpoint: open it with {reader}")
        arrays = [_read_member(archive, f"array{i}") for i in range(header["arrays"])]
        return migrate(header, arrays)


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading a member whole verifies its checksum before NumPy trusts the shape in it.
    return np.asarray(np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False))
