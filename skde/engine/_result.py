"""The result of a search, in the user's variables."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from ._population import Population
from ._run import Run
from ._search import Search
from ._stop import Stop

IN_PROGRESS = "in progress"
_SAME_PLACE = 1e-3  # of the box


def make_result(search: Search, stop: Stop | None) -> OptimizeResult:
    """Describe the search; it must have evaluated a point."""
    run, schedule, members = search.run, search.schedule, _members(search.run)
    population = run.box.decode(members.points)
    message = IN_PROGRESS if stop is None else stop.value
    success = stop is not None and stop.successful
    violation, fun = float(members.violations[0]), float(members.values[0])
    if stop is not None and violation > 0:
        success, message = False, f"No feasible point was found. {message}"
    elif stop is not None and fun == math.inf:
        success, message = False, "Every value of the objective was NaN or inf."
    elif stop is not None and not success and not run.selection.varied and run.npoints > 1:
        message += " Every point had the same value."
    if run.evidence and stop not in (None, Stop.CALLBACK):
        message += f" {run.evidence}"
    minima = _minima(run)
    result = OptimizeResult(
        x=population[0].copy(),
        fun=np.float64(fun),
        success=success,
        message=message,
        nit=run.nit,
        nfev=run.npoints,
        npoints=run.npoints,
        nfailed=run.nfailed,
        population=population,
        population_energies=members.values.copy(),
        strategy=search.strategy.name,
        history=schedule.history.columns(schedule.latest() if run.terms.history else None),
        minima=OptimizeResult(x=run.box.decode(minima.points), fun=minima.values.copy()),
    )
    run.selection.describe(run, result)
    return result


def _members(run: Run) -> Population:
    """Return a copy of the population that has the best point seen in row 0."""
    members = run.population.copy()
    for opened in () if len(members) else run.tickets.batches[:1]:
        members = opened.so_far()[opened.rows_at(np.flatnonzero(opened.told))]
    if not len(members):
        return run.best.copy()
    same = (members.points == run.best.points).all(axis=1).nonzero()[0]
    members[int(same[0]) if len(same) else members.best_row()] = members[0]
    members[0] = run.best
    return members


def _minima(run: Run) -> Population:
    """Return the best point and then the strategy's other minima, as far as they are usable."""
    known = run.minima[run.minima.order()]
    apart = np.abs(run.box.snap(known.points) - run.box.snap(run.best.points))
    elsewhere = (apart > np.where(run.box.integer, 0, _SAME_PLACE * run.box.width)).any(axis=1)
    minima = Population(run.best.points, run.best.scores).join(known[elsewhere])
    return minima[minima.scores < complex(0, math.inf)]
