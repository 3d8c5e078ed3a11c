"""Getting the task, once, to workers that the user runs."""

from __future__ import annotations

import pickle
import sys
import threading
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from skde.solver.evaluation._task import Task

from ._pickles import dumps
from ._remote import Reply, pack, run_job
from ._threads import limit_time

if TYPE_CHECKING:
    from ._remote import Job

_SMALL = 16_000  # bytes that may as well go with every job
_MOST_KEPT = 4
_kept: dict[str, Runner] = {}  # in a worker of the user's, the tasks of the latest runs
_kept_lock = threading.Lock()


class Shipment:
    """A task for threads, processes or machines. `task` is what threads of this process run.

    Nothing is pickled unless they do it. A large task goes only where a worker asks for it.
    """

    def __init__(self, task: Task, timeout: float | None) -> None:
        self.task, self._original, self.timeout = limit_time(task, timeout), task, timeout
        self._token, self._payload, self.by_value = uuid4().hex, b"", False

    def label(self, enclose: bool) -> tuple[str, bytes, float | None]:
        """Return the arguments of an `Arrival`; the pickle only if it is small or asked for."""
        if not self._payload:
            try:
                # By reference where possible, so that what a pool's initializer set up is seen.
                self._payload = pickle.dumps(self._original, pickle.HIGHEST_PROTOCOL)
            except Exception:
                self._payload, self.by_value = dumps(self._original), True
        enclose = enclose or len(self._payload) <= _SMALL
        return self._token, self._payload if enclose else b"", self.timeout

    def answer_request(self, reply: Reply, was_by_value: bool) -> None:
        """Prepare to send the task to a worker that lacks it, unless it cannot load it either way.

        `was_by_value` is what `by_value` was when the job was sent.
        """
        if "error" in reply and not was_by_value:
            del reply["error"]
            if not self.by_value:
                self._payload, self.by_value = dumps(self._original), True


class Courier:
    """The callable that is handed to the user's workers. Pickled, it turns into `Arrival`."""

    def __init__(self, shipment: Shipment, enclose: bool) -> None:
        self._shipment, self._enclose = shipment, enclose

    def __call__(self, job: Job) -> Reply:
        return run_job(self._shipment.task, job)

    def __reduce__(self) -> tuple[Any, ...]:
        return Arrival, self._shipment.label(self._enclose)


class Arrival:
    """Runs jobs in a worker, with the task that it brings or that the worker has kept."""

    def __init__(self, token: str, payload: bytes, timeout: float | None) -> None:
        self._token, self._payload, self._timeout = token, payload, timeout

    def __call__(self, job: Job) -> Reply:
        with _kept_lock:
            if self._token not in _kept and self._payload:
                _kept[self._token] = Runner(self._payload, self._timeout)
                if len(_kept) > _MOST_KEPT:
                    _kept.pop(next(iter(_kept))).close()
            runner = _kept.get(self._token)
        reply: Reply = {"needs_task": True} if runner is None else runner.run(job)
        if runner is not None and "needs_task" in reply:  # it may load when pickled by value
            _kept.pop(self._token, None)
        return reply


class Runner:
    """The task in a worker of the user's. That must not be killed, so a child runs timed points."""

    def __init__(self, payload: bytes, timeout: float | None) -> None:
        self._payload, self._lock = payload, threading.Lock()
        self._task: Task | None = None
        self._children = None
        if timeout is not None:
            from ._processes import Children

            # A fork keeps what an initializer has set up, but is safe only without other threads.
            fork = sys.platform == "linux" and threading.active_count() == 1
            self._children = Children(payload, timeout, fork=fork)

    def run(self, job: Job) -> Reply:
        if self._children is not None:
            return self._children.run(job)
        with self._lock:
            if self._task is None:
                try:
                    self._task, self._payload = pickle.loads(self._payload), b""
                except Exception as error:
                    return pack({"needs_task": True, "error": error})
        return pack(run_job(self._task, job))

    def close(self) -> None:
        if self._children is not None:
            self._children.close()
