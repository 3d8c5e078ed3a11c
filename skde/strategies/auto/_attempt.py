"""One population's life: when it descends, and when it has found what it is going to find."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Box, Population, Run, stored
from skde.engine._stop import Stop
from skde.engine.stopping._monitor import FULL, Precision, best_and_spread
from skde.strategies.auto.descent._descent import Descent, Refinement

from ._evolution import Evolution
from ._minimum import Minimum, same_minimum
from ._model import Model
from ._scan import Scan

_PRECISION = Precision(1e-12, 1e-6)
# The population's extent, as a share of the box.
_FIRST_GATE, _GATE_FACTOR = 0.2, 1000
_CLOSED_IN = 0.06
_OUTDONE = 0.5  # the spread of values, as a share of the lag behind the best point
_CAUGHT_UP = 1e-6  # that lag, as a share of the way down
_MOST_CHECKED_EARLY = 6  # variables; with more, two descents too often share a local minimum
_REST_PER_DESCENT = 8  # points of evolution, for each point of the last descent


@stored
@dataclass(eq=False)
class Attempt:
    """The state between two restarts. Its points are in the coordinates of its lens.

    Descents start from members, but their results do not join the population, which so stays
    free to leave a local minimum.

    Attributes
    ----------
    logged : list of int
        The coordinates that this attempt sees by their logarithm.
    brief : bool
        The attempt is one descent and no evolution.
    thorough : bool
        The attempt takes no short cut to a known minimum, and converges to the last digit.
    first, champion : Minimum or None
        The result of the first descent, which began at a random point, and the best result.
    outran : bool
        Half of the members beat the first descent while they were still far apart.
    descend_at : float
        The count of points from which the best member is due for another descent.
    gate : float
        When the population spans less than this share of the box, descents check if it lies in one
        basin. `checks` is the number of such descents that are still allowed.
    guess : int
        The row of the model's trial in this generation, or -1.
    outcome : Minimum or None
        Set, with `verdict`, when the attempt is over.
    """

    logged: list[int]
    began: int
    evolution: Evolution
    brief: bool = False
    thorough: bool = False
    model: Model = field(default_factory=Model)
    descent: Descent | Refinement | None = None
    scan: Scan | None = None
    first: Minimum | None = None
    champion: Minimum | None = None
    outran: bool = False
    descent_began: int = 0
    descended_from: complex = 0j
    descend_at: float = 0
    misses: int = 0
    gate: float = _FIRST_GATE
    checks: int = 0
    guess: int = -1
    outcome: Minimum | None = None
    verdict: str = Stop.CONVERGED.name

    def descend(self, run: Run, box: Box, start: Population) -> bool:
        """Begin a descent, if one can start there."""
        self.descent_began, self.descended_from = run.npoints, complex(start.scores[0])
        if run.terms.refines and (start.violations[0] > 0 or start.values[0] < math.inf):
            self.descent = Refinement(start, [float(start.values[0])])
        elif start.scores[0] < complex(0, math.inf):
            known = self.champion.curvature if self.checks and self.champion else None
            self.descent = Descent.begin(box, start, known)
        return self.descent is not None

    def follow(
        self, run: Run, box: Box, population: Population, record: Minimum | None
    ) -> Minimum | None:
        """Judge the descent after a batch. Return its result if it is over and none follows it."""
        descent = self.descent
        assert descent is not None
        known = [minimum for minimum in (self.champion, record) if minimum is not None]
        reached = [minimum for minimum in known if minimum.is_reached_by(descent, box)]
        if not (descent.done or reached or self._is_hopeless(run, descent)):
            return None
        self.descent = None
        result = Minimum(descent.best, descent.smooth, descent.learned)
        if self.brief or (reached and self.checks):
            self.outcome = Minimum(reached[0].found, exact=True) if reached else result
            return None
        news = self._take(run, box, result)
        self.checks = self.checks - 1 if self.checks and news else 0
        if self.checks and self.descend(run, box, _worst(population)):
            return None
        return result

    def review(
        self, run: Run, box: Box, population: Population, record: Minimum | None, descents: bool
    ) -> None:
        """After a generation, end the attempt or begin a descent if either is due."""
        precision, patience = FULL if self.thorough else _PRECISION, 10 + 7 * box.dimension
        verdict = run.monitor.judge(population, box, precision, patience)
        points = population.points
        extent = float(((points.max(axis=0) - points.min(axis=0)) / box.width).max())
        if self.first is not None and extent > _FIRST_GATE and not self.outran:
            ahead = np.count_nonzero(population.scores < self.first.found.scores[0])
            self.outran = bool(2 * ahead > len(population))
        if verdict or (extent < _CLOSED_IN and self._is_spent(run, box, population, record)):
            self.outcome = Minimum(_best(population), exact=True)
            self.verdict = (verdict or Stop.CONVERGED).name
        elif descents and self.descent is None:
            self._descend_if_due(run, box, population, extent, record is None)

    def left_unfinished(self, run: Run) -> bool:
        """Tell whether the best point is where a descent got stuck, ahead of all the members."""
        champion = self.champion
        if champion is None or champion.exact or self.checks:
            return False
        best = float(run.best.values[0])  # one of the descent's probes may be a little lower
        return bool(champion.score.imag - best < 0.1 * (run.population.values.min() - best))

    def _is_spent(self, run: Run, box: Box, population: Population, record: Minimum | None) -> bool:
        """Tell whether the population has closed in on something worse, or on something known."""
        best, spread = best_and_spread(population)
        lag, descent = best.imag - run.best.scores[0].imag, run.monitor.level - best.imag
        if spread < _OUTDONE * lag:
            return True
        # Among fine ripples, a second population may still go lower at nearly the same place.
        return not lag > _CAUGHT_UP * descent and _is_at(run, box, population, record)

    def _descend_if_due(
        self, run: Run, box: Box, population: Population, extent: float, opening: bool
    ) -> None:
        # A descent leaves integers as they are, so it cannot vouch for a basin that has any.
        may_check = not (self.thorough or box.integer.any())
        early = opening and self.evolution.age + 1 == 2 * box.dimension <= 2 * _MOST_CHECKED_EARLY
        if may_check and extent < self.gate:
            self._check_basin(run, box, population)
        elif may_check and early and self._first_leads(run):
            # Most likely there is one basin, which a descent from far away can confirm at once.
            self.checks = 1
            self.descend(run, box, _worst(population))
        elif run.npoints >= self.descend_at:
            best = _best(population)
            fresh = best.scores[0] != self.descended_from
            if fresh and not _is_at(run, box, population, self.champion):
                self.descend(run, box, best)

    def _first_leads(self, run: Run) -> bool:
        first = self.first
        if first is None or not first.exact or self.gate != _FIRST_GATE:
            return False
        return bool(first.found.scores[0] <= run.best.scores[0])

    def _check_basin(self, run: Run, box: Box, population: Population) -> None:
        """Descend from the worst member, to see if it too leads to the best minimum."""
        self.gate /= _GATE_FACTOR
        self.checks = 2
        best, champion = _best(population), self.champion
        leads = champion is None or (
            best.scores[0] < champion.found.scores[0]
            and not same_minimum(box, run.monitor.level, best, champion.found)
        )
        self.descend(run, box, best if leads else _worst(population))

    def _is_hopeless(self, run: Run, descent: Descent | Refinement) -> bool:
        """Tell whether the descent gains far too slowly to catch up with the best point."""
        trail = descent.trail
        if len(trail) <= (3 * run.box.dimension + 5 if self.checks else 4):
            return False
        return bool(trail[-4] - trail[-1] < 0.01 * (trail[-1] - run.best.values[0]))

    def _take(self, run: Run, box: Box, result: Minimum) -> bool:
        """Note a descent's result, and return whether it is a new best minimum of this attempt."""
        champion, level = self.champion, run.monitor.level
        self.first = self.first or result
        better = champion is None or result.found.scores[0] < champion.found.scores[0]
        news = champion is None or (
            better and not same_minimum(box, level, result.found, champion.found)
        )
        if better:
            self.champion = result
        best = float(run.best.values[0])
        helped = news and result.score.imag <= best + 1e-6 * (level - best)
        self.misses = 0 if helped else min(self.misses + 1, 30)
        cost = max(run.npoints - self.descent_began, 10 * box.dimension)
        self.descend_at = run.npoints + cost * _REST_PER_DESCENT * 2**self.misses
        return news


def _is_at(run: Run, box: Box, population: Population, known: Minimum | None) -> bool:
    """Tell whether the best member is at an exact minimum, and has not bettered it."""
    if known is None or not known.exact:
        return False
    best = _best(population)
    return bool(best.scores[0] >= known.found.scores[0]) and same_minimum(
        box, run.monitor.level, best, known.found
    )


def _best(population: Population) -> Population:
    return population[population.best_row()]


def _worst(population: Population) -> Population:
    return population[int(population.scores.argmax())]
