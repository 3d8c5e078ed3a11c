"""A global search along each variable alone, which frees a front from separable local optima."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.engine import Box, Population, Run, stored
from skde.numerics import Floats, Indices

_GOLDEN = (5**0.5 - 1) / 2
_ROUNDS = (8, 13, *[6] * 10)  # points for each variable; those of the first two are spread evenly
_AMBITION = 1e-2  # of a typical rise: by how much a value should beat the best
_WORTHWHILE = 0.05  # of the front's range: a gain after which another scan follows
POINTS_EACH = sum(_ROUNDS)
MOST_SCANNED = 300  # variables


@stored
@dataclass(eq=False)
class FrontScan:
    """Moves each variable of one point over its whole range, and then joins the best values.

    A variable drops out if the even rounds show no second valley. Later rounds halve the gaps
    in which a lower value would take the least curvature, as in STEP.

    Attributes
    ----------
    weights : ndarray
        Of the objectives, in the sum that is minimized.
    columns : ndarray of int
        The variables still scanned.
    places, rises : ndarray of shape (points, len(columns))
        The values tried, and the change that each made; row 0 is the base.
    """

    base: Population
    weights: Floats
    columns: Indices
    offsets: Floats
    places: Floats
    rises: Floats
    round: int = 0
    waiting: bool = False

    @classmethod
    def begin(cls, run: Run, weights: Floats) -> FrontScan:
        columns = np.flatnonzero(run.box.levels > POINTS_EACH)
        places, offsets = run.best.points[:, columns], run.rng.random(run.box.dimension)
        return cls(run.best.copy(), weights, columns, offsets, places, np.zeros_like(places))

    @property
    def done(self) -> bool:
        return self.round > len(_ROUNDS) or not len(self.columns)

    def propose(self, box: Box) -> Floats:
        self.waiting, width = True, len(self.columns)
        if self.round == len(_ROUNDS):
            joined = self.base.points.copy()
            joined[0, self.columns] = self.places[self.rises.argmin(axis=0), np.arange(width)]
            return joined
        places = self._next_places(box)
        points = self.base.points.repeat(places.size, axis=0)
        points[np.arange(places.size), np.tile(self.columns, len(places))] = places.ravel()
        return box.clip(points)

    def update(self, box: Box, evaluated: Population) -> bool:
        """Return whether the scan has ended with a point far better than its base."""
        changes = evaluated.outputs.get("objectives", np.nan) - self.base.outputs["objectives"]
        valid = evaluated.scores < complex(0, np.inf)
        rises = np.where(valid, (changes * self.weights).sum(axis=1), np.inf)
        if self.round < len(_ROUNDS):
            self.places = np.vstack([self.places, self._next_places(box)])
            self.rises = np.vstack([self.rises, rises.reshape(-1, len(self.columns))])
        if self.round < 2:
            self._drop_smooth()
        self.round, self.waiting = self.round + 1, False
        return self.round > len(_ROUNDS) and bool(rises[0] < -_WORTHWHILE)

    def _drop_smooth(self) -> None:
        slopes = np.diff(np.take_along_axis(self.rises, self.places.argsort(0), 0), axis=0)
        bumpy = (np.logical_or.accumulate(slopes > 0) & (slopes < 0)).any(axis=0)
        # The first round's few points often miss the valleys, so many finds earn all a second look.
        if self.round or bumpy.mean() < 0.25:
            self.columns = self.columns[bumpy]
            self.places, self.rises = self.places[:, bumpy], self.rises[:, bumpy]

    def _next_places(self, box: Box) -> Floats:
        count, lower, upper = _ROUNDS[self.round], box.lower[self.columns], box.upper[self.columns]
        if self.round < 2:
            turns = _GOLDEN * (len(self.places) + np.arange(count))[:, None]
            return lower + (self.offsets[self.columns] + turns) % 1 * (upper - lower)
        order = self.places.argsort(axis=0)
        edges = np.vstack([lower, np.take_along_axis(self.places, order, axis=0), upper])
        heights = np.take_along_axis(self.rises, order, axis=0) - self.rises.min(axis=0)
        roots = np.sqrt(heights + _AMBITION * np.median(heights, axis=0))
        roots, gaps = np.vstack([roots[0], roots, roots[-1]]), np.diff(edges, axis=0)
        # A parabola through both ends of a gap gets below the best with curvature 1 / ease**2.
        ease = np.nan_to_num(gaps / (roots[:-1] + roots[1:]))
        return np.take_along_axis(edges[:-1] + gaps / 2, ease.argsort(axis=0)[-count:], axis=0)
