"""One local descent on a plain function, with no search around it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skde.numerics import EPS, Floats
from skde.numerics.differences import axis_probes, inward_steps
from skde.numerics.local._descent import Descent
from skde.numerics.local._problem import LocalProblem
from skde.parallel._task import HEAD, Task

from .constraints._constraints import Constraints

_MOST_POINTS = 15_000
_REACH = 10  # the default scale, in sizes of the start
_NUDGE, _EQ_SHARE = 1e-3, 1e-6  # an equality holds to this share of its change over such a nudge


class Minimum(NamedTuple):
    x: Floats
    fun: float
    feasible: bool


def descend(
    function: Callable[[Floats], Any],
    start: Floats,
    lower: Floats,
    upper: Floats,
    *,
    residuals: bool = False,
    constraints: Any = (),
    scale_at: Callable[[Floats], Floats] | None = None,
    most_points: float = _MOST_POINTS,
) -> Minimum:
    """Descend from `start`, or from the best of its rows, to a local minimum.

    `function` takes one point and returns a number, or else `residuals`. It is not called where an
    inequality is broken. Bounds may be infinite, and equal ones hold a variable. `constraints` are
    as for `differential_evolution`. `scale_at` says how far each variable may have to move from a
    point; the default is ten times its size at the start.
    """
    starts, free = np.clip(np.atleast_2d(start), lower, upper), lower < upper
    rules = Constraints(constraints, len(free), None)
    task = Task(function, (), rules.functions, False, "residuals" if residuals else None)
    first_scale = _REACH * np.where(starts[0] != 0, np.abs(starts[0]), 1.0)

    def in_full(points: Floats) -> Floats:
        rows = np.tile(starts[0], (len(points), 1))
        rows[:, free] = points
        return np.clip(rows, lower, upper)

    def scale(point: Floats) -> Floats:
        lengths = first_scale if scale_at is None else scale_at(in_full(point[None])[0])
        return np.minimum(lengths, upper - lower)[free]

    if rules.needs_tolerances:
        point = starts[0, free]
        steps = inward_steps(point, _NUDGE * scale(point), lower[free], upper[free])
        nudged = np.vstack([point, axis_probes(point, np.arange(len(point)), steps)])
        values = _components(task, rules, in_full(nudged))
        changes = np.nan_to_num(np.abs(values - values[0])).sum(axis=0)
        rules.learn_tolerances(_EQ_SHARE * changes + 8 * EPS * np.abs(np.nan_to_num(values[0])))
    table = _outputs(task, rules, starts, 0)
    limits = rules.limits if rules else None
    problem = LocalProblem(lower[free], upper[free], limits, residuals, scale, 1)
    best = np.lexsort([table[:, 0], problem.excess(table).sum(axis=1)])[0]
    point, outputs = starts[best, free], table[best]
    with np.errstate(all="ignore"):
        descent = Descent.begin(problem, point, outputs, True, None)
    while descent is not None and not descent.done:
        with np.errstate(all="ignore"):
            points = problem.clip(descent.propose())
        if (most_points := most_points - len(points)) < 0:
            break
        table = _outputs(task, rules, in_full(points), len(outputs))
        with np.errstate(all="ignore"):
            descent.update(problem, points, table)
        point, outputs = descent.here.point, descent.here.outputs
    return Minimum(in_full(point[None])[0], float(outputs[0]), not problem.excess(outputs).any())


def _components(task: Task, rules: Constraints, rows: Floats) -> Floats:
    return rules.assemble(rows, [task.constraints(x) for x in rows] if rules.functions else [])


def _outputs(task: Task, rules: Constraints, rows: Floats, width: int) -> Floats:
    """Return the value, the constraints and the residuals of each row, in `width` or more."""
    components = _components(task, rules, rows)
    broken = (rules.limits.excess(components) > 0) & ~rules.limits.equality
    results = {row: task.outputs(rows[row].copy()) for row in np.flatnonzero(~broken.any(axis=1))}
    results = {row: each for row, each in results.items() if len(each) and each[0] < math.inf}
    head = 1 + components.shape[1]
    width = max([width, head, *(head + len(each) - HEAD for each in results.values())])
    table = np.full((len(rows), width), math.nan)
    table[:, 0], table[:, 1:head] = math.inf, components
    for row, each in results.items():
        if head + len(each) - HEAD == width:  # a masked array loses the residuals that overflow
            table[row, 0], table[row, head:] = each[0], each[HEAD:]
    return table
