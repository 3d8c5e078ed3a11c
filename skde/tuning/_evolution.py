"""Runs any strategy of the engine on a mixed space, as the positions of its parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skde.engine import Box, Population, Strategy
from skde.engine._population import make_scores
from skde.engine._search import Search
from skde.engine._terms import read_terms
from skde.engine.space._sampling import sample

from ._history import History, Outcome, Record, Tier
from ._space import Space

_FEWEST_MEMBERS, _MOST_MEMBERS = 5, 100
_MOST_IDLE_BATCHES = 30  # in a row, of nothing but points that the run has met before
_LARGEST_LOSS = 1e300  # the engine would end the run at -inf


@dataclass(frozen=True)
class Opening:
    """All that determines a run, apart from the outcomes that it is told.

    `budget` is that of the whole search, so that a later run picks up a schedule where it stands.
    """

    seed: int
    budget: int
    size: int
    members: Sequence[Record]


def population_size(strategy: Strategy, budget: int) -> int:
    """Return a size that leaves about as many generations as there are members."""
    return max(strategy.min_size, _FEWEST_MEMBERS, min(math.isqrt(budget), _MOST_MEMBERS))


def best_inside(space: Space, history: History, count: int) -> list[Record]:
    """Return those of the `count` best records that did not fail and lie within the space."""
    records = history.window(count, count, range(len(history)))
    positions = space.positions(space.rows([record.point for record in records]))
    outside = [((row < 0) | (row > 1)).any() for row in positions]
    return [r for r, out in zip(records, outside) if not out and r.outcome.tier != Tier.FAILED]


class Evolution:
    """One run of a strategy. The face answers each of its batches, by evaluation or from history.

    Attributes
    ----------
    met : set of int
        The indices of the records that the run has been given.
    """

    def __init__(self, space: Space, strategy: Strategy, opening: Opening) -> None:
        self.space, self.opening = space, opening
        self.met = {record.index for record in opening.members}
        self._rng = np.random.default_rng(opening.seed)
        self._box = box = Box([(0, float(levels > 1)) for levels in space.levels])
        init = sample(self._rng, box, opening.size, "latinhypercube")
        init[: len(opening.members)] = self._locate(opening.members)
        init = box.decode(init)
        terms = read_terms(
            box, strategy, maxfev=opening.budget, init=init, gradients=False, history=False
        )
        self._search = Search(box, strategy, terms, self._rng.spawn(1)[0])
        self._members = {row.tobytes(): r for row, r in zip(init, opening.members)}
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

    def ask(self) -> np.ndarray:
        """Return the positions of the next batch, the same until `tell`; none once the run ends."""
        search = self._search
        while search.stop is None and self._idle < _MOST_IDLE_BATCHES and self._box.dimension:
            self._asked = search.ask()
            if len(self._asked.tickets):
                return self._box.decode(self._asked.points)
        return np.empty((0, len(self.space)))

    def member_at(self, position: np.ndarray) -> Record | None:
        """Return the record that the run began with at exactly this position, if any."""
        return self._members.get(position.tobytes())

    def tell(self, answers: Sequence[Record | None], spent: int) -> None:
        """Answer the batch, with None for a lost point. `spent` is the budget used so far."""
        indices = {record.index for record in answers if record is not None}
        self._idle = self._idle + 1 if indices <= self.met else 0
        self.met |= indices
        scores = [(math.nan, math.inf) if r is None else _score(r.outcome) for r in answers]
        values, violations = np.array(scores).T
        # The face keeps the accounts that schedules follow: an answer from history costs nothing.
        evaluated = Population(self._asked.points, make_scores(values, violations))
        self._search.tell(self._asked.tickets, evaluated, cost=spent - self._search.run.npoints)

    def offer(self, records: Sequence[Record]) -> None:
        """Let points from elsewhere join the population, if they are good enough."""
        records = list({r.index: r for r in records if r.index not in self.met}.values())
        if records:
            self.met.update(record.index for record in records)
            values, violations = np.array([_score(record.outcome) for record in records]).T
            self._search.offer(Population(self._locate(records), make_scores(values, violations)))

    def _locate(self, records: Sequence[Record]) -> np.ndarray:
        """Return search coordinates, with random ones for the parameters that a record lacks."""
        positions = self.space.positions(self.space.rows([record.point for record in records]))
        filled = np.where(np.isnan(positions), self._rng.random(positions.shape), positions)
        return self._box.encode(filled)


def _score(outcome: Outcome) -> tuple[float, float]:
    """Return a value and a violation that the engine ranks as outcomes rank."""
    violation = {
        Tier.COMPLETE: 0.0,
        Tier.PRUNED: 1e-100 / (2 + abs(outcome.shortfall)),  # less than any true violation
        Tier.INFEASIBLE: outcome.shortfall,
        Tier.FAILED: math.inf,
    }[outcome.tier]
    return math.nan if outcome.tier == Tier.FAILED else max(outcome.loss, -_LARGEST_LOSS), violation
