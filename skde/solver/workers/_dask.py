"""A Dask cluster. The task goes to each worker once, as a plugin, also to those that join later."""

from __future__ import annotations

import pickle
import threading
import time
from collections.abc import Hashable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import dask.config
from dask.utils import parse_timedelta
from distributed import KilledWorker, WorkerPlugin, get_worker

from skde.solver.evaluation._task import Task

from ._executors import FutureChannel
from ._remote import pack, run_job
from ._shipping import dumps

if TYPE_CHECKING:
    from ._remote import Job, Reply

_PREFIX = "skde/"
_COUNT_EVERY = 1.0  # seconds
_NO_WORKERS_TIMEOUT = "60s"
_loading = threading.Lock()


class Cluster(FutureChannel):
    """Submits all jobs at once, so that the scheduler balances them and can scale the cluster."""

    chunk_seconds = 0.1

    def __init__(self, task: Task, client: Any) -> None:
        super().__init__()
        self._task, self._client = task, client
        self._executor = client.get_executor(pure=False)
        self._plugin: str | None = None
        self._threads, self._counted_at = 0, -_COUNT_EVERY
        self._staffed_at: float | None = None
        timeout = dask.config.get("distributed.scheduler.no-workers-timeout", None)
        self._timeout = parse_timedelta(timeout or _NO_WORKERS_TIMEOUT)

    def size(self) -> int:
        if time.monotonic() - self._counted_at >= _COUNT_EVERY:
            self._threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
            if self._threads:
                self._staffed_at = self._counted_at
        return max(1, self._threads)

    def has_room(self) -> bool:
        return True

    def submit(self, job: Job) -> Hashable:
        if self._plugin is None:
            self._install()
        return self._track(self._executor.submit(skde_evaluate, self._plugin, _Opaque(job)))

    def collect(self, timeout: float) -> list[tuple[Hashable, Reply]]:
        replies = super().collect(timeout)
        if not replies:
            self.size()
            if self._staffed_at is not None and self._counted_at - self._staffed_at > self._timeout:
                raise BrokenExecutor(
                    f"the Dask cluster lost all its workers, and none came in {self._timeout:g} s; "
                    "to wait longer, set distributed.scheduler.no-workers-timeout"
                )
        return replies

    def close(self) -> None:
        super().close()
        if self._plugin is not None and self._client.status == "running":
            self._uninstall(self._plugin)

    def _install(self) -> None:
        holder = _Holder(dumps(self._task))
        with suppress(Exception):  # tidying up must not stop a run
            for name in self._client.run_on_scheduler(_orphans):
                self._uninstall(name)
        self._plugin = f"{_PREFIX}{self._client.id}/{uuid4().hex}"
        self._client.register_plugin(holder, name=self._plugin)

    def _uninstall(self, name: str) -> None:
        with suppress(Exception):  # the cluster may be gone, and the run's own error matters more
            self._client.unregister_worker_plugin(name)

    def _reply(self, future: Any) -> Reply:
        reply = super()._reply(future)
        return {"lost": reply["error"]} if isinstance(reply.get("error"), KilledWorker) else reply


class _Holder(WorkerPlugin):
    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self._task: Task | None = None

    def load(self) -> Task:
        with _loading:
            if self._task is None:
                self._task, self._payload = pickle.loads(self._payload), b""
            return self._task


class _Opaque:
    """Keeps Dask from looking into a job for keys and nested tasks."""

    def __init__(self, job: Job) -> None:
        self.job = job


def skde_evaluate(plugin: str, wrapped: _Opaque) -> Reply:
    """Run a job in a Dask worker. The dashboard shows this function's name."""
    holder: Any = get_worker().plugins.get(plugin)
    if holder is None:  # a worker that is only just joining
        return {"needs_task": True}
    return pack(run_job(holder.load(), wrapped.job))


def _orphans(dask_scheduler: Any) -> list[str]:
    """Return the plugins of runs whose process was killed before it could remove them."""
    names = [name for name in dask_scheduler.worker_plugins if name.startswith(_PREFIX)]
    return [name for name in names if name.split("/")[1] not in dask_scheduler.clients]
