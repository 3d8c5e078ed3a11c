"""The default tolerance of each equality, which follows from its own scale."""

from __future__ import annotations

import numpy as np

from skde.engine import Box
from skde.engine.space._sampling import sample
from skde.numerics import EPS, Floats

from ._constraints import EQ_TOL, Constraints
from ._newton import USUAL_STEPS, Newton, Plan

_SAMPLES = 5
_NUDGE = 0.1  # of each variable's value
_SHARE = 1e-6  # of what a nudge does, so only equalities of a scale below 0.01 are tightened


def measure_tolerances(box: Box, constraints: Constraints, newton: Newton) -> Plan[Floats]:
    """Return a tolerance for each component.

    The scale is how much the component changes when a point on the constraints is nudged. Its
    values across the box may be greater by any factor, so they serve only where that fails.
    """
    rng = np.random.default_rng(0)
    points = sample(rng, box, _SAMPLES)
    values = yield points
    typical = _median_size(values, constraints.limits.lower)
    row = int(newton.violation(points, values).argmin())
    point, value = points[[row]], values[[row]]
    if not box.integer.all() and np.isfinite(value).all():
        # The point only has to get near the constraints, so most calls are kept for the search.
        kept = max(newton.memory.spare_calls - USUAL_STEPS * (box.dimension + 3), 0)
        newton.memory.spare_calls -= kept
        point, value = yield from newton.project(point, value, exact=True)
        newton.memory.spare_calls += kept
    factors = 1 + _NUDGE * rng.uniform(-1, 1, (_SAMPLES, len(box.bounds)))
    local = _median_size((yield box.encode(box.decode(point) * factors)), value)
    newton.memory.spare_calls -= 2 * _SAMPLES

    limit = constraints.limits.lower
    reached = local * 1e-3 > _median_size(value, limit)
    scale = np.where(reached & (local > 4 * EPS * typical), local, typical)
    tolerance = np.where(scale > 0, np.minimum(_SHARE * scale, EQ_TOL), EQ_TOL)
    rounding = 8 * EPS * np.abs(np.where(constraints.limits.equality, limit, 0.0))
    return np.maximum(tolerance, rounding)


@np.errstate(all="ignore")
def _median_size(values: Floats, origin: Floats) -> Floats:
    """Return the median distance from `origin` in each column, among the finite ones; else 0."""
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(np.abs(values - origin)), axis=0), 0.0)
