"""Steps that minimize a quadratic model within a trust region and the linearized constraints."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from skde.engine import stored
from skde.numerics import EPS, Floats
from skde.numerics.quadratic_program import LinearLimits, least_excess, minimize_quadratic

from ._models import GaussNewton, Lagrangian
from ._step_rule import Step
from ._subspace import Iterate, Subspace

_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.2, 2.5, 3.0
_POOR, _FAIR, _GOOD = 0.2, 0.3, 0.6  # a step's gain, as a share of the promise
_MOST_CORRECTIONS, _MOST_REJECTIONS = 4, 8
_LONGEST_CORRECTION = 0.75  # of the step
# How far inside an inequality to aim: in its errors, and as a share of what it was just broken by.
_SAFETY, _OVERSHOOT = 1.5, 0.2


@stored
@dataclass(eq=False)
class TrustRegion:
    """SQP for a value, and Levenberg-Marquardt for residuals.

    From an infeasible point it only seeks the nearest feasible one, and after that it stays
    feasible. A trial that the outputs' curvature spoiled is corrected: the same model is solved
    again, shifted to match that trial. That costs one point, and new slopes cost n.

    Attributes
    ----------
    radius, size : float
        Of the region and of the latest step, as shares of the box.
    promise : float
        The gain that the model predicted for the step: in value, or in violation if infeasible.
    shortfall : float
        What the last trial lacked, which a correction must about halve.
    overshoot : ndarray or float
        How far inside each constraint to aim, for what this step's trials broke it by.
    gain : float
        That of the best trial of this step.
    settled : bool
        The model promised no gain beyond the errors, and not because the region had shrunk.
    chain : int
        The steps since the last probe, over which the slopes were only updated.
    """

    needs_bends: ClassVar[bool] = False
    model: GaussNewton | Lagrangian
    radius: float = _FIRST_RADIUS
    promise: float = 0.0
    shortfall: float = np.inf
    overshoot: Floats | float = 0.0
    corrections: int = 0
    rejections: int = 0
    chain: int = 0
    gain: float = 0.0
    settled: bool = False
    size: float = 0.0
    trials: Floats = field(default_factory=lambda: np.empty(0))
    chosen: int = -1

    def probe_sizes(self, space: Subspace, here: Iterate) -> Floats:
        length = space.length(here.point) if here.is_rough else space.magnitude(here.point)
        errors, stiffness = self.model.sensitivity(space, here, length)
        slopes = np.abs(here.slopes[:, space.constraints])
        spans = np.append(length @ slopes, length**2 @ stiffness)
        weights = np.where(spans > 0, 1 / spans, 0.0)
        error = np.append(here.errors(space.constraints), errors) @ weights
        return np.sqrt(error / (slopes @ weights[:-1] / length + stiffness * weights[-1]))

    def frame(self) -> None:
        return None

    def learn(
        self, space: Subspace, here: Iterate, slopes: Floats, bends: Floats, steps: Floats
    ) -> None:
        np.copyto(slopes, here.slopes, where=~np.isfinite(slopes))  # an old slope beats none
        self.model.learn(space, here, slopes)
        here.slopes, self.chain = slopes, 0

    def aim(self, space: Subspace, here: Iterate, afresh: bool) -> Step:
        if afresh:
            self.model.forget()
        self.rejections, self.gain = 0, 0.0
        self.radius = max(self.radius, 1e-3 if afresh else 0.0)
        return self._begin_trial(space, here)

    def judge(self, space: Subspace, here: Iterate, points: Floats, outputs: Floats) -> Step:
        step, reached, self.chosen = points[0] - here.point, outputs[0], -1
        before, after = (_violation(space, here, row) for row in (here.outputs, reached))
        gain = before - after if before else -np.inf if after else here.value - reached[0]
        if gain > self.gain:
            self.chosen, self.gain = 0, gain
        if before:
            shortfall = 0.0
        elif after or not space.fits:
            shortfall = after
        else:
            shortfall = self.promise - gain if gain < _GOOD * self.promise else 0.0
        if self._correct(space, here, step, reached, shortfall):
            return Step.TRYING
        if self.gain > 0:
            ratio = self.gain / self.promise
            if ratio > _GOOD:
                self.radius = min(max(self.radius, _GROWTH * self.size), 1e3)
            elif ratio < _POOR and not self.chain:
                self.radius = self.size / 2
            return Step.TAKEN
        if self.chain:  # blame the slopes
            return Step.FAILED
        self.rejections, self.radius = self.rejections + 1, self.size / _SHRINKAGE
        if self.rejections < _MOST_REJECTIONS and self._begin_trial(space, here) is Step.TRYING:
            return Step.TRYING
        self.settled = self.rejections == 1 and self.promise < 1e-10 * abs(here.value)
        self.radius *= _SHRINKAGE**self.rejections
        return Step.FAILED

    def moved(self, space: Subspace, here: Iterate, point: Floats, outputs: Floats) -> bool:
        """After a step that went as promised, Broyden's update of the slopes does for the next."""
        step = point - here.point
        self.model.moved(step)
        known = np.isfinite(outputs).all() and np.isfinite(here.outputs).all()
        if not (space.fits and known and self.gain > _FAIR * self.promise) or self.chain >= len(
            step
        ):
            return False
        if self.gain < 1e-3 * here.value:
            return False
        weights = step / space.width**2
        surprise = outputs - here.outputs - step @ here.slopes
        here.slopes = here.slopes + np.multiply.outer(weights / (weights @ step), surprise)
        self.model.learn(space, here, here.slopes)
        self.chain += 1
        return True

    def effects(self, space: Subspace, here: Iterate) -> Floats:
        return (
            np.asarray(np.linalg.norm(here.slopes[:, space.residuals], axis=1) * space.width) ** 2
        )

    def is_smooth(self, space: Subspace, here: Iterate, fall: float) -> bool:
        return self.settled

    def _begin_trial(self, space: Subspace, here: Iterate) -> Step:
        self.corrections, self.shortfall, self.settled = 0, np.inf, False
        self.overshoot = 0.0
        excess, violation = space.excess(here.outputs), _violation(space, here, here.outputs)
        step = self._solve(space, here, here.outputs, excess, bool(violation))
        if step is None:
            return Step.FAILED
        if violation:
            predicted = here.outputs + step @ here.slopes
            self.promise, least = violation - _violation(space, here, predicted), 1e-2 * violation
        else:
            self.promise = self.model.gain(space, here, step)
            least = max(self.model.error(space, here), 4 * EPS * abs(here.value))
        self.size = self.model.size(space, step)
        if not self.promise > least:
            self.settled = not violation and not self.rejections
            return Step.NEEDLESS
        self.trials = (here.point + step)[None]
        return Step.TRYING

    def _correct(
        self, space: Subspace, here: Iterate, step: Floats, reached: Floats, shortfall: float
    ) -> bool:
        if not 0 < shortfall < 0.6 * self.shortfall or self.corrections == _MOST_CORRECTIONS:
            return False
        shifted = np.where(np.isfinite(reached), reached - step @ here.slopes, here.outputs)
        corrected = self._solve(space, here, shifted, space.excess(reached), False)
        if (
            corrected is None
            or self.model.size(space, corrected - step) > _LONGEST_CORRECTION * self.size
        ):
            return False
        if space.fits and self.model.gain(space, here, corrected, shifted) < _FAIR * self.promise:
            return False
        self.corrections, self.shortfall = self.corrections + 1, shortfall
        self.trials = (here.point + corrected)[None]
        return True

    def _solve(
        self, space: Subspace, here: Iterate, outputs: Floats, excess: Floats, restoring: bool
    ) -> Floats | None:
        """Return the best step for a model that has these `outputs` at `here`."""
        self.overshoot = np.maximum(self.overshoot, _OVERSHOOT * excess)
        margin = _SAFETY * here.errors(space.constraints) + self.overshoot
        limits = _linearize(space, here, outputs, margin, self.radius)
        if restoring:
            step = least_excess(limits)
            return None if step is None else step * space.width
        hessian, gradient = self.model.quadratic(space, here, outputs, self.radius)
        solution = minimize_quadratic(hessian, gradient, limits)
        if solution is None:  # constraints may pinch so that there is no room for a margin
            limits = _linearize(space, here, outputs, 0 * margin, self.radius)
            solution = minimize_quadratic(hessian, gradient, limits)
        if solution is None:
            return None
        self.model.multipliers = solution[1]
        return solution[0] * space.width


def _linearize(
    space: Subspace, here: Iterate, outputs: Floats, margin: Floats, radius: float
) -> LinearLimits:
    """Return the limits on a step in shares of the box, a `margin` inside the true ones."""
    scale = space.width
    down = np.maximum((space.lower - here.point) / scale, -radius)
    up = np.minimum((space.upper - here.point) / scale, radius)
    matrix, values = here.slopes[:, space.constraints].T * scale, outputs[space.constraints]
    if space.limits is None:
        return LinearLimits(matrix, values, values, down, up)
    lower, upper = space.limits.aims
    margin = np.minimum(margin, np.where(space.limits.equality, 0.0, (upper - lower) / 4))
    return LinearLimits(matrix, lower + margin - values, upper - margin - values, down, up)


def _violation(space: Subspace, here: Iterate, outputs: Floats) -> float:
    """Return the sum of the distances to the broken constraints, as shares of the box."""
    excess = space.excess(outputs)
    if not excess.any():
        return 0.0
    norms = np.linalg.norm(here.slopes[:, space.constraints].T * space.width, axis=1)
    return float(np.linalg.norm(excess / np.where(norms > 0, norms, 1.0)))
