"""What a strategy proposes."""

from dataclasses import dataclass
from typing import Any

from skde.numerics import Floats

from .persistence._plain import stored


@stored
@dataclass(slots=True, eq=False)
class Batch:
    """Points that a strategy wants evaluated.

    Attributes
    ----------
    points : ndarray of shape (count, dimension)
        Search coordinates, inside the box. The engine takes the array over.
    F, CR : float or ndarray, optional
        The control parameters used. Their means go into the history.
    sequential : bool, default False
        Evaluate in order and end the batch at the first new best point, so that the strategy may
        get back only the leading rows.
    refine : bool, default False
        The batch is one point for `differential_evolution` to start a descent from. The strategy
        gets back the best point found.
    probe : bool, default False
        Evaluate exactly these points, as finite differences need: they are not moved onto the
        constraints, equalities need not hold, and their outputs include the residuals.
    tag : int, str or tuple of them, optional
        Comes back as ``run.batch.tag`` with the results.
    phase : str, optional
        Shown as ``Optimizer.phase``, in place of the phase's own name.
    """

    points: Floats
    F: float | Floats | None = None
    CR: float | Floats | None = None
    sequential: bool = False
    refine: bool = False
    probe: bool = False
    tag: Any = None
    phase: str | None = None
