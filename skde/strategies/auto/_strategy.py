"""The settings of `auto`, and the phases that tie its parts together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Phase, Population, Run, Strategy
from skde.engine._stop import Stop
from skde.engine.operators._adaptation import Archive
from skde.engine.space._sampling import sample
from skde.engine.stopping._monitor import Monitor

from ._attempt import Attempt
from ._evolution import Evolution
from ._lens import Lens
from ._minimum import Minimum
from ._model import MOST_MODELLED
from ._restarts import Restarts
from ._scan import MOST_SCANNED, Scan
from .front import FrontSearch


@dataclass(frozen=True, kw_only=True)
class Auto(Strategy):
    """The default strategy: adaptive DE with a model, local descents and restarts.

    Each part can be switched off. In `DESearchCV` and `DESampler`, where budgets are far smaller,
    "auto" is a model-screened DE that has none of these parts.

    Parameters
    ----------
    rotation : bool, default True
        Cross some trials in the eigenbasis of the population's covariance.
    model : bool, default True
        Take one trial from the minimum of a quadratic fitted to the best points.
    descent : bool, default True
        Run a quasi-Newton descent from members now and then. ``polish=False`` also prevents it.
    scan : bool, default True
        Search along each variable alone while the variables act independently.
    restarts : bool, default True
        Start again with a larger population, until the best minimum has been found twice or the
        budget is spent.
    """

    rotation: bool = True
    model: bool = True
    descent: bool = True
    scan: bool = True
    restarts: bool = True

    min_size: ClassVar[int] = 4
    counts_points: ClassVar[bool] = True

    def default_size(self, dimension: int) -> int:
        return min(max(10, 2 * round(3 * dimension / 2)), 100)

    def suited_to(self, run: Run) -> Strategy:
        return FrontSearch(model=self.model, scan=self.scan) if run.selection.several else self

    def settle(self, run: Run, evaluated: Population) -> None:
        run.memory.restarts = Restarts(len(evaluated))
        run.memory.scans = self.scan and not run.terms.refines
        run.memory.scans &= 1 < run.box.dimension <= MOST_SCANNED
        self._begin(run, evaluated)

    def phases(self) -> Sequence[Phase]:
        return (
            Phase("restart", self._resample, self._begin),
            Phase("descend", self._probe, self._follow),
            Phase("scan", self._sweep, self._take_sweep),
            Phase("evolve", self.propose, self.select),
        )

    def propose(self, run: Run) -> Batch | None:
        attempt, lens = _current(run)
        if run.memory.restarts.due:
            return None
        population, evolution = lens.enter(run.population), attempt.evolution
        trials = evolution.propose(run.rng, lens.box, population, self.rotation)
        attempt.guess = -1
        if self._models(run) and attempt.model.wait <= 0:
            guess = attempt.model.minimum(lens.box)
            if guess is None:
                attempt.model.schedule(False, population)
            else:
                attempt.guess = int(population.scores.argmax())
                trials[attempt.guess] = guess
        return Batch(lens.leave(trials), evolution.F, evolution.CR)

    def select(self, run: Run, trials: Population) -> None:
        attempt, lens = _current(run)
        parents, seen = lens.enter(run.population), lens.enter(trials)
        if self._models(run):
            attempt.model.add(seen)
        if attempt.guess >= 0:
            ahead = np.count_nonzero(parents.scores < trials.scores[attempt.guess])
            attempt.model.schedule(bool(ahead <= 0.1 * len(parents)), parents)
        attempt.evolution.learn(run.rng, parents, seen, attempt.guess)
        run.population.replace(trials)
        population = lens.enter(run.population)
        attempt.review(run, lens.box, population, _record(run, lens), self._descends(run))
        self._close_if_over(run, attempt)

    def _models(self, run: Run) -> bool:
        return self.model and run.box.dimension <= MOST_MODELLED

    def _descends(self, run: Run) -> bool:
        return self.descent and run.terms.gradients and not run.box.integer.all()

    def _resample(self, run: Run) -> Batch | None:
        restarts = run.memory.restarts
        if not restarts.due:
            return None
        lens = Lens(run.box, restarts.next_logged(run))
        size = run.size if restarts.brief else restarts.size
        return Batch(lens.leave(sample(run.rng, lens.box, size, "latinhypercube")))

    def _begin(self, run: Run, evaluated: Population) -> None:
        restarts = run.memory.restarts
        restarts.due, restarts.verdict = False, None
        run.population, run.monitor = evaluated, Monitor(level=run.monitor.level)
        evolution = Evolution(Archive.empty(run.box.dimension))
        run.memory.attempt = Attempt(restarts.next_logged(run), run.npoints, evolution)
        attempt, lens = _current(run)
        attempt.thorough = restarts.wants_thorough(run)
        population = lens.enter(evaluated).copy()
        attempt.model.add(population)
        best = population[population.best_row()]
        if self._descends(run) and attempt.descend(run, lens.box, best):
            attempt.brief = restarts.brief
        else:
            self._scan_from(run, best)

    def _probe(self, run: Run) -> Batch | None:
        attempt, lens = _current(run)
        return None if attempt.descent is None else _leave(lens, attempt.descent.propose(lens.box))

    def _follow(self, run: Run, evaluated: Population) -> bool:
        attempt, lens = _current(run)
        assert attempt.descent is not None
        attempt.descent.update(lens.box, lens.enter(evaluated))
        result = attempt.follow(run, lens.box, lens.enter(run.population), _record(run, lens))
        if result is not None:
            self._scan_from(run, result.found)
        self._close_if_over(run, attempt)
        return attempt.descent is not None

    def _scan_from(self, run: Run, base: Population) -> None:
        if run.memory.scans and base.scores[0] < complex(0, np.inf):
            run.memory.scans = False
            run.memory.attempt.scan = Scan.begin(run.rng, base)

    def _sweep(self, run: Run) -> Batch | None:
        attempt, lens = _current(run)
        return None if attempt.scan is None else _leave(lens, attempt.scan.propose(lens.box))

    def _take_sweep(self, run: Run, evaluated: Population) -> bool:
        attempt, lens = _current(run)
        scan = attempt.scan
        assert scan is not None
        scan.update(lens.box, lens.enter(evaluated))
        if not scan.done:
            return True
        attempt.scan = None
        if scan.cleared:
            run.memory.restarts.cleared = lens.leave_scored(scan.base)
        elif scan.found is not None and self._descends(run):
            run.memory.scans = attempt.descend(run, lens.box, scan.found)
        elif scan.found is not None:
            self.absorb(run, evaluated)
        return False

    def _close_if_over(self, run: Run, attempt: Attempt) -> None:
        outcome, attempt.outcome = attempt.outcome, None
        if outcome is None:
            return
        # The caller's tolerance is about the population, and only a population can finish what a
        # descent left at a kink. Either way, let it gather at the best point.
        ruled = run.terms.tolerances is not None and not run.terms.spend_budget
        if attempt.verdict == Stop.CONVERGED.name and (ruled or attempt.left_unfinished(run)):
            self.absorb(run, run.best)
            attempt.gate = attempt.checks = 0
            return
        attempt.descent = attempt.scan = None
        run.memory.restarts.close(run, attempt, outcome, self.restarts)

    def verdict(self, run: Run) -> Stop | None:
        verdict = run.memory.restarts.verdict
        if verdict is None or (run.terms.spend_budget and self.restarts):
            return None
        return Stop[verdict]

    def is_close_enough(self, run: Run) -> bool:
        return False


def _current(run: Run) -> tuple[Attempt, Lens]:
    attempt = run.memory.attempt
    return attempt, Lens(run.box, attempt.logged)


def _record(run: Run, lens: Lens) -> Minimum | None:
    record = run.memory.restarts.record
    if record is None or run.memory.attempt.thorough:
        return None
    return Minimum(lens.enter(record), exact=True)


def _leave(lens: Lens, batch: Batch) -> Batch:
    batch.points = lens.leave(batch.points)
    return batch
