"""The limits that a point's constraint values must keep to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skde.numerics import Floats, Mask

USABLE_BAND = 1e-6  # a looser eq_tol is a band to optimize in; a tighter one absorbs rounding


@dataclass(frozen=True)
class Limits:
    """The limits of every component, in the order of the constraints."""

    sizes: list[int]
    lower: Floats
    upper: Floats
    eq_tol: float | Floats  # for all components, or for each
    calls: int = 1  # of the constraints, that a trial point may take with its repair

    def extended(self, count: int) -> Limits:
        """Return these limits, followed by `count` components that must be 0 or less."""
        lower, upper = np.full(count, -np.inf), np.zeros(count)
        eq_tol = np.r_[np.broadcast_to(self.eq_tol, len(self.lower)), np.zeros(count)]
        lower, upper = np.r_[self.lower, lower], np.r_[self.upper, upper]
        return Limits([*self.sizes, count], lower, upper, eq_tol, self.calls)

    @cached_property
    def equality(self) -> Mask:
        return self.lower == self.upper

    @cached_property
    def aims(self) -> tuple[Floats, Floats]:
        """The limits that repair and descents aim at: an equality's band, if that is usable."""
        usable = self.eq_tol >= np.maximum(USABLE_BAND, 1e-12 * np.abs(self.lower))
        margin = 0.9999 * self.eq_tol * (self.equality & usable)
        return self.lower - margin, self.upper + margin

    @np.errstate(all="ignore")
    def excess(self, values: Floats, eq_tol: float | Floats | None = None) -> Floats:
        """Return how far each value lies outside its limits; inf for NaN."""
        margin = (self.eq_tol if eq_tol is None else eq_tol) * self.equality
        outside = np.fmax(np.fmax(self.lower - margin - values, values - self.upper - margin), 0.0)
        return np.where(np.isnan(values), np.inf, outside)


NO_LIMITS = Limits([], np.empty(0), np.empty(0), 0.0)
