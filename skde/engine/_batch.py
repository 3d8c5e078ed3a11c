"""Batches of points, from their proposal until their last result is in.

Each point that is handed out has a *ticket*, a serial number, so results may return in any order.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from skde.numerics import Floats, Indices, Mask

from ._plain import stored
from ._population import Population

# A batch's phase says who gets its results. From 0 up it is one of the strategy's; otherwise:
REPEAT = -1  # the selection, or the finishing stage that its tag names
LATE = -2  # each competes with the member in its row, since its generation has moved on
STRAY = -3  # nobody waits for them, so they count as points from elsewhere


@stored
@dataclass(slots=True, eq=False)
class Batch:
    """Points that a strategy wants evaluated.

    Attributes
    ----------
    points : ndarray of shape (count, dimension)
        Search coordinates, inside the box. The engine takes the array over.
    F, CR : float or ndarray, optional
        The control parameters used. Their means go into the history.
    sequential : bool, default False
        Evaluate in order and end the batch at the first new best point, so that the strategy may
        get back only the leading rows.
    probe : bool, default False
        Evaluate exactly these points, as finite differences need: they are not moved onto the
        constraints, equalities need not hold, and their outputs include the residuals.
    gradient : bool, default False
        The outputs include "gradient", if the caller has one: see `Population`.
    tag : int, str or tuple of them, optional
        Comes back as ``run.batch.tag`` with the results.
    phase : str, optional
        Shown as ``Optimizer.phase``, in place of the phase's own name.
    """

    points: Floats
    F: float | Floats | None = None
    CR: float | Floats | None = None
    sequential: bool = False
    probe: bool = False
    tag: Any = None
    phase: str | None = None
    gradient: bool = False


class Request(NamedTuple):
    """Points to evaluate, with the flags of their batch. `probe` is by row if they differ."""

    tickets: Sequence[int]
    points: Floats
    probe: bool | Mask = False
    sequential: bool = False
    gradient: bool = False

    @classmethod
    def joined(cls, parts: list[Request], dimension: int) -> Request:
        if len(parts) == 1:
            return parts[0]
        return cls(
            list(chain.from_iterable(part.tickets for part in parts)),
            np.concatenate([np.empty((0, dimension)), *(part.points for part in parts)]),
            np.array([part.probe for part in parts], bool).repeat([len(p.tickets) for p in parts]),
            gradient=any(part.gradient for part in parts),
        )


@dataclass(slots=True, eq=False)
class OpenBatch:
    """A batch whose results are not all in.

    A *place* is an index among the rows that need evaluation. Its ticket is `first_ticket` plus the
    place.
    """

    batch: Batch
    phase: int  # of the strategy, or else REPEAT, LATE or STRAY
    first_ticket: int
    rows: Indices | None  # those that need evaluation, if not all do
    told: Mask  # which places have their result
    handed: int = 0  # how many places have been handed out
    ntold: int = 0
    results: Population | None = None  # for every row; the worst score where there is none yet

    def rows_at(self, places: slice | Indices) -> slice | Indices:
        return places if self.rows is None else self.rows[places]

    def request(self, tickets: Sequence[int], places: slice | Indices) -> Request:
        batch = self.batch
        points = batch.points[self.rows_at(places)]
        return Request(tickets, points, batch.probe, batch.sequential, batch.gradient)

    def record(self, rows: slice | Indices, evaluated: Population) -> None:
        if len(evaluated.scores) == len(self.batch.points):
            self.results = evaluated
        else:
            self.so_far().fill(rows, evaluated)

    def so_far(self) -> Population:
        if self.results is None:
            self.results = Population.unevaluated(self.batch.points)
        return self.results


@dataclass(slots=True, eq=False)
class Tickets:
    """The open batches, oldest first, and the number of points that are `out`."""

    batches: list[OpenBatch] = field(default_factory=list)
    issued: int = 0
    out: int = 0
    unhanded: int = 0
    repeating: bool = False

    def open(self, batch: Batch, phase: int, rows: Indices | None = None) -> OpenBatch:
        count = len(batch.points if rows is None else rows)
        opened = OpenBatch(batch, phase, self.issued, rows, np.zeros(count, bool))
        self.batches.append(opened)
        self.repeating |= phase == REPEAT
        self.issued += count
        self.unhanded += count
        return opened

    def close(self, opened: OpenBatch) -> None:
        """Forget a batch, and withdraw whatever of it has no result."""
        self.out -= opened.handed - opened.ntold
        self.unhanded -= len(opened.told) - opened.handed
        self.repeating &= opened.phase != REPEAT
        self.batches.remove(opened)

    def waiting(self) -> list[OpenBatch]:
        """Return the batches that have points to hand out, oldest first."""
        found, left = [], self.unhanded
        for opened in reversed(self.batches):
            if not left:
                break
            if count := len(opened.told) - opened.handed:
                found.append(opened)
                left -= count
        return found[::-1]

    def hand_out(self, opened: OpenBatch, limit: float) -> Request:
        first = opened.handed
        opened.handed = end = int(min(first + limit, len(opened.told)))
        self.out += end - first
        self.unhanded -= end - first
        tickets = range(opened.first_ticket + first, opened.first_ticket + end)
        return opened.request(tickets, slice(first, end))

    def take_back(self, opened: OpenBatch, places: slice) -> None:
        opened.told[places] = True
        opened.ntold += places.stop - places.start
        self.out -= places.stop - places.start

    def outstanding(self, limit: float) -> list[Request]:
        """Return the first `limit` of the points that are out."""
        parts = []
        for opened in self.batches:
            if opened.handed > opened.ntold and limit >= 1:
                places = np.flatnonzero(~opened.told[: opened.handed])[: int(min(limit, self.out))]
                parts.append(opened.request((opened.first_ticket + places).tolist(), places))
                limit -= len(places)
        return parts

    def is_out(self, ticket: int) -> bool:
        if not self.batches or ticket < self.batches[0].first_ticket:
            return False
        opened = self._holder(ticket)
        place = ticket - opened.first_ticket
        return place < opened.handed and not opened.told[place]

    def points(self, tickets: Sequence[int]) -> Floats:
        runs = self.runs(tickets)
        return np.concatenate([held.batch.points[held.rows_at(places)] for held, places, _ in runs])

    def runs(self, tickets: Sequence[int]) -> Iterator[tuple[OpenBatch, slice, slice]]:
        """Yield runs of consecutive tickets: their batch, places in it, and slice of `tickets`."""
        start = 0
        while start < len(tickets):
            opened = self._holder(tickets[start])
            place = tickets[start] - opened.first_ticket
            most = min(len(tickets) - start, opened.handed - place)
            count = most if isinstance(tickets, range) else 1
            while count < most and tickets[start + count] == tickets[start] + count:
                count += 1
            yield opened, slice(place, place + count), slice(start, start + count)
            start += count

    def _holder(self, ticket: int) -> OpenBatch:
        return self.batches[bisect_right(self.batches, ticket, key=_FIRST_TICKET) - 1]


_FIRST_TICKET = attrgetter("first_ticket")
