"""One fit of a search: it feeds a strategy's candidates to scikit-learn until a limit is met."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from skde.tuning._settings import tuning_strategy
from skde.tuning._tuner import Tuner

from ._batches import Batches, Round
from ._candidate import Candidate
from ._cross_validation import CrossValidation
from ._host import HostFit
from ._objectives import Objectives
from ._parameters import ParameterSpace
from .checkpoint._log import SearchLog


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
        self._make_tuner = partial(
            Tuner,
            parameters.space,
            tuning_strategy(search.strategy),
            batch_size=search.batch_size,
            population_size=search.population_size,
            objectives=len(objectives),
        )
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
        losses, stored = self.objectives.losses, self._checkpoint.finished(plan.index)
        total = min(plan.count, self.parameters.count(plan.opening))
        self._announce(total, len(plan.folds), len(stored))
        self._best_score = -math.inf
        stall = _Stall(len(self.objectives))
        batches = Batches(
            plan, stored, self._make_tuner, losses, self.seed, self._search.batch_size
        )
        for batch in batches:
            for number, candidate in enumerate(batch, len(batches.done)):
                candidate.round, candidate.number = plan.index, number
                candidate.params = self.parameters.params(candidate) | plan.fixed
                self._recall(candidate, stored.pop(candidate.key, None))
            if new := [candidate for candidate in batch if not candidate.fits]:
                self._validation.evaluate(new, plan.folds, total, deadline, self._save)
            batches.done += [candidate for candidate in batch if candidate.fits]
            if len(batches.done) == plan.count:
                return "n_iter"
            if not stored and time.monotonic() >= deadline:
                return "max_time"
            if patience is not None:
                stall.note([losses(candidate) for candidate in batch])
                if not stored and batch[0].given is None and stall.length >= patience:
                    return "patience"
        return "exhausted"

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


class _Stall:
    """Counts the candidates in a row that an earlier one was as good as, in every objective."""

    def __init__(self, objectives: int) -> None:
        self._front = np.empty((0, objectives))
        self.length = 0

    def note(self, results: list[list[float]]) -> None:
        for losses in np.array(results):
            if not (losses < np.inf).all() or (self._front <= losses).all(axis=1).any():
                self.length += bool(len(self._front))
            else:
                kept = self._front[(self._front < losses).any(axis=1)]
                self._front, self.length = np.vstack([kept, losses]), 0
