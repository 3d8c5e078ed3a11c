"""A whole search as a series of batches, for a caller that finishes each before the next."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from skde.engine import Strategy
from skde.strategies import Auto

from ._evolution import Evolution, Opening, best_inside, population_size
from ._history import History
from ._screening import START_SIZE, Request, Screening
from ._space import Space

_SCREENED_GENERATIONS = 25  # fewer cost quality; more leave workers idle for little gain
_LARGEST_SCREENED_BATCH = 32


@dataclass(frozen=True)
class Batch:
    """New points, as the codes of their active parameters by name."""

    points: list[dict[str, float]]
    phase: str
    generation: int


class Batches:
    """Yields unseen points until the history holds `budget` records or the space has no more.

    The caller adds all points of a batch to the history before it takes the next.
    """

    def __init__(
        self, space: Space, history: History, budget: int, limit: int | None, rng: Generator
    ) -> None:
        self._space, self._history, self._rng = space, history, rng
        self._budget, self._limit = budget, limit
        self._start_size = min(START_SIZE, max(2, budget // 2))
        self._screening = Screening(history, self._seed(), self._start_size)
        self._generation = 0

    def of(self, strategy: Strategy) -> Iterator[Batch]:
        """Run a strategy."""
        return self._screened() if isinstance(strategy, Auto) else self._evolved(strategy)

    @property
    def _remaining(self) -> int:
        return self._budget - len(self._history)

    def _seed(self) -> int:
        return int(self._rng.integers(2**63))

    def _batch(self, rows: list[np.ndarray], phase: str) -> Batch:
        active = self._space.active(np.array(rows))
        return Batch([self._space.named(row) for row in active], phase, self._generation)

    def _screen(self, count: int) -> list[np.ndarray]:
        request = Request(self._space, len(self._history), self._rng)
        return self._screening.propose(request, min(count, self._remaining))

    def _screened(self) -> Iterator[Batch]:
        usual = min(max(1, self._budget // _SCREENED_GENERATIONS), _LARGEST_SCREENED_BATCH)
        while self._remaining:
            starting = self._screening.starting
            count = self._limit or (self._start_size - len(self._history) if starting else usual)
            rows = self._screen(count)
            if not rows:
                return
            self._generation += not starting
            yield self._batch(rows, "start" if starting else "screen")

    def _evolved(self, strategy: Strategy) -> Iterator[Batch]:
        size = kept = population_size(strategy, self._budget)
        while self._remaining:
            before = len(self._history)
            members = best_inside(self._space, self._history, kept)
            opening = Opening(self._seed(), self._budget, size, members)
            yield from self._run(Evolution(self._space, strategy, opening))
            # The run has converged, so the next one starts from random points and the best.
            kept = 1
            if len(self._history) == before:
                rows = self._screen(1)
                if not rows:
                    return
                yield self._batch(rows, "screen")
            self._generation += 1

    def _run(self, evolution: Evolution) -> Iterator[Batch]:
        seen, first_generation = self._history.by_key, self._generation
        while len(positions := evolution.ask()):
            self._generation = first_generation + evolution.generation
            codes = self._space.codes(positions)
            keys = self._space.keys(codes)
            members = [evolution.member_at(position) for position in positions]
            new = {k: row for k, row, m in zip(keys, codes, members) if not m and k not in seen}
            rows = list(new.values())[: self._remaining]
            step = self._limit or len(positions)
            for first in range(0, len(rows), step):
                yield self._batch(rows[first : first + step], evolution.phase)
            if not self._remaining:
                return
            answers = [member or seen[key] for member, key in zip(members, keys)]
            evolution.tell(answers, len(self._history))
