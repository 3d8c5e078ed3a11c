"""The selection for a sum of squares, which ends by measuring the parameters' errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from skde.engine._batch import Batch
from skde.engine._population import Population
from skde.engine._stop import Stop
from skde.engine.persistence._plain import stored
from skde.numerics import Floats, Indices
from skde.numerics.differences import axis_probes, derivatives, inward_steps, opposite_steps

from ._repeating import Repeating

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

    from skde.engine import Run

_STEP = 1e-4  # of a variable's magnitude: long enough for six digits, and two-sided to make up
_SAME_FIT = 1e-7  # the change in the sum of squares that leaves the covariance as it is
_DEPENDENT = 1e-7  # a singular value of the scaled Jacobian that the differences cannot tell from 0
_LARGEST_SHARE = 0.25  # of ``maxfev``, for the Jacobian


@stored
@dataclass(eq=False)
class LeastSquares(Repeating):
    """Takes the Jacobian of the residuals at the best point, when the search ends.

    Attributes
    ----------
    fitted : Population or None
        That point, with its residuals.
    covariance : ndarray or None
        Of the continuous search coordinates there.
    """

    fitted: Population | None = None
    covariance: Floats | None = None

    def reserve(self, run: Run) -> int:
        if run.terms.maxfev == math.inf or self.noisy or self._is_current(run):
            return super().reserve(run)
        return min(1 + 2 * len(self._columns(run)), int(run.terms.maxfev) - 1)

    def propose(self, run: Run, reason: Stop | None) -> Batch | None:
        if reason is None or run.tickets.out or not self._needs_jacobian(run, reason):
            return super().propose(run, reason)
        self.purpose = "jacobian"
        points = self._probes(run)[0]
        return Batch(
            points if len(points) <= run.terms.maxfev - run.npoints else points[:1], probe=True
        )

    def update(self, run: Run, evaluated: Population) -> None:
        if self.purpose != "jacobian":
            super().update(run, evaluated)
            return
        self.fitted, self.covariance = evaluated[0], None
        self.fitted.scores[:] = run.best.scores
        table = evaluated.outputs.get("residuals")
        if table is not None and len(table) > 1 and np.isfinite(table[0]).all():
            table[1:] -= table[0]
            steps = self._probes(run)[1]
            slopes = derivatives(steps, table[1:].reshape(*steps.shape, -1))[0]
            self.covariance = _covariance(slopes, float(table[0] @ table[0]))

    def conclude(self, run: Run, reason: Stop) -> Stop | None:
        return None if self._needs_jacobian(run, reason) else super().conclude(run, reason)

    def describe(self, run: Run, result: OptimizeResult) -> None:
        super().describe(run, result)
        box, current = run.box, self._is_current(run)
        known = run.best if "residuals" in run.best.outputs or not current else self.fitted
        table = None if known is None else known.outputs.get("residuals")
        result.residuals = None if table is None else table[0].copy()
        result.covariance = np.full((len(box.bounds),) * 2, math.nan)
        if not current or self.covariance is None:
            return
        moving = np.flatnonzero(box.free)[~box.integer]
        chain = np.where(box.log_scale, result.x, 1.0)[moving]
        result.covariance[:] = 0.0
        result.covariance[np.ix_(moving, moving)] = self.covariance * np.outer(chain, chain)
        if len(loose := np.flatnonzero(result.covariance.diagonal() == math.inf)):
            names = ", ".join(f"x[{index}]" for index in loose)
            result.message = f"{result.message.rstrip('.')}. The data do not identify {names}."

    def _needs_jacobian(self, run: Run, reason: Stop) -> bool:
        usable = run.best.scores[0] < complex(0, math.inf) and run.npoints < run.terms.maxfev
        settled = self._due(run, reason) is None and not self._is_current(run)
        return bool(usable and settled)

    def _is_current(self, run: Run) -> bool:
        """A polish may follow the Jacobian, and move the point by too little to matter."""
        fitted, best = self.fitted, run.best
        if fitted is None or (fitted.points == best.points).all():
            return fitted is not None
        change = abs(fitted.values[0] - best.values[0])
        near = np.abs(fitted.points - best.points) <= _STEP * run.box.magnitude(best.points[0])
        level = change <= _SAME_FIT * best.values[0]
        return bool("residuals" in best.outputs and near.all() and level)

    def _columns(self, run: Run) -> Indices:
        """Return the coordinates to take differences in: none under noise, or on a tiny budget."""
        columns = (~run.box.integer).nonzero()[0]
        affordable = 2 * len(columns) + 1 <= _LARGEST_SHARE * run.terms.maxfev
        return columns if affordable and not self.noisy else columns[:0]

    def _probes(self, run: Run) -> tuple[Floats, Floats]:
        """Return the best point and its neighbours, and their steps."""
        box, point = run.box, run.best.points[0]
        columns = self._columns(run)
        steps = inward_steps(point, _STEP * box.magnitude(point), box.lower, box.upper)
        steps = np.array([steps, opposite_steps(point, steps, box.lower, box.upper)])[:, columns]
        probes = axis_probes(point, np.tile(columns, 2), steps.ravel())
        return box.clip(np.vstack([point, probes])), steps


def _covariance(slopes: Floats, squares: float) -> Floats:
    """Return ``inv(J'J) s**2``, with inf for the parameters that the residuals leave open."""
    count, terms = slopes.shape
    if terms <= count:
        return np.full((count, count), math.inf)
    slopes[~np.isfinite(slopes).all(axis=1)] = 0.0
    largest = np.abs(slopes).max(axis=1)
    scales = np.where(largest > 0, largest, 1.0)
    slopes /= scales[:, None]
    triangle = linalg.qr(slopes.T, overwrite_a=True, mode="raw", check_finite=False)[1]
    _, singular, axes = linalg.svd(triangle)
    firm = singular > _DEPENDENT * singular[0]
    roots = axes[firm] / singular[firm, None] / scales
    covariance = roots.T @ roots * (squares / (terms - count))
    loose = np.linalg.norm(axes[~firm], axis=0) > 1e-3
    covariance[loose], covariance[:, loose] = math.inf, math.inf
    return np.asarray(covariance)
