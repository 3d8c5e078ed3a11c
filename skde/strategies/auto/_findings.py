"""What the attempts have found out together."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from skde.engine import Population, Run, Stop, stored
from skde.numerics import Floats

from ._minima import Minima
from .descent import Descent
from .searches._model import MOST_MODELLED, Model

SCAN = 0  # the finder that stands for a scan which could not better a minimum
MOST_SURVEYED, _SURVEY = 3, 50  # variables, and points for each
_FEWEST_HOPPING = 4  # variables; with fewer, a hop is little less than a restart
_USEFUL_HOPS = 0.1  # the share that must gain
_HOPS_IF_UNUSED, _HOPS_PER_INTEGER, _MOST_INTEGER_HOPS = 4, 4, 20
_FEWEST_FOR_PATTERN = 12  # residuals


@stored
@dataclass(frozen=True)
class Parts:
    """The parts of `Auto` that this run may use.

    If it `gathers`, the caller's tolerance judges the population, which so must close in on the
    best point and cannot give way to a restart.
    """

    rotation: bool
    model: bool
    descent: bool
    scan: bool
    restarts: bool
    cma: bool
    gathers: bool

    @property
    def multistart(self) -> bool:
        return self.restarts and self.descent and not self.gathers


@stored
@dataclass(eq=False)
class Findings:
    """Shared by all attempts.

    Attributes
    ----------
    may_scan : bool
        No scan has shown that the variables interact, or that it has nothing left to find.
    rough : bool
        Descents should gauge the roughness first: there is some, or that is not yet known.
    patterned : bool or None
        In a fit, whether the best residuals still follow a curve, as those of a wrong fit do.
    guide : Descent or None
        The descent to the best minimum, in the coordinates `guide_logged`.
    hops : [int, int]
        How many hops have gained nothing, and how many something.
    surveyed : int
        The points of fresh samples that descents were started from.
    record : complex
        The best score, which a descent set if `descents_lead`.
    descents, since_record : int
        The local attempts that have ended: all, and those since the record was set.
    populations : list of int
        The attempts by a population that have ended. `ending` is how one at the record did.
    news : list of Population
        Points that should join the populations.
    """

    parts: Parts
    minima: Minima
    may_scan: bool
    rough: bool = True
    patterned: bool | None = None
    guide: Descent | None = None
    guide_logged: tuple[int, ...] = ()
    hops: list[int] = field(default_factory=lambda: [0, 0])
    surveyed: int = 0
    record: complex = complex(math.inf, math.inf)
    descents_lead: bool = True
    descents: int = 0
    since_record: int = 0
    populations: list[int] = field(default_factory=list)
    ending: str = Stop.CONVERGED.name
    news: list[Population] = field(default_factory=list)

    def note_record(self, run: Run, by_descent: bool) -> bool:
        """Return whether the best point is new, and more than the last digits of a known one."""
        best, record, minima = complex(run.best.scores[0]), self.record, self.minima
        if best == record:
            return False
        self.record, known = best, minima.found.values[:1]
        if best.real == record.real and minima.ties(run, record.imag, best.imag):
            return False
        if len(known) and minima.ties(run, known, best.imag, slack=1e4):
            return False
        self.descents_lead, self.since_record, self.ending = by_descent, 0, Stop.CONVERGED.name
        return True

    def note_descent(self, run: Run, descent: Descent, logged: tuple[int, ...]) -> None:
        self.rough, roughness = descent.here.is_rough, float(descent.here.roughness[0])
        leads = descent.trail.value - run.best.values[0] < 8 * roughness
        if leads or self.minima.is_best(run, descent.best):
            self.minima.roughness = roughness
            self.patterned = _follow_a_curve(descent.residuals)
            if descent.exact and not (descent.constrained or run.terms.residuals):
                self.guide, self.guide_logged = descent, logged

    def guide_for(self, logged: tuple[int, ...]) -> Descent | None:
        """While one minimum is known, its curvature is the best guess for any descent."""
        return self.guide if len(self.minima.found) == 1 and logged == self.guide_logged else None

    def new_model(self, run: Run) -> Model | None:
        return Model() if self.parts.model and run.box.dimension <= MOST_MODELLED else None

    def unsurveyed(self, run: Run) -> int:
        """In few variables, one large sample can show a narrow well that no descent leads to."""
        surveys = run.box.dimension <= MOST_SURVEYED and self.parts.multistart
        surveys &= self.patterned is not False
        return max(0, _SURVEY * run.box.dimension - self.surveyed) if surveys else 0

    def sample_size(self, run: Run) -> int:
        usual = min(max(10, 3 * run.box.dimension), 100)
        return int(max(usual, min(self.unsurveyed(run), run.terms.maxfev / 20)))

    def hop_patience(self, run: Run, number: int, unused: bool) -> float:
        """Return how many hops in a row this attempt may make with no gain."""
        dimension = run.box.dimension
        if self.parts.multistart and run.box.integer.any():
            return min(_HOPS_PER_INTEGER * int(run.box.integer.sum()), _MOST_INTEGER_HOPS)
        if unused or not self.parts.multistart:  # such a minimum has spare variables to try
            return _HOPS_IF_UNUSED * self.parts.multistart
        useful = (self.hops[1] + 1) / (sum(self.hops) + 2) > _USEFUL_HOPS
        if dimension < _FEWEST_HOPPING or not (useful and self.minima.count_worse(run)):
            return 0
        finders = self.minima.best_finders(run)[0]
        return 0 if number in finders and len(finders) > 1 else min(1 + 0.3 * dimension, 10)


def _follow_a_curve(residuals: Floats) -> bool | None:
    """Tell whether neighbours are more alike than noise would make them, by two deviations."""
    if len(residuals) < _FEWEST_FOR_PATTERN:
        return None
    alike = residuals[1:] @ residuals[:-1] * math.sqrt(len(residuals))
    return bool(alike > 2 * residuals @ residuals)
