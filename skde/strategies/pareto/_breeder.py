"""Breeds trial points from a front, by ten mutations that compete with each other.

A batch is a number of *slots*, one for each trial point. Each slot draws a parent from the front,
favouring the ends and the sparse parts, and a mutation, favouring those whose trials have lately
advanced the front (adaptive operator selection by probability matching). The mutation makes several
candidates for the slot, and a surrogate model picks the one to evaluate. The mutations work in the
unit cube.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from skde.engine import Batch, Box, Population, Run, stored
from skde.engine._population import USABLE
from skde.engine.operators import binomial, draw_below
from skde.engine.space._archive import Archive
from skde.numerics import Floats, Indices, Mask, one_thread
from skde.numerics._radial_basis import RadialBasis

from ._screening import (
    NormalizedFront,
    draw_weighted,
    fit_objectives,
    in_cube,
    most_nodes,
    predicted_leads,
)

_MEMBERS = 60  # at least
_LARGEST_BATCH = 1000
_CANDIDATES, _MOST_PER_SLOT = 400, 16  # for one batch, so that screening has a fixed cost
_UNSCREENED = 0.2  # of the slots take a random candidate, in case the surrogate is wrong
_LEAST_SHARE = 0.04  # added to each mutation's share of the slots
_MEMORY = 0.8  # the share of a mutation's record that is kept from one batch to the next
_WINNERS, _MOVES = 300, 12
_NEIGHBOURS = 11
_MOST_WALK = 8  # steps away from a known point


def batch_size(run: Run, tried: int, least: int) -> int:
    """Grow with the points `tried`: small batches adapt fastest, large ones cost least CPU."""
    wanted = max(least, int(min(tried / 10, 5 * tried**0.5, _LARGEST_BATCH)))
    return run.room * max(1, wanted // run.room)


def fittest(run: Run, ranked: Population) -> Population:
    return ranked[ranked.order()[: max(run.size, _MEMBERS)]]


@stored
@dataclass(eq=False)
class BredBatch:
    """A batch that is out: each trial's mutation, and its parent's row in the front."""

    survey: NormalizedFront
    mutations: Indices
    parents: Indices


@stored
@dataclass(eq=False)
class Breeder:
    """Proposes batches, and learns from their results which mutations and moves pay.

    `recent`, `winners` and `moves` are as in `Donors`. `gains` and `uses` are running sums for each
    mutation, and `broods` holds the batches that are out, by their tags.
    """

    recent: Population
    winners: Floats
    moves: tuple[Floats, Floats]
    gains: Floats
    uses: Floats
    broods: dict[str, BredBatch] = field(default_factory=dict)
    issued: int = 0

    @classmethod
    def begin(cls, box: Box, first: Population) -> Breeder:
        points, record = in_cube(box, first.points), np.ones(len(MUTATIONS))
        return cls(first.copy(), points, (points[:1], points[-1:]), record, record.copy())

    def remember(self, evaluated: Population) -> None:
        count = 3 * most_nodes(evaluated.points.shape[1]) // 2
        self.recent = self.recent.join(evaluated)[-count:].copy()

    def propose(
        self, run: Run, normalized: NormalizedFront, members: Population, count: int, screen: bool
    ) -> Batch:
        rates = self.gains / self.uses + 1e-300
        mutations = draw_weighted(run.rng, rates / rates.sum() + _LEAST_SHARE, count)
        brood = BredBatch(normalized, mutations, normalized.draw_parents(run.rng, count))
        each = min(_MOST_PER_SLOT, _CANDIDATES // count) if screen else 1
        with one_thread():
            points = self._breed(run, brood, members, each)
        self.issued += 1
        self.broods[str(self.issued)] = brood
        return Batch(points, tag=str(self.issued))

    def learn(self, run: Run, trials: Population) -> None:
        """Credit each mutation with how far its trials lead the front that they were bred from."""
        brood = self.broods.pop(run.batch.tag)
        normalized, values = brood.survey, trials.outputs.get("objectives")
        if values is None:
            return
        valid = trials.scores < USABLE
        gains = np.where(valid, np.maximum(normalized.leads(normalized.scale(values)), 0.0), 0.0)
        gains /= gains.mean() or 1.0
        self.gains = _MEMORY * self.gains + np.bincount(brood.mutations, gains, len(MUTATIONS))
        self.uses = _MEMORY * self.uses + np.bincount(brood.mutations, None, len(MUTATIONS)) + 1e-9
        points, won = in_cube(run.box, trials.points), gains > 0
        self.winners = np.vstack([self.winners, points[won]])
        self.winners = self.winners[run.rng.permutation(len(self.winners))[:_WINNERS]]
        parents = normalized.front[brood.parents]
        rows = np.flatnonzero(won & (values <= parents.outputs["objectives"]).all(axis=1))
        rows = rows[gains[rows].argsort()[-2 * _MOVES // 3 :]]
        before = np.vstack([self.moves[0], in_cube(run.box, parents.points[rows])])
        self.moves = before[-_MOVES:], np.vstack([self.moves[1], points[rows]])[-_MOVES:]

    def _breed(self, run: Run, brood: BredBatch, members: Population, each: int) -> Floats:
        """Return for each slot the most promising of `each` candidates."""
        box, normalized, count = run.box, brood.survey, len(brood.parents)
        surrogate = fit_objectives(box, normalized, self.recent) if each > 1 else None
        front = in_cube(box, normalized.front.points)
        few = len(front) < len(members)
        donors = Donors(
            rng=run.rng,
            objectives=normalized.unit.shape[1],
            front=front,
            elite=np.vstack([front, in_cube(box, members.points)]) if few else front,
            recent=in_cube(box, self.recent.points),
            winners=self.winners,
            moves=self.moves,
            neighbours=normalized.neighbours(brood.parents, _NEIGHBOURS),
            surrogate=surrogate,
        )
        slots = np.arange(count).repeat(1 if surrogate is None else each)
        candidates, mutations = front[brood.parents[slots]], brood.mutations[slots]
        for number, mutation in enumerate(MUTATIONS):
            if len(rows := np.flatnonzero(mutations == number)):
                candidates[rows] = mutation(donors, candidates[rows], slots[rows])
        points = box.snap(box.lower + np.fmin(np.fmax(candidates, 0.0), 1.0) * box.width)
        repeated = _repeats(in_cube(box, points), front, donors.recent)
        if surrogate is not None:
            leads = predicted_leads(run, normalized, self.recent, surrogate, brood.parents, points)
            leads[(run.rng.random(count) < _UNSCREENED)[slots]] = 0.0
            leads[repeated] = -np.inf
            picks = np.arange(count) * each + leads.reshape(count, each).argmax(axis=1)
            points, repeated = points[picks], repeated[picks]
        if repeated.any():
            _perturb(run, points, np.flatnonzero(repeated))
        if run.archive is not None:
            _avoid_known(run, run.archive, points)
        return box.clip(points)


def _repeats(points: Floats, *known: Floats) -> Mask:
    """Tell which points equal a known or an earlier one, going by a weighted sum of each."""
    weights = np.exp(np.sin(np.arange(points.shape[1])))
    sums = np.concatenate([np.einsum("ij,j->i", part, weights) for part in (*known, points)])
    repeated = np.ones(len(sums), bool)
    repeated[np.unique(sums, return_index=True)[1]] = False
    return repeated[-len(points) :]


def _avoid_known(run: Run, archive: Archive, points: Floats) -> None:
    """In a finite space, walk on from known points, or a small front would breed nothing new."""
    rows = np.arange(len(points))
    for _ in range(_MOST_WALK):
        rows = np.delete(rows, archive.new_rows(run.box.clip(points[rows])))
        if not len(rows):
            break
        _perturb(run, points, rows)


def _perturb(run: Run, points: Floats, rows: Indices) -> None:
    """Move one coordinate of these rows, on any scale and by enough to change an integer."""
    rng, box = run.rng, run.box
    columns = rng.integers(box.dimension, size=len(rows))
    sizes = np.maximum(1 / box.levels[columns], 1e-4) ** rng.random(len(rows)) * box.width[columns]
    steps = np.copysign((sizes + box.integer[columns]) / 2, rng.random(len(rows)) - 0.5)
    moved = points[rows, columns] + steps
    outside = (moved < box.lower[columns]) | (moved > box.upper[columns])
    points[rows, columns] = np.where(outside, moved - 2 * steps, moved)


@dataclass
class Donors:
    """The points that the mutations draw on."""

    rng: Generator
    objectives: int
    front: Floats
    elite: Floats  # the front, joined by the population while that is the larger
    recent: Floats  # the latest points
    winners: Floats  # a sample of all points that have ever joined the front
    moves: tuple[Floats, Floats]  # parents, and the trials that lately dominated them
    neighbours: Indices  # for each slot, the rows of `front` next to its parent
    surrogate: RadialBasis | None

    def any_of(self, points: Floats, count: int) -> Floats:
        return points.take(draw_below(self.rng, len(points), count), axis=0)

    def difference(self, points: Floats, count: int) -> Floats:
        return self.any_of(points, count) - self.any_of(points, count)

    def near(self, slots: Indices, reach: int) -> Floats:
        """Return one of the `reach` nearest for each slot, or any of the elite if there are few."""
        known = self.neighbours.shape[1]
        if 2 * known < reach:
            return self.any_of(self.elite, len(slots))
        columns = draw_below(self.rng, min(reach, known), len(slots))
        return self.front.take(self.neighbours[slots, columns], axis=0)

    def uniform(self, low: float, high: float, count: int) -> Floats:
        return self.rng.uniform(low, high, (count, 1))


def along_front(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    """Go part of the way to a neighbour, which fills a gap, or away from it, which extends."""
    count = len(slots)
    inward = donors.uniform(0, 1, count) < 0.7
    factors = np.where(inward, donors.uniform(0.25, 0.75, count), donors.uniform(-1.5, 0, count))
    return parents + factors * (donors.near(slots, 2 * donors.objectives) - parents)


def local_difference(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    steps = donors.near(slots, _NEIGHBOURS) - donors.near(slots, _NEIGHBOURS)
    return parents + donors.uniform(0.2, 1, len(slots)) * steps


def elite_difference(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    """DE/current/1/bin, in all coordinates or in few."""
    rng, count = donors.rng, len(slots)
    mutants = parents + donors.uniform(0.1, 0.9, count) * donors.difference(donors.elite, count)
    rates = rng.random(count)
    return binomial(rng, parents, mutants, np.where(rates < 0.5, rates, 1.0))


def recent_difference(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    """The losers among the recent points reach into directions that the front has lost."""
    count = len(slots)
    steps = donors.difference(donors.recent, count) * 0.7 * 10 ** donors.uniform(-1.5, 0, count)
    return parents + steps + donors.rng.normal(size=parents.shape) * donors.uniform(0, 1e-3, count)


def winner_difference(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    count = len(slots)
    mutants = parents + donors.uniform(0.2, 1, count) * donors.difference(donors.winners, count)
    return binomial(donors.rng, parents, mutants, donors.rng.random(count) ** 2)


def one_coordinate(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    """Redraw a coordinate or shift it on any scale, favouring those in which the front varies."""
    rng, count, spread = donors.rng, len(slots), donors.front.std(axis=0)
    weights = spread + spread.mean() + 1e-300
    places = np.arange(count), draw_weighted(rng, weights, len(donors.neighbours))[slots]
    shifted = parents[places] + rng.normal(size=count) * 10 ** rng.uniform(-2.5, 0, count)
    parents[places] = np.where(rng.random(count) < 0.3, rng.random(count), shifted)
    return parents


def redraw_few(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    """Redraw a few coordinates, now and then onto a bound, to find other parts of the front."""
    fresh = donors.rng.uniform(-0.15, 1.15, parents.shape)
    return binomial(donors.rng, parents, fresh, min(1.0, 1.5 / parents.shape[1]))


def exchange(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    mates = donors.any_of(donors.elite, len(slots))
    return binomial(donors.rng, parents, mates, donors.rng.random(len(slots)))


def replay(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    """Repeat what helped elsewhere: a whole step, and the new values of a few coordinates."""
    (before, after), count = donors.moves, len(slots)
    changed = before != after
    sparse = changed.mean(axis=1, keepdims=True) <= 0.5
    moves = draw_below(donors.rng, len(after), 3 * count).reshape(3, count)
    parents += donors.uniform(0.5, 2, count) * np.where(sparse, 0.0, after - before)[moves[0]]
    for rows in moves:
        np.copyto(parents, after[rows], where=(changed & sparse)[rows])
    return parents


def descend(donors: Donors, parents: Floats, slots: Indices) -> Floats:
    """Go down the surrogate of a random mix of the objectives, by its slopes or their signs."""
    if donors.surrogate is None:
        return along_front(donors, parents, slots)
    count = len(slots)
    slopes = donors.surrogate.slopes(
        parents, donors.rng.exponential(size=(count, donors.objectives))
    )
    slopes[np.where(slopes > 0, parents <= 0, parents >= 1)] = 0.0
    steps = np.sign(slopes) * np.abs(slopes) ** donors.uniform(0, 1, count)
    steps /= np.abs(steps).max(axis=1, keepdims=True) + 1e-300
    return parents - steps * 10 ** donors.uniform(-2.5, 0, count)


MUTATIONS: tuple[Callable[[Donors, Floats, Indices], Floats], ...] = (
    along_front,
    local_difference,
    elite_difference,
    recent_difference,
    winner_difference,
    one_coordinate,
    exchange,
    replay,
    descend,
    redraw_few,
)
