"""Evaluating points in workers, each at its own pace, for ``updating="async"``.

A point may need several round trips: to the constraint functions, again for each step of its
repair, and then to the objective. The repair is a generator that yields the points whose constraint
values it needs, so each point keeps its own and resumes it as replies arrive.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skde.engine import Run
from skde.engine._batch import Request
from skde.engine._population import Evaluation
from skde.numerics import Floats
from skde.parallel._dispatch import Dispatcher
from skde.solver.constraints._newton import Plan
from skde.solver.constraints._repair import Repair, known_rows

from ._evaluator import Evaluator

_OBJECTIVE = -1  # in place of the row of a call of the constraints


@dataclass(eq=False)
class PendingPoint:
    """A point that is out. It ends with no `evaluation` if repair makes it a known point."""

    ticket: int
    asked: Floats
    probe: bool
    gradient: bool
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
        self._finished: deque[PendingPoint] = deque()
        self._running: list[PendingPoint] = []  # with the objective, if repair can make duplicates
        self._duplicates: list[PendingPoint] = []  # of those

    def __len__(self) -> int:
        return self._count

    def free_slots(self) -> int:
        return self._workers.free_slots()

    def submit(self, request: Request) -> None:
        probes = np.broadcast_to(request.probe, len(request.points)).tolist()
        for ticket, point, probe in zip(request.tickets, request.points, probes):
            pending = PendingPoint(ticket, point[None], probe, request.gradient, point[None].copy())
            self._count += 1
            if self._evaluator.constraints:
                pending.plan = self._repair.apply(pending.points, probe)
                self._go_on(pending, None)
            else:
                self._call_objective(pending)

    def collect(self) -> Iterator[PendingPoint]:
        """Yield the points that have ended, after a short wait if there are none."""
        arrived = deque(self._workers.collect(wait=not self._finished))
        while self._finished or arrived:
            if self._finished:  # these come first, so that a malformed result cannot lose them
                self._count -= 1
                yield self._finished.popleft()
            else:
                (pending, row), result = arrived.popleft()
                self._receive(pending, row, result)

    def abandon(self) -> None:
        self._workers.abandon()
        self._count, self._finished, self._running, self._duplicates = 0, deque(), [], []

    def _receive(self, pending: PendingPoint, row: int, result: Any) -> None:
        evaluator = self._evaluator
        if row == _OBJECTIVE:
            evaluator.calls += 1
            self._score(pending, [result])
            if pending in self._running:
                self._running.remove(pending)
                self._finished += [
                    other for other in self._duplicates if not self._is_running(other)
                ]
                self._duplicates = [other for other in self._duplicates if self._is_running(other)]
            return
        pending.results[row] = result
        if len(pending.results) == len(pending.points):
            rows = evaluator.box.decode(pending.points)
            results = [pending.results.pop(row) for row in range(len(rows))]
            self._go_on(pending, evaluator.constraints.assemble(rows, results))

    def _go_on(self, pending: PendingPoint, components: Any) -> None:
        """Give the point's repair the constraint values that it waits for."""
        evaluator, plan = self._evaluator, pending.plan
        assert plan is not None
        try:
            pending.points = plan.send(components)
            while not (evaluator.constraints.functions and len(pending.points)):
                rows = evaluator.box.decode(pending.points)
                pending.points = plan.send(evaluator.constraints.assemble(rows, []))
        except StopIteration as end:
            pending.points, pending.components = end.value
            if known_rows(self._run, pending.asked, pending.points)[0]:
                self._finished.append(pending)
            elif not evaluator.outputs.allowed(end.value[1], pending.probe)[0]:
                self._score(pending, [])
            elif not self._is_spared(pending):
                self._call_objective(pending)
        else:
            for row, x in enumerate(evaluator.box.decode(pending.points)):
                self._workers.submit((pending, row), "constraints", x)

    def _is_spared(self, pending: PendingPoint) -> bool:
        """Let a point share the result of the same point, if that is on its way."""
        run = self._run
        if run.archive is None or run.selection.noisy or not self._repair.is_needed:
            return False
        spared = self._is_running(pending)
        (self._duplicates if spared else self._running).append(pending)
        return spared

    def _is_running(self, pending: PendingPoint) -> bool:
        """Tell whether the point lacks a result, but a worker is evaluating the same one."""
        archive, point = self._run.archive, pending.points
        assert archive is not None
        out = np.concatenate([point[:0], *(other.points for other in self._running)])
        return len(archive.new_rows(point, out)) < len(archive.new_rows(point))

    def _call_objective(self, pending: PendingPoint) -> None:
        method = self._evaluator.task.method(pending.probe, pending.gradient)
        x = self._run.box.decode(pending.points)
        self._workers.submit((pending, _OBJECTIVE), method, x[0])

    def _score(self, pending: PendingPoint, results: list[Any]) -> None:
        outputs, called = self._evaluator.outputs, np.array([bool(results)])
        pending.evaluation = outputs.score(pending.points, results, pending.components, called)
        self._finished.append(pending)
