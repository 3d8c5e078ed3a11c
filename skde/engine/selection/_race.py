"""Choosing among a few points under noise, and then estimating the winner's value afresh."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from skde.engine._population import Population
from skde.engine.persistence._plain import stored
from skde.numerics import Floats
from skde.numerics.averages import robust_mean

if TYPE_CHECKING:
    from skde.engine import Run

_MOST_CANDIDATES = 8
_LEAST_DRAWS = 3  # of a candidate in a round
_ESTIMATE_SHARE, _LEAST_FOR_ESTIMATE = 0.3, 12
_CONVINCING = 2.0  # standard errors by which another point must beat the favourite


@stored
@dataclass(eq=False)
class Race:
    """Successive halving, in which the first candidate is the favourite and keeps its place.

    Draws that chose the winner flatter it, so its estimate has draws of its own.

    Attributes
    ----------
    draws : list of Population
        The results so far of each candidate that is left.
    left : int
        The points still to spend.
    error : float or None
        The standard error of the estimate, once the race is over.
    """

    draws: list[Population]
    points: Floats
    left: int
    error: float | None = None
    for_estimate: int = field(init=False)

    def __post_init__(self) -> None:
        share = max(_LEAST_FOR_ESTIMATE, round(_ESTIMATE_SHARE * self.left))
        self.for_estimate = min(self.left, share)

    @classmethod
    def among(cls, run: Run, candidates: Floats, budget: int) -> Race:
        _, first = np.unique(run.box.snap(candidates), axis=0, return_index=True)
        race = cls([], candidates[np.sort(first)[:_MOST_CANDIDATES]], budget)
        while len(race.points) > 1 and race._draws_each() < _LEAST_DRAWS:
            race.points = race.points[:-1]
        return race

    def next_points(self) -> Floats:
        count = self._draws_each() if len(self.points) > 1 else self.left
        return self.points.repeat(count, axis=0)

    def update(self, run: Run, evaluated: Population) -> None:
        """Take the results of `next_points`. The last ones set ``run.best``."""
        self.left -= len(evaluated)
        count = len(self.points)
        if count == 1:
            run.best, self.error = _averaged(run, evaluated)
            return
        news = [evaluated[rows] for rows in np.split(np.arange(len(evaluated)), count)]
        self.draws = [old.join(new) for old, new in zip(self.draws, news)] or news
        means, errors = zip(*(_averaged(run, draws) for draws in self.draws))
        order = Population.join(*means).order()
        kept = [0, *order[order != 0][: (count + 1) // 2 - (count > 2)]]
        if count == 2:
            margin = _CONVINCING * np.nan_to_num(math.hypot(*errors))
            kept = [int(means[1].scores[0] + complex(0, margin) < means[0].scores[0])]
        self.points, self.draws = self.points[kept], [self.draws[row] for row in kept]

    def _draws_each(self) -> int:
        count = len(self.points)
        return (self.left - self.for_estimate) // (count * math.ceil(math.log2(count)))


def _averaged(run: Run, draws: Population) -> tuple[Population, float]:
    """Return a point with the averages of its draws, and the standard error of its value."""
    value, error = robust_mean(draws.values)
    violation, outputs = float(np.median(draws.violations)), {}
    if run.limits is not None and "constraints" in draws.outputs:
        table = draws.outputs["constraints"]
        steady = (table == table[0]).all(axis=0)  # a mean might round to just beyond a limit
        means = np.where(steady, table[0], [robust_mean(column)[0] for column in table.T])
        violation, outputs = float(run.limits.excess(means).sum()), {"constraints": means[None]}
    return Population(draws.points[:1], np.array([complex(violation, value)]), outputs), error
