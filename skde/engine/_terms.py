"""The checked arguments of a search."""

from __future__ import annotations

import math
from dataclasses import dataclass

from skde.numerics import Floats


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The checked arguments of one search."""

    size: int  # the number of members at the start
    sized: bool  # the caller chose that number
    init: str | Floats  # a design's name, or the first members in search coordinates
    x0: Floats | None  # the point for member 0
    maxfev: float  # inf if absent
    maxiter: float  # inf if absent
    target: float  # -inf if absent
    horizon: int | None  # the generations that schedules run over, if not only over `maxfev`
    iteration_points: int  # the points in one iteration, for a strategy that counts points
    tolerances: tuple[float, float] | None  # SciPy's tol and atol
    spend_budget: bool  # the whole budget is to be used, so a strategy that can restart should
    patient: bool  # the caller chose a limit, so stagnation is no reason to stop
    polish: bool  # a descent is to find the last digits
    residuals: bool  # the value is a sum of squares, and probes return its terms
    batch_size: int | None  # the points of one round, if the caller chose that
    history: bool
    wide: bool = False  # calls cost more than points do, so batches should be large
    patience: float = math.inf  # the points without a gain that end the search
    record: bool = False  # keep every evaluated point for the result

    @property
    def budget(self) -> float:
        """The points that `maxfev` and `maxiter` allow a strategy that counts points."""
        return min(self.maxfev, (self.maxiter + 1) * self.iteration_points)
