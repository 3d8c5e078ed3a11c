"""Evaluating batches of points, one by one, vectorized or in workers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skde.engine import Box, Population
from skde.engine._population import make_scores
from skde.numerics import Floats
from skde.solver.checkpoint._journal import Entry, Journal
from skde.solver.constraints._constraints import Constraints
from skde.solver.workers import Workers

from ._task import Task


class Assessment(NamedTuple):
    """Points, their values (inf if skipped), and by how much each constraint is broken."""

    points: Floats
    values: Floats
    excess: Floats | None

    @property
    def violations(self) -> Floats | None:
        return None if self.excess is None else self.excess.sum(axis=1)


@dataclass
class Tally:
    """Counts assessed points and keeps the best."""

    best: Population
    excess: Floats | None = None
    npoints: int = 0
    nfailed: int = 0

    def add(self, assessment: Assessment) -> None:
        self.npoints += len(assessment.values)
        self.nfailed += int(np.isnan(assessment.values).sum())
        self.keep_best(assessment)

    def keep_best(self, assessment: Assessment) -> None:
        points, values, excess = assessment
        scores = make_scores(values, assessment.violations)
        if len(scores) and not (len(self.best) and self.best.scores[0] <= scores.min()):
            row = int(scores.argmin())
            self.best = Population(points, scores)[row]
            self.excess = None if excess is None else excess[row]


class Evaluator:
    """Takes points in search coordinates, and hands the user's functions fresh copies.

    Attributes
    ----------
    calls : int
        Calls of the objective in this step.
    tick : callable or None
        ``tick(within_batch)`` is called as results come in. It may raise to end the step.
    """

    def __init__(
        self,
        box: Box,
        task: Task,
        constraints: Constraints,
        workers: Workers | None,
        vectorized: bool,
        journal: Journal,
    ) -> None:
        self.box, self.task, self.constraints, self.journal = box, task, constraints, journal
        self.calls = 0
        self.tick: Callable[[bool], None] | None = None
        self._workers, self._vectorized = workers, vectorized
        self._in_flight: tuple[Floats, Entry, Floats | None] | None = None
        # Whether a batch can be broken off after any point.
        self.serial = not (vectorized or workers is not None or constraints)

    def end_step(self) -> int:
        """Forget the step's results, and return its calls of the objective."""
        calls, self.calls, self._in_flight = self.calls, 0, None
        self.journal.clear()
        return calls

    def assess(self, points: Floats, components: Floats, strict: bool = True) -> Assessment:
        """Evaluate the objective where the constraints hold, given their `components`.

        Unless `strict`, equalities need not hold for that.
        """
        limits = self.constraints.limits
        excess = limits.excess(components)
        allowed = ~(excess if strict else excess[:, ~limits.equality]).any(axis=1)
        values = np.where(np.isnan(components).any(axis=1), np.nan, np.inf)
        if allowed.any():
            values[allowed] = self.objective(points[allowed], excess=excess[allowed])
        return Assessment(points, values, excess)

    def objective(
        self, points: Floats, stop_below: float = -math.inf, excess: Floats | None = None
    ) -> Floats:
        """Return the values; if `serial`, only up to the first that is below `stop_below`."""
        rows = self.box.decode(points)
        if self.tick is None and self._vectorized:
            values, calls = self.task.objective_columns(rows)
            self.calls += calls
            return values
        if self.tick is None and self._workers is None:
            entry = Entry(0, [])
            self._in_flight = points, entry, excess
            self.task.objective_rows(rows, entry.results, stop_below)
            results = entry.results
        else:
            entry = self.journal.open("objective", points)
            self._in_flight = points, entry, excess
            results = self._watched_objective(rows, entry, stop_below)
        self._in_flight = None
        self.calls += len(results) - entry.spared
        return np.fromiter(results, float, len(results))

    def components(self, points: Floats) -> Floats:
        """Return the values of all constraints, one row for each point."""
        rows = self.box.decode(points)
        if not self.constraints.functions:
            return self.constraints.assemble(rows, [])
        entry = self.journal.open("constraints", points)
        results, missing = entry.results, entry.missing()
        if missing and self._workers is not None:
            self._workers.fill("constraints", rows, results, self._tick_within_batch)
        elif missing and self._vectorized:
            results[:] = self.task.constraint_columns(rows)
            self._tick_within_batch()
        else:
            for row in missing:
                results[row] = self.task.constraints(rows[row])
                self._tick_within_batch()
        return self.constraints.assemble(rows, results)

    def unfinished(self) -> tuple[Assessment, int] | None:
        """Return what the batch under way has evaluated, if anything, and in how many calls."""
        if self._in_flight is None:
            return None
        points, entry, excess = self._in_flight
        done = [row for row, result in enumerate(entry.results) if result is not None]
        if not done or (self.constraints and excess is None):  # not known to be feasible
            return None
        values = np.array([entry.results[row] for row in done], float)
        assessment = Assessment(points[done], values, None if excess is None else excess[done])
        return assessment, len(done) - entry.spared

    def _watched_objective(self, rows: Floats, entry: Entry, stop_below: float) -> list[float]:
        results, missing = entry.results, entry.missing()
        if missing and self._workers is not None:
            self._workers.fill("objective", rows, results, self._tick_within_batch)
        elif missing and self._vectorized:
            values, calls = self.task.objective_columns(rows[missing])
            filled = np.array(results, float)
            filled[missing] = values
            entry.results, entry.spared = filled.tolist(), entry.spared + len(missing) - calls
            results = entry.results
        else:
            for row, x in enumerate(rows):
                if results[row] is None:
                    results[row] = self.task.objective(x)
                    self._tick_within_batch()
                if results[row] < stop_below:
                    results = results[: row + 1]
                    break
        if missing and self.tick is not None:
            self.tick(False)
        return results

    def _tick_within_batch(self) -> None:
        if self.tick is not None:
            self.tick(True)
