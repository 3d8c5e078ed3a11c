"""Reasons to stop."""

from enum import StrEnum


class Stop(StrEnum):
    """Why a search ended; the value is the result's message."""

    CONVERGED = "Optimization terminated successfully."
    TARGET = "The target value has been reached."
    EXHAUSTED = "Every point within the bounds has been evaluated."
    MAXITER = "Maximum number of iterations has been exceeded."
    MAXFEV = "Maximum number of function evaluations has been reached."
    MAX_TIME = "The time limit has been reached."
    PATIENCE = "The number of points without a gain has reached the patience."
    CALLBACK = "callback function requested stop early"
    STAGNATED = "The search stagnated: it stopped improving before it converged."
    PLATEAU = "The search stagnated on a plateau: points far apart share the best value."
    UNCONFIRMED = "Restarts ended in different minima, so the best one may not be global."
    UNBOUNDED = "The objective returned -inf."

    @property
    def successful(self) -> bool:
        return self in (Stop.CONVERGED, Stop.TARGET, Stop.EXHAUSTED)
