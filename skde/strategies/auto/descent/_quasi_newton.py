"""BFGS with a line search, for a value within bounds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from skde.engine import stored
from skde.numerics import EPS, Floats

from ._curvature import Curvature
from ._line import Try, first_lengths, next_lengths
from ._step_rule import Step
from ._subspace import Iterate, Subspace


@stored
@dataclass(eq=False)
class QuasiNewton:
    """Two-sided probes measure each coordinate's `bend`, its second derivative.

    That sets the first step, and the size and the bias of one-sided probes, so that the units of
    the variables and of the objective do not matter.

    Attributes
    ----------
    learned : Curvature or None
        The curvature before errors came to dominate, to start another descent with.
    bump : float
        The most that the bends added to one of the latest probes.
    """

    needs_bends: ClassVar[bool] = True
    bend: Floats
    curvature: Curvature | None = None
    learned: Curvature | None = None
    bump: float = 0.0
    last_step: Floats | None = None
    direction: Floats = field(default_factory=lambda: np.empty(0))
    lengths: list[float] = field(default_factory=list)
    tried: list[Try] = field(default_factory=list)
    trials: Floats = field(default_factory=lambda: np.empty(0))
    chosen: int = -1

    def probe_sizes(self, space: Subspace, here: Iterate) -> Floats:
        stiffness = np.abs(self.bend)
        if here.is_rough:  # where the errors hide a bend, the slope says how far to reach
            length = space.length(here.point)
            stiffness = np.maximum(stiffness, np.abs(here.slopes[:, 0] * length).mean() / length**2)
        return 3 * np.sqrt(here.errors(space.value)[0] / stiffness)

    def frame(self) -> Floats | None:
        if self.curvature is None or self.curvature.inverse.ndim < 2:
            return None
        triangle, failed = lapack.dpotrf(self.curvature.inverse)
        return None if failed else np.asarray(triangle)

    def learn(
        self, space: Subspace, here: Iterate, slopes: Floats, bends: Floats, steps: Floats
    ) -> None:
        gradient, bend = slopes[:, 0], bends[:, 0]
        if len(steps) == 1:
            gradient = gradient - 0.5 * self.bend * steps[0]
        else:
            least = 8 * here.errors(space.value)[0] / steps[0] ** 2
            # A bend that the errors hide is at most that large, so the next probe reaches further.
            hidden = np.minimum(np.abs(self.bend), least / 4) if here.is_rough else self.bend
            self.bend = np.where(np.abs(bend) > least, bend, hidden)
            self.bump = float((np.abs(self.bend) * steps[0] ** 2).max())
        gradient = np.where(np.isfinite(gradient), gradient, 0.0)
        if self.curvature is not None and self.last_step is not None and len(steps) == 1:
            change = np.where(self.last_step != 0, gradient - here.slopes[:, 0], 0.0)
            self.curvature = self.curvature.updated(self.last_step, change)
        here.slopes, self.last_step = gradient[:, None], None

    def aim(self, space: Subspace, here: Iterate, afresh: bool) -> Step:
        gradient = here.slopes[:, 0]
        if self.curvature is None or afresh:
            stiffness = np.maximum(np.abs(self.bend), np.abs(gradient) / space.width)
            self.curvature = Curvature.diagonal(np.where(stiffness > 0, 1 / stiffness, 0.0))
        at_lower, at_upper = here.point <= space.lower, here.point >= space.upper
        held = (at_lower & (gradient > 0)) | (at_upper & (gradient < 0))
        direction = -self.curvature.solve(np.where(held, 0.0, gradient))
        direction[held | (at_lower & (direction < 0)) | (at_upper & (direction > 0))] = 0.0
        direction /= max(1.0, np.abs(direction / space.width).max())
        if not _least_gain(here) < -(direction @ gradient) < np.inf:
            return Step.NEEDLESS
        self.direction, self.tried = direction, []
        return self._try(here, first_lengths(min(1 + space.at_once // 2, 4)))

    def judge(self, space: Subspace, here: Iterate, points: Floats, outputs: Floats) -> Step:
        rises = outputs[:, 0] - here.value
        row, lowest = int(rises.argmin()), min([0.0, *(rise for _, rise in self.tried)])
        if (
            not self.tried and rises[0] < 0.6 * rises[row]
        ):  # the model's own step, if nearly as good
            row = 0
        self.chosen = row if rises[row] < lowest else -1
        self.tried += zip(self.lengths, rises.tolist())
        slope = float(self.direction @ here.slopes[:, 0])
        if lengths := next_lengths(self.tried, slope, _least_gain(here), len(self.lengths)):
            return self._try(here, lengths)
        return Step.TAKEN if min(lowest, rises[row]) < 0 else Step.FAILED

    def moved(self, space: Subspace, here: Iterate, point: Floats, outputs: Floats) -> bool:
        self.last_step = point - here.point
        if here.value - outputs[0] > 1e4 * here.errors(space.value)[0]:
            self.learned = self.curvature
        return False

    def effects(self, space: Subspace, here: Iterate) -> Floats:
        return (np.abs(here.slopes[:, 0]) + np.abs(self.bend) * space.width) * space.width

    def is_smooth(self, space: Subspace, here: Iterate, fall: float) -> bool:
        # At a kink the probes rise in proportion to their size, far more than they were sized for.
        # Probes that have shrunk to fit it show a bend out of all proportion instead.
        sharpness = (np.abs(self.bend) * space.magnitude(here.point) ** 2).max()
        level = self.bump <= 1e5 * here.errors(space.value)[0] + 1e-16 * fall
        return bool(level and fall > 0 and sharpness <= 1e8 * fall)

    def _try(self, here: Iterate, lengths: list[float]) -> Step:
        self.lengths = lengths
        self.trials = here.point + np.multiply.outer(lengths, self.direction)
        return Step.TRYING


def _least_gain(here: Iterate) -> float:
    return max(2 * EPS * abs(here.value), float(here.roughness[0]) / 2)
