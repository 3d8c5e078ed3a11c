"""The ask/tell core: it steps a strategy through its phases and keeps the accounts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from skde.numerics import Floats, Indices, Scores

from ._history import History, Row
from ._population import WORST, Population, make_scores
from ._run import Run, Terms
from ._stop import Stop
from ._strategy import Batch, Phase, Strategy
from .persistence._plain import stored
from .space._box import Box
from .space._repeats import Repeats
from .stopping._monitor import within_tolerance

_MOST_IDLE_BATCHES = 200  # in a row, of nothing but known points


@stored
@dataclass(slots=True, eq=False)
class Pending:
    """A batch under evaluation. `rows` are those that need it, if not all do."""

    batch: Batch
    rows: Indices | None
    scores: Scores
    told: int = 0


@stored
@dataclass(slots=True, eq=False)
class Position:
    """Where a search stands within its generation. Phase 0 is the start."""

    phase: int = 0
    pending: Pending | None = None
    verdict: str | None = None
    varied: bool = False
    idle: int = 0
    F: float = math.nan
    CR: float = math.nan
    offered: Population | None = None


class Search:
    """One search, in search coordinates. It trusts its caller; the faces check their input."""

    def __init__(self, box: Box, strategy: Strategy, terms: Terms, rng: Generator) -> None:
        self.strategy = strategy
        self.run = Run(box, rng, terms)
        self.position = Position()
        self.history = History()
        self.repeats = Repeats(box) if box.integer.all() else None
        self.nit = 0
        self._phases = (Phase("start", strategy.start, strategy.settle), *strategy.phases())

    @property
    def stop(self) -> Stop | None:
        """Why the search has ended, if it has. Limits are not state, so larger ones reopen it."""
        run, position = self.run, self.position
        if not run.npoints:
            return None
        best = complex(run.best.scores[0])
        if best.real == 0 and best.imag <= run.terms.target:
            return Stop.UNBOUNDED if best.imag == -math.inf else Stop.TARGET
        if self.repeats is not None and self.repeats.exhausted:
            return Stop.EXHAUSTED
        if position.verdict is not None:
            return Stop[position.verdict]
        if run.npoints >= run.terms.maxfev:
            return Stop.MAXFEV
        if self.nit >= run.terms.maxiter and len(run.population):
            close = run.terms.tolerances is None and self.strategy._is_close_enough(run)
            return Stop.CONVERGED if close else Stop.MAXITER
        return None

    @property
    def phase(self) -> str:
        return self._phases[self.position.phase].name

    @property
    def batch(self) -> Batch | None:
        """The batch that `ask` last drew from, until it is complete."""
        pending = self.position.pending
        return None if pending is None else pending.batch

    def ask(self, limit: float = math.inf) -> Floats:
        """Return the next points to evaluate, as a view; the same ones again until `tell`.

        The answer is empty if the search moved on without needing any, so check `stop` again.
        """
        position, run = self.position, self.run
        if position.pending is None:
            self._propose()
        pending = position.pending
        if pending is None:
            return run.best.points[:0]
        end = pending.told + int(min(limit, run.terms.maxfev - run.npoints, len(pending.scores)))
        if pending.rows is None:
            return pending.batch.points[pending.told : end]
        return pending.batch.points[pending.rows[pending.told : end]]

    def tell(
        self, values: Floats, violations: Floats | None = None, points: Floats | None = None
    ) -> None:
        """Take the results for the leading points of the last `ask`.

        `points` are the ones that were evaluated, if they were moved to meet constraints.
        """
        pending = self.position.pending
        assert pending is not None
        first, end = pending.told, pending.told + len(values)
        rows = slice(first, end) if pending.rows is None else pending.rows[first:end]
        if points is not None:
            pending.batch.points[rows] = points
        pending.scores[first:end] = scores = make_scores(values, violations)
        self.run.npoints += len(values)
        self.run.nfailed += int(np.count_nonzero(values != values))
        improved = self._note(Population(pending.batch.points[rows], scores))
        pending.told = end
        if end == len(pending.scores):
            self._deliver(pending, len(pending.batch.points))
        elif improved and pending.batch.sequential:
            self._deliver(pending, end if pending.rows is None else int(pending.rows[end - 1]) + 1)

    def tell_refined(self, found: Population) -> None:
        """Answer a `refine` batch with the best point of a local search, already credited."""
        self._update(found)
        self._look_ahead()

    def credit(self, best: Population, npoints: int, nfailed: int) -> None:
        """Count points that the caller evaluated outside any batch, given the best of them."""
        self.run.npoints += npoints
        self.run.nfailed += nfailed
        if len(best):
            self._note(best)

    def offer(self, foreign: Population) -> None:
        """Pass on points evaluated elsewhere. They join the population between generations."""
        self._note(foreign)
        offered = self.position.offered
        self.position.offered = foreign if offered is None else offered.join(foreign)

    def members(self) -> Population:
        """Return a copy of the population that has the best point seen in row 0."""
        run, pending = self.run, self.position.pending
        members = run.population.copy()
        if not len(members) and pending is not None:
            members = Population(pending.batch.points, np.full(len(pending.batch.points), WORST))
            rows = np.arange(pending.told) if pending.rows is None else pending.rows[: pending.told]
            members.scores[rows] = pending.scores[: pending.told]
            members = members[rows]
        if not len(members):
            return run.best.copy()
        same = (members.points == run.best.points).all(axis=1).nonzero()[0]
        members[int(same[0]) if len(same) else members.best_row()] = members[0]
        members[0] = run.best
        return members

    def latest(self) -> Row:
        """Return the history row for this moment."""
        run, position = self.run, self.position
        best = complex(run.best.scores[0]) if len(run.best) else WORST
        fun = best.imag if best.real == 0 else math.inf
        return run.generation, run.npoints, fun, position.F, position.CR

    def _note(self, evaluated: Population) -> bool:
        run, scores = self.run, evaluated.scores
        if self.repeats is not None:
            self.repeats.add(evaluated.points, scores)
        if not self.position.varied:
            known = run.best.scores if len(run.best) else scores[:1]
            self.position.varied = bool((scores != known).any())
        row = scores.argmin()
        if len(run.best.scores) and not scores[row] < run.best.scores[0]:
            return False
        run.best = evaluated[row : row + 1].copy()
        return True

    @np.errstate(all="ignore")
    def _propose(self) -> None:
        """Find the next batch, or end the generation if its remaining phases have none."""
        run, position = self.run, self.position
        if position.phase == 1 and position.offered is not None:
            self.strategy.absorb(run, position.offered)
            position.offered = None
        if not run.box.dimension:
            batch: Batch | None = Batch(np.empty((1, 0)))
        else:
            batch = self._phases[position.phase].propose(run)
        while batch is None or not len(batch.points):
            if self._next_phase():
                return
            batch = self._phases[position.phase].propose(run)
        if batch.F is not None:
            position.F = _mean(batch.F)
        if batch.CR is not None:
            position.CR = _mean(batch.CR)
        rows = None if self.repeats is None else self.repeats.new_rows(batch.points)
        count = len(batch.points) if rows is None else len(rows)
        position.pending = Pending(batch, rows, np.empty(count, complex))
        if count:
            position.idle = 0
            return
        position.idle += 1
        self._update(self._evaluated(position.pending, len(batch.points)))
        if position.idle > _MOST_IDLE_BATCHES and position.verdict is None:
            position.verdict = Stop.STAGNATED.name

    def _deliver(self, pending: Pending, count: int) -> None:
        if self.run.box.dimension:
            self._update(self._evaluated(pending, count))
            self._look_ahead()

    def _evaluated(self, pending: Pending, count: int) -> Population:
        points = pending.batch.points[:count]
        if self.repeats is None:
            return Population(points, pending.scores[:count])
        self.run.nrepeats += count - pending.told
        return Population(points, self.repeats.scores(points))

    @np.errstate(all="ignore")
    def _update(self, evaluated: Population) -> None:
        run, position = self.run, self.position
        position.pending = None
        again = self._phases[position.phase].update(run, evaluated)
        if position.phase == 0:
            self._end_start()
        elif not again:
            self._next_phase()

    def _look_ahead(self) -> None:
        """An iteration of points ends before the batch that would overrun it, so fetch that."""
        if not self.strategy._counts_points:
            return
        while self.position.pending is None and self.stop is None:
            self._propose()
        run, batch = self.run, self.batch
        upcoming = 0 if batch is None else len(batch.points)
        total = run.npoints + run.nrepeats + upcoming
        closed = -(-total // run.terms.iteration_points) - (2 if upcoming else 1)
        self.nit = int(max(self.nit, min(closed, run.terms.maxiter)))

    def _end_start(self) -> None:
        """Begin to evolve, or sample afresh while there is nothing to tell points apart by."""
        run = self.run
        run.monitor.observe(run.population)
        self._log_generation()
        finite = np.isfinite(run.best.scores[0])
        if self.position.varied or (finite and run.terms.tolerances is not None):
            self.position.phase = 1
        else:
            run.generation += 1

    def _next_phase(self) -> bool:
        """Move on by one phase; return True if that ended the generation."""
        run, position = self.run, self.position
        position.phase += 1
        if position.phase < len(self._phases):
            return False
        position.phase = 1
        run.generation += 1
        self._log_generation()
        if run.terms.tolerances is None:
            verdict = self.strategy._verdict(run)
            position.verdict = None if verdict is None else verdict.name
        elif min(run.terms.tolerances) >= 0 and within_tolerance(
            run.population, *run.terms.tolerances
        ):
            position.verdict = Stop.CONVERGED.name
        return True

    def _log_generation(self) -> None:
        if not self.strategy._counts_points:
            self.nit = self.run.generation
        if self.run.terms.history:
            self.history.add(self.latest())


def _mean(values: float | Floats) -> float:
    return float(values.sum()) / values.size if isinstance(values, np.ndarray) else float(values)
