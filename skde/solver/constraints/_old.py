"""Moving points onto the constraints by the least change, using no objective values."""

from __future__ import annotations

import numpy as np

from skde.engine import Box
from skde.numerics import EPS, Floats
from skde.numerics.projection import short_steps
from skde.solver.evaluation._evaluator import Evaluator

_MOST_STEPS = 30
_MOST_SETBACKS = 3
_MOST_NUMBERS = 2_000_000  # in the derivatives of the points that are repaired together
_BORROWED_GAIN = 0.1  # of the violation, what a step with borrowed derivatives may leave


def jacobians(evaluator: Evaluator, points: Floats, components: Floats) -> Floats:
    """Return the constraints' derivatives by the continuous coordinates: (points, M, C)."""
    box, constraints = evaluator.box, evaluator.constraints
    columns = np.flatnonzero(~box.integer)
    result = np.empty((len(points), components.shape[1], len(columns)))
    if constraints.functions:
        steps = inward_steps(box, points, np.sqrt(EPS))[:, columns]
        probes = np.repeat(points[:, None, :], len(columns), axis=1)
        probes[:, np.arange(len(columns)), columns] += steps
        moved = evaluator.components(probes.reshape(-1, box.dimension))
        with np.errstate(all="ignore"):
            change = moved.reshape(len(points), len(columns), -1) - components[:, None, :]
            result[:] = (change / steps[:, :, None]).transpose(0, 2, 1)
    if not constraints.nonlinear.all():
        chain = np.where(box.log_scale, box.decode(points), 1.0)[:, box.free][:, None, columns]
        result[:, ~constraints.nonlinear] = (
            constraints.linear_matrix[:, box.free][:, columns] * chain
        )
    return np.nan_to_num(result, nan=0.0, posinf=0.0, neginf=0.0)


def inward_steps(box: Box, points: Floats, relative: float) -> Floats:
    """Return exactly representable steps that lead away from the nearer bound."""
    size = np.maximum(relative * box.magnitude(points), 4 * EPS * np.abs(points))
    size = 2.0 ** np.floor(np.log2(np.minimum(size, box.width / 8)))  # sums round less
    return points + np.where(points - box.lower <= box.upper - points, size, -size) - points


def repair(evaluator: Evaluator, points: Floats, components: Floats) -> tuple[Floats, Floats]:
    """Take Newton steps from the points that break constraints; return the best reached."""
    box, constraints = evaluator.box, evaluator.constraints
    points, components = points.copy(), components.copy()
    rows = np.flatnonzero(
        (_violation(evaluator, points, components) > 0) & np.isfinite(components).all(axis=1)
    )
    side = max(components.shape[1], box.dimension * bool(constraints.functions))
    count = max(1, _MOST_NUMBERS // max(1, side * max(side, box.dimension)))
    for first in range(0, 0 if box.integer.all() else len(rows), count):
        part = rows[first : first + count]
        points[part], components[part] = _newton(evaluator, points[part], components[part])
    return points, components


def _violation(evaluator: Evaluator, points: Floats, components: Floats) -> Floats:
    constraints = evaluator.constraints
    tolerance = constraints.repair_tolerance(evaluator.box.decode(points))
    return constraints.limits.excess(components, tolerance).sum(axis=1)


def _newton(evaluator: Evaluator, x: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Derivatives are costly, so they are kept up by Broyden's update while the steps work.

    At first all points borrow those of one. That is enough if the points are close together or the
    constraints nearly linear; a point for which it is not starts again with its own.
    """
    box, rows, violation = evaluator.box, np.arange(len(x)), _violation(evaluator, x, values)
    points, components, least = x.copy(), values.copy(), violation.copy()
    borrowed = (rows > 0) & bool(evaluator.constraints.functions)
    if borrowed.any():
        slopes = np.repeat(jacobians(evaluator, x[:1], values[:1]), len(x), axis=0)
    else:
        slopes = jacobians(evaluator, x, values)
    setbacks = np.zeros(len(x), int)
    for _ in range(_MOST_STEPS):
        moved = _newton_step(evaluator, x, values, slopes)
        reached = evaluator.components(moved)
        remaining = _violation(evaluator, moved, reached)
        misled = borrowed & ~(remaining <= _BORROWED_GAIN * violation)
        moved[misled], reached[misled] = x[misled], values[misled]
        remaining[misled] = violation[misled]
        better = remaining < least[rows]
        points[rows[better]], components[rows[better]] = moved[better], reached[better]
        least[rows[better]] = remaining[better]
        slopes = _broyden(box, slopes, moved - x, reached, values)
        slow = remaining > 0.5 * violation
        setbacks += (remaining > 0.9 * violation) & ~misled
        go_on = (remaining > 0) & np.isfinite(reached).all(axis=1) & (setbacks <= _MOST_SETBACKS)
        go_on &= misled | (moved != x).any(axis=1)
        if not go_on.any():
            break
        rows, x, values, violation = rows[go_on], moved[go_on], reached[go_on], remaining[go_on]
        slopes, setbacks, slow = slopes[go_on], setbacks[go_on], slow[go_on]
        borrowed = np.zeros(len(rows), bool)
        if slow.any():
            slopes[slow] = jacobians(evaluator, x[slow], values[slow])
    return points, components


@np.errstate(all="ignore")
def _broyden(box: Box, slopes: Floats, steps: Floats, after: Floats, before: Floats) -> Floats:
    steps = steps[:, ~box.integer]
    weights = steps / box.width[~box.integer] ** 2
    weights /= (weights * steps).sum(axis=1, keepdims=True)
    surprise = after - before - np.einsum("pmc,pc->pm", slopes, steps)
    # A step near rounding level says nothing about the slope.
    informative = np.abs(surprise) > 1e4 * EPS * (np.abs(after) + np.abs(slopes).sum(axis=2))
    update = (surprise * informative)[:, :, None] * weights[:, None, :]
    return np.asarray(slopes + np.nan_to_num(update, nan=0.0, posinf=0.0, neginf=0.0))


@np.errstate(all="ignore")
def _newton_step(evaluator: Evaluator, points: Floats, values: Floats, slopes: Floats) -> Floats:
    box, limits = evaluator.box, evaluator.constraints.limits
    free = ~box.integer
    # Aim a few roundings inside an inequality, so that the point really meets it.
    terms = np.abs(values) + np.einsum("pmc,pc->pm", np.abs(slopes), np.abs(points[:, free]))
    margin = np.minimum(2 * EPS * terms, (limits.aims[1] - limits.aims[0]) / 2)
    least, most = limits.aims[0] + margin - values, limits.aims[1] - margin - values

    down, up = (((limit - points) / box.width)[:, free] for limit in (box.lower, box.upper))
    moved = points.copy()
    moved[:, free] += short_steps(slopes * box.width[free], least, most, down, up) * box.width[free]
    return box.clip(moved)
