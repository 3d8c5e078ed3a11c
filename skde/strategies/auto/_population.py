"""What CMA-ES and DE share: the size of a restart, and when a population has ended."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Box, Population, Run, Stop
from skde.engine.stopping import Monitor, Precision
from skde.numerics import Floats
from skde.strategies._scales import scales

from ._attempt import Attempt
from ._evidence import POPULATION_HIT, Evidence
from ._tune import T

_PRECISION = Precision(1e-12, 1e-6)
_CLOSED_IN = T("closed", 0.06)  # the members' extent, as a share of the region
_OUTDONE = T("outdone", 0.5)  # the spread of their values, as a share of the lag behind the best point
_CAUGHT_UP = T("caught", 1e-6)  # the lag behind a known minimum, as a share of the decrease


@dataclass(eq=False, kw_only=True)
class PopulationAttempt(Attempt):
    """Evolves `size` members within the region around a `centre`."""

    centre: Floats | None
    size: int
    hits: int = POPULATION_HIT
    best: Population | None = None
    spent: int = 0
    monitor: Monitor = field(default_factory=Monitor)

    def region(self, run: Run) -> Box:
        return run.box if self.centre is None else scales(run).region(self.centre)

    def review(self, run: Run, evidence: Evidence, members: Population) -> None:
        """End when the members converge, stagnate, or close in on something known or worse."""
        run.population, box = members, self.region(run)
        members = members[members.order()[: max(2, (len(members) + 1) // 2)]]
        if self.best is None or members.scores[0] < self.best.scores[0]:
            self.best = members[0]
        if math.isnan(self.monitor.level):
            self.monitor.level = run.monitor.level
        verdict = self.monitor.judge(members, box, _PRECISION, 10 + 7 * box.dimension, run.roughness)
        lowest, highest = complex(members.scores[0]), complex(members.scores[-1])
        spread = highest.imag - lowest.imag if highest.real == 0 else math.inf
        value = float(self.best.values[0])
        decrease = self.monitor.level - value
        if verdict is None and self.monitor.spread <= min(1e-12 * decrease, 1e-11 * abs(value)):
            verdict = Stop.CONVERGED
        lags = value - evidence.minima.values
        caught = (lags >= 0) & (lags + spread <= _CAUGHT_UP * decrease)
        rows = [row for row in evidence.near(run, self.best, T("catchnear", 1e-2)) if caught[row]] if caught.any() else []
        if not rows and len(lags) and 0 <= lags[0] and lags[0] + spread <= evidence.tolerance(run, value, 1e3):
            rows = [0]
        if rows:
            evidence.add(run, evidence.minima[rows[0]], self.hits)
        elif verdict is Stop.CONVERGED:
            evidence.add(run, self.best, self.hits)
        elif verdict is not None:
            if not evidence.beats(run, complex(run.best.scores[0]), lowest):
                evidence.ending = verdict.name
        elif spread < _OUTDONE * (value - run.best.values[0]) and self._extent(box, members) < _CLOSED_IN:
            evidence.misses += self.hits > 0
        else:
            return
        self.done = True
        evidence.fruitless += self.hits == POPULATION_HIT

    def _extent(self, box: Box, members: Population) -> float:
        points = box.snap(members.points)
        return float(np.median(np.ptp(box.difference(points, points[0]), axis=0) / box.width)) if T("medext", 0) else float((np.ptp(box.difference(points, points[0]), axis=0) / box.width).max())


def zoom(run: Run, started: int) -> Floats | None:
    """Return the point whose scales a restart takes. Every second one searches the whole box."""
    whole = started % 2 and not run.box.unbounded.any()
    lengths = scales(run).lengths(run.best.points[0])
    return None if whole or (100 * lengths >= run.box.width).all() else run.best.points[0].copy()
