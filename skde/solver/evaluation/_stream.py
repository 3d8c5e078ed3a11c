"""Evaluating points in workers, each at its own pace."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skde.engine import Run
from skde.engine._scoring import Evaluation
from skde.engine._tickets import Request
from skde.numerics import Floats
from skde.solver.constraints._newton import Plan
from skde.solver.constraints._repair import Repair, known_rows
from skde.solver.workers import Dispatcher

from ._evaluator import Evaluator

_OBJECTIVE = -1  # in place of the row of a call of the constraints


@dataclass(eq=False)
class Flight:
    """One point on its way: through the constraints and their repair, and then the objective.

    It lands with no `evaluation` if repair has moved it onto a point that the archive knows.
    """

    ticket: int
    asked: Floats
    probe: bool
    points: Floats  # those with the workers
    plan: Plan[tuple[Floats, Floats]] | None = None
    components: Floats | None = None
    results: dict[int, Any] = field(default_factory=dict)
    evaluation: Evaluation | None = None


class Stream:
    """The points that are out. Its length is their number."""

    def __init__(self, run: Run, evaluator: Evaluator, workers: Dispatcher, repair: Repair) -> None:
        self._run, self._evaluator, self._workers, self._repair = run, evaluator, workers, repair
        self._count = 0
        self._landed: deque[Flight] = deque()
        self._twins: dict[int, list[Flight]] = {}  # those that wait for the result of a point

    def __len__(self) -> int:
        return self._count

    def room(self) -> int:
        return self._workers.room()

    def launch(self, request: Request) -> None:
        probes = np.broadcast_to(request.probe, len(request.points)).tolist()
        for ticket, point, probe in zip(request.tickets, request.points, probes):
            flight = Flight(ticket, point[None], probe, point[None].copy())
            self._count += 1
            if self._evaluator.constraints:
                flight.plan = self._repair.settle(flight.points, probe)
                self._go_on(flight, None)
            else:
                self._call_objective(flight)

    def land(self) -> Iterator[Flight]:
        """Yield the flights that have ended, after a short wait if there are none."""
        arrived = deque(self._workers.collect(wait=not self._landed))
        while self._landed or arrived:
            if self._landed:  # first, lest a malformed result cost the good ones
                self._count -= 1
                yield self._landed.popleft()
            else:
                (flight, row), result = arrived.popleft()
                self._receive(flight, row, result)

    def abandon(self) -> None:
        self._workers.abandon()
        self._count, self._landed, self._twins = 0, deque(), {}

    def _receive(self, flight: Flight, row: int, result: Any) -> None:
        evaluator = self._evaluator
        if row == _OBJECTIVE:
            evaluator.calls += 1
            self._score(flight, [result])
            if self._twins:
                self._landed += self._twins.pop(evaluator.box.keys(flight.points)[0], ())
            return
        flight.results[row] = result
        if len(flight.results) == len(flight.points):
            rows = evaluator.box.decode(flight.points)
            results = [flight.results.pop(row) for row in range(len(rows))]
            self._go_on(flight, evaluator.constraints.assemble(rows, results))

    def _go_on(self, flight: Flight, components: Any) -> None:
        """Give the flight's plan the constraint values that it waits for."""
        evaluator, plan = self._evaluator, flight.plan
        assert plan is not None
        try:
            flight.points = plan.send(components)
            while not (evaluator.constraints.functions and len(flight.points)):
                rows = evaluator.box.decode(flight.points)
                flight.points = plan.send(evaluator.constraints.assemble(rows, []))
        except StopIteration as end:
            flight.points, flight.components = end.value
            if not evaluator.outputs.allowed(end.value[1], flight.probe)[0]:
                self._score(flight, [])
            elif not self._is_spared(flight):
                self._call_objective(flight)
        else:
            for row, x in enumerate(evaluator.box.decode(flight.points)):
                self._workers.submit((flight, row), "constraints", x)

    def _is_spared(self, flight: Flight) -> bool:
        """Have a flight share the result of the same point, if that is known or on its way."""
        run = self._run
        if run.archive is None or run.selection.noisy or not self._repair.is_needed:
            return False
        if known_rows(run, flight.asked, flight.points)[0]:
            self._landed.append(flight)
            return True
        if (key := run.box.keys(flight.points)[0]) in self._twins:
            self._twins[key].append(flight)
            return True
        if len(run.archive.new_rows(flight.points)):  # any other is repeated on purpose
            self._twins[key] = []
        return False

    def _call_objective(self, flight: Flight) -> None:
        method, x = self._evaluator.task.method(flight.probe), self._run.box.decode(flight.points)
        self._workers.submit((flight, _OBJECTIVE), method, x[0])

    def _score(self, flight: Flight, results: list[Any]) -> None:
        outputs, called = self._evaluator.outputs, np.array([bool(results)])
        flight.evaluation = outputs.score(flight.points, results, flight.components, called)
        self._landed.append(flight)
