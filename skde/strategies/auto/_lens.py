"""Logarithmic coordinates for variables whose bounds span many decades."""

import numpy as np

from skde.engine import Box, Population
from skde.numerics import Floats

_WIDE = 1e3  # upper bound over lower bound


def wide_columns(box: Box) -> list[int]:
    """Return the continuous coordinates that the caller might have given a ``log_scale``."""
    linear = ~box.integer & ~box.log_scale[box.free]
    return list(
        np.flatnonzero(linear & (box.lower > 0) & (box.upper / _WIDE >= box.lower)).tolist()
    )


class Lens:
    """Shows `columns` by their logarithm. With no columns it changes and copies nothing."""

    def __init__(self, box: Box, columns: list[int]) -> None:
        self._outer, self._columns = box, columns
        self.box = box
        if columns:
            self.box = box.with_limits(self._log(box.lower), self._log(box.upper))

    def enter(self, population: Population) -> Population:
        if not self._columns:
            return population
        return Population(self._log(population.points), population.scores.copy())

    def leave(self, points: Floats) -> Floats:
        if not self._columns:
            return points
        outer = points.copy()
        outer[:, self._columns] = np.exp(points[:, self._columns])
        outer = np.where(points <= self.box.lower, self._outer.lower, outer)
        return self._outer.clip(np.where(points >= self.box.upper, self._outer.upper, outer))

    def leave_scored(self, population: Population) -> Population:
        return Population(self.leave(population.points), population.scores)

    def _log(self, points: Floats) -> Floats:
        inner = points.copy()
        inner[..., self._columns] = np.log(points[..., self._columns])
        return inner
