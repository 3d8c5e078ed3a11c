"""One fit of a search: it feeds a strategy's candidates to scikit-learn until a limit is met."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skde.numerics.fronts import last_gain
from skde.tuning._adviser import Adviser
from skde.tuning._results import Result, TrialResults, stages
from skde.tuning._settings import DEFAULT_BUDGET, Method, tuning_strategy
from skde.tuning._tuner import Tuner

from ._candidate import Candidate, Objectives
from ._cross_validation import CrossValidation, Folds
from ._host import HostFit
from ._parameters import ParameterSpace
from .checkpoint._log import SearchLog

UNLIMITED = sys.maxsize  # candidates, when only time or patience ends the search
_GENERATIONS = 25  # fewer cost quality; more leave workers idle for little gain
_GENERATIONS_OF_PATIENCE = 4
_LARGEST_BATCH = 32


@dataclass(frozen=True)
class Round:
    """Candidates that meet the same folds. Only successive halving has more than one round."""

    count: int  # the most candidates
    folds: Folds
    opening: list[Candidate]  # those to evaluate before the strategy's own
    n_startup_trials: int | None
    max_time: float | None = None
    patience: int | None = None
    index: int = 0
    # Parameters that are set in every candidate.
    fixed: dict[str, Any] = field(default_factory=dict)
    resources: int | None = None  # what each candidate gets, in successive halving
    earlier: list[Result] = field(default_factory=list)  # earlier rounds, as partial results

    @property
    def budget(self) -> int | None:
        """The count to plan by. A large one beside another limit is only a ceiling."""
        open_ended = self.max_time is not None or self.patience is not None
        return None if open_ended and self.count > DEFAULT_BUDGET else self.count

    def curve(self, candidate: Candidate, loss: float) -> dict[int, float]:
        """Return a candidate's losses in the earlier rounds and in this one."""
        if self.resources is None:
            return {}
        before = [result.curve for result in self.earlier if result.point == candidate.point]
        return (before[-1] if before else {}) | stages({self.resources: np.fmin(loss, np.inf)})


