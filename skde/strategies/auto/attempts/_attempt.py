"""What all attempts share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from skde.engine import Batch, Box, Population, Run
from skde.strategies.auto._findings import Findings
from skde.strategies.auto._logarithms import Logarithms, logarithms
from skde.strategies.auto.descent import Descent

_NEAR, _NEARLY_DOWN = 0.03, 1e-4  # to a known minimum: of the box, and of the descent's fall
_MANY_MINIMA = 4  # worse ones, after which descents that lag are given up sooner


class Context(NamedTuple):
    """What an attempt works in. Its own points are in the coordinates of the `view`."""

    run: Run
    findings: Findings
    view: Logarithms

    @property
    def box(self) -> Box:
        return self.view.box


class End(NamedTuple):
    """Where a descent ended, and whether that is a minimum with no digits left to gain."""

    point: Population
    exact: bool


@dataclass(eq=False, kw_only=True)
class Attempt:
    """An independent search for the global minimum, in stages.

    Attributes
    ----------
    number : int
        Identifies it, in its batches' tags and among a minimum's finders.
    logged : tuple of int
        The coordinates that it sees by their logarithm.
    stage : str
        The search under way, or "done".
    best : Population or None
        The best point that it has to show.
    out, spent : int
        Its points that are under evaluation, and those that are back.
    """

    number: int
    logged: tuple[int, ...]
    stage: str = "restart"
    descent: Descent | None = None
    best: Population | None = None
    out: int = 0
    spent: int = 0

    @property
    def ready(self) -> bool:
        return not self.out

    def context(self, run: Run, findings: Findings) -> Context:
        return Context(run, findings, logarithms(run.box, self.logged))

    def propose(self, context: Context) -> Batch:
        raise NotImplementedError

    def update(self, context: Context, evaluated: Population, tag: int | None) -> bool:
        """Take a batch's results; return whether that ended a generation or a descent."""
        raise NotImplementedError

    def descend(self, context: Context, start: Population) -> bool:
        """Begin a descent, if one can start there."""
        run, findings, view = context
        guide = findings.guide_for(self.logged)
        self.descent = None
        if findings.parts.descent:
            self.descent = Descent.begin(run, view.box, start, findings.rough, guide)
        if self.descent is not None:
            self.stage = "descend"
        return self.descent is not None

    def follow(self, context: Context, evaluated: Population, rival: float) -> End | None:
        """Update the descent, and return its end if it is over.

        It is cut short near a known minimum, or if it will not get below the `rival` value.
        """
        (run, findings, view), descent = context, self.descent
        assert descent is not None
        minima, trail, steps = findings.minima, descent.trail, descent.trail.steps
        descent.update(run, view.box, evaluated)
        if not descent.done and trail.steps == steps:
            return None
        point, known = view.leave(descent.best), minima.found.values
        nearly_down = (known <= trail.value) & (trail.value - known <= _NEARLY_DOWN * trail.fall)
        near = minima.at(run, point, _NEAR) if nearly_down.any() else []
        if reached := [row for row in near if nearly_down[row]]:
            end = End(view.enter(minima.found[reached[0]]), True)
        elif descent.done:
            equalled = bool(minima.ties(run, known, trail.value).any())
            end = End(descent.best, descent.exact or equalled)
        elif trail.lags(rival, 3 * trail.dimension + 5) or (
            trail.lags(rival, 3) and minima.count_worse(run) >= _MANY_MINIMA
        ):
            end = End(descent.best, False)
        else:
            return None
        if end.exact and not view.box.integer.any():  # or other integers have yet to be tried
            minima.add(run, view.leave(end.point), self.number)
        findings.note_descent(run, descent, self.logged)
        return end
