"""Where a descent starts: in a fresh sample, or a hop away from a minimum."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from skde.engine import Box, Population
from skde.engine.space import sample
from skde.numerics import Floats, Mask

_DECADES = 4  # below its range, that a variable bounded by 0 may turn out to lie
HL = 0.6


def fresh_points(rng: Generator, box: Box, count: int, scale_free: bool) -> Floats:
    """Return spread points. If `scale_free`, variables that 0 bounds are spread in magnitude."""
    points = sample(rng, box, count, "latinhypercube")
    if scale_free:
        columns = (
            (box.lower == 0) | (box.upper == 0) | (SF & (box.lower < 0) & (box.upper > 0))
        ) & ~box.integer
        points[:, columns] *= 10 ** (-_DECADES * rng.random((count, int(columns.sum()))) ** SP)
    return points


SF, SP = False, 2


def hop_points(rng: Generator, box: Box, base: Population, unused: Mask, count: int) -> Floats:
    """Return copies of `base`, each with a few adjacent variables drawn anew.

    This is DE's exponential crossover with a random point: users list related variables together.
    """
    size = box.dimension
    lengths = np.minimum(rng.geometric(1 - HL, count) + HM, max(1, size - 1))
    offsets = (np.arange(size) - rng.integers(size, size=count)[:, None]) % size
    drawn = offsets < lengths[:, None]
    if unused.any():
        drawn = unused | (drawn & (rng.random((count, 1)) < UB))
    return np.where(drawn, sample(rng, box, count), base.points)


HM, UB = 1, 0.5


def hop_start(rng: Generator, hops: Population, base: Population) -> Population:
    """Return a hop that is better than `base`, or else one of the better ones.

    The best of those has mostly moved too little to leave the basin.
    """
    order, gains = hops.order(), base.values[0] - hops.values
    if hops.scores[order[0]] < base.scores[0] and not gains[order[0]] <= 1e-6 * abs(base.values[0]):
        return hops[order[0]]
    moved = order[~(np.abs(gains[order]) <= 1e-3 * np.abs(np.median(gains)))]
    return hops[moved[int(len(moved) * rng.uniform(HQ0, HQ1))] if len(moved) else order[0]]

HQ0, HQ1 = 0.0, 0.6

def most_isolated(box: Box, points: Population, known: Population) -> Population:
    """Return the point that lies furthest from any better one, and so likely in another basin."""
    ranked = points[points.order()]
    if not len(known):
        return ranked[0]
    others = ranked.join(known)
    ranked = ranked[: max(1, int(ISO * np.count_nonzero(ranked.scores < complex(np.inf, np.inf))))]
    a, b = (ranked.points - box.lower) / box.width, (others.points - box.lower) / box.width
    squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    squares[others.scores >= ranked.scores[:, None]] = np.inf
    return ranked[int(squares.min(axis=1).argmax())]


ISO = 0.5
