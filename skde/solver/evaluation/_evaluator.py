"""Evaluating batches of points, one by one, vectorized or in workers."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from skde.engine import Box
from skde.engine._scoring import Evaluation, score_points
from skde.numerics import Floats, Mask
from skde.solver.checkpoint._journal import Entry, Journal
from skde.solver.constraints._constraints import Constraints
from skde.solver.constraints._newton import Plan
from skde.solver.workers import Workers

from ._outputs import Outputs
from ._task import Task

_Outcome = TypeVar("_Outcome")


class Evaluator:
    """Takes points in search coordinates, and hands the user's functions fresh copies.

    If these are vectorized, `columns` is the most points for one call; otherwise it is 0.

    Attributes
    ----------
    calls : int
        Calls of the objective in this step.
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
        self.calls = 0
        self.tick: Callable[[bool], None] | None = None
        self._in_flight: tuple[Floats, Floats | None, Entry] | None = None
        self._plain = task.method(True) == "objective" and not constraints
        self.serial = self._plain and not columns and workers is None

    def end_step(self) -> int:
        """Forget the step's results, and return its calls of the objective."""
        calls, self.calls, self._in_flight = self.calls, 0, None
        self.journal.clear()
        return calls

    def evaluate(
        self,
        points: Floats,
        probe: bool | Mask = False,
        components: Floats | None = None,
        stop_below: float = -math.inf,
    ) -> Evaluation:
        """Evaluate the constraints, unless their `components` are given, and then the objective.

        It is skipped where a constraint is broken; for a `probe`, only where an inequality is.
        If `serial`, the points after the first value below `stop_below` are left out.
        """
        if self._plain:
            values = np.asarray(self.call("objective", points, stop_below=stop_below), float)
            return score_points(points[: len(values)], values)
        method = self.task.method(bool(np.any(probe)))
        if not self.constraints:
            return self.outputs.score(points, self.call(method, points))
        components = self.components(points) if components is None else components
        called = self.outputs.allowed(components, probe)
        results = self.call(method, points[called], components[called]) if called.any() else []
        return self.outputs.score(points, results, components, called)

    def call(
        self,
        method: str,
        points: Floats,
        components: Floats | None = None,
        stop_below: float = -math.inf,
    ) -> Any:
        """Return what a method of the task gives for each point, whatever the constraints say."""
        rows, task = self.box.decode(points), self.task
        if self.tick is None and self._vectorized:
            results, calls = self._in_columns(method, rows)
            self.calls += calls
            return results
        if self.tick is None and self.workers is None and method == "objective":
            entry = Entry(0, [])
            self._in_flight = points, components, entry
            task.objective_rows(rows, entry.results, stop_below)
            results = entry.results
        else:
            entry = self.journal.open(method, points)
            self._in_flight = points, components, entry
            results = self._watched_call(method, rows, entry, stop_below)
        self._in_flight = None
        self.calls += len(results) - entry.spared
        return results

    def components(self, points: Floats) -> Floats:
        """Return the values of all separate constraints, one row for each point."""
        rows = self.box.decode(points)
        if not (self.constraints.functions and len(rows)):
            return self.constraints.assemble(rows, [])
        entry = self.journal.open("constraints", points)
        results, missing = entry.results, entry.missing()
        if missing and self.workers is not None:
            self.workers.fill("constraints", rows, results, self._tick_within_batch)
        elif missing and self._vectorized:
            results[:] = self._in_columns("constraints", rows)[0]
            self._tick_within_batch()
        else:
            for row in missing:
                results[row] = self.task.constraints(rows[row])
                self._tick_within_batch()
        return self.constraints.assemble(rows, results)

    def follow(self, plan: Plan[_Outcome]) -> _Outcome:
        """Give a plan the constraint values that it asks for, and return its outcome."""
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

    def _watched_call(self, method: str, rows: Floats, entry: Entry, stop_below: float) -> Any:
        results, missing = entry.results, entry.missing()
        if missing and self.workers is not None:
            self.workers.fill(method, rows, results, self._tick_within_batch)
        elif missing and self._vectorized:
            found, calls = self._in_columns(method, rows[missing])
            filled = dict(zip(missing, found))
            results = [filled.get(row, result) for row, result in enumerate(results)]
            entry.results, entry.spared = results, entry.spared + len(missing) - calls
        else:
            call = getattr(self.task, method)
            for row, x in enumerate(rows):
                if results[row] is None:
                    results[row] = call(x)
                    self._tick_within_batch()
                if self.serial and results[row] < stop_below:
                    results = results[: row + 1]
                    break
        if missing and self.tick is not None:
            self.tick(False)
        return results

    def _in_columns(self, method: str, rows: Floats) -> tuple[Any, int]:
        """Return what `method` would give for each row, and the number of calls."""
        if len(rows) <= self._most_columns:
            return self.task.columns(method, rows)
        width = int(self._most_columns)
        parts = [self.task.columns(method, rows[i : i + width]) for i in range(0, len(rows), width)]
        return [result for found, _ in parts for result in found], sum(calls for _, calls in parts)

    def _tick_within_batch(self) -> None:
        if self.tick is not None:
            self.tick(True)