class SearchLoop:
    """The state of one fit. It is kept off the estimator, which is sent to the workers."""

    def __init__(
        self,
        search: Any,
        host: HostFit,
        parameters: ParameterSpace,
        objectives: Objectives,
        checkpoint: SearchLog,
    ) -> None:
        self._search, self._checkpoint = search, checkpoint
        self.parameters, self.objectives, self.seed = parameters, objectives, checkpoint.seed
        self._strategy = tuning_strategy(search.strategy)
        self._validation = CrossValidation(host, search.n_jobs, search.pre_dispatch)
        self._finished: list[Candidate] = []
        self._bar: Any = None
        self._best_score = -math.inf

    @property
    def finished(self) -> list[Candidate]:
        """The finished candidates, in the order in which they were started."""
        return sorted(self._finished, key=lambda candidate: (candidate.round, candidate.number))

    def on_bounds(self) -> dict[str, str]:
        """Return the parameters that the best candidates of the last round have on a bound."""
        last = [each for each in self._finished if each.round == self._finished[-1].round]
        scores = np.array([self.objectives.score(candidate) for candidate in last])
        best = np.flatnonzero(scores == np.fmax.reduce(scores))
        if len(self.objectives) > 1 or not len(best):
            return {}
        return self.parameters.on_bounds([last[row].point for row in best])

    @contextmanager
    def running(self, total: int) -> Iterator[None]:
        """Keep the workers, and the progress bar for so many candidates."""
        with self._validation.working(), ExitStack() as stack:
            if self._search.progress:  # even a disabled bar would leave a thread behind
                from tqdm.auto import tqdm

                bar = tqdm(total=None if total == UNLIMITED else total, unit="candidate")
                self._bar = stack.enter_context(bar)
            yield

    def run(self, plan: Round) -> str:
        """Evaluate the candidates of a round, and return the name of the limit that ended it."""
        deadline = time.monotonic() + (plan.max_time or math.inf)
        stored = self._checkpoint.finished(plan.index)
        self._check(plan, list(stored.values()))
        total = min(plan.count, self.parameters.count(plan.opening))
        self._announce(total, len(plan.folds), len(stored))
        self._best_score = -math.inf
        done: list[Candidate] = []
        losses, opened = np.empty((0, len(self.objectives))), 0
        for batch in self._batches(plan, stored, done):
            for number, candidate in enumerate(batch, len(done)):
                candidate.round, candidate.number = plan.index, number
                candidate.params = self.parameters.params(candidate) | plan.fixed
                self._recall(candidate, stored.pop(candidate.key, None))
            if new := [candidate for candidate in batch if not candidate.fits]:
                self._validation.evaluate(new, plan.folds, total, deadline, self._save)
            done += [candidate for candidate in batch if candidate.fits]
            if len(done) == plan.count:
                return "n_iter"
            if not stored and time.monotonic() >= deadline:
                return "max_time"
            if plan.patience is not None:
                losses = np.vstack([losses, *map(self.objectives.losses, batch)])
                opened = opened if batch[-1].generation else len(done)
                row = last_gain(losses)
                stalled = row is not None and len(done) - max(row + 1, opened) >= plan.patience
                if stalled and not stored:
                    return "patience"
        return "exhausted"

    def _check(self, plan: Round, stored: list[Candidate]) -> None:
        """Cross-validate a few stored candidates again, to see that their scores still hold."""

        def fit_again(candidates: list[Candidate]) -> list[Candidate]:
            copies = [replace(each, fits=[]) for each in candidates]
            self._validation.evaluate(copies, plan.folds, plan.count, math.inf, lambda _: None)
            return copies

        for candidate in stored:
            candidate.params = self.parameters.params(candidate) | plan.fixed
            self.objectives.note(candidate)
        scored = [each for each in stored if not math.isnan(self.objectives.score(each))]
        scored.sort(key=self.objectives.score, reverse=True)
        self._checkpoint.check_stored(scored, fit_again)

    def _batches(
        self, plan: Round, stored: dict[Any, Candidate], done: list[Candidate]
    ) -> Iterator[list[Candidate]]:
        """Yield each batch once the caller has moved the one before from `stored` to `done`.

        A resumed search retraces its steps, so that its strategy gets its state back. Where it
        would leave them, as with another budget, it takes all that is stored and starts from that.
        """
        for batch in self._proposed(plan, done):
            keys = {candidate.key for candidate in batch}
            if not (keys <= stored.keys() or stored.keys() <= keys):
                break
            yield batch
        if stored:
            yield [replace(each, fits=[]) for each in stored.values()][: plan.count - len(done)]
            yield from self._proposed(plan, done)

    def _proposed(self, plan: Round, done: list[Candidate]) -> Iterator[list[Candidate]]:
        """Yield the round's opening candidates, and then those of a new run of the strategy."""
        seed = int(np.random.default_rng([self.seed, plan.index, len(done)]).integers(2**63))
        method = Method(self._strategy, self._search.population_size, plan.n_startup_trials)
        results, batch_size = TrialResults(len(self.objectives)), self._search.batch_size
        adviser = Adviser(results, method, plan.budget, plan.earlier)
        tuner = Tuner(self.parameters.space, adviser, seed, batch_size, self._usual_batch(plan))
        generation = done[-1].generation if done else 0
        keys = {candidate.key for candidate in done}
        opening = [each for each in plan.opening if each.key not in keys][: plan.count - len(done)]
        step = batch_size or plan.count
        for first in range(0, len(opening), step):
            yield [replace(each, generation=generation) for each in opening[first : first + step]]
        while True:
            for candidate in done[len(results) :]:
                losses = self.objectives.losses(candidate)
                tuner.tell(candidate.point, losses, plan.curve(candidate, losses[0]))
            asked = tuner.ask(plan.count)
            if not asked.points:
                return
            yield [Candidate(p, asked.phase, generation + asked.generation) for p in asked.points]

    def _usual_batch(self, plan: Round) -> int:
        """Only a search by the clock, which cannot repeat anyway, may depend on the workers."""
        size = min(plan.count // _GENERATIONS, _LARGEST_BATCH)
        if plan.max_time is not None:
            size = min(plan.count // _GENERATIONS, self._validation.full_batch(len(plan.folds)))
        if plan.patience is not None:
            size = min(size, plan.patience // _GENERATIONS_OF_PATIENCE)
        return max(size, 1)

    def _announce(self, candidates: int, folds: int, stored: int) -> None:
        if self._search.verbose > 0:
            total = f"each of {candidates} candidates, totalling {candidates * folds} fits"
            print(
                f"Fitting {folds} folds for", "each candidate" if candidates == UNLIMITED else total
            )
            if stored:
                print(f"{min(stored, candidates)} finished candidates are in the checkpoint")

    def _recall(self, candidate: Candidate, stored: Candidate | None) -> None:
        """Take over the stored fits, unless the user now wants to see them raise."""
        if stored is not None and not (stored.failed and self._search.error_score == "raise"):
            candidate.fits = stored.fits
            self.objectives.note(candidate)
            self._keep(candidate)

    def _save(self, candidate: Candidate) -> None:
        self.objectives.note(candidate)  # first, so that a misspelled metric leaves no file
        self._checkpoint.add(candidate)
        self._keep(candidate)

    def _keep(self, candidate: Candidate) -> None:
        self._finished.append(candidate)
        if self._bar is not None:
            self._best_score = max(self._best_score, self.objectives.score(candidate))
            self._bar.set_postfix(best=self._best_score, refresh=False)
            self._bar.update()
