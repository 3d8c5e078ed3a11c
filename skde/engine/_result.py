"""The result of a search, in the user's variables."""

import math

import numpy as np
from scipy.optimize import OptimizeResult

from skde.numerics import Floats, Mask

from ._checks import first_few
from ._population import USABLE, Population
from ._run import Run
from ._search import Search
from .stopping import Stop

IN_PROGRESS = "in progress"
_SAME_PLACE = 1e-3  # of the box


def make_result(search: Search, stop: Stop | None, table: bool = True) -> OptimizeResult:
    """Describe the search, with the `table` of its record. It must have evaluated a point."""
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
    if stop not in (None, Stop.CALLBACK):
        runaways = _at_limits(run, 1e-3 * run.box.width, run.box.unbounded)
        success = success and (not runaways or stop is Stop.TARGET)
        message = " ".join(filter(None, [message, run.evidence, _remark(run, stop, runaways)]))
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
    form = run.box.form
    result.x = form.points(result.x) if run.selection.several else form.point(result.x)
    result.population = form.points(result.population)
    if "minima" in result:
        result.minima.x = form.points(result.minima.x)
    if table and search.record is not None:
        result.evaluations = search.record.table()
    return result


def _remark(run: Run, stop: Stop | None, runaways: str) -> str:
    """Return a sentence on the variables that have ended on a bound or a stand-in for one."""
    box = run.box
    if runaways:
        return (
            f"The search cannot go farther from x0 in {runaways}: the objective may have no "
            "minimum, or x0 is far too small."
        )
    rounding = 1e-14 * box.span + 1e-9 * np.abs([box.lower, box.upper])
    counted = ~box.unbounded & ~box.periodic & box.ordered & ~box.permuted & (box.levels > 2)
    held = _at_limits(run, rounding, counted) if stop is Stop.CONVERGED else ""
    return held and f"On a bound: {held}."


def _at_limits(run: Run, distance: Floats, counted: Mask) -> str:
    """List the best point's variables that are within `distance` of a `counted` end of the box."""
    box = run.box
    if run.selection.several or not counted.any():
        return ""
    ends = box.snap(np.array([box.lower, box.upper]))
    near = counted & (np.abs(ends - box.snap(run.best.points)) <= distance)
    found = [f"{box.labels[i]} ({('lower', 'upper')[end]})" for i, end in np.argwhere(near.T)]
    return first_few(found)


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
    box, share = run.box, np.where(run.box.integer, 0, _SAME_PLACE)
    elsewhere = box.are_apart(box.snap(known.points), box.snap(run.best.points)[0], share)
    minima = Population(run.best.points, run.best.scores).join(known[elsewhere])
    return minima[minima.scores < USABLE]
