"""Logarithmic coordinates for variables whose bounds span many decades."""

import functools

import numpy as np

from skde.engine import Box, Population
from skde.numerics import Floats

_WIDE = 1e3  # upper bound over lower bound
_LEAST = 1e-4  # of a range that starts at 0, below which the logarithm turns linear


@functools.lru_cache(maxsize=4)
def wide_columns(box: Box) -> tuple[int, ...]:
    """Return the continuous coordinates that the caller might have given a ``log_scale``."""
    linear = ~box.integer & ~box.log_scale[box.free]
    wide = linear & (box.lower > 0) & (box.upper / _WIDE >= box.lower)
    return tuple(np.flatnonzero(wide).tolist())


@functools.lru_cache(maxsize=4)
def scale_columns(box: Box) -> tuple[int, ...]:
    """Return those, and also the ones that start at 0, as amplitudes and rates do."""
    linear = ~box.integer & ~box.log_scale[box.free]
    return tuple(sorted({*wide_columns(box), *np.flatnonzero(linear & (box.lower == 0)).tolist()}))


class Logarithms:
    """Shows `columns` by their logarithm, in `box`. With none it changes and copies nothing."""

    def __init__(self, box: Box, columns: list[int]) -> None:
        self.outer, self._columns = box, columns
        self.box = box
        if columns:
            self._shift = (_LEAST * box.upper * (box.lower == 0))[columns]
            self.box = box.with_limits(self._log(box.lower), self._log(box.upper))

    def enter(self, population: Population) -> Population:
        if not self._columns:
            return population
        return Population(self._log(population.points), population.scores, population.outputs)

    def leave(self, population: Population) -> Population:
        if not self._columns:
            return population
        return Population(self.points(population.points), population.scores, population.outputs)

    def points(self, inner: Floats) -> Floats:
        """Return the search coordinates of these points."""
        if not self._columns:
            return inner
        outer = inner.copy()
        outer[:, self._columns] = np.exp(inner[:, self._columns]) - self._shift
        outer = np.where(inner <= self.box.lower, self.outer.lower, outer)
        return self.outer.clip(np.where(inner >= self.box.upper, self.outer.upper, outer))

    def _log(self, points: Floats) -> Floats:
        inner = points.copy()
        inner[..., self._columns] = np.log(points[..., self._columns] + self._shift)
        return inner


@functools.lru_cache(maxsize=16)
def logarithms(box: Box, columns: tuple[int, ...]) -> Logarithms:
    return Logarithms(box, list(columns))
