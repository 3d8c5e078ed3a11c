"""Parts of the JADE family: learning F and CR from successes, and an archive of losers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from skde.engine.persistence._plain import stored
from skde.numerics import Floats

from ._operators import draw_below

_SPREAD = 0.1


def cauchy_factors(rng: Generator, centres: Floats) -> Floats:
    """Draw F from Cauchy(centre, 0.1), given that it is positive, and cap it at 1."""
    lowest = np.arctan(centres * (-1 / _SPREAD))
    angles = lowest + (np.pi / 2 - lowest) * rng.random(len(centres))
    return np.minimum(centres + _SPREAD * np.tan(angles), 1.0)


def normal_rates(rng: Generator, centres: Floats, spread: float = _SPREAD) -> Floats:
    """Draw CR from N(centre, spread), clipped to [0, 1]."""
    rates = centres + spread * rng.standard_normal(len(centres))
    return np.minimum(np.maximum(rates, 0.0), 1.0)


def lehmer_mean(values: Floats, weights: Floats) -> float:
    """Return sum(w v^2) / sum(w v), which leans toward the larger values; 0 if all are 0."""
    weighted = weights * values
    total = weighted.sum()
    if (total > 1e290 or total < 1e-290) and (largest := weights.max(initial=0.0)) > 0:
        weighted = weights / largest * values  # the plain sums overflow or underflow
        total = weighted.sum()
    return float(weighted @ values / total) if total > 0 else 0.0


@stored
@dataclass(slots=True, eq=False)
class Archive:
    """Points that lost their place, kept as donors. New ones push out random old ones."""

    points: Floats

    @classmethod
    def empty(cls, dimension: int) -> Archive:
        return cls(np.empty((0, dimension)))

    def add(self, rng: Generator, points: Floats, capacity: int) -> None:
        if len(self.points) == capacity > 0:
            self.points[draw_below(rng, capacity, len(points))] = points
            return
        self.points = np.concatenate([self.points, points])
        if len(self.points) > capacity:
            self.points = self.points[rng.permutation(len(self.points))[:capacity]]
