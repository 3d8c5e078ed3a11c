"""Executors and pools that the user owns. They are left running."""

from __future__ import annotations

import time
from collections.abc import Hashable
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from typing import TYPE_CHECKING, Any

from ._dispatch import FutureChannel
from ._payload import JobFunction, Payload

if TYPE_CHECKING:
    from ._remote import Job, Reply

_CHECK_EVERY = 0.2  # seconds


class ExecutorChannel(FutureChannel):
    """Anything with the ``submit`` of ``concurrent.futures``."""

    def __init__(self, payload: Payload, executor: Any, limit: int | None) -> None:
        super().__init__(limit)
        self._executor, self._payload = executor, payload
        self._requests = 0
        self._by_value: set[Hashable] = set()

    def submit(self, job: Job) -> Hashable:
        by_value, enclose = self._payload.by_value, self._requests > 0
        self._requests -= enclose
        future = self._track(self._start(JobFunction(self._payload, enclose), job))
        if by_value:
            self._by_value.add(future)
        return future

    def _start(self, function: JobFunction, job: Job) -> Any:
        return self._executor.submit(function, job)

    def _reply(self, future: Any) -> Reply:
        reply, by_value = super()._reply(future), future in self._by_value
        self._by_value.discard(future)
        if reply.get("needs_task"):
            self._payload.answer_request(reply, by_value)
            self._requests += 1
        return reply


class PoolChannel(ExecutorChannel):
    """A ``multiprocessing.Pool``, which by itself would wait for a dead worker for ever."""

    def __init__(self, payload: Payload, pool: Any) -> None:
        super().__init__(payload, pool, len(pool._pool))
        self._processes, self._checked_at = set(pool._pool), time.monotonic()
        self._recycles = pool._maxtasksperchild is not None

    def collect(self, timeout: float) -> list[tuple[Hashable, Reply]]:
        if self._recycles:
            self._processes.update(self._executor._pool)
        if self._done.empty() and time.monotonic() - self._checked_at > _CHECK_EVERY:
            self._checked_at = time.monotonic()
            for process in list(self._processes):
                if process.exitcode == 0 and self._recycles:
                    self._processes.remove(process)
                elif process.exitcode is not None:
                    raise BrokenProcessPool(f"a worker died with exit code {process.exitcode}")
        return super().collect(timeout)

    def _start(self, function: JobFunction, job: Job) -> Any:
        future: Future[Reply] = Future()
        future.set_running_or_notify_cancel()  # the job cannot be taken back
        self._executor.apply_async(function, (job,), {}, future.set_result, future.set_exception)
        return future
