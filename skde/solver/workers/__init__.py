"""Running a task over many points in other processes, threads or machines."""

from ._choice import Workers, open_workers, read_workers
from ._threads import limit_time

__all__ = ["Workers", "limit_time", "open_workers", "read_workers"]
