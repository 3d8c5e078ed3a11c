"""Where a descent starts: in a fresh sample, or a hop away from a minimum."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from skde.engine import Box, Population
from skde.engine.space import sample
from skde.numerics import Floats, Mask

_DECADES = 4  # below its range, that a variable bounded by 0 may turn out to lie
_HOPS_PER_VARIABLE, _MOST_HOPS = 3, 100
_LONGER_HOP = 0.6  # the chance that a hop takes yet another variable
_HOP_RANKS = 0.7  # the better share of the hops, from which one is drawn


def fresh_points(rng: Generator, box: Box, count: int, scale_free: bool) -> Floats:
    """Return spread points. If `scale_free`, variables that 0 bounds are spread in magnitude."""
    points = sample(rng, box, count, "latinhypercube")
    if scale_free:
        columns = ((box.lower == 0) | (box.upper == 0)) & ~box.integer
        points[:, columns] *= 10 ** (-_DECADES * rng.random((count, int(columns.sum()))) ** 2)
    return points


def most_isolated(box: Box, points: Population, known: Population) -> Population:
    """Return the good point that lies furthest from any better one, so likely in another basin."""
    ranked = points[points.order()]
    if not len(known):
        return ranked[0]
    others, usable = ranked.join(known), np.count_nonzero(ranked.violations < np.inf)
    ranked = ranked[: max(1, usable // 2)]
    a, b = (ranked.points - box.lower) / box.width, (others.points - box.lower) / box.width
    squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * np.einsum("ik,jk", a, b)
    squares[others.scores >= ranked.scores[:, None]] = np.inf
    return ranked[int(squares.min(axis=1).argmax())]


def hop_points(rng: Generator, box: Box, base: Population, unused: Mask | None) -> Floats:
    """Return copies of `base`, each with a few adjacent variables and the `unused` drawn anew.

    This is DE's exponential crossover with a random point: users list related variables together.
    With integers there is one hop, which moves one of them.
    """
    if box.integer.any():
        return _next_integer(rng, box, base)
    size, count = box.dimension, min(_HOPS_PER_VARIABLE * box.dimension, _MOST_HOPS)
    lengths = np.minimum(1 + rng.geometric(1 - _LONGER_HOP, count), max(1, size - 1))
    drawn = (np.arange(size) - rng.integers(size, size=count)[:, None]) % size < lengths[:, None]
    if unused is not None:
        drawn = unused | (drawn & (rng.random((count, 1)) < 0.5))
    return np.where(drawn, sample(rng, box, count), base.points)


def _next_integer(rng: Generator, box: Box, base: Population) -> Floats:
    """Return `base` with one integer moved, mostly by one, for the other variables to follow."""
    point, column = box.snap(base.points).copy(), rng.choice(np.flatnonzero(box.integer))
    step = rng.choice([-1, 1]) * int(max(box.width[column] / 2, 1) ** rng.random() ** 2)
    inside = box.lower[column] <= point[0, column] + step <= box.upper[column]
    point[0, column] += step if inside else -step
    return point


def hop_start(rng: Generator, hops: Population, base: Population) -> Population:
    """Return a hop that is better than `base`, or else a fair one.

    The best of those has mostly moved too little to leave the basin.
    """
    order, gains = hops.order(), base.values[0] - hops.values
    if hops.violations[order[0]] == 0 and gains[order[0]] > 1e-6 * abs(base.values[0]):
        return hops[order[0]]
    moved = order[~(np.abs(gains[order]) <= 1e-3 * np.abs(np.median(gains)))]
    return hops[moved[int(len(moved) * _HOP_RANKS * rng.random())] if len(moved) else order[0]]
