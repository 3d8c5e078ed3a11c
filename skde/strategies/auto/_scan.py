"""EDE's coordinate step, kept up for as long as the variables seem to act independently."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from skde.engine import Batch, Box, Population, stored
from skde.numerics import Floats

MOST_SCANNED = 1000  # variables
_GOLDEN = (5**0.5 - 1) / 2
_FIRST_ROUNDS, _EVEN_ROUNDS = 8, 21  # Fibonacci numbers, where golden steps are most even
_ALL_ROUNDS = 89
_INTERACTION = 1e-3
_AMBITION, _NO_GAIN = 1e-2, 1e-9  # as shares of a typical rise


@stored
@dataclass(eq=False)
class Scan:
    """Moves each variable of a local minimum alone, over its whole range, then joins the best.

    The first round also moves all variables at once. If that does not add up to the sum of the
    single moves, the variables interact and the scan ends. It also ends early if no variable
    shows a second valley. After an even cover, each round halves the gap in which a lower value
    would take the least curvature.

    Attributes
    ----------
    places, rises : ndarray of shape (rounds + 1, dimension)
        The value tried for each variable, and the change that it made; row 0 is the base.
    found : Population or None
        The joined point, if it is better than the base.
    cleared : bool
        The variables are independent and none has a better value, so the base looks global.
    """

    base: Population
    offsets: Floats
    places: Floats
    rises: Floats
    joining: bool = False
    done: bool = False
    cleared: bool = False
    found: Population | None = None

    @classmethod
    def begin(cls, rng: Generator, base: Population) -> Scan:
        points = base.points.copy()
        return cls(base.copy(), rng.random(points.shape)[0], points, np.zeros_like(points))

    def propose(self, box: Box) -> Batch:
        if self.joining:
            return Batch(np.take_along_axis(self.places, self.rises.argmin(axis=0)[None], axis=0))
        places = self._next_places(box)
        points = self.base.points.repeat(box.dimension, axis=0)
        np.fill_diagonal(points, places)
        return Batch(np.vstack([points, places]) if len(self.rises) == 1 else points)

    def update(self, box: Box, evaluated: Population) -> None:
        if self.joining:
            self.done = True
            self.found = evaluated if evaluated.scores[0] < self.base.scores[0] else None
            return
        rises = np.where(evaluated.violations == 0, evaluated.values - self.base.values, np.inf)
        singles = rises[: box.dimension]
        if len(self.rises) == 1:
            self.done = not abs(singles.sum() - rises[-1]) < _INTERACTION * np.abs(singles).sum()
        self.places = np.vstack([self.places, self._next_places(box)])
        self.rises = np.vstack([self.rises, singles])
        rounds = len(self.rises) - 1
        if rounds == _ALL_ROUNDS or (rounds == _FIRST_ROUNDS and not self._is_bumpy()):
            typical = np.median(np.abs(self.rises[np.isfinite(self.rises)]))
            self.joining = bool(self.rises.min() < -_NO_GAIN * typical)
            self.done = self.cleared = not self.joining

    def _next_places(self, box: Box) -> Floats:
        if len(self.rises) > _EVEN_ROUNDS:
            return self._split_easiest_gaps(box)
        return box.clip(box.lower + (self.offsets + _GOLDEN * len(self.rises)) % 1 * box.width)

    def _split_easiest_gaps(self, box: Box) -> Floats:
        order = self.places.argsort(axis=0)
        edges = np.vstack([box.lower, np.take_along_axis(self.places, order, axis=0), box.upper])
        heights = np.take_along_axis(self.rises, order, axis=0) - self.rises.min(axis=0)
        roots = np.sqrt(heights + _AMBITION * np.median(heights, axis=0))
        roots = np.vstack([roots[0], roots, roots[-1]])
        gaps = np.diff(edges, axis=0)
        # A parabola through both ends of a gap gets below the best with a bend of 1 / ease**2.
        ease = np.nan_to_num(gaps / (roots[:-1] + roots[1:]))
        easiest = ease.argmax(axis=0), np.arange(box.dimension)
        return box.clip(edges[easiest] + gaps[easiest] / 2)

    def _is_bumpy(self) -> bool:
        along = np.take_along_axis(self.rises, self.places.argsort(axis=0), axis=0)
        slopes = np.diff(along, axis=0)
        return bool((np.logical_or.accumulate(slopes > 0) & (slopes < 0)).any())
