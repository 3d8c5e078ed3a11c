"""The result of a search, in the user's variables."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from ._search import Search
from ._stop import Stop

IN_PROGRESS = "in progress"


def make_result(search: Search, stop: Stop | None) -> OptimizeResult:
    """Describe the search; it must have evaluated a point."""
    run, members = search.run, search.members()
    population = run.box.decode(members.points)
    message = IN_PROGRESS if stop is None else stop.value
    success = stop is not None and stop.successful
    violation, fun = float(members.violations[0]), float(members.values[0])
    if stop is not None and violation > 0:
        success, message = False, f"No feasible point was found. {message}"
    elif stop is not None and fun == math.inf:
        success, message = False, "Every value of the objective was NaN or inf."
    elif stop is not None and not success and not search.position.varied and run.npoints > 1:
        message += " Every point had the same value."
    return OptimizeResult(
        x=population[0].copy(),
        fun=np.float64(fun),
        success=success,
        message=message,
        nit=search.nit,
        nfev=run.npoints,
        npoints=run.npoints,
        nfailed=run.nfailed,
        population=population,
        population_energies=members.values.copy(),
        strategy=search.strategy.name,
        history=search.history.columns(search.latest() if run.terms.history else None),
    )
