"""Which attempt gets the next points: the descents and the populations share them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from skde.engine import Population, Run, stored

from ._findings import Findings
from ._restarts import Restarts
from .attempts._attempt import Attempt
from .attempts._evolving import EvolvingAttempt
from .attempts._local import LocalAttempt

# The descents' share of the points, while they hold the record and while a population does.
_SHARES = (0.6, 0.1)
_SHARES_IN_FITS = (0.9, 0.6)
_SHARE_IF_UNIMODAL = 0.9
_CLOSING_GRADIENTS = 30  # the end of a budget that goes to a descent from the best point
WL = 0.7


@stored
@dataclass(eq=False)
class Plan:
    """The attempts under way. With one batch out at a time, there is about one of each kind.

    Attributes
    ----------
    lead : float
        How many points the descents have had beyond their share.
    closing : bool
        The last descent of a budget has been begun.
    """

    findings: Findings
    restarts: Restarts
    attempts: list[Attempt] = field(default_factory=list)
    lead: float = 0.0
    closing: bool = False

    def descend_from(self, run: Run, point: Population) -> None:
        """Begin an attempt there, ahead of all others."""
        attempt = self.restarts.local_at(run, self.findings, point)
        if attempt.stage != "done":
            self.attempts.insert(0, attempt)

    def choose(self, run: Run) -> Attempt:
        """Return an attempt that has points to propose, if need be a new one."""
        self._close_in_time(run)
        local = [attempt for attempt in self.attempts if isinstance(attempt, LocalAttempt)]
        for attempt in local:
            if attempt.urgent and attempt.ready:
                return attempt
        if run.width == 1:
            descents_due = self.lead < 0
        else:
            descents_due = sum(attempt.out for attempt in local) < WL * self._share(run) * run.width
        if descents_due or run.width > 1:
            found = next((attempt for attempt in local if attempt.ready), None)
            if found is None and descents_due:
                found = self._added(self.restarts.local(run, self.findings))
            if found is not None:
                return found
        for other in self.attempts:
            if isinstance(other, EvolvingAttempt) and other.ready:
                return other
        self.attempts.append(self.restarts.evolving(run, self.findings))
        return self.attempts[-1]

    def update(self, run: Run, number: int, tag: int | None, evaluated: Population) -> bool:
        """Give an attempt its results; return whether they ended a generation or a descent."""
        attempt = next((attempt for attempt in self.attempts if attempt.number == number), None)
        if attempt is None:
            return False
        local, count = isinstance(attempt, LocalAttempt), len(evaluated.scores)
        self.findings.note_record(run, local and attempt.stage != "finish")
        if not (local and attempt.urgent):
            self.lead += count * (local - self._share(run))
        attempt.out -= count
        attempt.spent += count
        view = attempt.view(run)
        ended = attempt.update(run, view.box, self.findings, view.enter(evaluated), tag)
        for point in self.findings.take_news():
            self.admit(run, point)
        if attempt.stage == "done":
            self.attempts.remove(attempt)
            self.restarts.note_end(attempt)
            self.findings.note_end(run, attempt)
        return ended or attempt.stage == "done"

    def admit(self, run: Run, points: Population) -> None:
        """Let points from elsewhere join the populations of DE."""
        if self.restarts.first is not None:
            self.restarts.first.admit(points)
        for attempt in self.attempts:
            if isinstance(attempt, EvolvingAttempt):
                attempt.admit(run, points)

    def _added(self, attempt: LocalAttempt | None) -> LocalAttempt | None:
        self.attempts += [attempt] if attempt else []
        return attempt

    def _share(self, run: Run) -> float:
        findings = self.findings
        behind = not (findings.descents_lead and len(findings.minima.found))
        if run.terms.residuals:
            return _SHARES_IN_FITS[not findings.descents_lead]
        if not behind and len(findings.minima.found) == 1 and not run.terms.spend_budget:
            return _SHARE_IF_UNIMODAL
        return _SHARES[behind]

    def _close_in_time(self, run: Run) -> None:
        """A population that the budget cuts short leaves digits that a descent can still gain."""
        maxfev = run.terms.maxfev
        if maxfev == math.inf:
            return
        gradient = max(2 * run.box.dimension + 3, run.width)
        due = maxfev - run.npoints <= min(maxfev / 10, _CLOSING_GRADIENTS * gradient)
        known = self.findings.descents_lead or self.closing
        if due and not known and not self.findings.minima.at(run, run.best):
            self.descend_from(run, run.best)
        self.closing = due
