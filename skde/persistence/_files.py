"""Checking, locking, replacing and appending to a file, for every store."""

import errno
import glob
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from filelock import FileLock, Timeout

from skde.engine._checks import warn

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_RETRIES, _PAUSE = 50, 0.1  # seconds


class WrongFormat(ValueError):
    """The file is sound, but not for this reader."""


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


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other threads and processes off `path`, or raise at once if one has it.

    The operating system holds the lock, so a killed run leaves none behind.
    """
    lock_path = path.with_name(f"{path.name}.lock")
    lock = FileLock(lock_path, blocking=False, thread_local=False, fallback_to_soft=False)
    try:
        if path.parent.is_dir():  # filelock would create it
            lock.acquire()
    except Timeout:
        raise BlockingIOError(
            errno.EAGAIN,
            f"another run is using the checkpoint {path}; give each run its own path",
        ) from None
    except (OSError, NotImplementedError) as error:
        # Where nothing may be written, a finished run can still be read, and any other fails later.
        if isinstance(error, NotImplementedError) or error.errno in _NO_LOCKS:
            warn(f"the file system of {path} has no locks, so keep other runs off that path")
    try:
        yield
    finally:
        if lock.is_locked:
            with suppress(OSError):  # on Windows it is open, and goes with the release
                lock_path.unlink()
            lock.release()


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file in one step, so that a crash leaves the old one or the new one."""
    scratch = _scratch_path(path)
    try:
        with scratch.open("wb") as file:
            with suppress(OSError):  # there is no file yet, or the file system has no modes
                shutil.copymode(path, scratch)  # before the content, which may be private
            yield file
            file.flush()
            os.fsync(file.fileno())
        # Windows refuses to rename while a reader or a virus scanner has the target open.
        for _ in range(_RETRIES if sys.platform == "win32" else 0):
            with suppress(PermissionError):
                scratch.replace(path)
                return
            time.sleep(_PAUSE)
        scratch.replace(path)
    except BaseException:
        with suppress(OSError):
            scratch.unlink()
        raise


def _scratch_path(path: Path) -> Path:
    """Return a new name, so that two writers never mix their bytes."""
    return path.with_name(f"{path.name}.{uuid4().hex[:8]}.partial")


def check_version(source: Path | str, version: int, newest: int) -> None:
    if version > newest:
        raise WrongFormat(
            f"{source} has the newer format version {version}; this release reads up to {newest}, "
            "so upgrade skde"
        )


@contextmanager
def reporting_damage(path: Path | str) -> Iterator[None]:
    """Report a failure to make sense of a file's content as damage to the file."""
    try:
        yield
    except (MemoryError, WrongFormat):
        raise
    except Exception as error:  # zipfile alone has half a dozen kinds for a flipped byte
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is damaged or is not an skde checkpoint: {reason}. It was left untouched."
        ) from error


def append_lines(path: Path, lines: bytes, after: int | None = None) -> None:
    """Add to a log, and wait for the disk. Whatever follows the first `after` bytes is dropped."""
    with path.open("ab") as file:
        if after is not None:
            file.truncate(after)
        file.write(lines)
        file.flush()
        os.fsync(file.fileno())
