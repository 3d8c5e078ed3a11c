"""The checkpoint file: a zip of NumPy arrays, one of which is a JSON header."""

import errno
import glob
import io
import json
import os
import shutil
import sys
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from ._migrations import FORMAT_VERSION, migrate

FORMAT = "skde-checkpoint"
_RETRIES, _PAUSE = 50, 0.1  # seconds
_READERS = {"run": "differential_evolution(checkpoint=...)", "optimizer": "Optimizer.load"}


def read_path(name: str, path: Any) -> Path:
    """Return an absolute path, so that a function that changes directory does no harm."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be the path of a file, got {path!r}")
    resolved = Path(os.fsdecode(path)).expanduser().resolve()
    if resolved.is_dir():
        raise IsADirectoryError(f"{name} must name a file, but {resolved} is a directory")
    if resolved.exists() and not resolved.is_file():
        raise ValueError(f"{name} must name a regular file, which {resolved} is not")
    return resolved


def prepare_to_write(path: Path) -> None:
    """Raise unless `path` can be written, and clear away what a killed writer left."""
    try:
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "the file is read-only")
        _scratch_path(path).touch()
    except OSError as error:
        reason = error.strerror if path.parent.is_dir() else "its directory does not exist"
        raise type(error)(error.errno, f"cannot write the checkpoint {path}: {reason}") from None
    for scratch in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            scratch.unlink()


def write_state(path: Path, kind: str, header: dict[str, Any], arrays: list[np.ndarray]) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new one."""
    label = {"format": FORMAT, "version": FORMAT_VERSION, "kind": kind, "arrays": len(arrays)}
    members: dict[str, Any] = {f"array{index}": array for index, array in enumerate(arrays)}
    members["header"] = np.frombuffer(json.dumps(label | header).encode(), np.uint8)
    scratch = _scratch_path(path)
    try:
        with scratch.open("wb") as file:
            with suppress(OSError):  # there is no file yet, or the file system has no modes
                shutil.copymode(path, scratch)  # before the content, which may be private
            np.savez(file, **members)
            file.flush()
            os.fsync(file.fileno())
        replace_file(scratch, path)
    except BaseException:
        with suppress(OSError):
            scratch.unlink()
        raise


def replace_file(source: Path, target: Path) -> None:
    """Rename over `target`. Windows refuses while a reader or a virus scanner has it open."""
    for _ in range(_RETRIES if sys.platform == "win32" else 0):
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(_PAUSE)
    source.replace(target)


def read_state(path: Path, kind: str) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Return the header and the arrays of a file from `write_state`, in the current format."""
    content = path.read_bytes()
    with blaming(path):
        archive = _open_archive(content)
        header = json.loads(_read_member(archive, "header").tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"its format is {header['format']!r}")
        readable = header["version"] <= FORMAT_VERSION
        if readable and header["kind"] == kind:
            arrays = [_read_member(archive, f"array{i}") for i in range(header["arrays"])]
            return migrate(header, arrays)
        reader = _READERS[header["kind"]] if readable else None
    if reader is not None:
        raise ValueError(f"{path} is another kind of checkpoint: open it with {reader}")
    raise ValueError(
        f"{path} has the newer checkpoint format version {header['version']}; this release reads "
        f"up to {FORMAT_VERSION}, so upgrade skde"
    )


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Report a failure to make sense of a file's content as damage to the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile alone has half a dozen kinds for a flipped byte
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is damaged or is not an skde checkpoint: {reason}. It was left untouched."
        ) from error


def _open_archive(content: bytes) -> zipfile.ZipFile:
    if not content:
        raise ValueError("it is empty")
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "header.npy" not in archive.namelist():
        raise ValueError("it has no header")
    return archive


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading a member whole verifies its checksum before NumPy trusts the shape in it.
    return np.asarray(np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False))


def _scratch_path(path: Path) -> Path:
    """Return a new name, so that two writers never mix their bytes."""
    return path.with_name(f"{path.name}.{uuid4().hex[:8]}.partial")
