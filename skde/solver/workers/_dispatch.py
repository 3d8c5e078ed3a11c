"""Dealing points out to workers: many at a time if they are cheap, singly if they are costly."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Protocol

from skde.numerics import Floats
from skde.solver.evaluation._task import Task

if TYPE_CHECKING:
    from ._remote import Job, Reply

_POLL = 0.05  # seconds between ticks while waiting
_LONGEST_CHUNK = 0.05  # seconds; a chunk's results reach a checkpoint only when all are in
_PATIENCE = 4  # a chunk that takes this many times longer than planned comes back unfinished


class Channel(Protocol):
    """A way to get jobs to workers.

    Attributes
    ----------
    chunk_seconds : float
        Enough work to make the cost of a round trip small.
    isolated : bool
        A worker's death takes only one job with it.
    """

    chunk_seconds: float
    isolated: bool

    def size(self) -> int:
        """Return the number of jobs that can run at once."""

    def has_room(self) -> bool:
        """Tell whether to submit another job now."""

    def submit(self, job: Job) -> Hashable:
        """Send a job off, and return a ticket for it."""

    def collect(self, timeout: float) -> list[tuple[Hashable, Reply]]:
        """Return the replies that have come, waiting a while for the first."""

    def abandon(self) -> None:
        """Give up the jobs under way."""

    def close(self) -> None:
        """Release whatever the channel itself has started."""


class Dispatcher:
    """Fills in results through a channel. Which worker gets which point never shows in them."""

    def __init__(self, task: Task, channel: Channel) -> None:
        self._task, self._channel = task, channel
        self._seconds_each = {"objective": math.inf, "constraints": math.inf}
        self._longest_chunk = max(channel.chunk_seconds, _LONGEST_CHUNK)

    def fill(self, method: str, rows: Floats, results: list[Any], tick: Callable[[], None]) -> None:
        channel, batch = self._channel, _Batch(method, rows, results)
        share = math.ceil(len(batch.waiting) / channel.size())
        try:
            while batch.waiting or batch.suspects or batch.sent:
                self._deal(batch, share)
                errors = [self._take(batch, *answer) for answer in channel.collect(_POLL)]
                for error in errors:  # only now, so that the other replies are kept
                    if error is not None:
                        raise error
                if batch.waiting:
                    self._deal(batch, share)  # no worker should idle while a tick saves
                tick()
        except BaseException:
            channel.abandon()
            raise

    def _deal(self, batch: _Batch, share: int) -> None:
        channel = self._channel
        while not batch.on_trial and (batch.waiting or batch.suspects) and channel.has_room():
            if batch.waiting:
                chunk = [batch.waiting.popleft() for _ in range(self._chunk_size(batch, share))]
            elif channel.isolated or not batch.sent:
                chunk, batch.on_trial = [batch.suspects.popleft()], not channel.isolated
            else:
                return
            job = batch.method, batch.rows[chunk], _PATIENCE * self._longest_chunk
            batch.sent[channel.submit(job)] = chunk

    def _chunk_size(self, batch: _Batch, share: int) -> int:
        """Chunks shrink toward the end of a batch, so that the workers finish together."""
        each, left = self._seconds_each[batch.method], len(batch.waiting)
        fewest, most = self._channel.chunk_seconds / each, self._longest_chunk / each
        size = max(fewest, min(most, math.ceil(left / (2 * self._channel.size()))))
        return int(max(1, min(size, share, left)))

    def _take(self, batch: _Batch, ticket: Hashable, reply: Reply) -> BaseException | None:
        """Record a reply, and return the error that must end the run, if any."""
        chunk, values = batch.sent.pop(ticket), reply.get("results", [])
        alone, batch.on_trial = batch.on_trial or self._channel.isolated, False
        if "lost" in reply:
            return self._take_loss(batch, chunk, reply["lost"], alone)
        for row, value in zip(chunk, values):
            batch.results[row] = value
        batch.waiting.extendleft(reversed(chunk[len(values) :]))
        if values:
            before, now = self._seconds_each[batch.method], reply["seconds"] / len(values) + 1e-9
            self._seconds_each[batch.method] = now if before == math.inf else (before + now) / 2
        self._task.first_error = self._task.first_error or reply.get("forgiven")
        return reply.get("error")

    def _take_loss(
        self, batch: _Batch, chunk: list[int], loss: BaseException, alone: bool
    ) -> BaseException | None:
        """Blame a point for a worker's death only if no other can have caused it."""
        if not self._task.forgiving:
            return loss
        if alone and len(chunk) == 1:
            reason = f"{type(loss).__name__}: {loss}"
            batch.results[chunk[0]] = self._task.failure(batch.method, reason)
        else:
            batch.suspects.extend(chunk)
        return None


class _Batch:
    """Where the points of one request are. A suspect was in a worker when that died."""

    def __init__(self, method: str, rows: Floats, results: list[Any]) -> None:
        self.method, self.rows, self.results = method, rows, results
        self.waiting = deque(row for row, result in enumerate(results) if result is None)
        self.suspects: deque[int] = deque()
        self.sent: dict[Hashable, list[int]] = {}
        self.on_trial = False  # a suspect is running with nothing beside it
