"""The scheduler: which search gets the next points.

Each search has a share of the points, and the one that is owed most proposes the next batch
(deficit round robin). A share is the sum of four weights:

- a floor, so that no search can be starved;
- the search's part in the expected improvement, judged from its own recent gains;
- a bonus for holding the best point;
- a large bonus for an *urgent* attempt, which pays only if it is seen through.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass, field

from skde.engine import Batch, Population, Run, Stop, stored

from ._attempt import Attempt, Parts
from ._cma import CMASearch
from ._evidence import Evidence
from ._evolution import DESearch
from ._local import LocalSearch
from ._tune import T

# The floors of the descents, CMA-ES and DE. Residuals and constraints tell only a descent more.
_FLOORS = {"value": T("fl", (0.1, 0.1, 0.05)), "constraints": T("flc", (2.0, 0.1, 0.2)), "residuals": T("flr", (8.0, 0.1, 0.05))}
_LEADING, _URGENT = T("lead", 0.3), T("urgent", 12.0)
_RECENT, _SHORTEST = T("phi", 0.3), 10  # the window for gains: a share of the points, and points a variable


@stored
@dataclass(eq=False)
class Account:
    """A search, its attempts under way, and the course of its best value over its own points."""

    search: LocalSearch | CMASearch | DESearch
    floor: float
    credit: float = 0.0
    attempts: list[Attempt] = field(default_factory=list)
    spent: int = 0
    times: list[int] = field(default_factory=list)
    scores: list[complex] = field(default_factory=list)

    def note(self, evaluated: Population) -> None:
        self.spent += len(evaluated.scores)
        score = evaluated.scores[evaluated.scores.argmin()]
        if not self.scores or score < self.scores[-1]:
            self.times.append(self.spent)
            self.scores.append(complex(score))

    def promise(self, run: Run, best: complex) -> float:
        """Return the expected improvement on `best` for each point, were gains exponential."""
        if not self.scores:
            return 0.0
        window = max(_RECENT * self.spent, _SHORTEST * run.box.dimension)
        now, before = self.scores[-1], self.scores[max(bisect_right(self.times, self.spent - window) - 1, 0)]
        if best.real > 0:
            gain, lag = before.real - now.real, now.real - best.real
        else:
            gain, lag = before.imag - now.imag, now.imag - best.imag
        if now.real > 0 == best.real or not 1e-9 * abs(now.imag) * (best.real == 0) < gain < math.inf:
            return 0.0
        return gain / window * math.exp(-max(lag, 0) / gain / T("kap", 1))


@stored
@dataclass(eq=False)
class Scheduler:
    """The searches' accounts, and what their attempts have found."""

    accounts: list[Account]
    evidence: Evidence
    restarts: bool
    begun: int = 0
    verdict: str | None = None

    @classmethod
    def begin(cls, run: Run, parts: Parts, first: Population) -> Scheduler:
        kind = "residuals" if run.terms.residuals else "value" if run.limits is None else "constraints"
        searches = LocalSearch(parts, first), CMASearch(parts, first), DESearch(parts, first)
        accounts = [Account(search, floor, -run.size) for search, floor in zip(searches, _FLOORS[kind])]
        accounts[0].credit = 0
        accounts = [a for a, name in zip(accounts, "lcd") if name in T("arms", "lcd")]
        return cls(accounts, Evidence.none_yet(first), parts.restarts)

    def propose(self, run: Run) -> Batch | None:
        """Return a batch, tagged with the number of its attempt."""
        accounts = sorted(self.accounts, key=lambda account: -account.credit)
        if run.width > 1:  # a descent needs many rounds, so it must miss none
            waiting = [each for each in self.accounts[:1] if any(a.ready for a in each.attempts)]
            accounts = waiting + accounts
        for account in accounts:
            if (attempt := self._ready_attempt(run, account)) is not None:
                batch = attempt.propose(run)
                count, batch.tag = len(batch.points), attempt.number
                attempt.out += count
                account.credit -= count
                for each, share in zip(self.accounts, self._shares(run)):
                    each.credit += share * count
                return batch
            account.credit = min(account.credit, 0.0)
        return None

    def update(self, run: Run, evaluated: Population) -> bool:
        """Take a batch's results; return whether they ended a generation or an attempt."""
        for account in self.accounts:
            for attempt in account.attempts:
                if attempt.number == run.batch.tag:
                    attempt.out -= len(evaluated.scores)
                    account.note(evaluated)
                    ended = attempt.update(run, self.evidence, evaluated)
                    if attempt.done:
                        account.attempts.remove(attempt)
                        self._close(run, attempt)
                    return ended or attempt.done
        return False

    def absorb(self, run: Run, foreign: Population) -> None:
        """Take in points that were evaluated elsewhere."""
        run.population.admit(foreign)
        self.verdict = None
        for account in self.accounts:
            account.search.absorb(run, self.evidence, account.attempts, foreign)

    def _ready_attempt(self, run: Run, account: Account) -> Attempt | None:
        for attempt in account.attempts:
            if attempt.ready:
                return attempt
        attempt = account.search.begin(run, self.evidence, account.attempts)
        if attempt is not None:
            attempt.number = self.begun = self.begun + 1
            account.attempts.append(attempt)
        return attempt

    def _close(self, run: Run, attempt: Attempt) -> None:
        for account in self.accounts:
            account.search.note_end(run, self.evidence, attempt)
        verdict = self.evidence.verdict(run)
        if any(each.search.is_pending(each.attempts) for each in self.accounts):
            verdict = None
        elif not self.restarts and not any(each.attempts for each in self.accounts):
            verdict = verdict or Stop.CONVERGED
        self.verdict = None if verdict is None else verdict.name

    def _shares(self, run: Run) -> list[float]:
        best, accounts = complex(run.best.scores[0]), self.accounts
        promises = [account.promise(run, best) for account in accounts]
        total, urgent, weights = sum(promises) or 1.0, _URGENT, []
        for account, promise in zip(accounts, promises):
            weight = account.floor + promise / total + _LEADING * (account.scores[-1:] == [best])
            if account.search.is_urgent(run, self.evidence, account.attempts):
                weight, urgent = weight + urgent, 0.0  # one at a time
            weights.append(weight)
        total = sum(weights)
        return [weight / total for weight in weights]
