"""Repair: moving trial points onto the constraints by the least change, with no objective values.

It also sets the default tolerance of each equality, which follows from that equality's own scale.
"""

from __future__ import annotations

import math
import time

import numpy as np

from skde.engine import Box, Run
from skde.engine.space._sampling import sample
from skde.numerics import EPS, Floats, Mask

from ._constraints import CALLS_PER_POINT, EQ_TOL, Constraints
from ._integers import GreedyMoves, IntegerProgram
from ._newton import NODES_PER_POINT, USUAL_STEPS, Newton, Plan, RepairMemory

_LEAST_SECONDS = 0.1  # for an integer program, so that a run out of time still gets a point
_MOST_NUMBERS = 2_000_000  # in the derivatives of the points that are moved together
_MOST_PRODUCTS = 100_000_000  # multiplications in one such step, which no time limit can interrupt
_SAMPLES = 5
_NUDGE = 0.1  # the share by which each variable is moved, to measure a constraint's scale
_SHARE = 1e-6  # of that scale, so only a scale below 0.01 gives less than `EQ_TOL`


class Repair:
    """Moves points onto the constraints that they would seldom meet by chance.

    Attributes
    ----------
    is_needed : bool
        There are such constraints: equalities, thin bands, or linear ones on integers.
    """

    def __init__(
        self,
        box: Box,
        constraints: Constraints,
        memory: RepairMemory | None,
        deadline: float = math.inf,
    ) -> None:
        self._box, self._constraints, self._deadline = box, constraints, deadline
        self.newton = Newton(box, constraints, memory)
        self._projects = bool(constraints.narrow.any()) and not box.integer.all()
        linear = (box.integrality & box.free).any() and not constraints.nonlinear.all()
        self._greedy = GreedyMoves(box, constraints) if linear else None
        self._program = IntegerProgram(box, constraints) if linear else None
        self.is_needed = self._projects or self._program is not None

    def apply(self, points: Floats, probe: bool | Mask) -> Plan[tuple[Floats, Floats]]:
        """Return the points to evaluate, and their constraint values. A `probe` stays in place."""
        if not self.is_needed:
            return points, (yield points)
        points, memory = points.copy(), self.newton.memory
        rows = np.flatnonzero(~np.broadcast_to(probe, len(points)))
        if self._greedy is not None:
            points[rows] = self._greedy.apply(points[rows])
        values = (yield points).copy()
        memory.spare_calls += (CALLS_PER_POINT - 1 - bool(self._program)) * len(rows)
        yield from self._project(points, values, rows)
        if self._program is None:
            return points, values
        memory.spare_nodes += NODES_PER_POINT * len(rows)
        moved = []
        for row in rows[self._program.is_needed(points[rows], values[rows])]:
            if memory.spare_nodes <= 0:
                break
            seconds = max(self._deadline - time.monotonic(), _LEAST_SECONDS)
            points[row], nodes = self._program.nearest(points[row], seconds)
            memory.spare_nodes -= nodes
            moved.append(row)
            yield points[:0]  # lets the caller look at the clock
        if len(rows := np.array(moved, np.intp)):
            values[rows] = yield points[rows]
            yield from self._project(points, values, rows)
        return points, values

    def _project(self, points: Floats, values: Floats, rows: np.ndarray) -> Plan[None]:
        if not self._projects:
            return
        violation = self.newton.violation(points[rows], values[rows])
        broken = (violation > 0) & np.isfinite(values[rows]).all(axis=1)
        rows = rows[broken][violation[broken].argsort(kind="stable")]  # the cheapest come first
        components, dimension = max(1, values.shape[1]), self._box.dimension
        numbers = dimension * max(components, dimension * bool(self._constraints.functions))
        products = components * dimension * min(components, dimension)
        count = max(1, min(_MOST_NUMBERS // numbers, _MOST_PRODUCTS // products))
        while size := int(min(len(rows), count, self.newton.affordable())):
            part, rows = rows[:size], rows[size:]
            points[part], values[part] = yield from self.newton.project(points[part], values[part])


def known_rows(run: Run, asked: Floats, points: Floats) -> Mask:
    """Tell which points repair has moved onto one that has a result, or onto another of them."""
    known = np.zeros(len(points), bool)
    if run.archive is not None and not run.selection.noisy:
        known |= (points != asked).any(axis=1)
        order = known.argsort(kind="stable")
        known[order[run.archive.new_rows(points[order])]] = False
    return known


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
