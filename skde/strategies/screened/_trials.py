"""The points to choose from, as positions in the unit cube."""

import numpy as np
from numpy.random import Generator

from skde.engine import Box
from skde.engine.operators import between, binomial, differential, draw_below
from skde.numerics import Floats

LEADERS = 3
MUTATION = RECOMBINATION = (0.3, 1.0)
_LOCAL_SHARE = 0.4  # of trial vectors are short steps from a leader
_SHORTEST_STEP = 0.1  # as a share of the usual
_JITTER = 0.5  # in steps of a grid, so that a gathered population still reaches its neighbours
_REDRAWS = 1.5  # variables drawn afresh in the average trial vector
_AGREEING, _SETTLED = 20, 0.1  # so many members within this share of a range have settled there
_LONGEST_REVISIT = 0.5


def stratified(rng: Generator, earlier: Floats, size: int) -> Floats:
    """Return the next row of a Latin hypercube of `size` rows, whatever the earlier ones are."""
    rows, columns = np.nonzero((earlier >= 0) & (earlier < 1))
    counts = np.zeros((earlier.shape[1], size))
    np.add.at(counts, (columns, (earlier[rows, columns] * size).astype(int)), 1)
    emptiest = np.argmin(counts + rng.random(counts.shape), axis=1)
    return ((emptiest + rng.random(len(emptiest))) / size)[None]


def revisits(rng: Generator, box: Box, members: Floats) -> Floats:
    """Move the best member along each variable on which the members agree, in random order.

    They may have gathered there by chance, and then no difference between them leads away.
    """
    best, close = members[0], members[:_AGREEING]
    spread = np.fmax.reduce(close) - np.fmin.reduce(close)
    settled = (box.levels > 1) & ~np.isnan(best) & (spread < _SETTLED)
    shortest = np.maximum(np.fmax(spread, _SETTLED / 4), 1 / box.levels)
    steps = shortest * (_LONGEST_REVISIT / shortest) ** rng.random(len(best))
    steps *= rng.choice([-1, 1], len(best))
    moved = np.where(np.abs(best + steps - 0.5) <= 0.5, best + steps, best - steps)
    moved = np.where(box.ordered, moved, (best + steps) % 1)
    columns = rng.permutation(np.flatnonzero(settled))
    return np.where(columns[:, None] == np.arange(len(best)), moved, best)


def completed(rng: Generator, members: Floats, ranked: Floats) -> Floats:
    """Return members whose inactive variables come from the best points that have them."""
    members = members.copy()
    for column in np.flatnonzero(np.isnan(members).any(axis=0)):
        known = ranked[~np.isnan(ranked[:, column]), column][:LEADERS]
        missing = np.isnan(members[:, column])
        count = missing.sum()
        members[missing, column] = rng.choice(known, count) if len(known) else rng.random(count)
    return np.clip(members, 0, 1)


def trial_vectors(
    rng: Generator, box: Box, members: Floats, leaders: int, count: int, free: int
) -> Floats:
    """Cross current-to-pbest/1 mutants with their leaders.

    `members` are ranked, the best first, and `free` of the first one's variables can change.
    """
    size, shape = len(members), (count, box.dimension)
    leader = draw_below(rng, min(leaders, size), count)
    current, first = draw_below(rng, size, count), draw_below(rng, size, count)
    second = (first + 1 + draw_below(rng, size - 1, count)) % size
    factor = between(MUTATION, rng.random(count))
    current = np.where(rng.random(count) < _LOCAL_SHARE, leader, current)
    factor = np.where(current == leader, factor * _SHORTEST_STEP ** rng.random(count), factor)
    mutants = differential(members[current], factor, members, (leader, current), (first, second))
    mutants += _JITTER / box.levels * rng.standard_normal(shape)
    # Categories have no differences, so each is inherited from one of the donors.
    if not box.ordered.all():
        donors = np.stack([leader, leader, leader, current, first], axis=1)
        donor = np.take_along_axis(donors, rng.integers(donors.shape[1], size=shape), axis=1)
        mutants = np.where(box.ordered, mutants, np.take_along_axis(members, donor, axis=0))
    trials = binomial(rng, members[leader], mutants, between(RECOMBINATION, rng.random(count)))
    redrawn = rng.random(shape) < _REDRAWS / max(free, 2)
    # Clipping is the right repair here: the best setting often lies at the end of its range.
    return np.where(redrawn, rng.random(shape), np.clip(trials, 0, 1))
