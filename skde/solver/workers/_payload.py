"""Getting the task, once, to each worker of a pool that the user runs.

Such a pool offers no way to address one worker. So a job carries only a token, unless the pickled
task is small. A worker that does not know the token says so, and the next job brings the task.
"""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from skde.solver.evaluation._task import Task

from ._pickles import can_pickle, dumps
from ._processes import Children, open_runner
from ._remote import Reply, Runner, run_job
from ._threads import limit_time

if TYPE_CHECKING:
    from ._remote import Job

_SMALL = 16_000  # bytes that may as well go with every job
_MOST_KEPT = 4
_runners: dict[str, Runner | Children] = {}  # in a worker, those of the latest runs
_runners_lock = threading.Lock()


class Payload:
    """A task for threads, processes or machines. Nothing is pickled unless the `pool` does it.

    Attributes
    ----------
    task : Task
        What threads of this process run.
    by_value : bool
        The pickle holds the functions' code. Their names are tried first, so that the functions
        see what the pool's initializer has set up.
    """

    def __init__(self, task: Task, timeout: float | None, pool: Any = None) -> None:
        self.task, self.by_value = limit_time(task, timeout), False
        self._original, self._timeout, self._pool = task, timeout, pool
        self._token, self._pickle = uuid4().hex, b""

    def for_worker(self, enclose: bool) -> Callable[[Job], Reply]:
        """Return a function that runs jobs in another process, with the task if it should go."""
        if not self._pickle:
            try:
                self._pickle = pickle.dumps(self._contents(), pickle.HIGHEST_PROTOCOL)
            except Exception:
                self._pickle_by_value()
        enclosed = self._pickle if enclose or len(self._pickle) <= _SMALL else b""
        return partial(_run_in_worker, self._token, enclosed, self._timeout)

    def answer_request(self, reply: Reply, was_by_value: bool) -> None:
        """Prepare to send the task to a worker that lacks it, unless it cannot load it either way.

        `was_by_value` is what `by_value` was when the job was sent.
        """
        if "error" in reply and not was_by_value:
            del reply["error"]
            if not self.by_value:
                self._pickle_by_value()

    def _pickle_by_value(self) -> None:
        self._pickle, self.by_value = dumps(self._contents()), True

    def _contents(self) -> tuple[Task, Callable[[], Any] | None]:
        """Return the task, and the pool's initializer if a timed child process may need it."""
        initializer = getattr(self._pool, "_initializer", None)  # it has no public name
        if self._timeout is None or initializer is None:
            return self._original, None
        setup = partial(initializer, *getattr(self._pool, "_initargs", ()))
        return self._original, setup if can_pickle(setup) else None


class JobFunction:
    """What a pool is given to call. It runs the task directly, unless the pool pickles it."""

    def __init__(self, payload: Payload, enclose: bool) -> None:
        self._payload, self._enclose = payload, enclose

    def __call__(self, job: Job) -> Reply:
        return run_job(self._payload.task, job)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (self._payload.for_worker(self._enclose),)


def _run_in_worker(token: str, payload: bytes, timeout: float | None, job: Job) -> Reply:
    with _runners_lock:
        if token not in _runners and payload:
            _runners[token] = open_runner(payload, timeout)
            if len(_runners) > _MOST_KEPT:
                _runners.pop(next(iter(_runners))).close()
        runner = _runners.get(token)
    reply: Reply = {"needs_task": True} if runner is None else runner.run(job)
    if runner is not None and "needs_task" in reply:  # it may load when pickled by value
        _runners.pop(token, None)
    return reply
