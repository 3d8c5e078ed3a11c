"""Dealing points out to workers: many at a time if they are cheap, singly if they are costly."""

from __future__ import annotations

import math
import os
import queue
from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from skde.numerics import Floats

from ._remote import Job, Reply, unpack
from ._task import Task

_POLL = 0.05  # seconds to wait for a reply, at most
_LONGEST_CHUNK = 0.05  # seconds; a chunk's results reach a checkpoint only when all are in
_OVERRUN = 4  # a chunk that takes this many times longer than planned comes back unfinished


class FutureChannel:
    """Sends jobs to `limit` workers, or to any number. A subclass makes the futures."""

    chunk_seconds = 0.02  # enough work to make the cost of a round trip small
    isolated = True  # whether a lost job was alone in the process that died
    backlog = 0  # extra points that a stream queues at the workers, to hide the latency

    def __init__(self, limit: int | None) -> None:
        self._limit = limit
        self._running: set[Any] = set()
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def size(self) -> int:
        """Return the number of jobs that can run at once."""
        return self._limit or os.cpu_count() or 1

    def has_free_slot(self) -> bool:
        # With none queued, a job that brings the task goes to the worker that just asked for it.
        return not self._limit or len(self._running) < self._limit

    def submit(self, job: Job) -> Hashable:
        """Send a job off, and return its future."""
        raise NotImplementedError

    def collect(self, timeout: float) -> list[tuple[Hashable, Reply]]:
        """Return the replies that have come, waiting a while for the first."""
        done = []
        with suppress(queue.Empty):
            done.append(self._done.get(timeout=timeout))
            while True:
                done.append(self._done.get_nowait())
        done = [future for future in done if future in self._running]
        self._running.difference_update(done)
        return [(future, self._reply(future)) for future in done]

    def abandon(self) -> None:
        """Give up the jobs under way."""
        while self._running:
            self._running.pop().cancel()

    def close(self) -> None:
        """Release whatever the channel itself has started."""
        self.abandon()

    def _track(self, future: Any) -> Hashable:
        self._running.add(future)
        future.add_done_callback(self._done.put)
        return future

    def _reply(self, future: Any) -> Reply:
        try:
            return unpack(future.result())
        except Exception as error:  # the user's own come back inside replies
            return {"error": error}


@dataclass
class _Order:
    """The points of one `fill` or `submit`. ``deliver(row, result)`` takes their results."""

    method: str
    rows: Floats
    deliver: Callable[[int, Any], None]
    missing: int
    largest_chunk: int = 1


