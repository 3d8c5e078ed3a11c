"""A whole search of a fixed space, for a host that evaluates batches in one process."""

from collections import ChainMap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skde.engine.space import MixedBox, Point, point_key

from ._adviser import Adviser
from ._results import Result
from ._settings import planned_budget
from ._strategy_run import RunStart, StrategyRun


class Proposal(NamedTuple):
    """New points, as the codes of their active variables by name."""

    points: list[dict[str, float]]
    phase: str
    generation: int


class Tuner:
    """Proposes unseen points. The seed and the order of the calls determine its answers.

    No batch is larger than `batch_size`. Without that, those of `screened` have the `usual` size.
    """

    def __init__(
        self, box: MixedBox, adviser: Adviser, seed: int, batch_size: int | None, usual: int
    ) -> None:
        self._box, self._adviser, self._batch_size, self._usual = box, adviser, batch_size, usual
        self._results, self._method = adviser.results, adviser.method
        self._rng = np.random.default_rng(seed)
        self._pending: dict[int, Any] = {}
        self._foreign: list[Result] = []
        self._run: StrategyRun | None = None
        self._opened_at: int | None = None
        self._converged = False
        self._generation = self._first_generation = 0

    def ask(self, most: int) -> Proposal:
        """Return the next batch; it is empty after `most` points, or if the space is used up."""
        asked = len(self._results) + len(self._pending)
        limit = min(self._batch_size or most, most - asked)
        startup = self._method.n_startup_trials or 0
        if limit < 1:
            return Proposal([], "", self._generation)
        if self._method.generational:
            if asked < startup:
                return self._screened(min(limit, startup - asked))
            return self._evolved(limit) or self._screened(1)
        usual = max(1, self._adviser.start_size - asked) if self._adviser.starting else self._usual
        return self._screened(min(limit, self._batch_size or usual))

    def tell(self, point: Point, losses: Sequence[float], curve: dict[int, float]) -> None:
        """Take the losses of any point, asked or not. NaN means that it failed."""
        result = Result(len(self._results), point, tuple(losses), curve=curve)
        self._results.add(result)
        if self._pending.pop(point_key(point), None) is None and self._run is not None:
            self._foreign.append(result)

    def _screened(self, count: int) -> Proposal:
        points: list[dict[str, float]] = []
        taken = ChainMap(self._results.by_key, self._pending)
        while len(points) < count:
            row = self._adviser.propose(self._box, self._rng, list(self._pending.values()), taken)
            if row is None:
                break
            points += self._box.named(row)
            self._pending[point_key(points[-1])] = points[-1]
        if self._adviser.starting or len(self._results) < (self._method.n_startup_trials or 0):
            return Proposal(points, "start", self._generation)
        self._generation += not self._method.generational
        return Proposal(points, "screen", self._generation)

    def _evolved(self, limit: int) -> Proposal | None:
        """Return new points of a generational strategy, unless it has none for the moment."""
        while True:
            run = self._run or self._open()
            points = run.ask()
            if not len(points):
                self._run, self._first_generation = None, self._generation + 1
                self._converged = not run.spent
                if self._opened_at == len(self._results):
                    return None
                continue
            self._generation = self._first_generation + run.generation
            keys = self._box.keys(points)
            known = [run.member_at(p) or self._results.by_key.get(k) for p, k in zip(points, keys)]
            if all(known):
                run.tell(known, len(self._results))
                run.offer(self._foreign)
                self._foreign = []
                continue
            rows = {k: r for r, k in enumerate(keys) if not known[r] and k not in self._pending}
            new = self._box.named(points[list(rows.values())[:limit]])
            self._pending.update(zip(rows, new))
            return Proposal(new, run.phase, self._generation) if new else None

    def _open(self) -> StrategyRun:
        budget = planned_budget(self._adviser.budget, len(self._results))
        size = self._method.members(budget)
        # The members of a run that has converged would only do so again.
        members = self._adviser.best(self._box, 1 if self._converged else size)
        opening = RunStart(int(self._rng.integers(2**63)), budget, size, members)
        self._run = StrategyRun(self._box, self._method.strategy, opening, self._results.objectives)
        self._opened_at = len(self._results)
        return self._run
