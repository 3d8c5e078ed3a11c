"""Getting the task to workers once, and their exceptions back as themselves."""

from __future__ import annotations

import pickle
import threading
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import cloudpickle

from skde.solver.evaluation import _task
from skde.solver.evaluation._task import Task

from . import _remote
from ._remote import Reply, pack, run_job

if TYPE_CHECKING:
    from ._remote import Job

cloudpickle.register_pickle_by_value(_task)
cloudpickle.register_pickle_by_value(_remote)

_SMALL = 16_000  # bytes that may as well go with every job
_MOST_KEPT = 4
_kept: dict[str, Task] = {}  # in a worker of the user's, the tasks of the latest runs
_kept_lock = threading.Lock()


class WorkerTraceback(Exception):
    """Shows, as the cause of an exception, where in a worker that was raised."""


def dumps(value: Any) -> bytes:
    """Pickle lambdas, closures and the main script's functions too."""
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise pickle.PicklingError(
            f"func, args or a constraint cannot be sent to the workers: {error}. Create such "
            "objects inside the function, or pass a ThreadPoolExecutor as workers."
        ) from error


def unpack(reply: Reply) -> Reply:
    """Undo `pack`."""
    if "packed_error" in reply:
        data, text = reply.pop("packed_error")
        try:
            error = _rebuild(pickle.loads(data))
        except Exception:  # its class exists only in the worker
            error = RuntimeError(text.strip().rpartition("\n")[2])
        error.__cause__ = WorkerTraceback(f"\n{text}")
        reply["error"] = error
    return reply


def _rebuild(loaded: Any) -> BaseException:
    if isinstance(loaded, BaseException):
        return loaded
    kind, args, attributes = loaded
    error: BaseException = kind.__new__(kind, *args)
    error.args = args
    vars(error).update(attributes)
    return error


class Shipment:
    """A task for workers that the user runs, which may be threads, processes or machines.

    Nothing is pickled unless they do it. A large task goes only where a worker asks for it.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self._token, self._payload, self.by_value = uuid4().hex, b"", False

    def label(self, enclose: bool) -> tuple[str, bytes]:
        """Return the task's token, and its pickle if that is small or is to be enclosed."""
        if not self._payload:
            try:
                # By reference where possible, so that what a pool's initializer set up is seen.
                self._payload = pickle.dumps(self.task, pickle.HIGHEST_PROTOCOL)
            except Exception:
                self._payload, self.by_value = dumps(self.task), True
        enclose = enclose or len(self._payload) <= _SMALL
        return self._token, self._payload if enclose else b""

    def answer_request(self, reply: Reply, was_by_value: bool) -> None:
        """Prepare to send the task to a worker that lacks it; raise if it cannot load it.

        `was_by_value` is what `by_value` was when the job was sent.
        """
        error = reply.pop("error", None)
        if error is not None and was_by_value:
            raise error
        if error is not None and not self.by_value:
            self._payload, self.by_value = dumps(self.task), True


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

    def __init__(self, token: str, payload: bytes) -> None:
        self._token, self._payload = token, payload

    def __call__(self, job: Job) -> Reply:
        try:
            task = self._find_task()
        except Exception as error:
            return pack({"needs_task": True, "error": error})
        return {"needs_task": True} if task is None else pack(run_job(task, job))

    def _find_task(self) -> Task | None:
        with _kept_lock:
            if self._token not in _kept and self._payload:
                _kept[self._token] = pickle.loads(self._payload)
                if len(_kept) > _MOST_KEPT:
                    del _kept[next(iter(_kept))]
            return _kept.get(self._token)
