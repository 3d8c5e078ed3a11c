"""Workers that the user owns: an executor, a ``multiprocessing.Pool`` or a map-like callable.

They are left running. Such a pool offers no way to address one worker, yet the task should reach
each only once. So a job carries only a token, unless the pickled task is small. A worker that does
not know the token says so, and the next job brings the task.
"""

from __future__ import annotations

import math
import pickle
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

from skde.numerics import Floats

from ._dispatch import FutureChannel, read_reply
from ._pickles import can_pickle, dumps
from ._processes import ChildProcesses, open_runner
from ._remote import Job, Reply, Runner, run_job, unpack
from ._task import Task, scalar
from ._threads import limit_time

_SMALL = 16_000  # bytes that may as well go with every job
_MOST_KEPT = 4
_runners: dict[Hashable, Runner | ChildProcesses] = {}  # in a worker, those of the latest runs
_runners_lock = threading.Lock()
_CHECK_EVERY = 0.2  # seconds


class Payload:
    """A task for threads, processes or machines. Nothing is pickled unless the `pool` does it.

    Functions go by name, so that they see what the pool's initializer has set up. Their code goes
    if they have no name, or once a worker does not know it. Threads of this process run `task`.
    """

    def __init__(self, task: Task, timeout: float | None, pool: Any = None) -> None:
        self.task, self._timeout = limit_time(task, timeout), timeout
        self._contents = task, None if timeout is None else _initializer(pool)
        self._token, self._by_name, self._with_code = uuid4().hex, b"", b""

    def for_worker(self, enclose: bool) -> Callable[[Job], Reply]:
        """Return a function that runs jobs in another process, with the task if it should go."""
        if not (self._by_name or self._with_code):
            try:
                self._by_name = pickle.dumps(self._contents, pickle.HIGHEST_PROTOCOL)
            except Exception:
                self.include_code()
        data = self._with_code or self._by_name
        enclosed = data if enclose or len(data) <= _SMALL else b""
        return partial(
            _run_in_worker, self._token, enclosed, data is self._with_code, self._timeout
        )

    def include_code(self) -> None:
        self._with_code = self._with_code or dumps(self._contents)


def _initializer(pool: Any) -> Callable[[], Any] | None:
    """Return what a timed child process must run if it cannot be forked from its worker."""
    function = getattr(pool, "_initializer", None)  # it has no public name
    if function is None:
        return None
    setup = partial(function, *getattr(pool, "_initargs", ()))
    return setup if can_pickle(setup) else _refuse_initializer


def _refuse_initializer() -> None:
    raise pickle.PicklingError(
        "with a timeout, points run in a new process, which needs the pool's initializer, but that "
        "or its arguments cannot be pickled. Pass an int as workers, or a pool without them."
    )


class JobFunction:
    """What a pool is given to call. It runs the task directly, unless the pool pickles it."""

    def __init__(self, payload: Payload, enclose: bool) -> None:
        self._payload, self._enclose = payload, enclose

    def __call__(self, job: Job) -> Reply:
        return run_job(self._payload.task, job)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (self._payload.for_worker(self._enclose),)


def _run_in_worker(
    token: str, payload: bytes, has_code: bool, timeout: float | None, job: Job
) -> Reply:
    key = token, has_code
    with _runners_lock:
        if key not in _runners and payload:
            _runners[key] = open_runner(payload, timeout)
            if len(_runners) > _MOST_KEPT:
                _runners.pop(next(iter(_runners))).close()
        runner = _runners.get(key)
    if runner is None:
        return {"needs_task": True}
    reply = runner.run(job)
    if "needs_task" in reply and not has_code:
        return {"needs_task": True, "needs_code": True}
    return reply


class ExecutorChannel(FutureChannel):
    """Anything with the ``submit`` of ``concurrent.futures``."""

    def __init__(self, payload: Payload, executor: Any, limit: int | None) -> None:
        super().__init__(limit)
        self._executor, self._payload = executor, payload
        self._requests = 0

    def submit(self, job: Job) -> Hashable:
        enclose = self._requests > 0
        self._requests -= enclose
        return self._track(self._start(JobFunction(self._payload, enclose), job))

    def _start(self, function: JobFunction, job: Job) -> Any:
        return self._executor.submit(function, job)

    def _reply(self, future: Any) -> Reply:
        reply = super()._reply(future)
        self._requests += "needs_task" in reply
        if "needs_code" in reply:
            self._payload.include_code()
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


class MapLike:
    """Calls ``map_like(function, points)``, and again for points whose worker lacked the task."""

    def __init__(self, task: Task, map_like: Callable[..., Any], timeout: float | None) -> None:
        self._task, self._map, self._payload = task, map_like, Payload(task, timeout)

    def fill(self, method: str, rows: Floats, results: list[Any], tick: Callable[[], None]) -> None:
        enclose = False
        while missing := [row for row, result in enumerate(results) if result is None]:
            answers = self._map(_PointFunction(self._payload, method, enclose), list(rows[missing]))
            lazy = isinstance(answers, Iterator)
            count, error = 0, None
            for count, answer in enumerate(answers if isinstance(answers, Iterable) else (), 1):
                if count > len(missing):
                    break
                results[missing[count - 1]], raised = self._open(answer, method)
                error = raised if error is None else error
                if lazy and error is not None:
                    raise error
                if lazy:
                    tick()
            if count != len(missing):
                _refuse(count, missing, results)
            if error is not None:
                raise error
            tick()
            enclose = True

    def _open(self, answer: Any, method: str) -> tuple[Any, BaseException | None]:
        """Return the result, which is None if there is none yet, and the user's exception."""
        if isinstance(answer, dict):
            packed: Any = answer
            reply = unpack(packed)
        else:  # a map may have converted it
            result = np.asarray(answer, float) if np.ndim(answer) == 1 else scalar(answer)
            reply = {"results": [result], "forgiven": self._payload.task.first_error}
        if "needs_code" in reply:
            self._payload.include_code()
        results, error = read_reply(self._task, method, reply)
        return next(iter(results), None), error


def _refuse(count: int, rows: list[int], results: list[Any]) -> None:
    for row in rows:  # no answer can be trusted to be in its place
        results[row] = None
    raise RuntimeError(
        "The map-like callable must be of the form f(func, iterable) and return one result for "
        f"each point, but for {len(rows)} points it gave {'more' if count > len(rows) else count}"
    )


class _PointFunction:
    """The function to map. It is the task's own method until it is pickled."""

    def __init__(self, payload: Payload, method: str, enclose: bool) -> None:
        self._payload, self._method, self._enclose = payload, method, enclose

    def __call__(self, x: Floats) -> Any:
        try:
            return getattr(self._payload.task, self._method)(x)
        except StopIteration as error:  # it would end a map silently
            return {"error": error}

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (_run_point, self._payload.for_worker(self._enclose), self._method)


def _run_point(run_job: Callable[..., Any], method: str, x: Floats) -> Any:
    """Return the plain result if possible, for maps that look at it, and otherwise the reply."""
    reply = run_job((method, x[None], math.inf))
    if not reply.get("results"):
        return reply
    result = reply["results"][0]
    failed = not np.size(result) or np.isnan(result).any()
    return reply if failed and reply["forgiven"] else result
