"""One run of a generational strategy on a mixed box, whose batches a host's results answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skde.engine import Strategy
from skde.engine._arguments import Arguments, read_terms
from skde.engine._search import Search
from skde.engine.space import MixedBox, sample
from skde.numerics import Floats

from ._results import Result, scored, selection_for

_MOST_IDLE_BATCHES = 30  # in a row, of nothing but points that the run has met before


@dataclass(frozen=True)
class RunStart:
    """All that determines a run, apart from the results that it is told.

    `budget` is that of the whole search, so that a later run picks up a schedule where it stands.
    """

    seed: int
    budget: int
    size: int
    members: Sequence[Result]


class StrategyRun:
    """The face answers each batch, by evaluation or from earlier results.

    Attributes
    ----------
    met : set of int
        The numbers of the results that the run has been given.
    """

    def __init__(
        self, box: MixedBox, strategy: Strategy, opening: RunStart, objectives: int
    ) -> None:
        self.box, self.opening = box, opening
        self.met = {result.number for result in opening.members}
        self._rng = np.random.default_rng(opening.seed)
        init = sample(self._rng, box, opening.size, "latinhypercube")
        init[: len(opening.members)] = self._locate(opening.members)
        given = Arguments(
            maxfev=opening.budget, population_size=opening.size, polish=False, history=False
        )
        terms = replace(read_terms(box, strategy, given), init=init)
        self._search = Search(
            box, strategy, terms, self._rng.spawn(1)[0], selection_for(objectives)
        )
        self._members = {row.tobytes(): result for row, result in zip(init, opening.members)}
        self._lost = Result(-1, {}, (math.nan,) * objectives)
        self._idle = 0

    @property
    def phase(self) -> str:
        return self._search.phase

    @property
    def generation(self) -> int:
        """The generation that the batch belongs to, where the start is 0."""
        return self._search.run.generation + (self.phase != "start")

    @property
    def spent(self) -> bool:
        """Whether the run has used its budget, as opposed to having nothing more to find."""
        return self._search.run.npoints >= self.opening.budget

    def ask(self) -> Floats:
        """Return the points of the next batch, the same until `tell`; none once the run ends."""
        search = self._search
        while search.stop is None and self._idle < _MOST_IDLE_BATCHES and self.box.dimension:
            self._asked = search.ask()
            if len(self._asked.tickets):
                return self._asked.points
        return np.empty((0, self.box.dimension))

    def member_at(self, point: Floats) -> Result | None:
        """Return the result that the run began with at exactly this point, if any."""
        return self._members.get(point.tobytes())

    def tell(self, answers: Sequence[Result | None], spent: int) -> None:
        """Answer the batch, with None for a lost point. `spent` is the budget used so far."""
        numbers = {result.number for result in answers if result is not None}
        self._idle = self._idle + 1 if numbers <= self.met else 0
        self.met |= numbers
        evaluated = scored(self._asked.points, [result or self._lost for result in answers])
        # The face keeps the accounts that schedules follow: an earlier result costs nothing.
        self._search.tell(self._asked.tickets, evaluated, cost=spent - self._search.run.npoints)

    def offer(self, results: Sequence[Result]) -> None:
        """Let points from elsewhere join the population, if they are good enough."""
        results = list({r.number: r for r in results if r.number not in self.met}.values())
        if results:
            self.met.update(result.number for result in results)
            self._search.offer(scored(self._locate(results), results))

    def _locate(self, results: Sequence[Result]) -> Floats:
        """Return search coordinates, with random ones for the variables that a result lacks."""
        box = self.box
        points = box.locate([result.point for result in results])
        drawn = self._rng.random((len(points), len(box.names)))[:, box.free]
        return box.clip(np.where(np.isnan(points), drawn, points))
