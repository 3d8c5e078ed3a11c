"""What CMA-ES and DE share: the region of a restart, and when a population has ended."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Box, Population, Run, Stop
from skde.engine.stopping import Monitor, Precision
from skde.numerics import Floats
from skde.strategies._scales import scales

from ._search import Attempt
from ._verdict import Evidence, Origin

PRECISION = Precision(1e-12, 1e-6)
_PATIENCE, _PATIENCE_PER_VARIABLE = 10, 7  # generations, over which stagnation is judged
_TIED = 4  # generations in which the better half shares one value, as on a step of a staircase
# Along a flat valley the members stay apart, while their values agree to these shares.
_LEVEL_OF_DECREASE, _LEVEL_OF_VALUE = 1e-12, 1e-11
_WITHIN_PRECISION = 0.03  # or to this share of the caller's precision
_CLOSED_IN = 0.06  # members within this share of the region have chosen a basin
_CLEAR = 3  # and it is another if the best point is so many times as far from them
_OUTDONE = 0.5  # they cannot catch up if their values span less than this share of their lag
_NEAR = 1e-2  # members have reached a known minimum this close, in units of each variable's scale
_CAUGHT_UP = 1e-6  # and this little above it, as a share of their total decrease
_NARROWER = 100  # a restart's own region must be this much narrower than the box


@dataclass(eq=False, kw_only=True)
class PopulationAttempt(Attempt):
    """Evolves `size` members within the region around a `centre`, or else in the whole box."""

    centre: Floats | None
    size: int
    origin: Origin = "population"
    best: Population | None = None
    spent: int = 0
    unfinished: bool = False  # it has ended short of a minimum, which a descent is to find
    tied: int = 0  # generations without a gain in which the better half had the best value
    monitor: Monitor = field(default_factory=Monitor)

    def region(self, run: Run) -> Box:
        return region(run, self.centre)

    def review(self, run: Run, evidence: Evidence, members: Population) -> None:
        """End when the members converge, stagnate, or close in on something known or worse."""
        run.population, box, monitor = members, self.region(run), self.monitor
        members = members[members.order()[: max(2, (len(members) + 1) // 2)]]
        if self.best is None or members.scores[0] < self.best.scores[0]:
            self.best, self.tied = members[0], 0
        self.tied += bool(members.scores[-1] == self.best.scores[0])
        if math.isnan(monitor.level):
            monitor.level = run.monitor.level
        patience = _PATIENCE + _PATIENCE_PER_VARIABLE * box.dimension
        verdict = monitor.judge(members, box, PRECISION, patience, run.roughness)
        lowest, highest = complex(members.scores[0]), complex(members.scores[-1])
        spread = highest.imag - lowest.imag if highest.real == 0 else math.inf
        value = float(self.best.values[0])
        level = min(_LEVEL_OF_DECREASE * (monitor.level - value), _LEVEL_OF_VALUE * abs(value))
        level = max(level, _WITHIN_PRECISION * evidence.precision(run, value))
        settled = monitor.spread <= level or self.tied >= _TIED + box.dimension
        lag = value - float(run.best.values[0])
        if (row := self._known_minimum(run, evidence, self.best, spread)) is not None:
            self.reached = complex(evidence.minima.scores[row])
        elif verdict is Stop.CONVERGED or settled:
            evidence.note_minimum(run, self.best)
        elif spread < _OUTDONE * lag and _is_elsewhere(run, box, members):
            evidence.abandoned += 1
        elif verdict is None and not 0 < lag <= evidence.tolerance(run, value) - spread:
            return
        self.done = True

    def _known_minimum(
        self, run: Run, evidence: Evidence, best: Population, spread: float
    ) -> int | None:
        """Return the row of a minimum that the members have all but reached."""
        value = float(best.values[0])
        lags = value - evidence.minima.values
        if not len(lags) or lags[0] < 0:
            return None
        caught = (lags >= 0) & (lags + spread <= _CAUGHT_UP * (self.monitor.level - value))
        for row in evidence.near(run, best, _NEAR) if caught.any() else ():
            if caught[row]:
                return int(row)
        return None


def _is_elsewhere(run: Run, box: Box, members: Population) -> bool:
    """Tell whether the members have closed in on a place that is clear of the best point."""
    offsets = box.difference(box.snap(members.points), box.snap(run.best.points)) / box.width
    extent = np.ptp(offsets, axis=0).max()
    return bool(extent < _CLOSED_IN and np.abs(offsets[0]).max() > _CLEAR * extent)


def restart_centre(run: Run, started: int) -> Floats | None:
    """Return the point whose scales a restart takes. Every second one searches the whole box."""
    whole = started % 2 and not run.box.unbounded.any()
    lengths = scales(run).lengths(run.best.points[0])
    loose = (_NARROWER * lengths < run.box.width).any()
    return run.best.points[0].copy() if loose and not whole else None


def region(run: Run, centre: Floats | None) -> Box:
    return run.box if centre is None else scales(run).region(centre)
