"""The ways to make a candidate from a point of the front. All points lie in the unit cube."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from skde.engine.operators import binomial, draw_below
from skde.numerics import Floats, Indices

from ._normalized import draw_weighted
from ._screening import FrontModel

NEIGHBOURS = 11


@dataclass
class Donors:
    """What the mutations draw on. A *slot* is one trial to be, for which candidates compete.

    Attributes
    ----------
    front, elite : ndarray
        The front, and the same with the population while that is the larger.
    recent, winners : ndarray
        The latest points, and a sample of all that have ever joined the front.
    moves : (ndarray, ndarray)
        Parents, and the trials that lately dominated them.
    neighbours : ndarray of int, shape (slots, count)
        The rows of `front` next to each slot's parent.
    """

    rng: Generator
    objectives: int
    front: Floats
    elite: Floats
    recent: Floats
    winners: Floats
    moves: tuple[Floats, Floats]
    neighbours: Indices
    surrogate: FrontModel | None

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
    steps = donors.near(slots, NEIGHBOURS) - donors.near(slots, NEIGHBOURS)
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
