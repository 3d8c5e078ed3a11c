"""Steps that minimize a quadratic model within a trust region and the linearized constraints.

For a value, this is sequential quadratic programming (SQP) with Powell's damped BFGS estimate of
the Lagrangian's Hessian. For residuals it is Levenberg-Marquardt. See Nocedal and Wright, Numerical
Optimization (2006), chapters 10 and 18. Steps and matrices are in units of the iterate's scale.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from skde.numerics import EPS, Floats
from skde.numerics.quadratic_program import LinearLimits, least_excess, minimize_quadratic

from ._problem import Iterate, LocalProblem, Step

_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.2, 2.5, 3.0
_POOR, _FAIR, _GOOD = 0.2, 0.3, 0.6  # ratios of the actual to the predicted reduction
_MOST_CORRECTIONS, _MOST_BACKTRACKS, _MOST_REJECTIONS = 4, 3, 8
_PENALTY = 1.5  # for a broken constraint, as a multiple of its Lagrange multiplier
_FIRST_CURVATURE = 0.3  # of the curvature that would make the first step just fill the region
_QP_ERROR = 1e-14  # of a solved step, in units of the scale
_LONGEST_CORRECTION = 0.75  # of the step
_SLIGHT_PENALTY, _LATE_GAIN = 0.1, 0.01  # as shares of a step's gain, and of the value
_MOST_SOFTENING = 0.1  # the factor on the whole Hessian, after a step that was too short
# How far inside an inequality to aim: in its errors, and as a share of what it was just broken by.
_SAFETY, _OVERSHOOT = 1.5, 0.2
_MOST_EFFECT = 1e3  # of a move by a variable's scale, in sizes of the model or of the residuals


@dataclass(eq=False)
class TrustRegion:
    """SQP for a value, and Levenberg-Marquardt for residuals.

    A step must lower the merit function: the value plus a penalty on each broken constraint. Where
    the value is unknown or no such step exists, a restoration step seeks the nearest feasible
    point. A trial that failed through the outputs' curvature gets a second-order correction: the
    same model is solved again, shifted to match that trial. That costs one point, where new
    derivatives cost n.
    """

    needs_curvatures: ClassVar[bool] = False
    model: GaussNewton | Lagrangian
    radius: float = _FIRST_RADIUS  # of the trust region, in units of the scale
    predicted: float = 0.0  # the reduction in merit that the model predicts for the step
    # The last trial's violation or missed gain; a correction must halve it.
    shortfall: float = np.inf
    # How far inside each constraint to aim, after trials that broke it.
    overshoot: Floats | float = 0.0
    penalties: Floats | float = 0.0  # the merit function's weight on each constraint
    restoring: bool = False  # the step seeks only feasibility
    step: Floats = field(default_factory=lambda: np.empty(0))
    backtracked: bool = False
    corrections: int = 0
    rejections: int = 0
    broyden_steps: int = 0  # steps since the last probes, with slopes from Broyden's update
    gain: float = 0.0  # the actual reduction of this step's best trial
    stationary: bool = False  # the model predicts no gain, and not because the region has shrunk
    size: float = 0.0  # of the latest step, in units of the scale
    trials: Floats = field(default_factory=lambda: np.empty(0))
    chosen: int = -1

    @property
    def agreed(self) -> bool:
        return not self.rejections

    def probe_sizes(self, problem: LocalProblem, here: Iterate) -> Floats:
        length = here.length if here.is_noisy else here.magnitude
        errors, stiffness = self.model.sensitivity(problem, here, length)
        slopes = np.abs(here.slopes[:, problem.constraints])
        spans = np.append(length @ slopes, length**2 @ stiffness)
        weights = np.where(spans > 0, 1 / spans, 0.0)
        error = np.append(here.errors(problem.constraints), errors) @ weights
        return np.sqrt(error / (slopes @ weights[:-1] / length + stiffness * weights[-1]))

    def basis(self) -> None:
        return None

    def learn(
        self,
        problem: LocalProblem,
        here: Iterate,
        slopes: Floats,
        curvatures: Floats | None,
        steps: Floats | None,
    ) -> None:
        # Keep the old slope where a probe failed.
        np.copyto(slopes, here.slopes, where=~np.isfinite(slopes))
        if problem.fits:
            here.scale = _scale_in_fit(problem, here.point, here.outputs, slopes)
        self.model.learn(problem, here, slopes)
        here.slopes, self.broyden_steps = slopes, 0

    def begin_step(self, problem: LocalProblem, here: Iterate, afresh: bool) -> Step:
        if afresh:
            self.model.forget()
        self.rejections, self.gain = 0, 0.0
        self.radius = max(self.radius, 1e-3 if afresh else 0.0)
        step = self._begin_trial(problem, here)
        if step is Step.STATIONARY and not problem.fits:
            # A Hessian that has grown far too large also predicts no gain, so try a fresh one.
            fresh = replace(self, model=Lagrangian(), radius=max(self.radius, 1e-3))
            least = max(1e-7 * abs(here.value), 1e3 * self.model.error(problem, here))
            if fresh._begin_trial(problem, here) is Step.TRYING and fresh.predicted > least:
                vars(self).update(vars(fresh))
                return Step.TRYING
        return step

    def take_results(
        self, problem: LocalProblem, here: Iterate, points: Floats, outputs: Floats
    ) -> Step:
        step, reached, self.chosen = points[0] - here.point, outputs[0], -1
        gain = self._merit(problem, here, here.outputs) - self._merit(problem, here, reached)
        if gain > self.gain:
            self.chosen, self.gain = 0, gain
        if self.restoring or self.backtracked or self._is_decided(problem, here, reached, gain):
            shortfall = 0.0
        elif (violation := _violation(problem, here, reached)) or not problem.fits:
            shortfall = violation
        else:
            shortfall = self.predicted - gain if gain < _GOOD * self.predicted else 0.0
        if self._correct(problem, here, step, reached, shortfall):
            return Step.TRYING
        if self.gain > 0:
            ratio = self.gain / self.predicted
            if self.backtracked:
                self.radius = self.size
            elif ratio > _GOOD:
                self.radius = min(max(self.radius, _GROWTH * self.size), 1e3)
            elif ratio < _POOR and not self.broyden_steps:
                self.radius = self.size / 2
            return Step.TAKEN
        return self._retry(problem, here)

    def _is_decided(
        self, problem: LocalProblem, here: Iterate, reached: Floats, gain: float
    ) -> bool:
        """Tell whether another correction could hardly change the gain of a step of SQP.

        The last steps are corrected in full, so that they leave feasible points.
        """
        if problem.fits or not self.corrections or 0 <= gain <= _LATE_GAIN * abs(here.value):
            return False
        penalty = (self.penalties * problem.excess(reached)).sum()
        return bool(penalty < _SLIGHT_PENALTY * abs(gain) < np.inf)  # or the value is unknown

    def _retry(self, problem: LocalProblem, here: Iterate) -> Step:
        """Follow a step that gained nothing with a shorter one."""
        if self.broyden_steps:  # the updated slopes may be at fault, so measure them anew
            return Step.FAILED
        if not (problem.fits or self.restoring) and self.rejections < _MOST_BACKTRACKS:
            return self._backtrack(problem, here)
        self.rejections, self.radius = self.rejections + 1, self.size / _SHRINKAGE
        if self.rejections < _MOST_REJECTIONS and self._begin_trial(problem, here) is Step.TRYING:
            return Step.TRYING
        self.stationary = self.rejections == 1 and self.predicted < 1e-10 * abs(here.value)
        self.radius *= _SHRINKAGE**self.rejections
        return Step.FAILED

    def moved(self, problem: LocalProblem, here: Iterate, point: Floats, outputs: Floats) -> bool:
        """Let the units follow the point. After a good step of a fit, use Broyden's formula."""
        step = point - here.point
        self.model.moved(step)
        if isinstance(self.model, GaussNewton):
            here.scale = _scale_in_fit(problem, point, outputs, here.slopes)
        else:
            before, here.scale = here.scale, problem.scale_at(point)
            self.model.rescale(here.scale / before)
        known = np.isfinite(outputs).all() and np.isfinite(here.outputs).all()
        if not (problem.fits and known and self.gain > _FAIR * self.predicted):
            return False
        if self.broyden_steps >= len(step) or self.gain < 1e-3 * here.value:
            return False
        weights = step / here.scale**2
        secant_error = outputs - here.outputs - step @ here.slopes
        here.slopes = here.slopes + np.multiply.outer(weights / (weights @ step), secant_error)
        self.model.learn(problem, here, here.slopes)
        self.broyden_steps += 1
        return True

    def effects(self, problem: LocalProblem, here: Iterate) -> Floats:
        if not problem.fits:
            return np.where(here.slopes[:, 0] == 0, 0.0, np.inf)
        norms = np.linalg.norm(here.slopes[:, problem.residuals], axis=1)
        return np.asarray(norms * here.scale) ** 2

    def is_smooth(self, problem: LocalProblem, here: Iterate, decrease: float) -> bool:
        return self.stationary

    def _begin_trial(self, problem: LocalProblem, here: Iterate) -> Step:
        """Aim to lower the merit. Failing that, an infeasible point aims for feasibility."""
        self.corrections, self.shortfall, self.overshoot = 0, np.inf, 0.0
        excess, violation = problem.excess(here.outputs), _violation(problem, here, here.outputs)
        self.restoring = self.stationary = self.backtracked = False
        step = self._solve(problem, here, here.outputs, excess) if here.value < np.inf else None
        least = max(self.model.error(problem, here), 4 * EPS * abs(here.value))
        if step is not None:
            needed = _PENALTY * (1 + problem.fits) * np.abs(self.model.multipliers)
            self.penalties = np.maximum(needed, (needed + self.penalties) / 2)
            self.predicted = self.model.gain(problem, here, step) + float(self.penalties @ excess)
        if violation and (step is None or not self.predicted > least):
            self.restoring, least = True, 1e-2 * violation
            step = self._solve(problem, here, here.outputs, excess)
            if step is not None:
                linearized = here.outputs + step @ here.slopes
                self.predicted = violation - _violation(problem, here, linearized)
        if step is None:
            return Step.FAILED
        self.size = self.model.size(here, step)
        if not self.predicted > least:
            self.stationary = not violation and not self.rejections
            return Step.STATIONARY
        self.trials, self.step = (here.point + step)[None], step
        return Step.TRYING

    def _backtrack(self, problem: LocalProblem, here: Iterate) -> Step:
        """Shorten the step but keep its direction, which holds what BFGS has learned."""
        self.step, self.rejections = self.step / _SHRINKAGE, self.rejections + 1
        penalty = (self.penalties * problem.excess(here.outputs)).sum()
        repaired = penalty / _SHRINKAGE**self.rejections
        self.predicted = self.model.gain(problem, here, self.step) + float(repaired)
        self.trials, self.backtracked = (here.point + self.step)[None], True
        return Step.TRYING

    def _merit(self, problem: LocalProblem, here: Iterate, outputs: Floats) -> float:
        """Return what the step under way is to lower: the exact penalty function, or violation."""
        if self.restoring:
            return _violation(problem, here, outputs)
        return float(outputs[0] + (self.penalties * problem.excess(outputs)).sum())

    def _correct(
        self, problem: LocalProblem, here: Iterate, step: Floats, reached: Floats, shortfall: float
    ) -> bool:
        """Plan a second-order correction of the trial that `reached` these outputs, if any."""
        if not 0 < shortfall < 0.6 * self.shortfall or self.corrections == _MOST_CORRECTIONS:
            return False
        shifted = np.where(np.isfinite(reached), reached - step @ here.slopes, here.outputs)
        corrected = self._solve(problem, here, shifted, problem.excess(reached))
        longest, least = _LONGEST_CORRECTION * self.size, _FAIR * self.predicted
        if corrected is None or self.model.size(here, corrected - step) > longest:
            return False
        if problem.fits and self.model.gain(problem, here, corrected, shifted) < least:
            return False
        self.corrections, self.shortfall = self.corrections + 1, shortfall
        self.trials = (here.point + corrected)[None]
        return True

    def _solve(
        self, problem: LocalProblem, here: Iterate, outputs: Floats, excess: Floats
    ) -> Floats | None:
        """Return the best step for a model that has these `outputs` at `here`."""
        self.overshoot = np.maximum(self.overshoot, _OVERSHOOT * excess)
        margin = (
            _SAFETY * here.errors(problem.constraints)
            + self.overshoot
            + _QP_ERROR * here.scale @ np.abs(here.slopes[:, problem.constraints])
        )
        limits = _linearize(problem, here, outputs, margin, self.radius)
        if self.restoring:
            step = least_excess(limits)
            return None if step is None else step * here.scale
        hessian, gradient = self.model.quadratic(problem, here, outputs, self.radius)
        solution = minimize_quadratic(hessian, gradient, limits)
        if solution is None:  # the feasible region may be too narrow for the margin
            limits = _linearize(problem, here, outputs, 0 * margin, self.radius)
            solution = minimize_quadratic(hessian, gradient, limits)
        if solution is None:
            return None
        self.model.multipliers = solution[1]
        return solution[0] * here.scale


