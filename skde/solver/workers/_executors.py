"""Executors and pools that the user owns. They are left running."""

from __future__ import annotations

import os
import queue
from collections.abc import Hashable
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from skde.solver.evaluation._task import Task

from ._shipping import Courier, Shipment, unpack

if TYPE_CHECKING:
    from ._remote import Job, Reply


class FutureChannel:
    """Waits for futures. A subclass makes them."""

    chunk_seconds = 0.02
    isolated = False

    def __init__(self) -> None:
        self._running: set[Any] = set()
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def collect(self, timeout: float) -> list[tuple[Hashable, Reply]]:
        done = []
        with suppress(queue.Empty):
            done.append(self._done.get(timeout=timeout))
            while True:
                done.append(self._done.get_nowait())
        done = [future for future in done if future in self._running]
        self._running.difference_update(done)
        return [(future, self._reply(future)) for future in done]

    def abandon(self) -> None:
        while self._running:
            self._running.pop().cancel()

    def close(self) -> None:
        self.abandon()

    def _track(self, future: Any) -> Hashable:
        self._running.add(future)
        future.add_done_callback(self._done.put)
        return future

    def _reply(self, future: Any) -> Reply:
        try:
            return unpack(future.result())
        except Exception as error:  # the user's own come back inside replies
            return {"error": error}


class ExecutorChannel(FutureChannel):
    """Anything with the ``submit`` of ``concurrent.futures``."""

    def __init__(self, task: Task, executor: Any) -> None:
        super().__init__()
        self._executor, self._shipment = executor, Shipment(task)
        self._limit = getattr(executor, "_max_workers", None)  # it has no public name
        self._requests = 0
        self._by_value: set[Hashable] = set()

    def size(self) -> int:
        return self._limit or os.cpu_count() or 1

    def has_room(self) -> bool:
        # With none queued, a job that brings the task goes to the worker that just asked for it.
        return not self._limit or len(self._running) < self._limit

    def submit(self, job: Job) -> Hashable:
        by_value, enclose = self._shipment.by_value, self._requests > 0
        self._requests -= enclose
        ticket = self._track(self._start(Courier(self._shipment, enclose), job))
        if by_value:
            self._by_value.add(ticket)
        return ticket

    def _start(self, courier: Courier, job: Job) -> Any:
        return self._executor.submit(courier, job)

    def _reply(self, future: Any) -> Reply:
        reply, by_value = super()._reply(future), future in self._by_value
        self._by_value.discard(future)
        if reply.get("needs_task"):
            self._shipment.answer_request(reply, by_value)
            self._requests += 1
        return reply


class PoolChannel(ExecutorChannel):
    """A ``multiprocessing.Pool``, which by itself would wait for a dead worker for ever."""

    def __init__(self, task: Task, pool: Any) -> None:
        super().__init__(task, pool)
        self._limit = len(pool._pool)
        self._processes = set(pool._pool)
        self._recycles = pool._maxtasksperchild is not None

    def collect(self, timeout: float) -> list[tuple[Hashable, Reply]]:
        self._processes.update(self._executor._pool)
        replies = super().collect(timeout)
        for process in [] if replies else list(self._processes):
            if process.exitcode == 0 and self._recycles:
                self._processes.remove(process)
            elif process.exitcode is not None:
                raise BrokenProcessPool(f"a worker died with exit code {process.exitcode}")
        return replies

    def _start(self, courier: Courier, job: Job) -> Any:
        future: Future[Reply] = Future()
        future.set_running_or_notify_cancel()  # a pool cannot take a job back
        self._executor.apply_async(courier, (job,), {}, future.set_result, future.set_exception)
        return future
