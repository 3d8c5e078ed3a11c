"""Breeds trials from the front: mutations compete for slots, and a surrogate screens each slot."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Box, Population, Run, stored
from skde.numerics import Floats, Indices

from ._mutations import MUTATIONS, NEIGHBOURS, Donors
from ._surrogate import Surrogate
from ._survey import FrontSurvey, draw_weighted

MOST_MODELLED = 200  # variables
_NODES = 120  # of a surrogate, at least
_CANDIDATES, _MOST_PER_SLOT = 400, 16  # for one batch, so that screening has a fixed cost
_UNSCREENED = 0.2  # of the slots, in case the surrogate is wrong
_LEAST_SHARE = 0.04  # of the slots, for each mutation
_MEMORY = 0.8  # of a mutation's record, from one batch to the next
_WINNERS, _MOVES = 300, 12
OFF = ()


@stored
@dataclass(eq=False)
class Brood:
    """A batch that is out: each trial's mutation, and its parent's row in the front."""

    survey: FrontSurvey
    mutations: Indices
    parents: Indices


@stored
@dataclass(eq=False)
class Breeder:
    """See `Donors` for the points that it keeps. `gains` and `uses` are by mutation."""

    recent: Population
    winners: Floats
    moves: tuple[Floats, Floats]
    gains: Floats
    uses: Floats
    broods: dict[str, Brood] = field(default_factory=dict)
    issued: int = 0

    @classmethod
    def begin(cls, box: Box, first: Population) -> Breeder:
        points = _unit(box, first.points)
        record = np.ones(len(MUTATIONS))
        return cls(first.copy(), points, (points[:1], points[-1:]), record, record.copy())

    def remember(self, evaluated: Population) -> None:
        count = 3 * _nodes(evaluated.points.shape[1]) // 2
        self.recent = self.recent.join(evaluated)[-count:].copy()

    def propose(self, run: Run, survey: FrontSurvey, count: int, screen: bool) -> Batch:
        rng, box = run.rng, run.box
        parents = survey.draw_parents(rng, count)
        rates = self.gains / self.uses + 1e-300
        shares = rates / rates.sum() + _LEAST_SHARE
        shares[list(OFF)] = 0
        mutations = draw_weighted(rng, shares, count)
        each = min(_MOST_PER_SLOT, _CANDIDATES // count)
        screen = screen and each > 1 and box.dimension <= MOST_MODELLED
        surrogate = self._fit_objectives(box, survey) if screen else None
        donors = self._donors(run, survey, parents, surrogate)
        slots = np.arange(count).repeat(1 if surrogate is None else each)
        candidates = donors.front[parents[slots]]
        for number, mutation in enumerate(MUTATIONS):
            if len(rows := np.flatnonzero(mutations[slots] == number)):
                candidates[rows] = mutation(donors, candidates[rows], slots[rows])
        points = box.snap(box.clip(box.lower + np.nan_to_num(candidates) * box.width))
        stale = _repeats(points, survey.front.points, self.recent.points)
        if surrogate is not None:
            promise = self._promise(run, survey, surrogate, parents, points).reshape(count, each)
            promise[rng.random(count) < _UNSCREENED] = 0.0
            promise[stale.reshape(count, each)] = -np.inf
            picks = np.arange(count) * each + promise.argmax(axis=1)
            points, stale = points[picks], stale[picks]
        _shake(run, points, np.flatnonzero(stale))
        self.issued += 1
        self.broods[str(self.issued)] = Brood(survey, mutations, parents)
        return Batch(points, tag=str(self.issued))

    def learn(self, run: Run, trials: Population) -> None:
        """Credit each mutation with how far its trials lead the front that they were bred from."""
        brood = self.broods.pop(run.batch.tag)
        survey, values = brood.survey, trials.outputs.get("objectives")
        if values is None:
            return
        valid = trials.scores < complex(0, np.inf)
        gains = np.where(valid, np.maximum(survey.leads(survey.scale(values)), 0.0), 0.0)
        gains /= gains.mean() or 1.0
        self.gains = _MEMORY * self.gains + np.bincount(brood.mutations, gains, len(MUTATIONS))
        self.uses = _MEMORY * self.uses + np.bincount(brood.mutations, None, len(MUTATIONS)) + 1e-9
        points, won = _unit(run.box, trials.points), gains > 0
        self.winners = np.vstack([self.winners, points[won]])
        self.winners = self.winners[run.rng.permutation(len(self.winners))[:_WINNERS]]
        parents = survey.front[brood.parents]
        rows = np.flatnonzero(won & (values <= parents.outputs["objectives"]).all(axis=1))
        rows = rows[gains[rows].argsort()[-2 * _MOVES // 3 :]]
        before = np.vstack([self.moves[0], _unit(run.box, parents.points[rows])])
        self.moves = before[-_MOVES:], np.vstack([self.moves[1], points[rows]])[-_MOVES:]

    def _donors(
        self, run: Run, survey: FrontSurvey, parents: Indices, surrogate: Surrogate | None
    ) -> Donors:
        box, members = run.box, run.population.points
        front = _unit(box, survey.front.points)
        return Donors(
            rng=run.rng,
            objectives=survey.unit.shape[1],
            front=front,
            elite=front if len(front) >= len(members) else np.vstack([front, _unit(box, members)]),
            recent=_unit(box, self.recent.points),
            winners=self.winners,
            moves=self.moves,
            neighbours=survey.neighbours(parents, NEIGHBOURS),
            surrogate=surrogate,
        )

    def _fit_objectives(self, box: Box, survey: FrontSurvey) -> Surrogate | None:
        """Leave out the points furthest behind, whose values would drown the others'."""
        usable = self.recent[np.isfinite(self.recent.values)]
        if len(usable) < box.dimension + 3:
            return None
        unit = survey.scale(usable.outputs["objectives"])
        rows = np.argsort(-survey.leads(unit))[: _nodes(box.dimension)]
        return Surrogate(_unit(box, usable.points[rows]), unit[rows])

    def _promise(
        self, run: Run, survey: FrontSurvey, surrogate: Surrogate, parents: Indices, points: Floats
    ) -> Floats:
        """Return each candidate's predicted lead, or far less if it seems infeasible."""
        origins, unit = survey.front[parents], _unit(run.box, points)
        starts = _unit(run.box, origins.points)
        promise = survey.leads(_predict(surrogate, starts, survey.unit[parents], unit))
        table = self.recent.outputs.get("constraints")
        if run.limits is None or table is None or "constraints" not in origins.outputs:
            return promise
        rows = np.flatnonzero(np.isfinite(table).all(axis=1))[-_nodes(run.box.dimension) :]
        if len(rows) < run.box.dimension + 3:
            return promise
        limits = Surrogate(_unit(run.box, self.recent.points[rows]), table[rows])
        excess = run.limits.excess(_predict(limits, starts, origins.outputs["constraints"], unit))
        # Points are moved onto the equalities afterwards.
        shares = (excess / (table[rows].std(axis=0) + 1e-300))[:, ~run.limits.equality].sum(axis=1)
        return np.where(shares > 0, -1e3 - np.minimum(shares, 1e9), promise)


