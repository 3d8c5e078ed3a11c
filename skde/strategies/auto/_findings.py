"""What the attempts have found out together, and whether that settles the search."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from skde.engine import Population, Run, Stop, stored

from ._logarithms import wide_columns
from ._minima import Minima
from .descent import Descent
from .searches._model import MOST_MODELLED, Model

if TYPE_CHECKING:
    from .attempts._attempt import Attempt

SCAN = 0  # the finder that stands for a scan which could not better a minimum
_MOST_SURVEYED, _SURVEY = 3, 60  # variables, and points for each
NONE_W, MOSTA, WAIT, WAITF = 3, 4, 6, 3
HP0, HP1, HRATE, SS = 1, 0.3, 0.1, 3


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
    guide : Descent or None
        The descent to the best minimum, in the coordinates `guide_logged`.
    hops : [int, int]
        How many hops have gained nothing, and how many something.
    surveyed : int
        The points of fresh samples that descents were started from.
    record : complex
        The best score, which the descents set if `descents_lead`.
    since_record : int
        The local attempts that have ended since a better minimum was last found.
    populations : list of int
        The attempts by a population that have ended, and `ending` is how the best of them did.
    news : list of Population
        Points that should join the populations.
    """

    parts: Parts
    minima: Minima
    may_scan: bool
    rough: bool = True
    guide: Descent | None = None
    guide_logged: list[int] = field(default_factory=list)
    hops: list[int] = field(default_factory=lambda: [0, 0])
    surveyed: int = 0
    record: complex = complex(math.inf, math.inf)
    descents_lead: bool = True
    descents: int = 0
    since_record: int = 0
    populations: list[int] = field(default_factory=list)
    ending: str = Stop.CONVERGED.name
    verdict: str | None = None
    news: list[Population] = field(default_factory=list)

    def note_record(self, run: Run, by_descent: bool) -> None:
        best, record = complex(run.best.scores[0]), self.record
        if best == record:
            return
        self.record = best
        if best.real != record.real or not self.minima.ties(run, record.imag, best.imag):
            known = self.minima.found.values[:1]
            if not (len(known) and self.minima.ties(run, known, best.imag, 1e4)[0]):
                self.descents_lead, self.since_record = by_descent, 0
                self.ending, self.verdict = Stop.CONVERGED.name, None

    def note_descent(self, run: Run, descent: Descent, logged: list[int]) -> None:
        self.rough, roughness = descent.here.is_rough, float(descent.here.roughness[0])
        leads = descent.trail[-1] - run.best.values[0] < 8 * roughness
        if leads or self.minima.is_best(run, descent.best):
            self.minima.roughness = roughness
            if descent.exact and run.limits is None and not run.terms.residuals:
                self.guide, self.guide_logged = descent, logged

    def note_end(self, run: Run, attempt: Attempt) -> None:
        if attempt.ending is None:
            self.descents, self.since_record = self.descents + 1, self.since_record + 1
        else:
            self.populations.append(attempt.number)
            if attempt.best is not None and self.minima.is_best(run, attempt.best):
                self.ending = attempt.ending
        verdict = self._judge(run)
        self.verdict = None if verdict is None else verdict.name

    def take_news(self) -> list[Population]:
        news, self.news = self.news, []
        return news

    def guide_for(self, logged: list[int]) -> Descent | None:
        """While one minimum is known, its curvature is the best guess for any descent."""
        return self.guide if len(self.minima.found) == 1 and logged == self.guide_logged else None

    def new_model(self, run: Run) -> Model | None:
        return Model() if self.parts.model and run.box.dimension <= MOST_MODELLED else None

    def sample_size(self, run: Run) -> int:
        """In few variables, one large sample can show a narrow well that no descent leads to."""
        return max(10, min(SS * run.box.dimension, 100), self._unsurveyed(run))

    def hop_patience(self, run: Run) -> float:
        """Return how many hops in a row may gain nothing; 0 where hops have proved useless."""
        parts, dimension = self.parts, run.box.dimension
        if not (parts.restarts and parts.descent) or parts.gathers or dimension < HMIN:
            return 0
        useful = (self.hops[1] + 1) / (sum(self.hops) + 2) > HRATE
        return (HP0 + HP1 * dimension) * bool(
            useful and (self.minima.worse(run) or self.descents > 1)
        )

    def _unsurveyed(self, run: Run) -> int:
        surveys = run.box.dimension <= _MOST_SURVEYED and self.parts.descent
        return max(0, _SURVEY * run.box.dimension - self.surveyed) if surveys else 0

    def _judge(self, run: Run) -> Stop | None:
        """Success needs independent attempts to agree: more of them once other minima show."""
        if not self.parts.restarts:
            return Stop[self.ending] if self.populations else None
        finders, others = self.minima.best_finders(run)
        surveyed = not self._unsurveyed(run) or self.parts.gathers
        unanimous = not others and len(finders) >= self.descents
        needed = 2 if SCAN in finders or run.box.dimension <= _MOST_SURVEYED else NONE_W
        if surveyed and len(finders) >= needed and (unanimous or SCAN in finders):
            return Stop.CONVERGED
        waited = self.since_record >= (WAITF if run.terms.residuals else WAIT) or not (
            self.descents_lead and self.parts.descent
        )
        by_population = not finders.isdisjoint(self.populations)
        contested = bool(self.populations) or run.terms.residuals
        if surveyed and waited and len(finders) >= 3 - by_population and contested:
            return Stop[self.ending]
        if len(self.populations) < MOSTA + 2 * bool(wide_columns(run.box)):
            return None
        confirmed = len(finders) >= 2 or self.ending != Stop.CONVERGED.name
        return Stop[self.ending] if confirmed else Stop.UNCONFIRMED


HMIN = 4
