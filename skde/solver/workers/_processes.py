"""Worker processes of our own, started by loky, so that a script needs no main guard.

Each has a pipe to itself. Unlike an executor's shared queue, that tells which point a dead worker
held, lets the others go on, and costs a tenth of a millisecond a round trip.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import sys
import time
from collections.abc import Hashable
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import wait
from typing import TYPE_CHECKING, Any

import joblib
from joblib.externals.loky.backend import get_context

from skde.solver.evaluation._task import Task

from ._remote import serve
from ._shipping import dumps, unpack

if TYPE_CHECKING:
    from ._remote import Job, Reply

_GRACE = 2.0  # seconds for idle workers to flush their output and leave
_CHECK_EVERY = 0.2  # seconds; a dead worker's pipe stays open if a child of its own holds it
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


class Processes:
    """Starts its workers when the first job is due, and replaces those that die."""

    chunk_seconds = 0.005
    isolated = True

    def __init__(self, task: Task, count: int) -> None:
        self._task, self._count = task, count
        self._payload = b""
        self._workers: list[_Worker] = []
        self._checked_at = time.monotonic()

    def size(self) -> int:
        return self._count

    def has_room(self) -> bool:
        if len(self._workers) < self._count:
            self._start_workers()
        return any(worker.idle for worker in self._workers)

    def submit(self, job: Job) -> Hashable:
        worker = next(worker for worker in self._workers if worker.idle)
        worker.busy = True
        try:
            worker.connection.send(job)
        except OSError:  # it died while idle, which is no fault of these points
            worker.blameless = True
        return worker

    def collect(self, timeout: float) -> list[tuple[Hashable, Reply]]:
        ready = wait([worker.connection for worker in self._workers], timeout)
        check = time.monotonic() - self._checked_at > _CHECK_EVERY
        if check:
            self._checked_at = time.monotonic()
        replies: list[tuple[Hashable, Reply]] = []
        for worker in list(self._workers):
            if worker.connection in ready or (check and not worker.process.is_alive()):
                busy = worker.busy
                reply = self._hear(worker)
                if busy:
                    replies.append((worker, reply))
                elif "error" in reply:
                    raise reply["error"]
        return replies

    def abandon(self) -> None:
        for worker in [worker for worker in self._workers if not worker.idle]:
            self._dismiss(worker)

    def close(self) -> None:
        try:
            self.abandon()
            for worker in self._workers:
                worker.connection.close()
            deadline = time.monotonic() + _GRACE
            for worker in self._workers:
                worker.process.join(max(0.0, deadline - time.monotonic()))
        finally:
            for worker in list(self._workers):
                self._dismiss(worker)

    def _start_workers(self) -> None:
        self._payload = self._payload or dumps(self._task)
        threads = str(max(1, joblib.cpu_count() // self._count))
        environment = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
        first = len(self._workers)
        while len(self._workers) < self._count:
            self._workers.append(_Worker(environment))
        for worker in self._workers[first:]:  # sending may wait, so all are started before
            with suppress(OSError):  # `collect` reports its death
                worker.connection.send_bytes(self._payload)

    def _hear(self, worker: _Worker) -> Reply:
        with suppress(EOFError, OSError):
            if worker.process.is_alive() or worker.connection.poll():
                reply = unpack(worker.connection.recv())
                worker.loaded, worker.busy = True, False
                return reply
        worker.process.join(_CHECK_EVERY)
        self._dismiss(worker)
        when = "" if worker.loaded else " while it loaded func and args"
        death = BrokenProcessPool(
            f"a worker process died{when}, {_ending(worker.process.exitcode)}"
        )
        if not (worker.loaded and self._task.forgiving):
            return {"error": death}
        return {} if worker.blameless else {"lost": death}

    def _dismiss(self, worker: _Worker) -> None:
        worker.kill()
        self._workers.remove(worker)


class _Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        self.loaded = self.busy = self.blameless = False
        self.connection, far_end = multiprocessing.Pipe()
        watched, self._lifeline = multiprocessing.Pipe(duplex=False)
        self.process = get_context("loky").Process(
            target=_ByValue(serve), args=(far_end, watched), env=environment
        )
        with far_end, watched:
            self.process.start()

    @property
    def idle(self) -> bool:
        return self.loaded and not self.busy

    def kill(self) -> None:
        """End the process, and any simulator that it has started."""
        if sys.platform == "win32":
            self.process.terminate()
        else:
            if self.process.is_alive():  # it may not lead a group yet
                os.kill(self.process.pid, signal.SIGKILL)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.join()
        self.connection.close()
        self._lifeline.close()


class _ByValue:
    """Arrives as `value`, pickled by us: older versions of loky have a cloudpickle of their own."""

    def __init__(self, value: Any) -> None:
        self._pickle = dumps(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._pickle,)


def _ending(exit_code: int) -> str:
    if exit_code >= 0:
        return f"with exit code {exit_code}"
    return f"of signal {-exit_code} ({signal.strsignal(-exit_code)})"
