"""The candidates of one round, batch by batch: given ones, stored ones and the strategy's own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skde.tuning._partial import stages
from skde.tuning._results import Result
from skde.tuning._tuner import Tuner

from ._candidate import Candidate
from ._cross_validation import Folds


@dataclass(frozen=True)
class Round:
    """Candidates that meet the same folds. Only successive halving has more than one round.

    Attributes
    ----------
    count : int
        The most candidates.
    opening : list of Candidate
        Those to evaluate before the strategy's own.
    fixed : dict
        Parameters that are set in every candidate.
    resources : int, optional
        What each candidate gets, in successive halving.
    earlier : list of Result
        The candidates of earlier rounds, as partial results.
    """

    count: int
    folds: Folds
    opening: list[Candidate]
    n_startup_trials: int | None
    index: int = 0
    fixed: dict[str, Any] = field(default_factory=dict)
    resources: int | None = None
    earlier: list[Result] = field(default_factory=list)

    def curve(self, candidate: Candidate, loss: float) -> dict[int, float]:
        """Return a candidate's losses in the earlier rounds and in this one."""
        if self.resources is None:
            return {}
        before = [result.curve for result in self.earlier if result.point == candidate.point]
        return (before[-1] if before else {}) | stages({self.resources: np.fmin(loss, np.inf)})


@dataclass
class Batches:
    """Yields each batch once the one before is in `done`, and no longer in `stored`.

    A resumed search retraces its steps, so that its strategy gets its state back. Where it would
    leave them, as with another budget, it takes all that is stored and starts from that.
    """

    plan: Round
    stored: dict[Any, Candidate]
    make_tuner: Callable[..., Tuner]
    losses: Callable[[Candidate], list[float]]
    seed: int
    batch_size: int | None
    done: list[Candidate] = field(default_factory=list)

    def __iter__(self) -> Iterator[list[Candidate]]:
        for batch in self._proposed():
            keys = {candidate.key for candidate in batch}
            if not (keys <= self.stored.keys() or self.stored.keys() <= keys):
                break
            yield batch
        if self.stored:
            yield [replace(each, fits=[]) for each in self.stored.values()][: self._remaining]
            yield from self._proposed()

    @property
    def _remaining(self) -> int:
        return self.plan.count - len(self.done)

    def _proposed(self) -> Iterator[list[Candidate]]:
        plan, done = self.plan, self.done
        seed = int(np.random.default_rng([self.seed, plan.index, len(done)]).integers(2**63))
        tuner = self.make_tuner(
            budget=plan.count,
            seed=seed,
            n_startup_trials=plan.n_startup_trials,
            earlier=plan.earlier,
        )
        generation = done[-1].generation if done else 0

        keys = {candidate.key for candidate in done}
        opening = [each for each in plan.opening if each.key not in keys][: self._remaining]
        step = self.batch_size or plan.count
        for first in range(0, len(opening), step):
            yield [replace(each, generation=generation) for each in opening[first : first + step]]

        told = 0
        while True:
            for candidate in done[told:]:
                losses = self.losses(candidate)
                tuner.tell(candidate.point, losses, plan.curve(candidate, losses[0]))
            told = len(done)
            asked = tuner.ask(self._remaining)
            if not asked.points:
                return
            yield [Candidate(p, asked.phase, generation + asked.generation) for p in asked.points]
