"""A Dask cluster. The task goes to each worker once, as a plugin, also to those that join later.

The scheduler unpickles jobs, and may lack skde. So what it meets is plain data, or a nested
function, which is pickled by value.
"""

from __future__ import annotations

import asyncio
import math
import pickle
import time
from collections.abc import Hashable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any
from uuid import uuid4

import dask.config
from dask.utils import parse_timedelta
from distributed import KilledWorker, WorkerPlugin, get_worker

from ._dispatch import FutureChannel
from ._pickles import dumps
from ._processes import open_runner
from ._remote import Job, Reply
from ._task import Task

_PREFIX = "skde/"
_COUNT_EVERY = 1.0  # seconds
_THREADS_PER_BACKLOG = 8  # at a smaller worker, a point would wait too long for a thread
_NO_WORKERS_TIMEOUT = "60s"


class Cluster(FutureChannel):
    """Submits all jobs at once, so that the scheduler balances them and can scale the cluster.

    `options` are those of ``Client.submit``.
    """

    chunk_seconds = 0.1

    def __init__(
        self, task: Task, timeout: float | None, client: Any, options: dict[str, Any]
    ) -> None:
        super().__init__(None)
        self.isolated = timeout is not None  # then each point runs in a process of its own
        self._task, self._timeout, self._client, self._options = task, timeout, client, options
        self._executor = client.get_executor(pure=False)
        self._plugin: str | None = None
        self._slots, self._counted_at, self._had_workers = 0, -math.inf, False
        self._stranded_at = math.inf  # when jobs were first seen to wait with no worker left
        patience = dask.config.get("distributed.scheduler.no-workers-timeout", None)
        self._patience = parse_timedelta(patience or _NO_WORKERS_TIMEOUT)

    def size(self) -> int:
        if time.monotonic() - self._counted_at >= _COUNT_EVERY:
            self._check_client()
            slots, deaths = _count_slots(self._client, self._options)
            self._slots, self.backlog = sum(slots), sum(n // _THREADS_PER_BACKLOG for n in slots)
            self._counted_at = time.monotonic()
            self._had_workers |= bool(self._slots) or deaths
            stranded = self._had_workers and self._running and not self._slots
            self._stranded_at = min(self._stranded_at, self._counted_at) if stranded else math.inf
        return max(1, self._slots)  # one job waits for the first worker

    def submit(self, job: Job) -> Hashable:
        def skde_evaluate(plugin: str, job: bytes) -> Any:  # the dashboard shows this name
            holder: Any = get_worker().plugins.get(plugin)  # a worker that is joining has none
            return {} if holder is None else holder.runner.run(pickle.loads(job))

        self._check_client()
        if self._plugin is None:
            self._install()
        arguments = self._plugin, pickle.dumps(job)
        return self._track(self._executor.submit(skde_evaluate, *arguments, **self._options))

    def collect(self, timeout: float) -> list[tuple[Hashable, Reply]]:
        if replies := super().collect(timeout):
            self._had_workers, self._stranded_at = True, math.inf
            return replies
        self.size()
        if self._counted_at - self._stranded_at > self._patience:
            raise BrokenExecutor(
                f"the Dask cluster lost all its workers, and none came in {self._patience:g} s; "
                "to wait longer, set distributed.scheduler.no-workers-timeout"
            )
        return []

    def close(self) -> None:
        super().close()
        if self._plugin is not None and self._client.status == "running":
            self._uninstall(self._plugin)

    def _check_client(self) -> None:
        if self._client.status != "running":
            raise BrokenExecutor(f"the Dask client is {self._client.status}; pass a running one")

    def _install(self) -> None:
        def orphans(dask_scheduler: Any) -> list[str]:
            """Return the plugins of runs whose process was killed before it could remove them."""
            names = [name for name in dask_scheduler.worker_plugins if name.startswith(_PREFIX)]
            owners = {name: name.removeprefix(_PREFIX).rpartition("/")[0] for name in names}
            return [name for name in names if owners[name] not in dask_scheduler.clients]

        holder = _Holder(dumps((self._task, None)), self._timeout)
        with suppress(Exception):  # tidying up must not stop a run
            for name in self._client.run_on_scheduler(orphans):
                self._uninstall(name)
        self._plugin = f"{_PREFIX}{self._client.id}/{uuid4().hex}"
        try:
            self._client.register_plugin(holder, name=self._plugin)
        except ImportError as error:
            error.add_note("skde must be installed on the Dask workers, as it is here.")
            raise

    def _uninstall(self, name: str) -> None:
        with suppress(Exception):  # the cluster may be gone, and the run's own error matters more
            self._client.unregister_worker_plugin(name)

    def _reply(self, future: Any) -> Reply:
        if future.cancelled():
            state = self._client.status
            return {"error": BrokenExecutor(f"Dask cancelled a point; its client is {state}")}
        reply = super()._reply(future)
        return {"lost": reply["error"]} if isinstance(reply.get("error"), KilledWorker) else reply


class _Holder(WorkerPlugin):
    def __init__(self, payload: bytes, timeout: float | None) -> None:
        self._arguments = payload, timeout

    def setup(self, worker: Any) -> None:
        self.runner = open_runner(*vars(self).pop("_arguments"))

    async def teardown(self, worker: Any) -> None:
        await asyncio.to_thread(self.runner.close)


def _count_slots(client: Any, options: dict[str, Any]) -> tuple[list[int], bool]:
    """Return how many jobs each worker can run, and whether a worker has died with one of ours."""
    named = None if options.get("allow_other_workers") else options.get("workers")
    names = {named} if isinstance(named, str | int) else set(named or ())
    needs, client_id = options.get("resources") or {}, client.id

    def count(dask_scheduler: Any) -> tuple[list[int], bool]:
        slots = [
            min([each.nthreads, *(each.resources.get(k, 0) // n for k, n in needs.items() if n)])
            for address, each in dask_scheduler.workers.items()
            if not names or names & {address, address.partition("://")[2], each.name, each.host}
        ]
        jobs = () if any(slots) else dask_scheduler.clients[client_id].wants_what
        return [int(n) for n in slots], any(job.suspicious for job in jobs)

    counted: tuple[list[int], bool] = client.run_on_scheduler(count)
    return counted
