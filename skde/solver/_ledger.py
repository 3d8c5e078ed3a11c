"""The solver's own counts and state, beside the engine's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.numerics import Floats

from .constraints._newton import RepairMemory


@dataclass(eq=False)
class Ledger:
    """The solver's counts and state, saved beside the search."""

    nfev: int = 0  # calls of the objective
    njev: int = 0  # gradients from ``jac``
    reported: int = 0  # iterations that the callback and ``disp`` have seen
    polishing: bool = False  # a polish is under way, and its results are in the journal
    polished_at: int = 0  # the count of points when the last polish ended
    polished: Floats | None = None  # the best point then
    jac: Floats | None = None  # the gradient there
    function_sizes: list[int] | None = None  # how many values each constraint function has
    returned_sizes: list[int | None] | None = None  # the `Outputs.sizes` of the objective
    offered: str | None = None  # the digest of the ``evaluated`` points that the search has had
    first_error: str | None = None  # the first exception that ``on_error="worst"`` passed over
    free_points: int = 0  # trials that repair moved onto known points, and that cost no budget
    streaks: list[int] | None = None  # the latest failures in a row, as in `Streaks`
    eq_tol: float | Floats | None = None  # each constraint's default tolerance, once it is measured
    repair: RepairMemory | None = None  # what the repair of one step leaves to the next

    def has_polished(self, points: Floats) -> bool:
        return self.polished is not None and np.array_equal(self.polished, points)