def _scale_in_fit(problem: LocalProblem, point: Floats, outputs: Floats, slopes: Floats) -> Floats:
    """Return the variables' scales, shortened where the residuals show a far smaller unit.

    A slope against nanoseconds would otherwise leave the others no digits in the model.
    """
    norms = np.linalg.norm(slopes[:, problem.residuals], axis=1)
    size = np.fmax(np.sqrt(outputs[0]), (norms * np.abs(point)).max())
    longest = _MOST_EFFECT * size / norms
    return np.fmin(problem.scale_at(point), np.where(longest > 0, longest, np.inf))


def _linearize(
    problem: LocalProblem, here: Iterate, outputs: Floats, margin: Floats, radius: float
) -> LinearLimits:
    """Return the limits on a step in units of the scale, a `margin` inside the true ones."""
    scale = here.scale
    down = np.maximum((problem.lower - here.point) / scale, -radius)
    up = np.minimum((problem.upper - here.point) / scale, radius)
    matrix, values = here.slopes[:, problem.constraints].T * scale, outputs[problem.constraints]
    if problem.limits is None:
        return LinearLimits(matrix, values, values, down, up)
    lower, upper = problem.limits.aims
    margin = np.minimum(margin, np.where(problem.limits.equality, 0.0, (upper - lower) / 4))
    return LinearLimits(matrix, lower + margin - values, upper - margin - values, down, up)


