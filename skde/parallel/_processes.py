"""Worker processes of our own, started by loky, so that a script needs no main guard.

Each has a pipe to itself, and a thread that waits on it. Unlike an executor's shared queue, that
tells which point a dead or hung worker holds, and lets the others go on.
"""

from __future__ import annotations

import io
import math
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field
from typing import Any

import psutil

from ._dispatch import FutureChannel
from ._pickles import CallOnLoad, dumps, needs_script
from ._remote import Job, Reply, Runner, serve, timeout_error

_GRACE = 2.0  # seconds for idle workers to tidy up and leave
_CHECK_EVERY = 0.5  # seconds; a dead worker's pipe stays open if a child of its own holds it
_STDERR = 2
_starting = threading.RLock()


@dataclass
class ChildProcesses:
    """Processes that run a pickled task, as many as are used at once. Any thread may use them."""

    payload: bytes
    timeout: float | None
    environment: dict[str, str] = field(default_factory=dict)
    may_fork: bool = False
    _idle: list[_Child] = field(default_factory=list)
    _busy: set[_Child] = field(default_factory=set)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def take(self) -> _Child:
        """Return a process for the next job. One that died while idle is no fault of that job."""
        with self._lock:
            while self._idle and not self._idle[-1].process.is_alive():
                self._idle.pop().end()
            child = self._idle.pop() if self._idle else _Child(self)
            self._busy.add(child)
            return child

    def run(self, job: Job, child: _Child | None = None) -> Reply:
        """Wait for the job's reply, which is packed."""
        child = child or self.take()
        reply: Reply = {}
        try:
            reply = child.run(job, self.payload, self.timeout or math.inf)
        finally:
            with self._lock:
                reusable = "results" in reply and child in self._busy
                self._busy.discard(child)
                if reusable:
                    self._idle.append(child)
            if not reusable:
                child.end()
        return reply

    def abandon(self) -> None:
        with self._lock:
            while self._busy:
                self._busy.pop().kill()

    def close(self) -> None:
        self.abandon()
        idle, self._idle, deadline = self._idle, [], time.monotonic() + _GRACE
        try:
            for child in idle:
                with suppress(OSError):
                    child.connection.send(None)
            for child in idle:
                child.process.join(max(0.0, deadline - time.monotonic()))
        finally:
            for child in idle:
                child.end()


def open_runner(payload: bytes, timeout: float | None) -> Runner | ChildProcesses:
    """Hold a task in a user's worker. That must not be killed, so a child runs timed jobs."""
    return Runner(payload) if timeout is None else ChildProcesses(payload, timeout, may_fork=True)


class Processes(FutureChannel):
    """`count` processes, each started by its first job. `task` need only unpickle as one."""

    chunk_seconds = 0.005

    def __init__(
        self, task: Any, timeout: float | None, count: int, environment: dict[str, str]
    ) -> None:
        super().__init__(count)
        self._task, self._children = task, ChildProcesses(b"", timeout, environment)
        self._threads = ThreadPoolExecutor(sys.maxsize, "skde-worker")  # it reuses idle ones

    def submit(self, job: Job) -> Hashable:
        children = self._children
        children.payload = children.payload or dumps((self._task, None))
        return self._track(self._threads.submit(children.run, job, children.take()))

    def abandon(self) -> None:
        self._running.clear()  # not cancelled: each thread still has to wait for its process
        self._children.abandon()

    def close(self) -> None:
        self._children.close()
        self._threads.shutdown()


class _Child:
    def __init__(self, children: ChildProcesses) -> None:
        self._loaded = False
        _occupy_standard_streams()
        self.connection, far_end = multiprocessing.Pipe()
        watched, self._lifeline = multiprocessing.Pipe(duplex=False)
        if children.may_fork and _can_fork():
            ends = far_end, watched, self._lifeline
            self.process: Any = multiprocessing.get_context("fork").Process(target=serve, args=ends)
        else:
            from joblib.externals.loky.backend import get_context  # slow to import

            self.process = get_context("loky").Process(
                target=CallOnLoad(pickle.loads, dumps(serve)),  # loky may have another cloudpickle
                args=(far_end, watched),
                env=children.environment,
                init_main_module=needs_script(children.payload),
            )
        self.process.daemon = True  # or a worker of the user's would wait for it when it exits
        parent = multiprocessing.current_process()
        with _starting, far_end, watched:
            # A daemon may not start children that it could orphan. The lifeline prevents that.
            daemon, parent.daemon = parent.daemon, False
            try:
                # loky flushes these streams, which a windowed program does not have.
                with (
                    redirect_stdout(sys.stdout or io.StringIO()),
                    redirect_stderr(sys.stderr or io.StringIO()),
                ):
                    self.process.start()
            finally:
                parent.daemon = daemon

    def run(self, job: Job, payload: bytes, timeout: float) -> Reply:
        try:
            if not self._loaded:
                self.connection.send_bytes(payload)
                if refusal := self._receive(math.inf):
                    return refusal
                self._loaded = True
            self.connection.send(job)
            return self._receive(timeout)
        except (EOFError, OSError):
            self.process.join(_CHECK_EVERY)
        when = "" if self._loaded else " while it loaded func and args"
        death = BrokenProcessPool(
            f"a worker process died{when}, {_ending(self.process.exitcode or 0)}"
        )
        return {"lost": death} if self._loaded else {"error": death}

    def kill(self) -> None:
        """End the process, and any simulator that it has started."""
        if self.process.is_alive():
            kill_tree(self.process.pid)
        if sys.platform != "win32":  # its group also holds programs whose parent has died
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)

    def end(self) -> None:
        self.kill()
        self.process.join()
        self.connection.close()
        self._lifeline.close()

    def _receive(self, timeout: float) -> Reply:
        deadline = time.monotonic() + timeout
        while not self.connection.poll(max(0, min(_CHECK_EVERY, deadline - time.monotonic()))):
            if not self.process.is_alive():
                raise EOFError
            if time.monotonic() >= deadline:
                return {"lost": timeout_error(timeout), "seconds": timeout}
        reply: Reply = self.connection.recv()
        return reply


def _occupy_standard_streams() -> None:
    """A pipe would take the number of a closed one, and the worker would then print into it."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= _STDERR:
        pass
    os.close(descriptor)


def kill_tree(pid: int) -> None:
    """Kill a process and all that stem from it."""
    with suppress(psutil.Error):  # any of them may have ended meanwhile
        root = psutil.Process(pid)
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.Error):
                process.kill()


def _can_fork() -> bool:
    """A fork keeps what an initializer has set up, but would hang on a library's missing threads.

    OpenBLAS ends its threads before a fork, so they are counted after a trial one. jemalloc starts
    its own again in the child.
    """
    if sys.platform != "linux" or threading.active_count() > 1:
        return False
    with warnings.catch_warnings(action="ignore"):  # of forking with threads
        if not (pid := os.fork()):
            os._exit(0)
    os.waitpid(pid, 0)
    with suppress(psutil.Error):
        names = [psutil.Process(thread.id).name() for thread in psutil.Process().threads()]
        return sum("jemalloc" not in name for name in names) == 1
    return False


def _ending(exit_code: int) -> str:
    if exit_code >= 0:
        return f"with exit code {exit_code}"
    return f"of signal {-exit_code} ({signal.strsignal(-exit_code)})"
