"""JADE's mutation, current-to-pbest/1, and its archive."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from skde.engine._population import Population
from skde.engine.persistence._plain import stored
from skde.engine.space._box import Box
from skde.numerics import Floats

from ._draws import draw_below, draw_donors
from ._mutation import differential


@stored(name="Archive")
@dataclass(slots=True, eq=False)
class DonorArchive:
    """Parents that lost their place, kept as donors for `current_to_pbest`.

    Attributes
    ----------
    points : ndarray of shape (count, dimension)
        The parents.
    """

    points: Floats

    @classmethod
    def empty(cls, dimension: int) -> DonorArchive:
        """Return an archive with no points."""
        return cls(np.empty((0, dimension)))

    def add(self, rng: Generator, points: Floats, capacity: int) -> None:
        """Take in `points`. Beyond `capacity`, they push out random ones."""
        if len(self.points) == capacity > 0:
            self.points[draw_below(rng, capacity, len(points))] = points
            return
        self.points = np.concatenate([self.points, points])
        if len(self.points) > capacity:
            self.points = self.points[rng.permutation(len(self.points))[:capacity]]


def current_to_pbest(
    rng: Generator,
    population: Population,
    factor: float | Floats,
    elite: float,
    archive: DonorArchive,
    *,
    box: Box | None = None,
) -> Floats:
    """Return ``x + F (pbest - x) + F (a - b)`` for every member x.

    Parameters
    ----------
    rng : numpy.random.Generator
        The source of randomness.
    population : Population
        The members; at least three.
    factor : float or ndarray of shape (size,)
        F.
    elite : float
        p. Each pbest is drawn from this share of best members, and from at least two.
    archive : DonorArchive
        Further points that b may be. Otherwise a and b are distinct members other than x.
    box : Box, optional
        Pass it to have periodic and unordered variables treated as such.

    Returns
    -------
    ndarray of shape (size, dimension)
        The mutants.
    """
    points, size = population.points, len(population)
    pbest = population.order().take(draw_below(rng, max(2, round(elite * size)), size))
    a, b = draw_donors(rng, size, 2, len(archive.points))
    pool = np.concatenate([points, archive.points])
    return differential(points, factor, pool, (pbest, np.arange(size)), (a, b), box=box, rng=rng)
