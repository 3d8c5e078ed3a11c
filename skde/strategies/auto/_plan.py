"""Which attempt gets the next points: the descents and the populations share them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from skde.engine import Batch, Population, Run, stored

from ._findings import Findings
from ._restarts import Restarts
from ._verdict import verdict
from .attempts._attempt import Attempt
from .attempts._evolving import EvolvingAttempt
from .attempts._local import LocalAttempt

# The descents' share of the points, while they hold the record and while a population does.
_SHARES = (0.5, 0.1)
_SHARES_IN_FITS = (0.9, 0.6)
_SHARE_IF_UNIMODAL = 0.9
_CLOSING_GRADIENTS = 30  # the end of a budget that goes to a descent from the best point
_WIDE_FACTOR = 0.7  # on the share of a wide batch, for which a new descent is begun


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
    verdict : str or None
        The name of a `Stop`, as of the last attempt that ended.
    """

    findings: Findings
    restarts: Restarts
    attempts: list[Attempt] = field(default_factory=list)
    lead: float = 0.0
    closing: bool = False
    verdict: str | None = None

    def descend_from(self, run: Run, point: Population | None) -> None:
        """Begin an attempt there, or else in a fresh sample, ahead of all others."""
        attempt = self.restarts.local_at(run, self.findings, point)
        if attempt.stage != "done":
            self.attempts.insert(0, attempt)

    def propose(self, run: Run) -> Batch:
        attempt = self._choose(run)
        context = attempt.context(run, self.findings)
        batch = attempt.propose(context)
        attempt.out += len(batch.points)
        batch.points, batch.phase = context.view.points(batch.points), attempt.stage
        batch.tag = attempt.number, batch.tag
        return batch

    def update(self, run: Run, number: int, tag: int | None, evaluated: Population) -> bool:
        """Give an attempt its results; return whether they ended a generation or a descent."""
        attempt = next((attempt for attempt in self.attempts if attempt.number == number), None)
        if attempt is None:
            return False
        findings, count = self.findings, len(evaluated.scores)
        local = isinstance(attempt, LocalAttempt)
        if findings.note_record(run, local and attempt.stage != "finish"):
            self.verdict = None
        if not (isinstance(attempt, LocalAttempt) and attempt.urgent):
            self.lead += count * (local - self._share(run))
        attempt.out, attempt.spent = attempt.out - count, attempt.spent + count
        context = attempt.context(run, findings)
        ended = attempt.update(context, context.view.enter(evaluated), tag)
        while findings.news:
            self.admit(run, findings.news.pop())
        if attempt.stage == "done":
            self._close(run, attempt)
        return ended or attempt.stage == "done"

    def admit(self, run: Run, points: Population) -> None:
        """Let points from elsewhere join the populations of DE."""
        if self.restarts.first is not None:
            self.restarts.first.admit(points)
        for attempt in self.attempts:
            if isinstance(attempt, EvolvingAttempt):
                attempt.admit(attempt.context(run, self.findings), points)

    def _choose(self, run: Run) -> Attempt:
        """Return an attempt that has points to propose, if need be a new one."""
        self._descend_in_time(run)
        local = [attempt for attempt in self.attempts if isinstance(attempt, LocalAttempt)]
        if run.width == 1:
            due = self.lead < 0
        else:
            due = sum(each.out for each in local) < _WIDE_FACTOR * self._share(run) * run.width
        for descending in local:
            if descending.ready and (descending.urgent or due or run.width > 1):
                return descending
        if due and self.findings.parts.multistart:
            self.attempts.append(self.restarts.local(run))
            return self.attempts[-1]
        for attempt in self.attempts:
            if isinstance(attempt, EvolvingAttempt) and attempt.ready:
                return attempt
        self.attempts.append(self.restarts.evolving(run, self.findings))
        return self.attempts[-1]

    def _close(self, run: Run, attempt: Attempt) -> None:
        findings = self.findings
        self.attempts.remove(attempt)
        if isinstance(attempt, EvolvingAttempt):
            self.restarts.note_end(attempt)
            findings.populations.append(attempt.number)
            if attempt.best is not None and findings.minima.is_best(run, attempt.best):
                findings.ending = attempt.ending
        else:
            findings.descents += 1
            findings.since_record += 1
        if not (run.terms.spend_budget and findings.parts.restarts):
            self.verdict = None if (stop := verdict(run, findings)) is None else stop.name

    def _share(self, run: Run) -> float:
        findings = self.findings
        behind = not (findings.descents_lead and len(findings.minima.found))
        if run.terms.residuals:
            return _SHARES_IN_FITS[not findings.descents_lead]
        if not behind and len(findings.minima.found) == 1 and not run.terms.spend_budget:
            return _SHARE_IF_UNIMODAL
        return _SHARES[behind]

    def _descend_in_time(self, run: Run) -> None:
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
