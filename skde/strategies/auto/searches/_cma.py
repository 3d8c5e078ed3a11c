"""CMA-ES on the continuous coordinates, with any number of points out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Box, Population, Run, Stop, stored
from skde.engine.stopping import Monitor
from skde.numerics import Floats
from skde.numerics.gaussian import Gaussian, fold, unfold
from skde.strategies.auto.descent import Trail

from ._convergence import judge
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
    model: Model | None
    arrived: list[Population] = field(default_factory=list)
    count: int = 0

    @classmethod
    def around(
        cls, box: Box, centre: Floats, spread: Floats | float, size: int, model: Model | None
    ) -> CMA:
        """`spread` is standard deviations, or a covariance matrix, in shares of the box."""
        gaussian = Gaussian.around(unfold(((centre - box.lower) / box.width)[~box.integer]), spread)
        return cls(gaussian, size, centre, Population.unevaluated(centre[None]), model)

    def propose(self, run: Run, box: Box) -> Batch:
        """The tag is the row of the model's guess, or -1."""
        count = self.size if run.width == 1 else min(run.room, self.size)
        points = self._points(box, self.gaussian.sample(run.rng, count))
        guess = None if self.model is None else self.model.guess(box, self.members)
        if guess is not None:
            points[0] = guess
        return Batch(points, tag=-1 if guess is None else 0)

    def update(self, run: Run, box: Box, evaluated: Population, guess: int | None) -> bool:
        """Take results; return whether they completed a generation."""
        if self.model is not None:
            self.model.add(evaluated, self.members, -1 if guess is None else guess)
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

    def _points(self, box: Box, samples: Floats) -> Floats:
        """Return the points that rows of the distribution's coordinates stand for."""
        if not box.integer.any():
            return np.minimum(box.lower + fold(samples) * box.width, box.upper)
        free, points = ~box.integer, np.tile(self.through, (len(samples), 1))
        points[:, free] = box.lower[free] + fold(samples) * box.width[free]
        return box.clip(points)


@stored
@dataclass(eq=False)
class Finish:
    """CMA-ES from where a descent got stuck: at a kink, in roughness or in a very narrow valley.

    Attributes
    ----------
    verdict : str or None
        The name of the `Stop` that has ended it.
    """

    cma: CMA
    monitor: Monitor
    best: Population
    trail: Trail
    verdict: str | None = None

    @classmethod
    def begin(
        cls, run: Run, box: Box, start: Population, spread: Floats, model: Model | None
    ) -> Finish:
        size = round(6 + 4.5 * math.log(box.dimension))
        cma = CMA.around(box, start.points[0].copy(), spread, size, model)
        return cls(cma, Monitor(level=run.monitor.level), start, Trail(box.dimension))

    def propose(self, run: Run, box: Box) -> Batch:
        return self.cma.propose(run, box)

    def update(self, run: Run, box: Box, evaluated: Population, guess: int | None) -> bool:
        """Take results; return whether they completed a generation."""
        if evaluated.scores.min() < self.best.scores[0]:
            self.best = evaluated[evaluated.best_row()]
        if not self.cma.update(run, box, evaluated, guess):
            return False
        verdict = judge(self.monitor, run, box, self.cma.members)
        self.trail.add(self.best)
        if verdict is None and self.trail.lags(float(run.best.values[0]), 10 + 7 * box.dimension):
            verdict = Stop.STAGNATED
        self.verdict = None if verdict is None else verdict.name
        return True
