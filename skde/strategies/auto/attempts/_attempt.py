"""What all attempts share."""

from __future__ import annotations

from dataclasses import dataclass

from skde.engine import Batch, Box, Population, Run
from skde.strategies.auto._findings import Findings
from skde.strategies.auto._logarithms import Logarithms, logarithms
from skde.strategies.auto.descent import Descent

_NEAR, _NEARLY_DOWN = 0.03, 1e-4  # of the box, and of the descent's fall
_HOPELESS = 0.01  # the gain of the latest steps, as a share of the lag
HW = 3


@dataclass(eq=False, kw_only=True)
class Attempt:
    """An independent search for the global minimum, in stages.

    A subclass has the other stages, and says in `advance` which follows which.

    Attributes
    ----------
    number : int
        Identifies it, in its batches' tags and among a minimum's finders.
    logged : list of int
        The coordinates that it sees by their logarithm. Its own points are in those terms.
    stage : str
        The search under way, or "done".
    out : int
        Its points under evaluation.
    """

    number: int
    logged: list[int]
    stage: str = "restart"
    descent: Descent | None = None
    best: Population | None = None
    out: int = 0
    spent: int = 0
    urgent: bool = False
    ending: str | None = None

    @property
    def ready(self) -> bool:
        return not self.out

    def view(self, run: Run) -> Logarithms:
        return logarithms(run.box, tuple(self.logged))

    def propose(self, run: Run, box: Box, findings: Findings) -> Batch:
        raise NotImplementedError

    def update(
        self, run: Run, box: Box, findings: Findings, evaluated: Population, tag: int
    ) -> bool:
        """Take a batch's results; return whether that ended a generation or a descent."""
        raise NotImplementedError

    def descend(self, run: Run, box: Box, findings: Findings, start: Population) -> bool:
        """Begin a descent, if one can start there."""
        if not findings.parts.descent:
            return False
        self.descent = Descent.begin(
            run, box, start, findings.rough, findings.guide_for(self.logged)
        )
        if self.descent is not None:
            self.stage = "descend"
        return self.descent is not None

    def follow(
        self, run: Run, box: Box, findings: Findings, evaluated: Population, rival: float
    ) -> tuple[Population, bool] | None:
        """Update the descent. If it is over, return its end and whether that is a minimum.

        It is cut short near a known minimum, or if it will not get below the `rival` value.
        """
        descent, minima = self.descent, findings.minima
        assert descent is not None
        steps = len(descent.trail)
        descent.update(run, box, evaluated)
        if not descent.done and len(descent.trail) == steps:
            return None
        view, trail = self.view(run), descent.trail
        end, value = view.leave(descent.best), trail[-1]
        gaps = value - minima.found.values
        nearly_down = (gaps >= 0) & (gaps <= _NEARLY_DOWN * descent.fall)
        for row in minima.at(run, end, _NEAR) if nearly_down.any() else ():
            if nearly_down[row]:
                minima.add(run, minima.found[row], self.number)
                return self._end(run, findings, view.enter(minima.found[row]), True)
        if descent.exact or (descent.done and minima.ties(run, minima.found.values, value).any()):
            minima.add(run, end, self.number)
            return self._end(run, findings, descent.best, True)

        def lags(steps: int) -> bool:
            return len(trail) > steps + 1 and trail[-1 - steps] - value < _HOPELESS * (
                value - rival
            )

        slow = lags(3 * box.dimension + 5) or (lags(HW) and minima.worse(run) > 1)
        return (
            self._end(run, findings, descent.best, False) if descent.done or slow else None
        )

    def _end(
        self, run: Run, findings: Findings, point: Population, exact: bool
    ) -> tuple[Population, bool]:
        assert self.descent is not None
        findings.note_descent(run, self.descent, self.logged)
        return point, exact
