"""One run at a time on a checkpoint."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from skde.engine._warning import warn

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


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
