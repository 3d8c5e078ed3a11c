"""Newton's method for the constraints: the shortest move of the continuous variables onto them.

Each step is the least change that meets the linearized constraints within the bounds. Jacobians are
the main cost, so a point starts with one that is extrapolated from earlier points, and corrects it
by Broyden's update. Calls are rationed by the number of trial points. See Nocedal and Wright,
Numerical Optimization (2006), chapter 11.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from skde.engine import Box, stored
from skde.numerics import EPS, Floats, Indices, Mask
from skde.numerics.differences import axis_probes, forward_differences, inward_steps
from skde.numerics.quadratic_program import short_steps

from ._constraints import Constraints

NODES_PER_POINT, _FIRST_NODES = 5, 1000
_MOST_KEPT, _MOST_NUMBERS = 200, 1_000_000

_Outcome = TypeVar("_Outcome")
# A generator that yields points and is sent their constraint values, in a batch or a stream.
Plan: TypeAlias = Generator[Floats, Floats, _Outcome]

_MOST_STEPS = 30
USUAL_STEPS = 4
_MOST_SETBACKS = 3
_BORROWED_GAIN = 0.1  # the share of the violation that a step with a borrowed Jacobian may leave
_COARSE_STEP = 1e-3  # of the box: long enough to show through output of five or six digits


@stored
@dataclass(frozen=True, eq=False)
class SlopeModel:
    """Jacobians at new points, by linear extrapolation of the latest measured ones.

    That is exact for quadratic constraints.
    """

    places: Floats  # where they were measured, as shares of the box; the latest last
    slopes: Floats  # the Jacobian at each place
    coarse: bool  # they came from long steps, since short ones showed only noise
    _weights: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def fit(
        cls, earlier: SlopeModel | None, places: Floats, slopes: Floats, coarse: bool
    ) -> SlopeModel:
        if earlier is not None:
            places, slopes = np.r_[earlier.places, places], np.r_[earlier.slopes, slopes]
        count = max(
            1, min(places.shape[1] * 3 // 2 + 2, _MOST_KEPT, _MOST_NUMBERS // slopes[0].size)
        )
        places, slopes = places[-count:], slopes[-count:]
        return cls(places, slopes, coarse, np.linalg.pinv(places - places[-1], rcond=1e-3))

    @np.errstate(all="ignore")
    def at(self, places: Floats) -> Floats:
        weights = (places - self.places[-1]) @ self._weights
        # Far from the measurements, their differences are mostly error.
        weights /= np.maximum(np.abs(weights).max(axis=1, keepdims=True) / 10, 1)
        weights[:, -1] += 1 - weights.sum(axis=1)
        return np.tensordot(weights, self.slopes, 1)


@stored
@dataclass(slots=True, eq=False)
class RepairMemory:
    """What one repair leaves to the next: the slopes, and the work that it may still do.

    That is counted in calls of the constraints, and in nodes of an integer program's tree.
    """

    spare_calls: int
    model: SlopeModel | None = None
    spare_nodes: float = _FIRST_NODES

    @classmethod
    def fresh(cls, dimension: int) -> RepairMemory:
        return cls(dimension**2 + 50 * (dimension + 4))


@dataclass(eq=False)
class _Moving:
    """The points under way. Each Jacobian is `fresh`, `borrowed` from the model, or updated."""

    rows: Indices
    x: Floats
    values: Floats
    violation: Floats
    slopes: Floats
    fresh: Mask
    borrowed: Mask
    coarse: Mask
    setbacks: Indices

    def __getitem__(self, kept: Mask) -> _Moving:
        return _Moving(**{name: table[kept] for name, table in vars(self).items()})


class Newton:
    """Projects many points at once, as a generator that yields the points to evaluate.

    A point whose steps gain little gets its own Jacobian, if the calls can be spared. If that
    misleads it too, it changes between short and long finite differences.
    """

    def __init__(self, box: Box, constraints: Constraints, memory: RepairMemory | None) -> None:
        self._box, self._constraints = box, constraints
        self._columns, self._costly = np.flatnonzero(~box.integer), bool(constraints.functions)
        self.memory = memory or RepairMemory.fresh(box.dimension)

    def affordable(self) -> float:
        """Return how many points to move together, so that the calls suffice to finish them."""
        if not self._costly:
            return math.inf
        usual = len(self._columns) + 2 * USUAL_STEPS
        count = (self.memory.spare_calls - 2 * len(self._columns) - _MOST_STEPS) // usual
        return max(0, count if self.memory.model else min(count, 1))

    def violation(self, points: Floats, values: Floats, exact: bool = False) -> Floats:
        """Return how far each point is from where `project` would leave it alone."""
        tolerance = 0.0 if exact else self._constraints.repair_tolerance(self._box.decode(points))
        with np.errstate(over="ignore"):
            return self._constraints.limits.excess(values, tolerance).sum(axis=1)

    def project(
        self, x: Floats, values: Floats, exact: bool = False
    ) -> Plan[tuple[Floats, Floats]]:
        """Return the best points reached, and their values. `exact` ignores ``eq_tol``."""
        rows, violation = np.arange(len(x)), self.violation(x, values, exact)
        points, components, least = x.copy(), values.copy(), violation.copy()
        model, setbacks = self.memory.model, np.zeros_like(rows)
        coarse, fresh = np.full(len(x), bool(model and model.coarse)), np.full(len(x), not model)
        if model is None:
            self.memory.spare_calls -= len(x) * len(self._columns)
            slopes = yield from self._slopes(x, values, coarse)
        else:
            slopes = _finite(model.at(self._places(x)))
        now = _Moving(rows, x, values, violation, slopes, fresh, ~fresh, coarse, setbacks)
        for _ in range(_MOST_STEPS):
            now = now[self._pay((now.violation > 0) & (now.setbacks <= _MOST_SETBACKS), 1)]
            if not len(now.rows):
                break
            yield from self._iterate(now, exact)
            better = now.violation < least[now.rows]
            rows = now.rows[better]
            points[rows], components[rows] = now.x[better], now.values[better]
            least[rows] = now.violation[better]
        return points, components

    def _iterate(self, now: _Moving, exact: bool) -> Plan[None]:
        """Take a step from each point, and renew the derivatives that have served badly."""
        moved = self._step(now.x, now.values, now.slopes)
        reached = yield moved
        remaining = self.violation(moved, reached, exact)
        slow = ~(remaining <= np.where(now.borrowed, _BORROWED_GAIN, 0.5) * now.violation)
        setback = ~(remaining <= 0.9 * now.violation) & ~now.borrowed
        if self._costly:
            self._remember(now[now.fresh & ~setback])
            self._broyden(now, moved, reached)
        now.setbacks += setback
        now.coarse ^= setback & now.fresh
        taken = np.isfinite(remaining) & ~(now.borrowed & (remaining > now.violation))
        now.x[taken], now.values[taken] = moved[taken], reached[taken]
        now.violation[taken], now.borrowed[:] = remaining[taken], False

        going = (now.violation > 0) & (now.setbacks <= _MOST_SETBACKS)
        now.fresh = self._pay(going & slow, len(self._columns), USUAL_STEPS * int(going.sum()))
        if now.fresh.any():
            part = now[now.fresh]
            now.slopes[now.fresh] = yield from self._slopes(part.x, part.values, part.coarse)

    def _remember(self, proven: _Moving) -> None:
        if len(proven.rows):
            places, coarse = self._places(proven.x), bool(proven.coarse[-1])
            self.memory.model = SlopeModel.fit(self.memory.model, places, proven.slopes, coarse)

    def _pay(self, wanted: Mask, calls: int, keep: int = 0) -> Mask:
        """Return the first rows of `wanted` for which `calls` each can be spared."""
        if not self._costly:
            return wanted
        granted = wanted & (calls * wanted.cumsum() <= self.memory.spare_calls - keep)
        self.memory.spare_calls -= calls * int(granted.sum())
        return granted

    def _places(self, points: Floats) -> Floats:
        return (points - self._box.lower) / self._box.width

    def _slopes(self, points: Floats, values: Floats, coarse: Mask) -> Plan[Floats]:
        """Return the constraints' derivatives by the continuous coordinates: (points, M, C)."""
        box, constraints, columns = self._box, self._constraints, self._columns
        slopes = np.empty((len(points), values.shape[1], len(columns)))
        if self._costly:
            steps = self._difference_steps(points, coarse)
            probed = yield axis_probes(points, columns, steps).reshape(-1, box.dimension)
            slopes[:] = forward_differences(probed, values, steps)
        if not constraints.nonlinear.all():
            chain = np.where(box.log_scale, box.decode(points), 1.0)[:, box.free][:, None, columns]
            with np.errstate(over="ignore"):
                linear = constraints.linear_matrix[:, box.free][:, columns] * chain
            slopes[:, ~constraints.nonlinear] = linear
        return _finite(slopes)

    def _difference_steps(self, points: Floats, coarse: Mask) -> Floats:
        box = self._box
        sizes = np.where(
            coarse[:, None], _COARSE_STEP * box.width, EPS**0.5 * box.magnitude(points)
        )
        return inward_steps(points, sizes, box.lower, box.upper)[:, self._columns]

    @np.errstate(all="ignore")
    def _broyden(self, now: _Moving, moved: Floats, reached: Floats) -> None:
        steps, width = (moved - now.x)[:, self._columns], self._box.width[self._columns]
        weights = steps / width / ((steps / width) ** 2).sum(axis=1, keepdims=True) / width
        drift, model = np.zeros_like(now.slopes), self.memory.model
        if model is not None:
            drift = _finite(model.at(self._places(moved)) - model.at(self._places(now.x)))
        secant_error = reached - now.values - np.einsum("pmc,pc->pm", now.slopes + drift / 2, steps)
        # A step far shorter than a difference shows the error of the values, and not their slope.
        informative = np.abs(steps) > 0.1 * np.abs(self._difference_steps(now.x, now.coarse))
        secant_error *= informative.any(axis=1, keepdims=True)
        now.slopes += drift + _finite(secant_error[:, :, None] * weights[:, None, :])

    @np.errstate(all="ignore")
    def _step(self, points: Floats, values: Floats, slopes: Floats) -> Floats:
        box, free, (lower, upper) = self._box, self._columns, self._constraints.limits.aims
        # Aim a few roundings inside an inequality, so that the point really meets it.
        terms = np.abs(values) + np.einsum("pmc,pc->pm", np.abs(slopes), np.abs(points[:, free]))
        margin = np.minimum(2 * EPS * terms, (upper - lower) / 2)
        matrix = slopes * box.width[free]
        unit = np.abs(matrix).max(axis=2)  # or the squares of a row might overflow or vanish
        unit[unit == 0] = 1.0
        least, most = (lower + margin - values) / unit, (upper - margin - values) / unit
        down, up = (((limit - points) / box.width)[:, free] for limit in (box.lower, box.upper))
        moved = points.copy()
        steps = short_steps(_finite(matrix / unit[:, :, None]), least, most, down, up)
        moved[:, free] += steps * box.width[free]
        return box.clip(moved)


def _finite(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, 0.0)