def _violation(problem: LocalProblem, here: Iterate, outputs: Floats) -> float:
    """Return the sum of the distances to the broken constraints, in units of the scale."""
    excess = problem.excess(outputs)
    if not excess.any():
        return 0.0
    norms = np.linalg.norm(here.slopes[:, problem.constraints].T * here.scale, axis=1)
    return float(np.linalg.norm(excess / np.where(norms > 0, norms, 1.0)))


@dataclass(eq=False)
class Lagrangian:
    """The value's gradient, and Powell's damped BFGS estimate of the Lagrangian's Hessian."""

    hessian: Floats | None = None
    multipliers: Floats = field(default_factory=lambda: np.empty(0))
    last_step: Floats | None = None

    def size(self, here: Iterate, step: Floats) -> float:
        return float(np.abs(step / here.scale).max())

    def forget(self) -> None:
        self.hessian = None

    def moved(self, step: Floats) -> None:
        self.last_step = step

    def rescale(self, factors: Floats) -> None:
        """Convert to shorter units. Longer ones soften it, since the point was small by chance."""
        if self.hessian is not None:
            factors = np.minimum(factors, 1.0)
            self.hessian = self.hessian * np.outer(factors, factors)

    def learn(self, problem: LocalProblem, here: Iterate, slopes: Floats) -> None:
        step, self.last_step = self.last_step, None
        if step is None or self.hessian is None or not len(self.multipliers):
            return
        s = step / here.scale
        y = (slopes - here.slopes) @ np.append(1.0, self.multipliers) * here.scale
        # BFGS is slow to correct steps that are too short, so scale down first (Al-Baali, 1998).
        if 0 < (ratio := s @ y / (s @ self.hessian @ s)) < 1:
            self.hessian = max(ratio, _MOST_SOFTENING) * self.hessian
        image = self.hessian @ s
        expected, found = s @ image, s @ y
        if found < 0.2 * expected:
            share = 0.8 * expected / (expected - found)
            y, found = share * y + (1 - share) * image, 0.2 * expected
        updated = self.hessian + np.outer(y, y / found) - np.outer(image, image / expected)
        self.hessian = updated if np.isfinite(updated).all() else None

    def quadratic(
        self, problem: LocalProblem, here: Iterate, outputs: Floats, radius: float
    ) -> tuple[Floats, Floats]:
        gradient = here.slopes[:, 0] * here.scale
        if self.hessian is None:
            curvature = _FIRST_CURVATURE * np.linalg.norm(gradient) / radius or 1.0
            self.hessian = np.eye(len(gradient)) * curvature
        least = 1e-6 * np.linalg.norm(gradient) / radius + 1e-13 * self.hessian.diagonal()
        return self.hessian + np.diag(least), gradient

    def gain(
        self, problem: LocalProblem, here: Iterate, step: Floats, outputs: Floats | None = None
    ) -> float:
        s = step / here.scale
        curvature = 0.0 if self.hessian is None else s @ self.hessian @ s
        return float(-step @ here.slopes[:, 0] - curvature / 2)

    def error(self, problem: LocalProblem, here: Iterate) -> float:
        return float(here.errors(problem.value)[0]) / 2

    def sensitivity(
        self, problem: LocalProblem, here: Iterate, length: Floats
    ) -> tuple[float, Floats]:
        """Return the error of what is modelled, and its likely second derivatives."""
        curvatures = 0.0 if self.hessian is None else self.hessian.diagonal() / here.scale**2
        return float(here.errors(problem.value)[0]), curvatures + np.abs(here.slopes[:, 0]) / length


