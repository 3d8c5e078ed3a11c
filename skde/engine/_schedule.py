"""Steps a strategy through its start and its phases, and hands it points from elsewhere."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from skde.numerics import Floats

from ._batch import STRAY, Batch
from ._population import WORST, Population
from ._record import History, Row
from ._run import Run
from ._strategy import Phase, Strategy
from .space._box import Box
from .stopping import Stop, within_tolerance

_MOST_KEPT = 2000  # the best ones; no population takes in more at once
_APART = 0.2  # the least distance of points in a sample: a share of the box, in some coordinate
_FLAT_POINTS, _FLAT_POINTS_PER_VARIABLE = 600, 100  # so many equal values end a search
# A value this large usually marks a design that failed, and the search for one that works goes on.
_PENALTY, _LONGER_IF_PENALTY = 1e4, 50
START = 0


@dataclass(slots=True, eq=False)
class Offers:
    """A queue of offered points. They replace at most half of a population, to keep it diverse."""

    parts: list[Population] = field(default_factory=list)
    count: int = 0

    def add(self, foreign: Population) -> None:
        self.parts.append(foreign)
        self.count += len(foreign)
        if self.count > 2 * _MOST_KEPT:
            self.add(self.take_best(_MOST_KEPT))

    def take_all(self) -> Population:
        joined = self.parts[0].join(*self.parts[1:])
        self.parts, self.count = [], 0
        return joined

    def take_best(self, count: int) -> Population:
        """Empty the queue, and return its best points, the best first."""
        joined = self.take_all()
        return joined[joined.order()[:count]]

    def take_spread(self, box: Box, count: int) -> Population:
        """Take up to `count` good points that lie far enough apart to stand in for a sample."""
        ranked = self.take_best(_MOST_KEPT)
        free, chosen = ranked.violations < np.inf, np.zeros(len(ranked), bool)
        free &= (ranked.violations > 0) | (ranked.values < np.inf)
        for _ in range(count):
            if not free.any():
                break
            row = free.argmax()
            chosen[row] = True
            free &= box.are_apart(ranked.points, ranked.points[row], _APART)
        if not chosen.all():
            self.add(ranked[~chosen])
        return ranked[chosen]


@dataclass(slots=True, eq=False)
class Position:
    """Where a search stands. `idle` counts the batches in a row that held nothing new."""

    phase: int = START
    verdict: str | None = None
    idle: int = 0
    F: float = math.nan
    CR: float = math.nan


class Schedule:
    """Asks the strategy for batches, and gives it their results.

    Attributes
    ----------
    strategy : Strategy
        The one in use: the caller's, or what that chose in `Strategy.suited_to`.
    """

    def __init__(self, given: Strategy, run: Run) -> None:
        self._given, self._run = given, run
        self.position, self.history, self.offers = Position(), History(), Offers()
        self.choose_strategy()

    def choose_strategy(self) -> None:
        self.strategy = strategy = self._given.suited_to(self._run)
        self.phases = (Phase("start", strategy.start, strategy.settle), *strategy.phases())

    def switch_if_needed(self) -> None:
        """Change to another strategy, if what the selection has learned calls for one."""
        if type(self._given.suited_to(self._run)) is not type(self.strategy):
            self.choose_strategy()
            if self.position.phase != START:
                self.restart_from_population()

    @np.errstate(all="ignore")
    def restart_from_population(self) -> None:
        """Go on from the population alone, as if it were the strategy's first batch."""
        run = self._run
        for opened in run.tickets.batches:
            if opened.phase > START:
                opened.phase = STRAY
                if opened.ntold:
                    self.offers.add(opened.so_far()[opened.rows_at(np.flatnonzero(opened.told))])
        run.memory, self.position.phase, self.position.verdict = SimpleNamespace(), 1, None
        self.strategy.settle(run, run.population)

    def propose(self) -> tuple[int, Batch] | None:
        """Return a phase and its batch; None if that ended the generation, or nothing is ready."""
        run, position = self._run, self.position
        if not run.box.dimension:
            return START, Batch(np.empty((1, 0)))
        concurrent = self.strategy.concurrent and position.phase != START
        if self.offers.count and (concurrent or position.phase == 1):
            self._absorb_offers()
        for phase in range(1 if concurrent else position.phase, len(self.phases)):
            position.phase = phase
            batch = self.phases[phase].propose(run)
            if batch is not None and len(batch.points):
                if batch.F is not None:
                    position.F = _mean(batch.F)
                if batch.CR is not None:
                    position.CR = _mean(batch.CR)
                return phase, batch
        if not concurrent:
            self._end_generation()
        return None

    def update(self, phase: int, batch: Batch, evaluated: Population) -> None:
        run, position = self._run, self.position
        run.selection.rank(run, evaluated)
        if phase == START:
            self._settle(batch, evaluated)
            return
        run.batch = batch
        again = self.phases[phase].update(run, evaluated)
        if self.strategy.concurrent:
            if not again:
                self._end_generation()
            elif self._tolerances is None:
                self._judge()
        elif not again:
            position.phase += 1
            if position.phase == len(self.phases):
                self._end_generation()

    def latest(self) -> Row:
        """Return the history row for this moment."""
        run, position = self._run, self.position
        best = complex(run.best.scores[0]) if len(run.best.scores) else WORST
        fun = best.imag if best.real == 0 else math.inf
        return run.generation, run.npoints, fun, position.F, position.CR

    @property
    def _tolerances(self) -> tuple[float, float] | None:
        """Those of SciPy's rule, if that takes the place of the strategy's verdict."""
        return None if self.strategy.reads_tolerances else self._run.terms.tolerances

    def _absorb_offers(self) -> None:
        run, foreign = self._run, self.offers.take_all()
        run.selection.rank(run, foreign)
        if not self.strategy.remembers:
            foreign = foreign[foreign.order()[: max(1, len(run.population) // 2)]]
        self.strategy.absorb(run, foreign)

    def _settle(self, batch: Batch, evaluated: Population) -> None:
        """Begin to evolve, or sample afresh while all points have had the same value."""
        run = self._run
        run.batch = batch
        self.strategy.settle(run, evaluated)
        run.monitor.observe(run.population)
        self._log()
        finite = np.isfinite(run.best.scores[0])
        if run.selection.varied or (finite and self._tolerances is not None):
            self.position.phase = 1
            return
        run.generation += 1
        enough = max(_FLAT_POINTS, _FLAT_POINTS_PER_VARIABLE * run.box.dimension)
        enough *= _LONGER_IF_PENALTY if abs(run.best.values[0]) >= _PENALTY else 1
        if finite and run.npoints >= enough and not run.terms.spend_budget:
            self.position.verdict = Stop.FLAT.name

    def _end_generation(self) -> None:
        self.position.phase = 1
        self._run.generation += 1
        self._log()
        self._judge()

    def _judge(self) -> None:
        run, tolerances = self._run, self._tolerances
        if tolerances is None:
            verdict = self.strategy.verdict(run)
        else:
            met = min(tolerances) >= 0 and within_tolerance(run.population, *tolerances)
            verdict = Stop.CONVERGED if met else None
        verdict = run.selection.judge(run, verdict)
        self.position.verdict = None if verdict is None else verdict.name

    def _log(self) -> None:
        run = self._run
        if not self.strategy.counts_points:
            run.nit = run.generation
        if run.terms.history:
            self.history.add(self.latest())


def _mean(values: float | Floats) -> float:
    return float(values.sum()) / values.size if isinstance(values, np.ndarray) else float(values)
