"""CMA-ES on the continuous coordinates, with any number of points out."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Box, Population, Run, stored
from skde.numerics import Floats
from skde.numerics.gaussian import Gaussian, fold, unfold

from ._model import Model

stored(Gaussian)


@stored
@dataclass(eq=False)
class CMA:
    """A generation is whatever has come back, once that is at least `size` points.

    Attributes
    ----------
    through : ndarray
        A point that gives the integers their values.
    members : Population
        The latest generation.
    """

    gaussian: Gaussian
    size: int
    through: Floats
    members: Population
    model: Model | None = None
    arrived: list[Population] = field(default_factory=list)
    count: int = 0

    @classmethod
    def around(cls, box: Box, centre: Population, spread: Floats | float, size: int) -> CMA:
        """`spread` is one standard deviation, or a covariance matrix, in shares of the box."""
        unit = ((centre.points[0] - box.lower) / box.width)[~box.integer]
        return cls(Gaussian.around(unfold(unit), spread), size, centre.points[0].copy(), centre)

    def propose(self, run: Run, box: Box) -> Batch:
        count = self.size if run.width == 1 else min(run.room, self.size)
        points = self.points(box, self.gaussian.sample(run.rng, count))
        guess = None if self.model is None else self.model.guess(box, self.members)
        if guess is not None:
            points[0] = guess
        return Batch(points, tag=guess is not None)

    def update(self, run: Run, box: Box, evaluated: Population, guessed: bool) -> bool:
        """Take results; return whether they completed a generation."""
        if self.model is not None:
            self.model.add(evaluated, self.members, 0 if guessed else -1)
        self.arrived.append(evaluated)
        self.count += len(evaluated)
        if self.count < self.size:
            return False
        self.members = evaluated if len(self.arrived) == 1 else Population.join(*self.arrived)
        self.arrived, self.count = [], 0
        order = self.members.order()
        unit = (self.members.points.take(order, axis=0) - box.lower) / box.width
        self.gaussian.update(unfold(unit[:, ~box.integer] if box.integer.any() else unit))
        scores = self.members.scores
        if scores[order[0]] == scores[order[len(order) // 2]]:  # look beyond a plateau
            self.gaussian.sigma *= 1.3
        return True

    def points(self, box: Box, samples: Floats) -> Floats:
        """Return the points that rows of the distribution's coordinates stand for."""
        if not box.integer.any():
            return np.minimum(box.lower + fold(samples) * box.width, box.upper)
        free, points = ~box.integer, np.tile(self.through, (len(samples), 1))
        points[:, free] = box.lower[free] + fold(samples) * box.width[free]
        return box.clip(points)