@dataclass(eq=False)
class GaussNewton:
    """The residuals' linearization. `gram` is J'J."""

    gram: Floats = field(default_factory=lambda: np.empty((0, 0)))
    multipliers: Floats = field(default_factory=lambda: np.empty(0))

    def size(self, here: Iterate, step: Floats) -> float:
        return float(np.linalg.norm(step / here.scale))

    def forget(self) -> None:
        pass

    def moved(self, step: Floats) -> None:
        pass

    def learn(self, problem: LocalProblem, here: Iterate, slopes: Floats) -> None:
        jacobian = slopes[:, problem.residuals] * here.scale[:, None]
        self.gram = jacobian @ jacobian.T

    def quadratic(
        self, problem: LocalProblem, here: Iterate, outputs: Floats, radius: float
    ) -> tuple[Floats, Floats]:
        jacobian = here.slopes[:, problem.residuals]
        own = jacobian @ here.outputs[problem.residuals] * here.scale
        free = ~np.where(own > 0, here.point <= problem.lower, here.point >= problem.upper)
        damping = _damping(self.gram[free][:, free], own[free], radius) if free.any() else 1.0
        hessian = self.gram + np.diag(damping + 1e-14 * self.gram.diagonal())
        return hessian, jacobian @ outputs[problem.residuals] * here.scale

    def gain(
        self, problem: LocalProblem, here: Iterate, step: Floats, outputs: Floats | None = None
    ) -> float:
        now = here.outputs[problem.residuals]
        change = step @ here.slopes[:, problem.residuals]
        if outputs is not None:
            change += outputs[problem.residuals] - now
        return float(-change @ (2 * now + change))

    def error(self, problem: LocalProblem, here: Iterate) -> float:
        errors = here.errors(problem.residuals)
        spread = 2 * np.linalg.norm(errors * here.outputs[problem.residuals])
        return float(max(spread + errors @ errors, 1e-13 * here.value))

    def sensitivity(
        self, problem: LocalProblem, here: Iterate, length: Floats
    ) -> tuple[float, Floats]:
        """Return the error of what is modelled, and its likely second derivatives."""
        error = float(np.linalg.norm(here.errors(problem.residuals)))
        return error, np.sqrt(self.gram.diagonal()) / here.scale / length


def _damping(gram: Floats, gradient: Floats, radius: float) -> float:
    """Return the least multiple of the identity that keeps the step within about `radius`."""
    if not np.isfinite(gram).all():
        return np.nan
    curvatures, axes = np.linalg.eigh(gram)
    curvatures, parts = np.maximum(curvatures, 0.0), gradient @ axes
    damping = max(1e-22 * curvatures[-1], 1e-150)
    for _ in range(20):  # Newton's method on 1 / length, which is nearly linear (Moré, 1978)
        squares = (parts / (curvatures + damping)) ** 2
        length = np.sqrt(squares.sum())
        if not length > 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (squares / (curvatures + damping)).sum()
    return float(damping)
