"""Running a task over many points in other processes, threads or machines."""

from ._choice import Workers, for_stream, open_workers, read_workers
from ._dispatch import Dispatcher
from ._threads import limit_time

__all__ = ["Dispatcher", "Workers", "for_stream", "limit_time", "open_workers", "read_workers"]
