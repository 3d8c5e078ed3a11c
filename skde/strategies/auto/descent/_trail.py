"""The values along a descent, and what their course says."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from skde.engine import Population, stored

_LEVEL, _LEVEL_IN_FITS = 1e-12, 1e-6  # what a few steps must gain, as a share of the value
_CRAWL = 1e-4  # the same, for the steps that a long descent has lately taken
_HOPELESS = 0.01  # the gain of the latest steps, as a share of the lag behind a rival


@stored
@dataclass(eq=False)
class Trail:
    """The value at the start and after each step, in so many variables; inf while infeasible."""

    dimension: int
    values: list[float] = field(default_factory=list)

    def add(self, point: Population) -> None:
        self.values.append(float(point.values[0]) if point.violations[0] == 0 else math.inf)

    @property
    def steps(self) -> int:
        return len(self.values) - 1

    @property
    def value(self) -> float:
        return self.values[-1]

    @property
    def fall(self) -> float:
        """How far the value has come down from the first feasible one."""
        return next((value for value in self.values if value < math.inf), math.inf) - self.value

    @property
    def is_long(self) -> bool:
        """Whether it has taken more steps than any but a very narrow valley needs."""
        return self.steps > 100 + 10 * self.dimension

    def gain(self, steps: int) -> float:
        """Return the gain over the latest steps; inf if there are no more than those."""
        return self.values[-1 - steps] - self.value if self.steps > steps else math.inf

    def has_levelled(self, fits: bool) -> bool:
        """Errors that were not measured, or a weak model, can keep up tiny gains for long."""
        steps, share = (5, _LEVEL_IN_FITS) if fits else (self.dimension + 3, _LEVEL)
        return self.gain(steps) < share * abs(self.value)

    def crawls(self) -> bool:
        """A long valley is followed for as long as the value falls by a fair share."""
        return self.is_long and not self.gain(30 + 2 * self.dimension) > _CRAWL * abs(self.value)

    def lags(self, rival: float, steps: int) -> bool:
        """Tell whether the latest steps gained far too little to get below the `rival` value."""
        return self.gain(steps) < _HOPELESS * (self.value - rival)
