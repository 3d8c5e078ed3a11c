"""Simulated annealing, for orders, discrete variables and objectives that are flat in steps.

A batch holds several moves (see `_moves`) from the current point, and the best one that passes
the Metropolis test is made. The other improving moves are tried again from there, so a batch
wastes little. Three things adapt, none of which needs the scale of the objective:

- The temperature is a falling share of the usual rise of an uphill move.
- Each kind of move is drawn in proportion to the change in value that it has lately brought.
- A move that failed is tabu for a while, and the longer, the higher it led.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Population, Run, stored
from skde.engine.space import sample
from skde.numerics import Floats, Indices

from ._moves import KINDS, STEP, moves_in
from ._population import PopulationAttempt, restart_centre
from ._search import Attempt, Searcher
from ._verdict import Evidence

_BATCH = 16  # moves; fewer in few variables, where more of them pass
_SWEEPS = 10  # the length of the first attempt, in tries of each move
_GROWTH, _MOST_GROWTHS = 1.5, 8  # of that length, from each attempt to the next
# The first temperature in usual rises, which is less on a short budget, and the factor to the last.
_HOTTEST, _HEAT_PER_SWEEP, _COOLING = 0.4, 0.04, 0.05
_USUAL = 0.3  # the quantile of the rises; a low one, since penalties can make most of them huge
_LEARNING_RATE = 0.5  # of its logarithm, in each batch
_QUENCH = 0.93  # the progress at which it returns to its best point, and only goes downhill
_JOIN = 0.6  # after this share of the run, it takes over a better point from the others
_ROUNDING = 1e-13  # a change by less than this share of the value is none

_LEAST_SHARE = 0.03  # for each kind of move
_MEMORY = 500  # the points over which the kinds are judged
_DRAWS = 8  # of so many moves, the one whose tabu ends first is tried
# A tenure is counted in moves made. It is the rise in units of the temperature, up to a limit.
_LONGEST_TENURE, _NEUTRAL_TENURE = 100.0, 3.0
_MOST_TABUS = 65_521  # a prime; moves share entries beyond that

# Its weight in the scheduler is the square of its variables in these units, up to a limit.
_VARIABLES_PER_WEIGHT, _MOST_WEIGHT = 3, 200.0


@stored
@dataclass(eq=False, kw_only=True)
class AnnealingAttempt(PopulationAttempt):
    """Cools over `length` points of its own, or sooner if the run ends `horizon` points on."""

    current: Population | None = None
    length: float
    horizon: float
    begun_at: int
    tabus: Floats  # for each move, the count of moves made at which it is free again
    made: int = 0
    usual_rise: float = 0.0  # until an uphill move has been seen
    quenching: bool = False
    moves: Indices = field(default_factory=lambda: np.empty((0, 3), int))  # out, or to try again
    changes: Floats = field(default_factory=lambda: np.zeros(len(KINDS)))
    tries: Floats = field(default_factory=lambda: np.ones(len(KINDS)))

    def propose(self, run: Run) -> Batch:
        count = max(self.size, run.room)
        if self.current is None:
            return Batch(sample(run.rng, self.region(run), count), phase="restart")
        point = self.current.points[0]
        self.moves = np.vstack([self.moves, self._draw(run, point, count)])[:count]
        trials = moves_in(run.box).apply(run.rng, self.region(run), point, self.moves)
        return Batch(trials, phase="anneal")

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        self.spent += len(evaluated)
        elapsed = (run.npoints - self.begun_at) / self.horizon
        progress, row = max(self.spent / self.length, elapsed), evaluated.best_row()
        if self.best is None or evaluated.scores[row] < self.best.scores[0]:
            self.best = evaluated[row]
        if self.current is None:
            self.move_to(run, self.best)
        else:
            self._walk(run, _rises(self.current, evaluated), evaluated, progress)
        if elapsed > _JOIN and evidence.beats(run, run.best.scores[0], self.best.scores[0]):
            self.origin, self.best = "best", run.best.copy()
            self.move_to(run, self.best)
        if progress > _QUENCH and not self.quenching:
            self.quenching = True
            self.move_to(run, self.best)
        if progress >= 1:
            self.done, self.unfinished = True, not (run.box.integer.all() or _is_flat(evidence))
            if not self.unfinished:
                evidence.note_minimum(run, self.best)
        return True

    def move_to(self, run: Run, point: Population) -> None:
        self.current = Population(run.box.snap(point.points), point.scores)

    def _draw(self, run: Run, point: Floats, count: int) -> Indices:
        neighbourhood, rates = moves_in(run.box), self.changes / self.tries
        shares = ((rates / (rates.sum() or 1) + _LEAST_SHARE) * neighbourhood.possible).cumsum()
        kinds = shares.searchsorted(run.rng.random((count, 1)) * shares[-1], side="right")
        drawn = neighbourhood.draw(run.rng, point, kinds.repeat(_DRAWS, axis=1))
        ends = np.maximum(self.tabus[self._entries(run, drawn)], self.made)
        ends[neighbourhood.are_void(point, drawn)] = math.inf
        return drawn[np.arange(count), ends.argmin(axis=1)]

    def _entries(self, run: Run, moves: Indices) -> Indices:
        strides = np.array([1, len(KINDS), len(KINDS) * moves_in(run.box).width])
        return np.asarray(moves @ strides % len(self.tabus))

    def _walk(self, run: Run, rises: Floats, evaluated: Population, progress: float) -> None:
        """Learn from the moves that were tried, and make the best one that passes."""
        moves, temperature = self.moves, self._temperature(run, rises, progress)
        margins = rises - temperature * (not self.quenching) * run.rng.exponential(size=len(rises))
        passed = margins <= 0

        fading = math.exp(-len(moves) / _MEMORY)
        changes = np.where(passed & np.isfinite(rises), np.abs(rises), 0)
        self.changes = fading * self.changes + np.bincount(moves[:, 0], changes, len(KINDS))
        self.tries = fading * self.tries + np.bincount(moves[:, 0], None, len(KINDS))
        tenures = np.fmin(np.maximum(rises, 0) / temperature, _LONGEST_TENURE)
        tenures = np.where(rises == 0, _NEUTRAL_TENURE, tenures * (rises > 0))
        entries = self._entries(run, moves)
        self.tabus[entries] = np.maximum(self.tabus[entries], self.made) + tenures

        self.moves = moves[:0]
        if passed.any():  # a move that changes nothing comes last
            row = int(np.where(rises == 0, 0, margins).argmin())
            self.move_to(run, evaluated[row])
            self.made += bool(rises[row])
            variables = np.where(moves[:, :1] == STEP, moves[:, 1:2], moves[:, 1:])
            apart = (variables[:, :, None] != variables[row]).all(axis=(1, 2))
            self.moves = moves[(rises < 0) & apart]

    def _temperature(self, run: Run, rises: Floats, progress: float) -> float:
        """Follow the usual rise, and return the temperature. It is 0 until a point is feasible."""
        uphill = rises[(rises > 0) & (rises < math.inf)]
        if len(uphill) and self.best is not None and self.best.violations[0] == 0:
            self.usual_rise = self.usual_rise or float(np.quantile(uphill, _USUAL))
            lower = np.count_nonzero(uphill < self.usual_rise) / len(uphill)
            self.usual_rise *= math.exp(_LEARNING_RATE * (_USUAL - lower))
        sweeps = min(self.length, self.horizon) / moves_in(run.box).count
        return self.usual_rise * min(_HOTTEST, _HEAT_PER_SWEEP * sweeps) * _COOLING**progress


def _rises(current: Population, trials: Population) -> Floats:
    """Return how much worse each trial is: in violation, until the current point is feasible."""
    if current.violations[0] > 0:
        rises = trials.violations - current.violations
    else:
        rises = np.where(trials.violations > 0, math.inf, trials.values - current.values)
        rises[np.abs(rises) < _ROUNDING * np.abs(current.values)] = 0
    return np.where(np.isnan(rises), 0, rises)  # from one failure to another


def _is_flat(evidence: Evidence) -> bool:
    return evidence.flat > 1 / 2  # for most descents


def _count_slopeless(run: Run, evidence: Evidence) -> float:
    """Count the variables that show no slope. An integer shows one, unless it has few values."""
    box = run.box
    discrete = np.where(box.permuted | ~box.ordered, 1, 2 / box.levels)
    return float(np.where(box.integer, discrete, _is_flat(evidence)).sum())


@stored
@dataclass(eq=False)
class AnnealingSearch(Searcher):
    """Anneals if some variables are discrete or the objective is flat in steps."""

    def begin(self, run: Run, evidence: Evidence) -> Attempt | None:
        if self.attempts or (self.started and not self.switches.restarts):
            return None
        if not _count_slopeless(run, evidence):
            return None
        box, left = run.box, max(run.terms.budget - run.npoints, 1)
        length = moves_in(box).count * _SWEEPS * _GROWTH ** min(self.started, _MOST_GROWTHS)
        attempt = AnnealingAttempt(
            origin="annealing",
            centre=restart_centre(run, 0),
            size=min(_BATCH, 2 + box.dimension),
            length=left if left < 2 * length else length,
            horizon=left,
            begun_at=run.npoints,
            tabus=np.zeros(min(len(KINDS) * moves_in(box).width ** 2, _MOST_TABUS)),
        )
        first, self.first = self.first, None
        if first is not None:
            attempt.best = first[first.best_row()]
            attempt.move_to(run, attempt.best)
        return attempt

    def absorb(self, run: Run, evidence: Evidence, foreign: Population) -> None:
        best = foreign[foreign.best_row()]
        if self.first is not None:
            self.first = self.first.join(best)
        for attempt in self.attempts:
            assert isinstance(attempt, AnnealingAttempt)
            if attempt.best is not None and best.scores[0] < attempt.best.scores[0]:
                attempt.best = best
                attempt.move_to(run, best)

    def prior(self, run: Run, evidence: Evidence) -> float:
        """It gains late, and the more variables lack a slope, the less the others can do."""
        count = _count_slopeless(run, evidence)
        return min((count / _VARIABLES_PER_WEIGHT) ** 2, _MOST_WEIGHT) * count / run.box.dimension
