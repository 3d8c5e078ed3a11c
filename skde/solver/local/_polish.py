"""Local search with SciPy's optimizers, or with the user's own."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, minimize

from skde.engine._scoring import score_points
from skde.engine.space._sampling import sample
from skde.numerics import EPS, Floats
from skde.solver.evaluation._evaluator import Evaluator

from ._landscape import Anchor, Finished, Landscape

_OPTIONS: dict[str, dict[str, Any]] = {
    "L-BFGS-B": {"ftol": 1e-12, "gtol": 0.0, "maxls": 8, "maxcor": 20},
    "SLSQP": {"ftol": 1e-16, "maxiter": 300},
}
_MOST_IDLE_GRADIENTS = {"L-BFGS-B": 2, "SLSQP": 10}
_WORTH_ANOTHER_ROUND = 1e-9  # a gain, relative to the value


def method_for(constrained: bool) -> str:
    return "SLSQP" if constrained else "L-BFGS-B"


def descend(landscape: Landscape, start: Floats, rounds: int) -> Floats | None:
    """Run SciPy's optimizer, and again with fresh scales while it gains; return the gradient."""
    method, gradient = method_for(bool(landscape.evaluator.constraints)), None
    for _ in range(rounds):
        anchor = None
        with suppress(Finished):
            anchor = landscape.anchor(start)
            if anchor is None:
                break
            problem = _Scaled(landscape, anchor, _MOST_IDLE_GRADIENTS[method])
            try:
                problem.solve(method)
            finally:
                gradient = problem.best.gradient
        if anchor is None:
            break
        best = landscape.tally.best
        start, gain = best.points[0], anchor.value - float(best.values[0])
        if best.values[0] <= landscape.target or gain <= _WORTH_ANOTHER_ROUND * abs(anchor.value):
            break
    if gradient is None:
        return None
    box = landscape.box
    jac = np.zeros(len(box.bounds))
    jac[np.flatnonzero(box.free)[landscape.columns]] = gradient
    return jac / np.where(box.log_scale, box.decode(start[None])[0], 1.0)


class _Scaled:
    """The landscape in units that make slope and curvature near 1, whatever the user's units."""

    def __init__(self, landscape: Landscape, start: Anchor, patience: int) -> None:
        self.best = self._start = self._anchor = start
        self._landscape, self._columns = landscape, landscape.columns
        self._asked = start.point
        self._patience, self._idle = patience, 0
        self._constrained = bool(landscape.evaluator.constraints)
        gradient = landscape.gradient(start)
        self._lengths: Floats = landscape.box.width[self._columns]
        with np.errstate(all="ignore"):
            if not self._constrained and start.curvature is not None:
                self._lengths = self._newton_lengths(gradient, start.curvature)
            self._unit = float(np.abs(self._free_part(gradient) * self._lengths).max())

    def solve(self, method: str) -> None:
        if not 4 * EPS * abs(self._start.value) < self._unit < np.inf:
            return  # no step could show a gain
        box, origin = self._landscape.box, self._start.point
        limits = (
            (limit - origin)[self._columns] / self._lengths for limit in (box.lower, box.upper)
        )
        with warnings.catch_warnings():
            # SLSQP in SciPy 1.15 reports its own small oversteps, which `_point` clips anyway.
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            result = minimize(
                self._value,
                np.zeros(len(self._columns)),
                jac=self._gradient,
                method=method,
                bounds=Bounds(*limits),
                constraints=self._constraints() if self._constrained else (),
                options=_OPTIONS[method],
            )
        self._visit(result.x)

    def _free_part(self, gradient: Floats) -> Floats:
        """Leave out the slopes that only push against a bound."""
        box, point = self._landscape.box, self._start.point
        at_lower, at_upper = (
            (point == box.lower)[self._columns],
            (point == box.upper)[self._columns],
        )
        return np.where((at_lower & (gradient > 0)) | (at_upper & (gradient < 0)), 0.0, gradient)

    def _newton_lengths(self, gradient: Floats, curvature: Floats) -> Floats:
        """Return lengths for which a unit gradient step is Newton's along each coordinate."""
        longest = self._landscape.box.magnitude(self._start.point)[self._columns]
        slopes = np.abs(self._free_part(gradient))
        gain = (slopes * np.fmin(slopes / curvature, longest)).max()
        return np.fmin(np.sqrt(gain / curvature), longest) if gain > 0 else longest

    def _point(self, z: Floats) -> Floats:
        if not np.isfinite(z).all():
            raise Finished
        point = self._start.point.copy()
        point[self._columns] += z * self._lengths
        return self._landscape.box.clip(point)

    def _visit(self, z: Floats) -> Floats:
        """Make sure that the anchor belongs to `z`; return the way from it to there."""
        point = self._point(z)
        if not np.array_equal(point, self._asked):
            self._asked = point
            self._anchor = self._landscape.anchor(point) or self._anchor
        return (point - self._anchor.point)[self._columns]

    def _value(self, z: Floats) -> float:
        offset = self._visit(z)
        value = self._anchor.value - self._start.value
        if offset.any():
            change = float(self._slopes() @ offset)
            # With no constraint to blame, the evaluation failed: make it look uphill.
            value += change if self._constrained else abs(change)
        return value / self._unit

    def _gradient(self, z: Floats) -> Floats:
        self._visit(z)
        return self._slopes() * self._lengths / self._unit

    def _slopes(self) -> Floats:
        anchor = self._anchor
        if anchor.gradient is None:
            gained = self.best.value - anchor.value > 4 * EPS * abs(anchor.value)
            self._idle = 0 if gained else self._idle + 1
            if self._idle > self._patience:
                raise Finished
        gradient = self._landscape.gradient(anchor)
        if anchor.value < self.best.value:
            self.best = anchor
        return gradient

    def _constraints(self) -> list[NonlinearConstraint]:
        landscape, start = self._landscape, self._start
        lower, upper = landscape.evaluator.constraints.limits.aims
        norms = np.linalg.norm(
            landscape.jacobian(start.point, start.components) * self._lengths, axis=1
        )
        norms[norms == 0] = 1.0

        def group(rows: Any) -> NonlinearConstraint:
            def values(z: Floats) -> Floats:
                components = landscape.components(self._point(z))
                if not np.isfinite(components[rows]).all():
                    raise Finished
                return components[rows] / norms[rows]

            def jacobian(z: Floats) -> Floats:
                point = self._point(z)
                slopes = landscape.jacobian(point, landscape.components(point))
                return slopes[rows] * self._lengths / norms[rows, None]

            return NonlinearConstraint(
                values, (lower / norms)[rows], (upper / norms)[rows], jacobian
            )

        limited = (np.isfinite(lower) | np.isfinite(upper)) & np.isfinite(start.components)
        groups = (limited & (lower == upper), limited & (lower != upper))
        return [group(rows) for rows in groups if rows.any()]


