"""The coordinates that a descent moves, and what it knows of a point in them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.engine import Box, Population, Run, stored
from skde.numerics import EPS, Floats


@stored
@dataclass(eq=False)
class Iterate:
    """A point of the continuous coordinates.

    Attributes
    ----------
    outputs : ndarray of shape (m,)
        The value, then the constraints' values, then the residuals. Not finite where unknown.
    slopes : ndarray of shape (n, m)
        Their latest derivatives, which may be those of the point before; 0 where unknown.
    roughness : ndarray of shape (m,)
        The measured error of each output; 0 where floating-point rounding explains it.
    """

    point: Floats
    outputs: Floats
    slopes: Floats
    roughness: Floats

    @property
    def value(self) -> float:
        return float(self.outputs[0])

    @property
    def is_rough(self) -> bool:
        return bool(self.roughness.any())

    def widen(self, width: int) -> None:
        """Make room for the residuals, whose number shows with the first probes."""
        if extra := width - len(self.outputs):
            self.outputs = np.pad(self.outputs, (0, extra), constant_values=np.nan)
            self.slopes = np.pad(self.slopes, ((0, 0), (0, extra)))
            self.roughness = np.pad(self.roughness, (0, extra))

    def move(self, point: Floats, outputs: Floats) -> None:
        if 0 < abs(outputs[0]) < abs(self.value) < np.inf:
            # Most errors are a share of the value. If these are not, a step will fail and show it.
            self.roughness[0] *= abs(outputs[0] / self.value)
        self.point, self.outputs = point, outputs

    def errors(self, part: slice) -> Floats:
        """Return the error of some outputs, counting the rounding of the point itself."""
        sizes = np.abs(self.outputs[part]) + np.abs(self.point) @ np.abs(self.slopes[:, part])
        return np.fmax(EPS * np.where(np.isfinite(sizes), sizes, 0.0), self.roughness[part])


class Subspace:
    """The continuous coordinates through a point, whose integers stay as they are.

    Attributes
    ----------
    value, constraints, residuals : slice
        Where these stand among the outputs.
    """

    def __init__(self, run: Run, box: Box, through: Floats) -> None:
        self._box, self._through = box, through
        self._columns = np.flatnonzero(~box.integer) if box.integer.any() else slice(None)
        self.lower, self.upper = box.lower[self._columns], box.upper[self._columns]
        self.width = box.width[self._columns]
        self.limits, self.fits = run.limits, run.terms.residuals
        self.at_once = run.width
        end = 1 if self.limits is None else 1 + len(self.limits.lower)
        self.value, self.constraints, self.residuals = slice(1), slice(1, end), slice(end, None)

    def enter(self, points: Floats) -> Floats:
        return points[..., self._columns]

    def leave(self, points: Floats) -> Floats:
        """Return whole rows within the box."""
        points = self.clip(points)
        if isinstance(self._columns, slice):
            return points
        rows = np.tile(self._through, (*points.shape[:-1], 1))
        rows[..., self._columns] = points
        return rows

    def clip(self, points: Floats) -> Floats:
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def magnitude(self, point: Floats) -> Floats:
        whole = point if isinstance(self._columns, slice) else self.leave(point)
        return self.enter(self._box.magnitude(whole))

    def length(self, point: Floats) -> Floats:
        """Return how far each coordinate may have to move before the slopes change."""
        return np.minimum(100 * self.magnitude(point), self.width)

    def outputs(self, evaluated: Population, width: int = 0) -> Floats:
        """Return a row of at least `width` outputs for each point, with NaN where there is none."""
        if self.limits is None and not self.fits:
            return np.where(evaluated.violations == 0, evaluated.values, np.inf)[:, None]
        terms = evaluated.outputs.get("residuals", evaluated.points[:, :0])
        start = self.constraints.stop
        table = np.full((len(evaluated), max(width, start + terms.shape[1])), np.nan)
        table[:, 0] = evaluated.values
        table[:, self.constraints] = evaluated.outputs.get("constraints", np.nan)
        table[:, start : start + terms.shape[1]] = terms
        return table

    def excess(self, outputs: Floats) -> Floats:
        """Return how far each constraint is broken."""
        values = outputs[..., self.constraints]
        return values if self.limits is None else self.limits.excess(values)
