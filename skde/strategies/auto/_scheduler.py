"""The scheduler: which search gets the next points.

Each search has a share of the points, and the one that is owed most proposes the next batch
(deficit round robin). A share is the sum of four weights:

- a floor, so that no search can be starved, and a prior for what it suits;
- the search's part in the expected improvement, judged from its own recent gains;
- its *merit*: its part in the best few results of whole attempts;
- a large bonus for an *urgent* attempt, which pays only if it runs to its end.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from skde.engine import Batch, Population, Run, Stop, stored
from skde.engine.stopping import within_tolerance

from ._annealing import AnnealingSearch
from ._cma import CMASearch
from ._evolution import DESearch
from ._local import LocalSearch
from ._noisy import NoisySearch
from ._search import Attempt, Searcher, Switches
from ._verdict import Evidence, rank

# The searches for each kind of problem, with their floors.
_SEARCHES: dict[str, dict[type[Searcher], float]] = {
    "value": {LocalSearch: 0.03, CMASearch: 0.1, AnnealingSearch: 0.0, DESearch: 0.1},
    "residuals": {LocalSearch: 8.0, CMASearch: 0.1, AnnealingSearch: 0.0, DESearch: 0.05},
    "noise": {NoisySearch: 1.0},
}
_MERIT, _URGENT = 0.5, 12.0
_RANKED = 5  # the best results, each of which earns half the merit of the one before
_RECENT = 0.3  # the window for gains, as a share of a search's points
_LEAST_WINDOW = 10  # points for each variable
_LEAST_GAIN = 1e-9  # as a share of the value
_REVIEW_EVERY = 40  # points; to work out the shares for each batch of a descent would be slow
_MOST_GAINS = 1000  # that an account keeps
_CLOSING = 0.85  # the share of a budget after which the best point gets a last descent


@stored
@dataclass(eq=False)
class Account:
    """The points that a search is owed, and the course of its best score over those it `spent`."""

    search: Searcher
    floor: float
    credit: float = 0.0
    spent: int = 0
    times: list[int] = field(default_factory=list)
    scores: list[complex] = field(default_factory=list)

    def note(self, count: int, score: np.complex128) -> None:
        self.spent += count
        if not self.scores or score < self.scores[-1]:
            self.times.append(self.spent)
            self.scores.append(complex(score))
        if len(self.times) > _MOST_GAINS:  # only the recent ones count
            older = slice(0, _MOST_GAINS // 2, 2)
            del self.times[older], self.scores[older]

    def expected_gain(self, run: Run, best: complex) -> float:
        """Return the expected improvement on `best` per point, assuming exponential gains."""
        if not self.scores:
            return 0.0
        window = max(_RECENT * self.spent, _LEAST_WINDOW * run.box.dimension)
        now = self.scores[-1]
        before = self.scores[max(bisect_right(self.times, self.spent - window) - 1, 0)]
        if best.real > 0:  # nothing is feasible yet, so the gains are in violation
            gain, lag, least = before.real - now.real, now.real - best.real, 0.0
        elif now.real == 0:
            gain, lag = before.imag - now.imag, now.imag - best.imag
            least = _LEAST_GAIN * abs(now.imag)
        else:
            return 0.0
        return gain / window * math.exp(-max(lag, 0) / gain) if least < gain < math.inf else 0.0


@stored
@dataclass(eq=False)
class Scheduler:
    """The searches' accounts, and what their attempts have found."""

    accounts: list[Account]
    evidence: Evidence
    shares: list[float] = field(default_factory=list)
    until_review: int = 0  # the points until they are worked out again
    begun: int = 0
    closing: bool = False
    # With ``tol`` or ``atol``, the best points so far, which are the result's population.
    elite: Population | None = None
    verdict: str | None = None

    @classmethod
    def begin(cls, run: Run, switches: Switches, first: Population) -> Scheduler:
        if run.selection.noisy:
            floors = _SEARCHES["noise"]
        else:
            floors = _SEARCHES["residuals" if run.terms.residuals and switches.descent else "value"]
        accounts = [Account(each(switches, first), floor) for each, floor in floors.items()]
        for account in accounts[1:]:  # the first sample was their first generation
            account.credit = -run.size
        evidence = Evidence.none_yet(first)
        evidence.note_best(run)
        return cls(accounts, evidence, elite=first.copy() if run.terms.tolerances else None)

    def propose(self, run: Run) -> Batch | None:
        """Return a batch, tagged with the number of its attempt."""
        if not self.closing and run.npoints > _CLOSING * run.terms.maxfev:
            self.closing = True
            for account in self.accounts:
                account.search.close(run, self.evidence)
        accounts = sorted(self.accounts, key=lambda account: -account.credit)
        if run.width > 1 and any(each.ready for each in self.accounts[0].search.attempts):
            accounts.insert(0, self.accounts[0])  # a descent needs many rounds, so it goes first
        for account in accounts:
            if (attempt := self._ready_attempt(run, account)) is not None:
                batch = attempt.propose(run)
                count, batch.tag = len(batch.points), attempt.number
                attempt.out += count
                account.credit -= count
                self._pay(run, count)
                return batch
            account.credit = min(account.credit, 0.0)
        if any(account.search.attempts for account in accounts):
            return None
        self.accounts[-1].search.started = 0  # the caller wants points, even without restarts
        return self.propose(run)

    def update(self, run: Run, evaluated: Population) -> bool:
        """Take a batch's results; return whether they ended a generation or an attempt."""
        for account in self.accounts:
            for attempt in account.search.attempts:
                if attempt.number == run.batch.tag:
                    return self._deliver(run, account, attempt, evaluated)
        return False

    def absorb(self, run: Run, foreign: Population) -> None:
        """Take in points that were evaluated elsewhere."""
        run.population.admit(foreign)
        self.evidence.note_best(run)
        self.verdict = None
        for account in self.accounts:
            account.search.absorb(run, self.evidence, foreign)

    def _ready_attempt(self, run: Run, account: Account) -> Attempt | None:
        search = account.search
        for attempt in search.attempts:
            if attempt.ready:
                return attempt
        if (new := search.begin(run, self.evidence)) is not None:
            new.number = self.begun = self.begun + 1
            new.out, new.search = 0, self.accounts.index(account)
            search.started += 1
            search.attempts.append(new)
            if new.origin == "best":  # to catch up with the best point is no gain
                account.times, account.scores = [account.spent], [complex(run.best.scores[0])]
        return new

    def _deliver(self, run: Run, account: Account, attempt: Attempt, evaluated: Population) -> bool:
        score = evaluated.scores[evaluated.scores.argmin()]
        attempt.out -= len(evaluated.scores)
        account.note(len(evaluated.scores), score)
        if self.elite is not None and score < self.elite.scores.max():
            self.elite.admit(evaluated)
        if score < attempt.reached:
            attempt.reached = complex(score)
            if score == run.best.scores[0]:
                self._note_lead(run, attempt)
        ended = attempt.update(run, self.evidence, evaluated)
        if attempt.done:
            account.search.attempts.remove(attempt)
            self._end(run, attempt)
        return ended or attempt.done

    def _note_lead(self, run: Run, attempt: Attempt) -> None:
        attempt.gained |= self.evidence.note_best(run)
        if attempt.origin == "best":  # it goes on for the attempt that found its start
            others = [each for each in self.under_way() if each.origin != "best"]
            finder = min([*self.evidence.results[:1], *others], key=rank, default=attempt)
            finder.reached = attempt.reached

    def under_way(self) -> list[Attempt]:
        return [attempt for account in self.accounts for attempt in account.search.attempts]

    def _end(self, run: Run, attempt: Attempt) -> None:
        searches, self.until_review = [account.search for account in self.accounts], 0
        for search in searches:
            search.note_end(run, self.evidence, attempt)
        if run.selection.noisy:
            self.verdict = searches[0].ending
            return
        self.evidence.note_best(run)
        self.evidence.note_end(attempt)
        verdict = self.evidence.verdict(run, self.under_way())
        if any(search.is_pending() for search in searches):
            verdict = None
        elif not any(search.switches.restarts or search.attempts for search in searches):
            verdict = verdict or Stop.CONVERGED
        self.verdict = None if verdict is None else verdict.name
        if verdict is Stop.CONVERGED and self.elite is not None and not run.terms.spend_budget:
            run.population = _converged(run, self.elite)

    def _pay(self, run: Run, count: int) -> None:
        """Credit each search with its share of `count` points."""
        if self.until_review <= 0 or run.width > 1:
            self.shares, self.until_review = self._shares(run), _REVIEW_EVERY
        self.until_review -= count
        for account, share in zip(self.accounts, self.shares):
            account.credit += share * count

    def _shares(self, run: Run) -> list[float]:
        best, accounts = complex(run.best.scores[0]), self.accounts
        gains = [account.expected_gain(run, best) for account in accounts]
        total, urgent, weights = sum(gains) or 1.0, _URGENT, []
        for account, expected_gain, merit in zip(accounts, gains, self._merits()):
            weight = account.floor + expected_gain / total + _MERIT * merit
            weight += account.search.prior(run, self.evidence)
            if urgent and account.search.is_urgent(run, self.evidence):
                weight, urgent = weight + urgent, 0.0  # one at a time
            weights.append(weight)
        total = sum(weights)
        return [weight / total for weight in weights]

    def _merits(self) -> list[float]:
        """Return each search's part in the best results. A hop counts only if it has gained."""
        merits = [0.0] * len(self.accounts)
        ranked = (each for each in self.evidence.results if each.is_independent or each.gained)
        for place, result in enumerate(islice(ranked, _RANKED), 1):
            merits[result.search] += 0.5**place
        return merits


def _converged(run: Run, elite: Population) -> Population:
    """Return as many members, all among the best that meet SciPy's rule for ``tol``."""
    assert run.terms.tolerances is not None
    elite, count = elite[elite.order()], len(elite)
    while count > 1 and not within_tolerance(elite[:count], *run.terms.tolerances):
        count -= 1
    return elite[np.arange(len(elite)) % count]
