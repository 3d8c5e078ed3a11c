"""``max_time``, and the part of it that is set aside for the finishing stages."""

from __future__ import annotations

import math
import time

from skde.engine._search import Search
from skde.engine._stage import Stage
from skde.parallel._choice import Workers
from skde.parallel._dispatch import Dispatcher

_SLOWER = 1.25  # than the run's mean so far, that a stage's points may be
# Stages that need any time get at least so many seconds, up to this share of ``max_time``.
_LEAST_SECONDS, _LEAST_SHARE = 0.1, 0.25


class Clock:
    """Turns the stages' reserves of points into time, at the run's pace.

    Attributes
    ----------
    deadline, step_deadline : float
        When the call must end, and when the next step must, to leave later stages their time.
    ration : float
        The most points that workers should begin in that step.
    """

    def __init__(self, search: Search, workers: Workers | None, max_time: float) -> None:
        self._search, self._workers = search, workers
        self._least = min(_LEAST_SECONDS, _LEAST_SHARE * max_time)
        self.deadline = self.step_deadline = time.monotonic() + max_time
        self.ration = math.inf
        self._mark: tuple[float, int] | None = None  # the time and the points that pace counts from
        self._starting = workers is not None

    def plan(self, later: list[Stage]) -> None:
        """Call it before each step, with the stages that need time after that."""
        run, now, workers = self._search.run, time.monotonic(), self._workers
        self.step_deadline, self.ration = self.deadline, math.inf
        width = workers.size() if isinstance(workers, Dispatcher) else 1
        if not (each := self._pace(now, width)):
            return
        affordable = max(self.deadline - now, 0.0) / each
        self._search.afford(affordable / _SLOWER)
        budget = min(run.npoints + affordable, run.terms.maxfev)
        if points := sum(stage.reserve(run, budget) for stage in later):
            points += 2 * width  # those under way end first, and a last batch leaves workers idle
            self.step_deadline -= max(_SLOWER * points * each, self._least)
            if workers is not None:
                self.ration = math.ceil(max(self.step_deadline - now, 0.0) / each / width) * width

    def _pace(self, now: float, width: int) -> float:
        """Return the seconds for each point, or 0 if that is not known yet."""
        npoints = self._search.run.npoints
        since, before = self._mark = self._mark or (now, npoints)
        if npoints < before + width:
            return 0.0
        if self._starting:  # the first results have waited for the workers to start
            self._mark, self._starting = (now, npoints), False
            if npoints < before + 2 * width:
                return 0.0
        return (now - since) / (npoints - before)
