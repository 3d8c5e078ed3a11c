"""A global search along each variable alone, for as long as the variables act independently.

It moves each variable of a local minimum over its whole range, and then joins the best values. The
first round also moves all variables at once. If that change is not the sum of the single ones, the
variables interact and the scan ends. It also ends early if no variable shows a second valley. After
an even cover, each round halves the gap in which a lower value would take the least curvature
(STEP; Langerman, Seront and Bersini, 1994).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.engine import Batch, Box, Population, Run, stored
from skde.numerics import Floats
from skde.strategies._scales import scales

from ._evidence import Evidence
from ._search import Attempt

MOST_SCANNED = 1000  # variables
_GOLDEN = (5**0.5 - 1) / 2
# Fibonacci numbers, after which steps by the golden ratio are most even.
_FIRST_ROUNDS, _EVEN_ROUNDS, _ALL_ROUNDS = 8, 21, 89
_INTERACTION = 1e-3  # as a share of the single changes


@stored
@dataclass(eq=False, kw_only=True)
class Scan(Attempt):
    """A scan around a `base`. Without a gain, it counts as strong evidence that this is global.

    Attributes
    ----------
    places, rises : ndarray of shape (rounds + 1, dimension)
        The value tried for each variable, and the change that it made; row 0 is the base.
    planned : ndarray
        The places of the rounds that are out.
    joining, gained : bool
        The best values are to be tried together; that point was better than the base.
    """

    base: Population
    offsets: Floats
    places: Floats
    rises: Floats
    planned: Floats
    hits: float = 8
    joining: bool = False
    gained: bool = False

    @classmethod
    def begin(cls, run: Run, base: Population) -> Scan:
        points = base.points.copy()
        return cls(
            base=base.copy(),
            offsets=run.rng.random(points.shape)[0],
            places=points,
            rises=0 * points,
            planned=points,
        )

    def propose(self, run: Run) -> Batch:
        """A wide run takes several rounds at once."""
        box = scales(run).region(self.base.points[0]) if run.box.unbounded.any() else run.box
        if self.joining:
            return Batch(
                np.take_along_axis(self.places, self.rises.argmin(axis=0)[None], axis=0),
                phase="scan",
            )
        done, most = len(self.rises) - 1, max(1, run.width // (2 * box.dimension))
        if done >= _EVEN_ROUNDS:
            self.planned = self._split_easiest_gaps(box, min(most, _ALL_ROUNDS - done, 5))
        else:
            last = 1 if not done else _FIRST_ROUNDS if done < _FIRST_ROUNDS else _EVEN_ROUNDS
            rounds = np.arange(done, min(last, done + most)) + 1
            shares = (self.offsets + _GOLDEN * rounds[:, None]) % 1
            self.planned = box.clip(box.lower + shares * box.width)
        alone = np.eye(box.dimension, dtype=bool)
        points = np.where(alone, self.planned[:, None], self.base.points).reshape(-1, box.dimension)
        return Batch(points if done else np.vstack([points, self.planned]), phase="scan")

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        if self.joining:
            self.done = True
            self.gained = bool(evaluated.scores[0] < self.base.scores[0])
            return False
        rises = np.where(evaluated.violations == 0, evaluated.values - self.base.values, np.inf)
        singles = rises[: self.planned.size].reshape(self.planned.shape)
        if len(self.rises) == 1:
            self.done = not abs(singles.sum() - rises[-1]) < _INTERACTION * np.abs(singles).sum()
        self.places = np.vstack([self.places, self.planned])
        self.rises = np.vstack([self.rises, singles])
        rounds = len(self.rises) - 1
        if rounds == _ALL_ROUNDS or (rounds == _FIRST_ROUNDS and not self._is_bumpy()):
            typical = np.median(np.abs(self.rises[np.isfinite(self.rises)]))
            self.joining = bool(self.rises.min() < -1e-9 * typical)
            self.done = not self.joining
            if self.done and len(rows := evidence.near(run, self.base)):
                evidence.hit(rows[0], self.hits)
                evidence.scanned = True
        return False

    def _split_easiest_gaps(self, box: Box, count: int) -> Floats:
        order = self.places.argsort(axis=0)
        edges = np.vstack([box.lower, np.take_along_axis(self.places, order, axis=0), box.upper])
        heights = np.take_along_axis(self.rises, order, axis=0) - self.rises.min(axis=0)
        roots = np.sqrt(heights + 0.01 * np.median(heights, axis=0))
        roots = np.vstack([roots[0], roots, roots[-1]])
        gaps = np.diff(edges, axis=0)
        # A parabola through both ends of a gap gets below the best with curvature 1 / ease**2.
        ease = np.nan_to_num(gaps / (roots[:-1] + roots[1:]))
        easiest = (-ease).argsort(axis=0)[:count], np.arange(box.dimension)
        return box.clip(edges[easiest] + gaps[easiest] / 2)

    def _is_bumpy(self) -> bool:
        along = np.take_along_axis(self.rises, self.places.argsort(axis=0), axis=0)
        slopes = np.diff(along, axis=0)
        return bool((np.logical_or.accumulate(slopes > 0) & (slopes < 0)).any())
