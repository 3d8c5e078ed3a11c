"""The solver's own state, beside the engine's."""

from dataclasses import dataclass

import numpy as np

from skde.engine import stored
from skde.numerics import Floats
from skde.solver.constraints._newton import RepairMemory


@stored
@dataclass(eq=False)
class LocalJob:
    """A local search under way: the polish, or one that the strategy asked for."""

    start: Floats
    budget: float
    polish: bool


@dataclass(eq=False)
class Ledger:
    """Plain data, saved with the search. All but `local` is stable core: never rename a field.

    Attributes
    ----------
    nfev : int
        Calls of the objective.
    reported : int
        Iterations that the callback and ``disp`` have seen.
    polished_at, polished : int, ndarray
        The count of points and the best point when the last polish ended.
    jac : ndarray
        The gradient there.
    function_sizes, returned_sizes : list of int
        How many values each constraint function has, and the `Outputs.sizes` of the objective.
    excess : ndarray
        In a file of version 1, how far the best point breaks each component of the constraints.
    offered : str
        The digest of the ``evaluated`` points that the search has had.
    first_error : str
        The first exception that ``on_error="worst"`` passed over.
    free_points : int
        Trials that repair moved onto known points, and that were not charged to the budget.
    streaks : list of int
        The latest failures in a row, as in `Streaks`.
    eq_tol : float or ndarray
        The default tolerance of each component of the constraints, once it is measured.
    repair : RepairMemory
        What the repair of one step leaves to the next.
    """

    nfev: int = 0
    reported: int = 0
    local: LocalJob | None = None
    polished_at: int = 0
    polished: Floats | None = None
    jac: Floats | None = None
    excess: Floats | None = None
    function_sizes: list[int] | None = None
    returned_sizes: list[int | None] | None = None
    offered: str | None = None
    first_error: str | None = None
    free_points: int = 0
    streaks: list[int] | None = None
    eq_tol: float | Floats | None = None
    repair: RepairMemory | None = None

    def has_polished(self, points: Floats) -> bool:
        return self.polished is not None and np.array_equal(self.polished, points)
