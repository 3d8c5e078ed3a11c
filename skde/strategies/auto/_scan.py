"""The coordinate scan as an attempt of `auto`, for as long as the variables act independently.

The first round also moves all variables at once. If that change is not the sum of the single ones,
the variables interact and the scan ends. It also ends early if no variable shows a second valley.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.engine import Batch, Population, Run, stored
from skde.numerics import Floats
from skde.strategies._scales import scales
from skde.strategies._scan import CoordinateScan

from ._search import Attempt
from ._verdict import Evidence

MOST_SCANNED = 1000  # variables
# Fibonacci numbers, at which steps by the golden ratio are spread most evenly.
_FIRST_ROUNDS, _EVEN_ROUNDS, _ALL_ROUNDS = 8, 21, 89
_INTERACTION = 1e-3  # as a share of the single changes
_LEAST_GAIN = 1e-9  # as a share of a typical change
_MOST_AT_ONCE = 5  # of the rounds that follow from earlier results


@stored
@dataclass(eq=False, kw_only=True)
class Scan(CoordinateScan, Attempt):
    """A scan that finds no gain is strong evidence that its base is the global minimum."""

    planned: Floats  # the places of the rounds that are out
    joining: bool = False  # the best values are to be tried together
    joined: bool = False  # that point was better than the base

    @classmethod
    def begin(cls, run: Run, base: Population) -> Scan:
        base, offsets = base.copy(), run.rng.random(run.box.dimension)
        points = base.points
        return cls(base=base, offsets=offsets, places=points, rises=0 * points, planned=points)

    def propose(self, run: Run) -> Batch:
        """A wide run takes several rounds at once."""
        box = scales(run).region(self.base.points[0]) if run.box.unbounded.any() else run.box
        if self.joining:
            return Batch(self.best_places(), phase="scan")
        done, most = len(self.rises) - 1, max(1, run.width // (2 * box.dimension))
        if done >= _EVEN_ROUNDS:
            midpoints, ease = self.intervals(box.lower, box.upper)
            easiest = (-ease).argsort(axis=0)[: min(most, _ALL_ROUNDS - done, _MOST_AT_ONCE)]
            self.planned = box.clip(np.take_along_axis(midpoints, easiest, axis=0))
        else:
            last = 1 if not done else _FIRST_ROUNDS if done < _FIRST_ROUNDS else _EVEN_ROUNDS
            shares = (self.offsets + self.golden_steps(min(last - done, most))) % 1
            self.planned = box.clip(box.lower + shares * box.width)
        alone = np.eye(box.dimension, dtype=bool)
        points = np.where(alone, self.planned[:, None], self.base.points).reshape(-1, box.dimension)
        return Batch(points if done else np.vstack([points, self.planned]), phase="scan")

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        if self.joining:
            self.done = True
            self.joined = bool(evaluated.scores[0] < self.base.scores[0])
            return False
        rises = np.where(evaluated.violations == 0, evaluated.values - self.base.values, np.inf)
        singles = rises[: self.planned.size].reshape(self.planned.shape)
        if len(self.rises) == 1:
            self.done = not abs(singles.sum() - rises[-1]) < _INTERACTION * np.abs(singles).sum()
        self.add(self.planned, singles)
        rounds = len(self.rises) - 1
        if rounds == _ALL_ROUNDS or (rounds == _FIRST_ROUNDS and not self.multimodal().any()):
            typical = np.median(np.abs(self.rises[np.isfinite(self.rises)]))
            self.joining = bool(self.rises.min() < -_LEAST_GAIN * typical)
            self.done = not self.joining
            if self.done and len(rows := evidence.near(run, self.base)):
                self.origin, self.reached = "scan", complex(evidence.minima.scores[rows[0]])
        return False
