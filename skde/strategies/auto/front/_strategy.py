"""The phases of the search for a front."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skde.engine import Batch, Phase, Population, Run, Stop, Strategy
from skde.engine.operators import binomial, draw_below, midpoint
from skde.engine.selection import ParetoSelection
from skde.numerics import one_thread

from ._breeder import Breeder
from ._scan import COST, FrontScan
from ._survey import FrontSurvey

_MEMBERS = 24  # at least
_SMALLEST_BATCH, _LARGEST_BATCH = 8, 1000
_MOST_SCANNED = 300  # variables
DIV = 16
BYFRONT = 1e9


@dataclass(frozen=True, kw_only=True)
class FrontSearch(Strategy):
    """DE whose parents are the whole front so far. `model` and `scan` are those of `Auto`."""

    model: bool = True
    scan: bool = True

    concurrent: ClassVar[bool] = True

    def settle(self, run: Run, evaluated: Population) -> None:
        run.population, memory = evaluated, run.memory
        memory.breeder, memory.scan = Breeder.begin(run.box, evaluated), None
        scans = self.scan and 1 < run.box.dimension <= _MOST_SCANNED
        memory.scan_at = COST * run.box.dimension if scans else np.inf

    def phases(self) -> Sequence[Phase]:
        return (Phase("scan", self._sweep, self._take_sweep), *super().phases())

    def propose(self, run: Run) -> Batch:
        survey = _survey(run)
        if survey is None:
            return _seek_feasible(run)
        # Small batches learn fastest, and large ones take the least time for each point.
        tried = run.npoints
        count = min(tried / DIV, 4 * tried**0.5, _LARGEST_BATCH, 60 + BYFRONT * len(survey.front))
        count = run.room * max(1, int(max(_SMALLEST_BATCH, count)) // run.room)
        with one_thread:
            return run.memory.breeder.propose(run, survey, count, self.model)

    def select(self, run: Run, trials: Population) -> None:
        if run.batch.tag is not None:
            run.memory.breeder.learn(run, trials)
        self.absorb(run, trials)

    def absorb(self, run: Run, foreign: Population) -> None:
        run.memory.breeder.remember(foreign)
        _keep_best(run, foreign)

    def verdict(self, run: Run) -> Stop | None:
        return None

    def is_close_enough(self, run: Run) -> bool:
        return False

    def _sweep(self, run: Run) -> Batch | None:
        memory = run.memory
        if run.npoints >= memory.scan_at and (survey := _survey(run)) is not None:
            memory.scan = FrontScan.begin(run.rng, run.box, survey, run.best)
            memory.scan_at = np.inf
        if memory.scan is None or memory.scan.waiting or memory.scan.done:
            return None
        return Batch(memory.scan.propose(run.box))

    def _take_sweep(self, run: Run, evaluated: Population) -> None:
        scan = run.memory.scan
        scan.update(run.box, evaluated)
        if scan.done and len(scan.columns) and scan.change(evaluated)[0] < -0.05:
            run.memory.scan_at = 1.5 * run.npoints
        _keep_best(run, evaluated)


def _survey(run: Run) -> FrontSurvey | None:
    assert isinstance(run.selection, ParetoSelection)
    if run.selection.front is None:
        return None
    leaders = run.population[run.population.order()[:8]]
    others = leaders[np.isfinite(leaders.values)].outputs.get("objectives", np.empty(0))
    return FrontSurvey.of(run.selection.front, others)


def _keep_best(run: Run, evaluated: Population) -> None:
    joined = evaluated.join(run.population)
    run.population = joined[joined.order()[: max(run.size, _MEMBERS)]]


def _seek_feasible(run: Run) -> Batch:
    """Return trials of DE/rand/1/bin with bases from the less infeasible half."""
    rng, points = run.rng, run.population.points[run.population.order()]
    count = run.room * max(1, len(points) // run.room)
    bases = points[draw_below(rng, (len(points) + 1) // 2, count)]
    a, b, targets = points[draw_below(rng, len(points), 3 * count).reshape(3, count)]
    mutants = bases + rng.uniform(0.5, 1, (count, 1)) * (a - b)
    return Batch(midpoint(run.box, binomial(rng, targets, mutants, 0.9), bases))
