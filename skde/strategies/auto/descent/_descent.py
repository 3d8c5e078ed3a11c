"""Quasi-Newton descent on finite differences, as a sequence of batches."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Box, Population, stored
from skde.numerics import EPS, Floats

from ._curvature import Curvature
from ._line import FIRST_LENGTHS, Try, next_lengths

_BATCH_COORDINATES = 1_000_000


@stored
@dataclass(eq=False)
class Refinement:
    """Stands in for a `Descent` under constraints, where the caller does the local search."""

    best: Population
    trail: list[float]
    done: bool = False
    smooth: bool = True
    learned: None = None

    def propose(self, box: Box) -> Batch:
        return Batch(self.best.points.copy(), refine=True)

    def update(self, box: Box, evaluated: Population) -> None:
        if evaluated.scores[0] < self.best.scores[0]:
            self.best = evaluated.copy()
        self.trail.append(float(self.best.values[0]))
        self.done = True


@stored
@dataclass(eq=False)
class Descent:
    """BFGS over the continuous coordinates, within the box.

    It takes turns at probing the gradient and searching along a line. The first probe is
    two-sided, which measures each coordinate's `bend` (second derivative). That sets the first
    step, and the size and bias correction of later one-sided probes, so that the units of
    variables and objective do not matter. A failed step is retried with a two-sided probe, and
    then with the learned curvature forgotten.

    Attributes
    ----------
    trail : list of float
        The value at the start and after each step.
    smooth : bool
        It ended at a minimum that shows no kink, so that the value is good to rounding.
    learned : Curvature or None
        The curvature before rounding errors came to dominate, to start another descent with.
    """

    best: Population
    trail: list[float]
    gradient: Floats
    bend: Floats
    curvature: Curvature | None
    learned: Curvature | None = None
    done: bool = False
    smooth: bool = False
    failures: int = 0
    moved: Floats | None = None
    # The probe under way, if there is no direction.
    steps: Floats = field(default_factory=lambda: np.empty(0))
    rises: Floats = field(default_factory=lambda: np.empty(0))
    # The line search under way.
    direction: Floats | None = None
    lengths: list[float] = field(default_factory=list)
    tried: list[Try] = field(default_factory=list)
    candidate: Population | None = None

    @classmethod
    def begin(cls, box: Box, start: Population, curvature: Curvature | None) -> Descent:
        zeros = np.zeros(np.count_nonzero(~box.integer))
        descent = cls(start.copy(), [float(start.values[0])], zeros, zeros.copy(), curvature)
        descent._place_probes(box, 1e-4 * box.magnitude(start.points[0])[~box.integer], True)
        return descent

    def propose(self, box: Box) -> Batch:
        columns = (~box.integer).nonzero()[0]
        if self.direction is not None:
            points = self.best.points.repeat(len(self.lengths), axis=0)
            points[:, columns] += np.multiply.outer(self.lengths, self.direction)
        else:
            first = len(self.rises)
            rows = np.arange(min(len(self.steps) - first, 1 + _BATCH_COORDINATES // box.dimension))
            points = self.best.points.repeat(len(rows), axis=0)
            points[rows, columns[(first + rows) % len(columns)]] += self.steps[first + rows]
        return Batch(box.clip(points))

    def update(self, box: Box, evaluated: Population) -> None:
        rises = np.where(evaluated.violations == 0, evaluated.values - self.trail[-1], np.inf)
        if self.direction is not None:
            self._search_line(box, self.direction, evaluated, rises)
            return
        self.rises = np.concatenate([self.rises, rises])
        if len(self.rises) == len(self.steps):
            self._aim(box, self._take_gradient(box))

    @property
    def _two_sided(self) -> bool:
        return len(self.steps) > len(self.gradient)

    def _noise(self, box: Box) -> float:
        """Return the rounding error of a value, from its own size and from the point's."""
        point = self.best.points[0, ~box.integer]
        return EPS * (abs(self.trail[-1]) + float(np.abs(self.gradient) @ np.abs(point)))

    def _plan_probes(self, box: Box, two_sided: bool) -> None:
        magnitude = box.magnitude(self.best.points[0])[~box.integer]
        size = (30 if two_sided else 3) * np.sqrt(self._noise(box) / np.abs(self.bend))
        size = np.fmax(np.fmin(size, 1e-5 * magnitude), 1e-12 * magnitude)
        self._place_probes(box, size, two_sided)

    def _place_probes(self, box: Box, size: Floats, two_sided: bool) -> None:
        free = ~box.integer
        point = self.best.points[0, free]
        size = np.minimum(np.maximum(size, 4 * EPS * np.abs(point)), box.width[free] / 8)
        below, above = point - box.lower[free], box.upper[free] - point
        steps = np.where(below <= above, size, -size)
        if two_sided:
            steps = np.array([steps, np.where(np.minimum(below, above) > size, -steps, 2 * steps)])
        self.steps = (point + steps - point).ravel()
        self.rises, self.direction = np.empty(0), None

    def _take_gradient(self, box: Box) -> Curvature:
        count = len(self.gradient)
        slopes, steps = self.rises / self.steps, self.steps[:count]
        if self._two_sided:
            bend = 2 * (slopes[:count] - slopes[count:]) / (steps - self.steps[count:])
            resolved = np.isfinite(bend) & (np.abs(bend) * steps**2 > 8 * self._noise(box))
            self.bend = np.where(resolved, bend, self.bend)
            slopes = np.where(np.isfinite(slopes[:count]), slopes[:count], slopes[count:])
        gradient = slopes - 0.5 * self.bend * steps
        gradient = np.where(np.isfinite(gradient), gradient, 0.0)
        if self.curvature is None or self.failures > 1:
            stiffness = np.maximum(np.abs(self.bend), np.abs(gradient) / box.width[~box.integer])
            self.curvature = Curvature.diagonal(np.where(stiffness > 0, 1 / stiffness, 0.0))
        elif self.moved is not None:
            change = np.where(self.moved != 0, gradient - self.gradient, 0.0)
            self.curvature = self.curvature.updated(self.moved, change)
        self.gradient, self.moved = gradient, None
        return self.curvature

    def _aim(self, box: Box, curvature: Curvature) -> None:
        free = ~box.integer
        point = self.best.points[0, free]
        at_lower, at_upper = point <= box.lower[free], point >= box.upper[free]
        held = (at_lower & (self.gradient > 0)) | (at_upper & (self.gradient < 0))
        direction = -curvature.solve(np.where(held, 0.0, self.gradient))
        direction[held | (at_lower & (direction < 0)) | (at_upper & (direction > 0))] = 0.0
        direction /= max(1.0, np.abs(direction / box.width[free]).max())
        if 2 * EPS * abs(self.trail[-1]) < -(direction @ self.gradient) < np.inf:
            self.direction, self.lengths = direction, list(FIRST_LENGTHS)
            self.tried, self.candidate = [], None
        elif self._two_sided:
            self._finish(box)
        else:
            self._fail(box)

    def _search_line(
        self, box: Box, direction: Floats, evaluated: Population, rises: Floats
    ) -> None:
        self.tried += zip(self.lengths, rises.tolist())
        row = evaluated.best_row()
        if evaluated.scores[row] < (self.candidate or self.best).scores[0]:
            self.candidate = evaluated[row]
        slope = float(direction @ self.gradient)
        self.lengths = next_lengths(self.tried, slope, 2 * EPS * abs(self.trail[-1]))
        if self.lengths:
            return
        if self.candidate is None:
            self._fail(box)
        else:
            self._move(box, self.candidate)

    def _move(self, box: Box, to: Population) -> None:
        step = (to.points - self.best.points)[0]
        self.best, self.moved = to, step[~box.integer]
        self.trail.append(float(to.values[0]))
        gain = self.trail[-2] - self.trail[-1]
        tiny = (np.abs(step) <= 1e-11 * box.magnitude(to.points[0])).all()
        if tiny or gain <= 8 * EPS * abs(self.trail[-1]):
            self._fail(box)
        else:
            if gain > 1e4 * self._noise(box):
                self.learned = self.curvature
            self.failures = 0
            self._plan_probes(box, False)
        self.done |= len(self.trail) > 100 + 10 * len(self.gradient)

    def _fail(self, box: Box) -> None:
        self.failures += 2 if self._two_sided and not self.failures else 1
        if self.failures > 2 or len(self.trail) == 1:
            self._finish(box)
        else:
            self.moved = None
            self._plan_probes(box, True)

    def _finish(self, box: Box) -> None:
        # At a kink the probes rise in proportion to their size, far more than they were sized for.
        # Probes that have shrunk to fit it show a bend out of all proportion instead.
        bend, drop = np.abs(self.bend), self.trail[0] - self.trail[-1]
        bump = (bend * self.steps[: len(bend)] ** 2).max()
        sharpness = (bend * box.magnitude(self.best.points[0])[~box.integer] ** 2).max()
        kinked = not (bump <= 1e5 * self._noise(box) + 1e-16 * drop and sharpness <= 1e8 * drop)
        self.done, self.smooth = True, len(self.trail) > 1 and not kinked
