"""What the ``workers`` argument stands for. Each kind is imported only when it is used."""

from __future__ import annotations

import multiprocessing.pool
import numbers
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any, Protocol

from skde.engine._checks import whole_number
from skde.numerics import Floats
from skde.solver.evaluation._task import Task

from ._dispatch import Channel, Dispatcher

_KNOWN_LIBRARIES = ("concurrent", "distributed", "joblib", "loky", "multiprocessing")


class Workers(Protocol):
    def fill(self, method: str, rows: Floats, results: list[Any], tick: Callable[[], None]) -> None:
        """Replace each None in `results` by the task's `method` at that row.

        `tick` is called as results come in and while waiting for them. It may raise.
        """


def read_workers(workers: Any) -> Any:
    """Check the argument, and return an int, an object to submit to, or a map-like."""
    if isinstance(workers, numbers.Real):
        if workers == 0:  # of the kind that SciPy raises
            raise RuntimeError("workers must be -1 for all cores, or at least 1; got 0")
        return whole_number("workers", workers, -1)
    owner = getattr(workers, "__self__", None)
    if _takes_submissions(owner) and _is_stock_map(workers):
        workers = owner  # its map could neither be interrupted nor notice a dead worker
    executor_class = isinstance(workers, type) and hasattr(workers, "submit")
    if executor_class or not (_takes_submissions(workers) or callable(workers)):
        raise TypeError(
            "workers must be an int, a map-like callable, an executor or a distributed.Client, "
            f"got {workers!r}"
        )
    if _is_dask_client(workers) and workers.asynchronous:
        raise TypeError("workers cannot be an asynchronous distributed.Client")
    return workers


@contextmanager
def open_workers(workers: Any, task: Task) -> Iterator[Workers | None]:
    """Yield the workers, or None to evaluate in this thread. None starts before it has work."""
    with ExitStack() as stack:
        if isinstance(workers, int):
            workers = 1 if workers == 1 else _ask_joblib(workers, stack)
        if isinstance(workers, int) and workers == 1:
            yield None
        elif isinstance(workers, int) or _takes_submissions(workers):
            yield Dispatcher(task, stack.enter_context(closing(_channel(workers, task))))
        else:
            from ._maps import MapLike

            yield MapLike(task, workers)


def _ask_joblib(count: int, stack: ExitStack) -> Any:
    """Return a number of loky processes, or what stands for the backend that the user chose."""
    import joblib
    from joblib.parallel import LokyBackend, get_active_backend

    backend, _ = get_active_backend()
    if isinstance(backend, LokyBackend):
        return int(joblib.effective_n_jobs(count))
    if _is_dask_client(getattr(backend, "client", None)):
        stack.enter_context(backend.retrieval_context())  # frees the thread if this is a Dask task
        return backend.client
    lazily = getattr(backend, "supports_return_generator", False)
    parallel = stack.enter_context(
        joblib.Parallel(count, return_as="generator" if lazily else "list")
    )
    return lambda function, points: parallel(joblib.delayed(function)(x) for x in points)


def _channel(workers: Any, task: Task) -> Channel:
    if isinstance(workers, int):
        from ._processes import Processes

        return Processes(task, workers)
    if _is_dask_client(workers):
        from ._dask import Cluster

        return Cluster(task, workers)
    from ._executors import ExecutorChannel, PoolChannel

    pooled = isinstance(workers, multiprocessing.pool.Pool)
    return PoolChannel(task, workers) if pooled else ExecutorChannel(task, workers)


def _takes_submissions(workers: Any) -> bool:
    return hasattr(workers, "submit") or isinstance(workers, multiprocessing.pool.Pool)


def _is_stock_map(method: Any) -> bool:
    library = str(getattr(method, "__module__", "")).partition(".")[0]
    return getattr(method, "__name__", "") in ("map", "imap") and library in _KNOWN_LIBRARIES


def _is_dask_client(workers: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(workers, distributed.Client)
