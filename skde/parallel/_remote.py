"""What runs in a worker. Like `Task`, it is pickled by value and so imports nothing of skde."""

from __future__ import annotations

import faulthandler
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any, TypedDict

import cloudpickle

if TYPE_CHECKING:
    from ._task import Task

Job = tuple[str, Any, float]  # the task's method, an array of points, and seconds to stop after


class Reply(TypedDict, total=False):
    """The answer to a job: `results` for its leading points, or why there are none."""

    results: list[Any]
    seconds: float
    forgiven: str | None  # the task's first_error
    error: BaseException
    packed_error: tuple[bytes, str]  # the same in transit, with its traceback
    lost: BaseException  # the worker died, or was killed for taking too long
    needs_task: bool
    needs_code: bool  # the worker does not know the task's functions by their names


class WorkerTraceback(Exception):
    """Shows, as the cause of an exception, where in a worker that was raised."""


class Runner:
    """Holds a task in a worker of any kind. `payload` pickles the task and an initializer."""

    def __init__(self, payload: bytes) -> None:
        self._payload, self._lock = payload, threading.Lock()
        self._task: Any = None

    def load(self, initialize: bool = False) -> Reply:
        """Unpickle the task, if that is still to do. The reply is empty unless it fails."""
        with self._lock:
            try:
                if self._task is None:
                    (self._task, initializer), self._payload = pickle.loads(self._payload), b""
                    if initialize and initializer is not None:
                        initializer()
            except Exception as error:
                return pack({"needs_task": True, "error": error})
        return {}

    def run(self, job: Job) -> Reply:
        return self.load() or pack(run_job(self._task, job))

    def close(self) -> None:
        """There is nothing to release."""


def run_job(task: Task, job: Job) -> Reply:
    method, rows, most_seconds = job
    call, start = getattr(task, method), time.perf_counter()
    reply: Reply = {"results": []}
    try:
        for x in rows.copy():  # they may have arrived read-only
            reply["results"].append(call(x))
            if time.perf_counter() - start > most_seconds:
                break
    except BaseException as error:
        reply["error"] = error
    reply["seconds"], reply["forgiven"] = time.perf_counter() - start, task.first_error
    return reply


def pack(reply: Reply) -> Reply:
    """Make a reply safe to pickle, whatever the user's exception is like."""
    if "error" in reply:
        error, data = reply.pop("error"), b""
        with suppress(Exception):  # its text still arrives
            data = _pickle_error(error)
        reply["packed_error"] = data, "".join(traceback.format_exception(error))
    return reply


def _pickle_error(error: BaseException) -> bytes:
    """Pickle the error, or its parts if it holds a lock or its ``__init__`` rejects its `args`."""
    kind = type(error)
    # cloudpickle would send a copy of a script's class, which no ``except`` clause would catch.
    in_script = getattr(sys.modules["__main__"], kind.__name__, None) is kind
    dumps = pickle.dumps if in_script else cloudpickle.dumps

    def survives(value: Any) -> bool:
        with suppress(Exception):
            copy = pickle.loads(dumps(value))
            return value is not error or str(copy) == str(error)
        return False

    args = error.args if survives(error.args) else (str(error),)
    attributes = {name: value for name, value in vars(error).items() if survives(value)}
    return dumps(error if survives(error) else (kind, args, attributes))


def unpack(reply: Reply) -> Reply:
    """Undo `pack`."""
    if "packed_error" in reply:
        data, text = reply.pop("packed_error")
        try:
            error = pickle.loads(data)
            if isinstance(error, tuple):
                kind, args, attributes = error
                error = kind.__new__(kind, *args)
                error.__setstate__(attributes | {"args": args})
        except Exception:  # its class exists only in the worker
            error = RuntimeError(text.strip().rpartition("\n")[2])
        error.__cause__ = WorkerTraceback(f"\n{text}")
        reply["error"] = error
    return reply


def timeout_error(timeout: float, remark: str = "") -> TimeoutError:
    return TimeoutError(f"a point took longer than timeout={timeout:g} s{remark}")


def from_script(script: str, name: str) -> Any:
    if not hasattr(sys.modules.get(script), name):
        raise pickle.UnpicklingError(
            f"{name!r} cannot be sent to the workers, and they do not find it in the main script. "
            "Define it outside the main guard, or in a module that they can import."
        )
    return getattr(sys.modules[script], name)


def serve(
    connection: Connection, lifeline: Connection, forked_end: Connection | None = None
) -> None:
    """Be a worker process: load the task, say so, and answer jobs until it is sent None."""
    if forked_end is not None:  # the parent's end of the lifeline
        forked_end.close()
    _tie_to_parent(lifeline)
    multiprocessing.current_process().daemon = False  # the objective may start processes
    with suppress(Exception):  # there may be no stderr
        faulthandler.enable()
    with suppress(EOFError, ConnectionError):
        runner = Runner(connection.recv_bytes())
        connection.send(refusal := runner.load(initialize=forked_end is None))
        while not refusal and (job := connection.recv()):
            reply = runner.run(job)
            with suppress(Exception):  # the process may be killed with what it has printed
                sys.stdout.flush()
            connection.send(reply)


def _tie_to_parent(lifeline: Connection) -> None:
    """See to it that this process, and any that it starts, end when the parent does."""
    if sys.platform != "win32":
        # Ctrl-C now reaches only the parent, which ends the whole group. A mere group would be
        # in the terminal's background, and stop as soon as a program in it used the terminal.
        os.setsid()
    if sys.platform == "linux":
        import fcntl

        # The kernel sends this signal when the pipe closes, even if compiled code holds the GIL.
        with suppress(OSError):
            fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
            fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
    threading.Thread(target=_watch_parent, args=(lifeline, os.getppid()), daemon=True).start()


def _watch_parent(lifeline: Connection, parent: int) -> None:
    with suppress(OSError):
        while os.getppid() == parent and not lifeline.poll(1):
            pass
    if sys.platform != "win32":
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)
