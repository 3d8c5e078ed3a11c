"""What the attempts so far add up to, and whether to make another."""

from __future__ import annotations

from dataclasses import dataclass

from skde.engine import Population, Run, stored
from skde.engine._stop import Stop

from ._attempt import Attempt
from ._lens import Lens, wide_columns
from ._minimum import Minimum, same_minimum

_MOST_COORDINATES = 200_000  # of a grown population
_MOST_ATTEMPTS, _MORE_IF_WIDE = 3, 2
_GROWTH, _GROWTH_ON_BUDGET = 1.8, 2
_RIVAL_GAP = 0.3  # between a lone descent and evolution, as a share of the way down
_RIVAL_SHARE = 2  # points for lone descents, for each point of the attempt that they rival


@stored
@dataclass(eq=False)
class Restarts:
    """The tally over attempts, in search coordinates.

    Attributes
    ----------
    size : int
        The members of the current full attempt, or of the next one once it has closed.
    due : bool
        An attempt has ended, and another is to begin.
    record : Population or None
        The best point when the last attempt ended.
    witnesses : int
        How many independent searches have ended at the record.
    ending : str
        How the attempt that set the record ended.
    refined : bool
        A thorough attempt has been made since the record was set.
    cleared : Population or None
        A point that a scan could not better, which counts as a witness.
    brief_until : float
        Attempts are brief up to this count of points.
    brief : bool
        The attempt that is due is brief.
    verdict : str or None
        A reason to stop, unless the budget is to be spent.
    """

    size: int
    attempts: int = 0
    due: bool = False
    record: Population | None = None
    witnesses: int = 0
    ending: str = Stop.CONVERGED.name
    refined: bool = False
    cleared: Population | None = None
    brief_until: float = 0
    brief: bool = False
    verdict: str | None = None

    def close(self, run: Run, attempt: Attempt, outcome: Minimum, allowed: bool) -> None:
        """Take in an attempt that has ended, and plan the next."""
        self._count_witnesses(run, attempt, outcome)
        self.refined |= attempt.thorough
        if not attempt.brief:
            self.attempts += 1
            self._plan(run, attempt, outcome)
        self.due = allowed
        self.brief = run.terms.spend_budget and run.npoints < self.brief_until
        if self.witnesses >= 2 or not allowed:
            self.verdict = self.ending
        elif self.attempts >= _MOST_ATTEMPTS + _MORE_IF_WIDE * bool(wide_columns(run.box)):
            converged = self.ending == Stop.CONVERGED.name
            self.verdict = Stop.UNCONFIRMED.name if converged else self.ending
        else:
            self.verdict = None

    def wants_thorough(self, run: Run) -> bool:
        """Once the record is confirmed, spare budget goes to its last digits."""
        return run.terms.spend_budget and self.witnesses >= 2 and not (self.refined or self.brief)

    def next_logged(self, run: Run) -> list[int]:
        """Two attempts in three see wide variables by their logarithm."""
        return wide_columns(run.box) if self.attempts % 3 else []

    def _plan(self, run: Run, attempt: Attempt, outcome: Minimum) -> None:
        cost, dimension = max(run.npoints - attempt.began, 1), run.box.dimension
        if run.terms.spend_budget:
            wanted = float(_GROWTH_ON_BUDGET * self.size)
        else:
            wanted = min(run.size, 3 * dimension - 2) * _GROWTH ** min(self.attempts, 30)
        affordable = self.size * (run.terms.maxfev - run.npoints) / cost
        size = min(wanted, affordable, _MOST_COORDINATES / dimension)
        self.size = max(run.size, 2 * round(size / 2))
        if attempt.first is not None and not attempt.outran:
            # Evolution did little better than one descent, so many descents may do better still.
            value = outcome.score.imag
            if attempt.first.score.imag - value <= _RIVAL_GAP * (run.monitor.level - value):
                self.brief_until = run.npoints + _RIVAL_SHARE * cost

    def _count_witnesses(self, run: Run, attempt: Attempt, outcome: Minimum) -> None:
        best, level = run.best.copy(), run.monitor.level
        lens, judge = Lens(run.box, attempt.logged), Lens(run.box, wide_columns(run.box))
        found = lens.leave_scored(outcome.found)

        def is_best(other: Population | None) -> bool:
            if other is None:
                return False
            return same_minimum(judge.box, level, judge.enter(best), judge.enter(other))

        if not is_best(self.record):
            self.witnesses, self.ending = int(is_best(self.cleared)), attempt.verdict
            self.refined = False
            first = attempt.first
            if not self.attempts and first is not None:
                gap, descent = first.score.imag - best.values[0], level - best.values[0]
                stalled_nearby = not first.exact and gap <= 1e-5 * descent
                self.witnesses += is_best(lens.leave_scored(first.found)) or bool(stalled_nearby)
        if is_best(found):
            self.witnesses += 1
            if attempt.verdict == Stop.CONVERGED.name and found.scores[0] <= best.scores[0]:
                self.ending = attempt.verdict
        self.record = best