def _predict(surrogate: Surrogate, parents: Floats, known: Floats, candidates: Floats) -> Floats:
    """Predict the change from the parent, whose own outputs are known."""
    errors = np.nan_to_num(known - surrogate.predict(parents))
    predicted = surrogate.predict(candidates) + errors.repeat(len(candidates) // len(parents), 0)
    return np.clip(np.nan_to_num(predicted), -1e100, 1e100)


def _nodes(dimension: int) -> int:
    return max(_NODES, 2 * min(dimension, MOST_MODELLED) + 10)


def _unit(box: Box, points: Floats) -> Floats:
    return (points - box.lower) / box.width


def _repeats(points: Floats, *known: Floats) -> np.ndarray:
    """Tell which points equal a known or an earlier one, going by a weighted sum of each."""
    everything = np.vstack([*known, points])
    sums = (everything * np.sqrt(np.arange(2, points.shape[1] + 2) * np.pi)).sum(axis=1)
    repeated = np.ones(len(sums), bool)
    repeated[np.unique(sums, return_index=True)[1]] = False
    return repeated[-len(points) :]


def _shake(run: Run, points: Floats, rows: Indices) -> None:
    """Move one coordinate of these rows, by enough to change an integer."""
    rng, box = run.rng, run.box
    columns = rng.integers(box.dimension, size=len(rows))
    least = np.maximum(1 / box.levels[columns], 1e-4)
    steps = least ** rng.random(len(rows)) * rng.choice([-0.5, 0.5], len(rows))
    steps = steps * box.width[columns] + np.sign(steps) * 0.5 * box.integer[columns]
    moved = points[rows, columns] + steps
    outside = (moved < box.lower[columns]) | (moved > box.upper[columns])
    points[rows, columns] = np.where(outside, moved - 2 * steps, moved)
    points[rows] = box.clip(points[rows])
