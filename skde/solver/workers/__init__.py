"""Running a task over many points in other processes, threads or machines."""

from ._choice import Workers, open_workers, read_workers

__all__ = ["Workers", "open_workers", "read_workers"]
