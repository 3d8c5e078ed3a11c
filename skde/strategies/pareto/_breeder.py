"""Breeds trials from a front: mutations compete for slots, and candidates for each slot."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Box, Population, Run, stored
from skde.numerics import Floats, Indices, Mask, one_thread

from ._mutations import MUTATIONS, NEIGHBOURS, Donors
from ._normalized import NormalizedFront, draw_weighted
from ._screening import fit_objectives, in_cube, most_nodes, promise

_MEMBERS = 60  # at least
_LARGEST_BATCH = 1000
_CANDIDATES, _MOST_PER_SLOT = 400, 16  # for one batch, so that screening has a fixed cost
_UNSCREENED = 0.2  # of the slots, in case the surrogate is wrong
_LEAST_SHARE = 0.04  # added to each mutation's share of the slots
_MEMORY = 0.8  # of a mutation's record, from one batch to the next
_WINNERS, _MOVES = 300, 12


def batch_size(run: Run, tried: int, least: int) -> int:
    """Small batches learn fastest, and large ones take the least time for each point."""
    wanted = max(least, int(min(tried / 10, 5 * tried**0.5, _LARGEST_BATCH)))
    return run.room * max(1, wanted // run.room)


def fittest(run: Run, ranked: Population) -> Population:
    return ranked[ranked.order()[: max(run.size, _MEMBERS)]]


@stored
@dataclass(eq=False)
class Brood:
    """A batch that is out: each trial's mutation, and its parent's row in the front."""

    survey: NormalizedFront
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
        points, record = in_cube(box, first.points), np.ones(len(MUTATIONS))
        return cls(first.copy(), points, (points[:1], points[-1:]), record, record.copy())

    def remember(self, evaluated: Population) -> None:
        count = 3 * most_nodes(evaluated.points.shape[1]) // 2
        self.recent = self.recent.join(evaluated)[-count:].copy()

    def propose(
        self, run: Run, survey: NormalizedFront, members: Population, count: int, screen: bool
    ) -> Batch:
        rates = self.gains / self.uses + 1e-300
        mutations = draw_weighted(run.rng, rates / rates.sum() + _LEAST_SHARE, count)
        brood = Brood(survey, mutations, survey.draw_parents(run.rng, count))
        each = min(_MOST_PER_SLOT, _CANDIDATES // count) if screen else 1
        with one_thread():
            points = self._breed(run, brood, members, each)
        self.issued += 1
        self.broods[str(self.issued)] = brood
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
        points, won = in_cube(run.box, trials.points), gains > 0
        self.winners = np.vstack([self.winners, points[won]])
        self.winners = self.winners[run.rng.permutation(len(self.winners))[:_WINNERS]]
        parents = survey.front[brood.parents]
        rows = np.flatnonzero(won & (values <= parents.outputs["objectives"]).all(axis=1))
        rows = rows[gains[rows].argsort()[-2 * _MOVES // 3 :]]
        before = np.vstack([self.moves[0], in_cube(run.box, parents.points[rows])])
        self.moves = before[-_MOVES:], np.vstack([self.moves[1], points[rows]])[-_MOVES:]

    def _breed(self, run: Run, brood: Brood, members: Population, each: int) -> Floats:
        """Return for each slot the most promising of `each` candidates."""
        box, survey, count = run.box, brood.survey, len(brood.parents)
        surrogate = fit_objectives(box, survey, self.recent) if each > 1 else None
        front = in_cube(box, survey.front.points)
        few = len(front) < len(members)
        donors = Donors(
            rng=run.rng,
            objectives=survey.unit.shape[1],
            front=front,
            elite=np.vstack([front, in_cube(box, members.points)]) if few else front,
            recent=in_cube(box, self.recent.points),
            winners=self.winners,
            moves=self.moves,
            neighbours=survey.neighbours(brood.parents, NEIGHBOURS),
            surrogate=surrogate,
        )
        slots = np.arange(count).repeat(1 if surrogate is None else each)
        candidates, mutations = front[brood.parents[slots]], brood.mutations[slots]
        for number, mutation in enumerate(MUTATIONS):
            if len(rows := np.flatnonzero(mutations == number)):
                candidates[rows] = mutation(donors, candidates[rows], slots[rows])
        points = box.snap(box.lower + np.fmin(np.fmax(candidates, 0.0), 1.0) * box.width)
        stale = _repeats(in_cube(box, points), front, donors.recent)
        if surrogate is not None:
            leads = promise(run, survey, self.recent, surrogate, brood.parents, points)
            leads[(run.rng.random(count) < _UNSCREENED)[slots]] = 0.0
            leads[stale] = -np.inf
            picks = np.arange(count) * each + leads.reshape(count, each).argmax(axis=1)
            points, stale = points[picks], stale[picks]
        if stale.any():
            _shake(run, points, np.flatnonzero(stale))
        return box.clip(points)


def _repeats(points: Floats, *known: Floats) -> Mask:
    """Tell which points equal a known or an earlier one, going by a weighted sum of each."""
    weights = np.exp(np.sin(np.arange(points.shape[1])))
    sums = np.concatenate([np.einsum("ij,j->i", part, weights) for part in (*known, points)])
    repeated = np.ones(len(sums), bool)
    repeated[np.unique(sums, return_index=True)[1]] = False
    return repeated[-len(points) :]


def _shake(run: Run, points: Floats, rows: Indices) -> None:
    """Move one coordinate of these rows, on any scale and by enough to change an integer."""
    rng, box = run.rng, run.box
    columns = rng.integers(box.dimension, size=len(rows))
    sizes = np.maximum(1 / box.levels[columns], 1e-4) ** rng.random(len(rows)) * box.width[columns]
    steps = np.copysign((sizes + box.integer[columns]) / 2, rng.random(len(rows)) - 0.5)
    moved = points[rows, columns] + steps
    outside = (moved < box.lower[columns]) | (moved > box.upper[columns])
    points[rows, columns] = np.where(outside, moved - 2 * steps, moved)
