"""Evaluating batches of points, one by one, vectorized or in workers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from skde.engine import Box, Population
from skde.engine._population import Evaluation, score_points
from skde.engine._record import PointLog
from skde.numerics import Floats, Mask
from skde.parallel._choice import Workers
from skde.parallel._task import Task
from skde.solver.checkpoint._journal import Entry, Journal
from skde.solver.constraints._constraints import Constraints
from skde.solver.constraints._newton import Plan

from ._outputs import Outputs

_Outcome = TypeVar("_Outcome")


class Evaluator:
    """Takes points in search coordinates, and hands the user's functions fresh copies.

    If these are vectorized, `columns` is the most points for one call; otherwise it is 0.

    Attributes
    ----------
    calls, gradients : int
        Calls of the objective in this step, and the gradients that it has had.
    record : PointLog or None
        Gets the results of a step when that ends, since an unfinished step is replayed.
    tick : callable or None
        ``tick(within_batch)`` is called as results come in. It may raise to end the step.
    serial : bool
        A batch can be broken off after any point.
    """

    def __init__(
        self,
        box: Box,
        task: Task,
        constraints: Constraints,
        workers: Workers | None,
        columns: float,
        journal: Journal,
    ) -> None:
        self.box, self.task, self.constraints, self.journal = box, task, constraints, journal
        self.workers, self._most_columns, self._vectorized = workers, columns, bool(columns)
        self.outputs = Outputs(task, constraints)
        self.calls = self.gradients = 0
        self.record: PointLog | None = None
        self._unrecorded: list[Population] = []
        self.tick: Callable[[bool], None] | None = None
        self._in_flight: tuple[Floats, Floats | None, Entry] | None = None
        self._plain = task.method(True) == "objective" and not constraints
        self.serial = self._plain and not columns and workers is None

    def end_step(self) -> int:
        """Forget the step's results, and return its calls of the objective."""
        calls, self.calls, self.gradients, self._in_flight = self.calls, 0, 0, None
        self.journal.clear()
        if self.record is not None:
            for evaluated in self._unrecorded:
                self.record.add(evaluated)
            self._unrecorded.clear()
        return calls

    def evaluate(
        self,
        points: Floats,
        probe: bool | Mask = False,
        components: Floats | None = None,
        stop_below: float = -math.inf,
        gradient: bool = False,
    ) -> Evaluation:
        """Evaluate the constraints, unless their `components` are given, and then the objective.

        It is skipped where a constraint is broken; for a `probe`, only where an inequality is.
        If `serial`, the points after the first value below `stop_below` are left out.
        """
        if self._plain and not (gradient and self.task.gradients):
            values = np.asarray(self.call("objective", points, stop_below=stop_below), float)
            return self.note(score_points(points[: len(values)], values))
        method = self.task.method(bool(np.any(probe)), gradient)
        if not self.constraints:
            return self.note(self.outputs.score(points, self.call(method, points)))
        components = self.components(points) if components is None else components
        called = self.outputs.allowed(components, probe)
        results = self.call(method, points[called], components[called]) if called.any() else []
        return self.note(self.outputs.score(points, results, components, called))

    def value(self, point: Floats) -> float:
        """Return the objective at one point, whatever the constraints say."""
        result = self.call(self.task.method(False), point[None])[0]
        value = np.append(result, np.nan)[:1]
        unknown = np.full(1, np.nan if self.outputs.limits else 0.0)
        self.note(score_points(point[None], value, unknown))
        return float(value[0])

    def note(self, evaluation: Evaluation) -> Evaluation:
        """Show new results to the journal, and keep a copy for the record until the step ends."""
        self.journal.note(evaluation.evaluated)
        if "gradient" in evaluation.evaluated.outputs:
            self.gradients += int(np.isfinite(evaluation.evaluated.values).sum())
        if self.record is not None:
            self._unrecorded.append(evaluation.evaluated.copy())
        return evaluation

    def call(
        self,
        method: str,
        points: Floats,
        components: Floats | None = None,
        stop_below: float = -math.inf,
    ) -> Any:
        """Return what a method of the task gives for each point, whatever the constraints say."""
        rows, task = self.box.decode(points), self.task
        unwatched = self.tick is None and self.workers is None and not self._vectorized
        if unwatched and method == "objective":
            entry = Entry(0, [])
            results = entry.results
            self._in_flight = points, components, entry
            task.objective_rows(rows, results, stop_below)
        else:
            entry = self.journal.open(method, points)
            self._in_flight = points, components, entry
            paid = self.tick is not None and entry.missing()
            results = self._fill(method, rows, entry, stop_below)
            if paid and self.tick is not None:
                self.tick(False)
        self._in_flight = None
        self.calls += len(results) - entry.spared
        return results

    def components(self, points: Floats) -> Floats:
        """Return the values of all separate constraints, one row for each point."""
        rows = self.box.decode(points)
        if not (self.constraints.functions and len(rows)):
            return self.constraints.assemble(rows, [])
        entry = self.journal.open("constraints", points)
        return self.constraints.assemble(rows, self._fill("constraints", rows, entry))

    def follow(self, plan: Plan[_Outcome]) -> _Outcome:
        """Run a generator such as a repair, evaluating the constraints at what it yields."""
        components: Any = None
        while True:
            try:
                points = plan.send(components)
            except StopIteration as end:
                return cast(_Outcome, end.value)
            components = self.components(points)
            self._tick_within_batch()

    def unfinished(self) -> tuple[Evaluation, int] | None:
        """Return what the batch under way has evaluated, if anything, and in how many calls."""
        if self._in_flight is None:
            return None
        points, components, entry = self._in_flight
        done = [row for row, result in enumerate(entry.results) if result is not None]
        if not done or (self.constraints and components is None):  # not known to be feasible
            return None
        results = [entry.results[row] for row in done]
        known = None if components is None else components[done]
        return self.outputs.score(points[done], results, known), len(done) - entry.spared

    def _fill(self, method: str, rows: Floats, entry: Entry, stop_below: float = -math.inf) -> Any:
        """Get the results that `entry` lacks, and keep each there as soon as it is known."""
        results = entry.results
        if self._vectorized:
            return self._fill_by_columns(method, rows, entry)
        if self.workers is not None:
            if entry.missing():
                self.workers.fill(method, rows, results, self._tick_within_batch)
            return results
        call = getattr(self.task, method)
        for row, x in enumerate(rows):
            if results[row] is None:
                results[row] = call(x)
                self._tick_within_batch()
            if self.serial and method == "objective" and results[row] < stop_below:
                return results[: row + 1]
        return results

    def _fill_by_columns(self, method: str, rows: Floats, entry: Entry) -> Any:
        """Call vectorized functions. Where a call fails, try its points one by one."""
        results, width = entry.results, int(min(self._most_columns, len(rows)))
        for first in range(0, len(rows), width):
            part, wasted = range(first, min(first + width, len(rows))), 0
            fresh = not self.journal.active or all(results[row] is None for row in part)
            if fresh and len(part) > 1:
                found = self.task.columns(method, rows[first : part.stop])
                if found is not None:
                    entry.spared += len(part) - 1
                    if len(part) == len(rows) and self.tick is None:
                        return found
                    results[first : part.stop] = found
                    self._tick_within_batch()
                    continue
                wasted = 1
            for row in part:
                if results[row] is None:
                    found = self.task.columns(method, rows[row : row + 1])
                    results[row] = self.task.failure(method, "") if found is None else found[0]
                    entry.spared, wasted = entry.spared - wasted, 0
                    self._tick_within_batch()
        return results

    def _tick_within_batch(self) -> None:
        if self.tick is not None:
            self.tick(True)
