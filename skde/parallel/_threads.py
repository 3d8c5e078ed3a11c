"""A time limit within this process, where a call cannot be killed, only left behind."""

from __future__ import annotations

import contextvars
import ctypes
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from ._processes import kill_tree
from ._remote import timeout_error
from ._task import Task


def limit_time(task: Task, timeout: float | None) -> Task:
    """Return a task whose functions raise TimeoutError after `timeout` seconds, if there is one."""
    return task if timeout is None else task.adapted(lambda f: partial(_call_within, timeout, f))


def _call_within(timeout: float, function: Callable[..., Any], *args: Any) -> Any:
    outcome: Future[Any] = Future()

    def call() -> None:
        start = time.monotonic()
        try:
            value = function(*args)
            if time.monotonic() - start > timeout:  # it held the GIL, so the wait could not end
                raise timeout_error(timeout)
            outcome.set_result(value)
        except BaseException as error:
            outcome.set_exception(error)

    context = contextvars.copy_context()  # np.errstate is in it
    thread = threading.Thread(target=context.run, args=(call,), name="skde-point", daemon=True)
    thread.start()
    try:
        thread.join(min(timeout, threading.TIMEOUT_MAX))
    finally:  # on Ctrl-C too
        if late := not outcome.done():
            _stop(thread)
    if late:
        raise timeout_error(timeout, "; its thread cannot be killed, and may still be running")
    return outcome.result()


def _stop(thread: threading.Thread) -> None:
    """End the programs that `thread` started, and the thread when it next runs Python code."""
    programs = _programs_of(thread)
    # While it traces or profiles, Python 3.11 spins until the thread has taken the exception.
    if sys.gettrace() is None and sys.getprofile() is None:
        ident = ctypes.c_ulong(thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, ctypes.py_object(SystemExit))
    for pid in programs:
        kill_tree(pid)


def _programs_of(thread: threading.Thread) -> set[int]:
    """Return the subprocesses that `thread` waits for, and on Linux all that it has started.

    psutil does not tell which thread started a process, and those of other threads must live.
    """
    frame = sys._current_frames().get(thread.ident or 0)
    owners = [each.f_locals.get("self") for each, _ in traceback.walk_stack(frame)] if frame else []
    running = [each for each in owners if isinstance(each, subprocess.Popen)]
    found = {each.pid for each in running if each.pid and each.returncode is None}
    with suppress(OSError):
        listed = Path(f"/proc/self/task/{thread.native_id}/children").read_text()
        found.update(map(int, listed.split()))
    return found