class Dispatcher:
    """Evaluates whole batches (`fill`), or a stream of single points, or both at once.

    `busy_seconds` is the time that the workers have spent on finished points.
    """

    def __init__(self, task: Task, channel: FutureChannel, timed: bool) -> None:
        self.busy_seconds = 0.0
        self._task, self._channel, self._timed = task, channel, timed
        self._seconds_each: dict[str, float] = {}
        self._longest_chunk = max(channel.chunk_seconds, _LONGEST_CHUNK)
        self._arrived: list[tuple[Any, Any]]
        self.abandon()

    def fill(self, method: str, rows: Floats, results: list[Any], tick: Callable[[], None]) -> None:
        """Replace each None in `results`. `tick`, which may raise, is called while waiting."""
        missing = deque(row for row, result in enumerate(results) if result is None)
        share = 1 if self._timed else math.ceil(len(missing) / self.size())
        order = _Order(method, rows, results.__setitem__, len(missing), share)
        try:
            self._queue(order, missing)
            while order.missing:
                self._advance(_POLL)
                if self._error is not None:
                    raise self._error
                tick()
        except BaseException:
            self.abandon()
            raise

    def size(self) -> int:
        return self._channel.size()

    def free_slots(self) -> int:
        """Return how many more points a stream should send."""
        if self._error is not None or self._suspects or self._retrying_alone:
            return 0
        return max(0, self.size() + self._channel.backlog - len(self._sent) - len(self._waiting))

    def submit(self, ticket: Any, method: str, x: Floats) -> None:
        def deliver(_: int, result: Any) -> None:
            self._arrived.append((ticket, result))

        self._queue(_Order(method, x[None].copy(), deliver, 1), deque([0]))

    def collect(self, wait: bool = True) -> list[tuple[Any, Any]]:
        """Return the tickets and results that have come. An error is raised after them."""
        if self._error is None:
            self._advance(_POLL if wait and not self._arrived else 0)
        if self._error is not None and not self._arrived:
            raise self._error
        arrived, self._arrived = self._arrived, []
        return arrived

    def abandon(self) -> None:
        self._channel.abandon()
        self._arrived = []
        self._waiting: deque[tuple[_Order, deque[int]]] = deque()
        self._sent: dict[Hashable, tuple[_Order, list[int]]] = {}
        self._suspects: deque[tuple[_Order, list[int]]] = deque()  # in a worker when it died
        self._retrying_alone = False  # a suspect, with nothing beside it
        self._error: BaseException | None = None

    def _queue(self, order: _Order, rows: deque[int]) -> None:
        if rows:
            self._waiting.append((order, rows))
        self._deal()

    def _advance(self, timeout: float) -> None:
        for future, reply in self._channel.collect(timeout):
            self._take(*self._sent.pop(future), reply)
        self._deal()  # now, so that no worker idles while the caller saves

    def _deal(self) -> None:
        channel = self._channel
        while self._error is None and not self._retrying_alone and channel.has_free_slot():
            if self._waiting:
                order, rows = self._waiting[0]
                chunk = [rows.popleft() for _ in range(self._chunk_size(order, len(rows)))]
                if not rows:
                    self._waiting.popleft()
            elif self._suspects and (channel.isolated or not self._sent):
                order, chunk = self._suspects.popleft()
                self._retrying_alone = not channel.isolated
            else:
                return
            job = order.method, order.rows[chunk], _OVERRUN * self._longest_chunk
            self._sent[channel.submit(job)] = order, chunk

    def _chunk_size(self, order: _Order, left: int) -> int:
        """Chunks shrink toward the end of a batch, so that the workers finish together."""
        each = self._seconds_each.get(order.method, math.inf)
        fewest, most = self._channel.chunk_seconds / each, self._longest_chunk / each
        size = max(fewest, min(most, math.ceil(left / (2 * self.size()))))
        return int(max(1, min(size, order.largest_chunk, left)))

    def _take(self, order: _Order, chunk: list[int], reply: Reply) -> None:
        alone, self._retrying_alone = self._retrying_alone or self._channel.isolated, False
        # Blame a point for a worker's death only if no other can have caused it.
        if "lost" in reply and self._task.forgiving and not (alone and len(chunk) == 1):
            self._suspects.extend((order, [row]) for row in chunk)
            return
        values, error = read_reply(self._task, order.method, reply)
        for row, value in zip(chunk, values):
            order.deliver(row, value)
        order.missing -= len(values)
        if len(values) < len(chunk):
            self._waiting.appendleft((order, deque(chunk[len(values) :])))
        self.busy_seconds += reply.get("seconds", 0.0)
        if reply.get("results"):
            now = reply["seconds"] / len(values) + 1e-9
            self._seconds_each[order.method] = (self._seconds_each.get(order.method, now) + now) / 2
        if self._error is None:
            self._error = error


def read_reply(task: Task, method: str, reply: Reply) -> tuple[list[Any], BaseException | None]:
    """Return the results, and the error that must end the run, if any."""
    if (loss := reply.get("lost")) is None:
        task.first_error = task.first_error or reply.get("forgiven")
        return reply.get("results", []), reply.get("error")
    if task.forgiving:
        return [task.failure(method, f"{type(loss).__name__}: {loss}")], None
    return [], loss