def linear_in_disguise(evaluator: Evaluator, point: Floats) -> list[int]:
    """Return the positions of NonlinearConstraints that are linear along two lines in the box."""
    box, constraints = evaluator.box, evaluator.constraints
    suspects = [i for i, c in enumerate(constraints.given) if isinstance(c, NonlinearConstraint)]
    if not suspects or box.integer.any() or box.log_scale.any():
        return []
    ends = np.vstack([point, sample(np.random.default_rng(0), box, 2)])
    weights = np.array([[0.3, 0.7, 0.0], [0.0, 0.4, 0.6]])
    values = evaluator.components(box.clip(np.vstack([ends, weights @ ends])))
    with np.errstate(all="ignore"):
        error, span = np.abs(values[3:] - weights @ values[:3]).max(axis=0), np.ptp(values, axis=0)
        straight = np.split(error < 1e-12 * span, np.cumsum(constraints.limits.sizes)[:-1])
    return [index for index in suspects if straight[index].size and straight[index].all()]


def custom_polish(landscape: Landscape, start: Floats, polish: Callable[..., Any]) -> Floats | None:
    """Run the user's ``polish(func, x, bounds=, constraints=)``; return its ``jac``, if any."""
    box, evaluator, tally = landscape.box, landscape.evaluator, landscape.tally
    x = box.decode(start[None])[0]
    seen: list[Any] = []

    def func(point: Any, *_: Any) -> float:
        """Evaluate wherever the user's method asks within the box, as SciPy does."""
        landscape.reserve(2)  # one is kept to check the outcome
        points = box.encode(np.asarray(point, float).reshape(1, -1))
        value = float(evaluator.call("objective", points)[0])
        tally.npoints += 1
        tally.nfailed += value != value
        if value < np.inf and not (seen and seen[0] <= value):
            seen[:] = value, points[0]
        return value

    limits = np.where(box.integrality[:, None], x[:, None], box.bounds)
    result = OptimizeResult()
    try:
        result = polish(func, x, bounds=Bounds(*limits.T), constraints=evaluator.constraints.given)
    except Finished:
        pass
    except BaseException:
        if seen and not evaluator.constraints:  # the run ends here, with the best point seen
            tally.keep_best(score_points(seen[1][None], np.array(seen[:1])).evaluated)
        raise
    if not isinstance(result, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult, "
            f"got {type(result).__name__}"
        )
    # The outcome is evaluated here, so a wrong claim or a broken constraint cannot get through.
    with suppress(Finished):
        if result.get("success") and np.isfinite(result.x).all():
            landscape.anchor(box.encode(np.asarray(result.x, float).ravel()))
        elif seen:
            landscape.anchor(seen[1])
    return result.get("grad", result.get("jac"))  # trust-constr's jac is of the constraints
