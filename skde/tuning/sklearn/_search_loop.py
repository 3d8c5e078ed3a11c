"""One fit of a search: it feeds a strategy's candidates to scikit-learn until a limit is met."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skde.numerics.fronts import last_gain
from skde.tuning._adviser import Adviser
from skde.tuning._results import Result, TrialResults, stages
from skde.tuning._settings import Method, tuning_strategy
from skde.tuning._tuner import Tuner

from ._candidate import Candidate, Objectives
from ._cross_validation import CrossValidation, Folds
from ._host import HostFit
from ._parameters import ParameterSpace
from .checkpoint._log import SearchLog


@dataclass(frozen=True)
class Round:
    """Candidates that meet the same folds. Only successive halving has more than one round."""

    count: int  # the most candidates
    folds: Folds
    opening: list[Candidate]  # those to evaluate before the strategy's own
    n_startup_trials: int | None
    index: int = 0
    # Parameters that are set in every candidate.
    fixed: dict[str, Any] = field(default_factory=dict)
    resources: int | None = None  # what each candidate gets, in successive halving
    earlier: list[Result] = field(default_factory=list)  # earlier rounds, as partial results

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

    @contextmanager
    def running(self, total: int) -> Iterator[None]:
        """Keep the workers, and the progress bar for so many candidates."""
        with self._validation.working(), ExitStack() as stack:
            if self._search.progress:  # even a disabled bar would leave a thread behind
                from tqdm.auto import tqdm

                self._bar = stack.enter_context(tqdm(total=total, unit="candidate"))
            yield

    def run(self, plan: Round, max_time: float | None = None, patience: int | None = None) -> str:
        """Evaluate the candidates of a round, and return the name of the limit that ended it."""
        deadline = time.monotonic() + (max_time or math.inf)
        stored = self._checkpoint.finished(plan.index)
        self._check(plan, list(stored.values()))
        total = min(plan.count, self.parameters.count(plan.opening))
        self._announce(total, len(plan.folds), len(stored))
        self._best_score = -math.inf
        done: list[Candidate] = []
        losses = np.empty((0, len(self.objectives)))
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
            if patience is not None:
                losses = np.vstack([losses, *map(self.objectives.losses, batch)])
                stalled = (row := last_gain(losses)) is not None and len(losses) - row > patience
                if stalled and not stored and batch[0].given is None:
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
        adviser = Adviser(results, method, plan.count, plan.earlier)
        tuner = Tuner(self.parameters.space, adviser, seed, batch_size)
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
            asked = tuner.ask()
            if not asked.points:
                return
            yield [Candidate(p, asked.phase, generation + asked.generation) for p in asked.points]

    def _announce(self, candidates: int, folds: int, stored: int) -> None:
        if self._search.verbose > 0:
            print(
                f"Fitting {folds} folds for each of {candidates} candidates, "
                f"totalling {candidates * folds} fits"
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
