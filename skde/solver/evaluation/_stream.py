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
class _Flight:
    """One point on its way: through the constraints and their repair, and then the objective."""

    ticket: int
    asked: Floats
    probe: bool
    points: Floats  # those with the workers
    components: Floats | None = None
    results: dict[int, Any] = field(default_factory=dict)


class Stream:
    """The points that are out. Its length is their number."""

    def __init__(self, run: Run, evaluator: Evaluator, workers: Dispatcher, repair: Repair) -> None:
        self._run, self._evaluator, self._workers, self._repair = run, evaluator, workers, repair
        self._plans: dict[_Flight, Plan[tuple[Floats, Floats]] | None] = {}
        self._landed: deque[tuple[int, Evaluation]] = deque()

    def __len__(self) -> int:
        return len(self._plans) + len(self._landed)

    def room(self) -> int:
        return self._workers.room()

    def launch(self, request: Request) -> None:
        probes = np.broadcast_to(request.probe, len(request.points)).tolist()
        for ticket, point, probe in zip(request.tickets, request.points, probes):
            flight = _Flight(ticket, point[None], probe, point[None].copy())
            if self._evaluator.constraints:
                self._plans[flight] = self._repair.settle(flight.points, probe)
                self._go_on(flight, None)
            else:
                self._plans[flight] = None
                self._call_objective(flight)

    def land(self) -> Iterator[tuple[int, Evaluation]]:
        """Yield the tickets and results that have come, after a short wait if there are none."""
        evaluator = self._evaluator
        for (flight, row), result in self._workers.collect(wait=not self._landed):
            if row == _OBJECTIVE:
                evaluator.calls += 1
                self._finish(flight, self._score(flight, [result]))
            else:
                flight.results[row] = result
                if len(flight.results) == len(flight.points):
                    rows = evaluator.box.decode(flight.points)
                    results = [flight.results.pop(row) for row in range(len(rows))]
                    self._go_on(flight, evaluator.constraints.assemble(rows, results))
            while self._landed:  # at once, lest a malformed result cost the good ones
                yield self._landed.popleft()
        while self._landed:
            yield self._landed.popleft()

    def abandon(self) -> None:
        self._workers.abandon()
        self._plans.clear()
        self._landed.clear()

    def _go_on(self, flight: _Flight, components: Any) -> None:
        """Give the flight's plan the constraint values that it waits for."""
        evaluator, plan = self._evaluator, self._plans[flight]
        assert plan is not None
        try:
            flight.points = plan.send(components)
            while not (evaluator.constraints.functions and len(flight.points)):
                rows = evaluator.box.decode(flight.points)
                flight.points = plan.send(evaluator.constraints.assemble(rows, []))
        except StopIteration as end:
            flight.points, flight.components = end.value
            self._call_objective(flight)
        else:
            for row, x in enumerate(evaluator.box.decode(flight.points)):
                self._workers.submit((flight, row), "constraints", x)

    def _call_objective(self, flight: _Flight) -> None:
        evaluator, run, components = self._evaluator, self._run, flight.components
        if components is None:
            pass
        elif run.archive is not None and known_rows(run, flight.asked, flight.points)[0]:
            return self._finish(flight, Evaluation(run.archive.lookup(flight.points), 0))
        elif not evaluator.outputs.allowed(components, flight.probe)[0]:
            return self._finish(flight, self._score(flight, []))
        method, x = evaluator.task.method(flight.probe), evaluator.box.decode(flight.points)[0]
        return self._workers.submit((flight, _OBJECTIVE), method, x)

    def _score(self, flight: _Flight, results: list[Any]) -> Evaluation:
        called = np.array([bool(results)])
        return self._evaluator.outputs.score(flight.points, results, flight.components, called)

    def _finish(self, flight: _Flight, evaluation: Evaluation) -> None:
        del self._plans[flight]
        self._landed.append((flight.ticket, evaluation))
