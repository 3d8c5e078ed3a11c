"""Points that were evaluated elsewhere, on their way into the population."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ._population import Population
from .persistence._plain import stored
from .space._box import Box

_MOST_KEPT = 2000  # the best ones; no population takes in more at once
_APART = 0.2  # of the box, in some coordinate


@stored
@dataclass(slots=True, eq=False)
class Offers:
    """A queue of offered points. They take at most half of a population, which so stays diverse."""

    parts: list[Population] = field(default_factory=list)
    count: int = 0

    def add(self, foreign: Population) -> None:
        self.parts.append(foreign)
        self.count += len(foreign)
        if self.count > 2 * _MOST_KEPT:
            self.add(self.take_best(_MOST_KEPT))

    def take_all(self) -> Population:
        joined = self.parts[0].join(*self.parts[1:])
        self.parts, self.count = [], 0
        return joined

    def take_best(self, count: int) -> Population:
        """Empty the queue, and return its best points, the best first."""
        joined = self.take_all()
        return joined[joined.order()[:count]]

    def take_spread(self, box: Box, count: int) -> Population:
        """Take up to `count` good points that lie far enough apart to stand in for a sample."""
        ranked = self.take_best(_MOST_KEPT)
        free, chosen = ranked.violations < np.inf, np.zeros(len(ranked), bool)
        free &= (ranked.violations > 0) | (ranked.values < np.inf)
        for _ in range(count):
            if not free.any():
                break
            row = free.argmax()
            chosen[row] = True
            free &= box.are_apart(ranked.points, ranked.points[row], _APART)
        if not chosen.all():
            self.add(ranked[~chosen])
        return ranked[chosen]
