"""The result of a search, in the user's variables."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from skde.numerics import Floats, Mask

from ._checks import first_few
from ._population import USABLE, Population
from ._run import Run
from ._schedule import START
from ._search import Search
from .stopping import Stop

IN_PROGRESS = "in progress"
_SAME_PLACE = 1e-3  # of the box
_RUNAWAY = 1e-3  # of the box: this near the stand-in for a missing bound, a variable has run away


class Fields(OptimizeResult):
    """A dict within a result. NumPy takes it as one record, so ``np.savez`` needs no pickle."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        fields = {name: np.asarray(np.nan if v is None else v) for name, v in self.items()}
        record = np.empty((), [(name, field.dtype, field.shape) for name, field in fields.items()])
        for name, field in fields.items():
            record[name] = field
        return record


def make_result(search: Search, stop: Stop | None, table: bool = True) -> OptimizeResult:
    """Describe the search, with the `table` of its record. It must have evaluated a point."""
    run, schedule, members = search.run, search.schedule, _members(search.run)
    population = run.box.decode(members.points)
    success, message = (False, IN_PROGRESS) if stop is None else _outcome(search, stop)
    minima = _minima(run)
    result = OptimizeResult(
        x=population[0].copy(),
        fun=members.values[0],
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
    for name in result.keys() & {"history", "minima", "evaluations", "fit"}:
        result[name] = Fields(result[name])
    return result


def _outcome(search: Search, stop: Stop) -> tuple[bool, str]:
    """Return whether the run is a success, and a message that agrees with that."""
    run, schedule = search.run, search.schedule
    success, message = stop.successful, stop.value
    if stop.is_limit and schedule.position.phase != START:
        with np.errstate(all="ignore"):
            success = schedule.strategy.is_close_enough(run)
        message += " The search had converged by then." * success
    runaways = _at_limits(run, _RUNAWAY * run.box.width, run.box.unbounded)
    doubt = None
    if run.best.violations[0] > 0:
        doubt = "No feasible point was found."
    elif run.best.values[0] == math.inf:
        return False, "Every value of the objective was NaN or inf."
    elif runaways and stop not in (Stop.TARGET, Stop.CALLBACK):
        doubt = (
            f"The search cannot go farther from x0 in {runaways}: the objective may have no "
            "minimum, or x0 is far too small."
        )
    if doubt is not None:
        return False, doubt if stop.successful else f"{doubt} {stop.value}"
    if not success and not run.selection.varied and run.npoints > 1:
        message += " Every point had the same value."
    if stop is Stop.CALLBACK or (stop.is_limit and not success):
        return False, message  # SciPy's words alone, which programs compare with
    remarks = [run.evidence, _on_bounds(run) if success and stop is not Stop.TARGET else ""]
    return success, " ".join(filter(None, [message, *remarks]))


def _on_bounds(run: Run) -> str:
    """Return a sentence on the variables that have ended on a bound."""
    box = run.box
    rounding = 1e-14 * box.span + 1e-9 * np.abs([box.lower, box.upper])
    counted = ~box.unbounded & ~box.periodic & box.ordered & ~box.permuted & (box.levels > 2)
    held = _at_limits(run, rounding, counted)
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
