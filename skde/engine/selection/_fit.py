"""The last stage of a fit, which measures the covariance of its parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.optimize import OptimizeResult

from skde.engine._batch import Batch
from skde.engine._checks import warn
from skde.engine._plain import stored
from skde.engine._population import USABLE, Population
from skde.engine._run import Run
from skde.engine._stage import Stage
from skde.engine.stopping import Stop
from skde.numerics import Floats
from skde.numerics._hessian import MeasuredHessian
from skde.numerics.covariance import MeasuredJacobian, StepTrial, remarks_on

_LARGEST_SHARE = 0.25  # of the budget, to set aside for a Jacobian; a Hessian may take twice that
_ROUGH_COST = 30  # points for each parameter, if the first steps do not suit
# A move leaves the covariance as it is, if it is within this share of each standard error and
# changes the value by no more than that share.
_SAME_PLACE, _SAME_VALUE = 0.01, 1e-6

for _kept in (MeasuredHessian, MeasuredJacobian, StepTrial):
    stored(_kept)


def warn_if_summed(residuals: int | None, variables: int) -> None:
    """Catch a function that still returns its sum of squares, which would be squared again."""
    if residuals == 1 < variables:
        warn(
            f"residuals=True, but there is only one number for {variables} variables. It will be "
            "squared; if it is already a sum, return its terms, or leave out residuals=True"
        )


@stored
@dataclass(eq=False)
class Covariance(Stage):
    """Probes around the best point in rounds: for the residuals' Jacobian, or for the Hessian."""

    name: ClassVar[str] = "covariance"
    kind: str  # what the value is: "residuals", "absolute residuals" or "likelihood"
    fitted: Population | None = None  # the point that was measured, with its residuals
    matrix: Floats | None = None  # of the continuous search coordinates there, as far as known
    degrees_of_freedom: int | None = None  # the residuals, less the parameters that they identify
    measurement: MeasuredJacobian | MeasuredHessian | None = None  # while it needs more points
    smooth: bool = False  # the latest measurement took only one round

    def reserve(self, run: Run, budget: float) -> int:
        """Set aside enough for rough residuals, until a measurement has shown them to be smooth."""
        count, most = _count(run), int(_LARGEST_SHARE * budget)
        if run.selection.noisy:
            return 0
        if self.kind == "likelihood":
            cost = MeasuredHessian.usual_cost(count)
            return cost if count and cost <= 2 * most else 0
        one_round = 1 + 2 * count
        if one_round > most:
            return int(budget > 1)  # one point gives the residuals
        if self.smooth or 3 * one_round > most:
            return one_round
        return min(max(_ROUGH_COST * count, one_round), most)

    def is_due(self, run: Run, reason: Stop, room: float) -> bool:
        usable = complex(0, -math.inf) < run.best.scores[0] < USABLE
        return usable and self._next_points(run, room) is not None

    def propose(self, run: Run, room: float) -> Batch | None:
        points = self._next_points(run, room)
        if not self._is_current(run):
            self.measurement = None
        return None if points is None else Batch(points, probe=True)

    def update(self, run: Run, evaluated: Population) -> None:
        measurement, probes, self.matrix = self.measurement, evaluated, None
        if first := measurement is None:
            self.fitted, probes = evaluated[0], evaluated[1:]
            self.fitted.scores[:] = run.best.scores
            measurement = self._begin(run, evaluated.points[0]) if len(probes) else None
        if measurement is not None:
            self.matrix = self._measure(run, measurement, evaluated)
            self.smooth = first and measurement.done
        done = measurement is None or self.matrix is None or measurement.done
        self.measurement = None if done else measurement
        if len(probes) and run.selection.note(run, probes):
            # The derivatives also hold at a probe that is better, unless it is far down a slope.
            assert self.fitted is not None
            gain, self.fitted = self.fitted.values[0] - run.best.values[0], run.best.copy()
            if self.matrix is not None and not first and gain > self._unit(run):
                self.matrix[:], self.measurement = math.nan, None

    def describe(self, run: Run, result: OptimizeResult) -> None:
        box, current = run.box, self._is_current(run)
        moving, x = np.flatnonzero(box.free)[~box.integer], box.decode(run.best.points)[0]
        bounds = np.column_stack([x, x])
        bounds[moving] = box.bounds[moving]
        result.fit = {
            "kind": self.kind,
            "bounds": bounds,
            "periodic": box.declared.periodic.copy(),
        }
        if shapes := {entry.key: entry.shape for entry in box.declared.entries if entry.shape}:
            result.fit["shapes"] = shapes
        if self.kind != "likelihood":
            self._describe_residuals(run, result, self.fitted if current else None)
        result.covariance = np.full((len(x), len(x)), math.nan)
        if self.matrix is None or not current:
            return
        chain = np.where(box.log_scale, x, 1.0)[moving]
        result.covariance[:] = 0.0
        result.covariance[np.ix_(moving, moving)] = self.matrix * np.outer(chain, chain)
        labels, cut_short = np.array(box.labels)[~box.integer], self.measurement is not None
        lacks_scatter = self.kind == "residuals" and self.degrees_of_freedom == 0
        for remark in remarks_on(labels, self.matrix, lacks_scatter, cut_short):
            result.message = f"{result.message.rstrip('.')}. {remark}."

    def _describe_residuals(
        self, run: Run, result: OptimizeResult, fitted: Population | None
    ) -> None:
        known = run.best if fitted is None or "residuals" in run.best.outputs else fitted
        table, freedom = known.outputs.get("residuals"), self.degrees_of_freedom
        if freedom is None and table is not None:
            freedom = table.shape[1] - _count(run)
        result.residuals = None if table is None else table[0].copy()
        result.fit["degrees_of_freedom"] = freedom

    def _unit(self, run: Run) -> float:
        """Return by how much the value rises at one standard error."""
        if self.kind == "residuals":
            return float(run.best.values[0]) / (self.degrees_of_freedom or 1)
        return 0.5 if self.kind == "likelihood" else 1.0

    def _begin(self, run: Run, point: Floats) -> MeasuredJacobian | MeasuredHessian:
        box, moving = run.box, ~run.box.integer
        method = MeasuredHessian if self.kind == "likelihood" else MeasuredJacobian
        return method.at(point[moving], box.lower[moving], box.upper[moving])

    def _measure(
        self, run: Run, measurement: MeasuredJacobian | MeasuredHessian, evaluated: Population
    ) -> Floats | None:
        """Give the measurement its results, and return the covariance so far."""
        levels = evaluated.points[:, :0]
        if run.limits is not None and run.limits.equality.any():
            unknown = np.full((len(evaluated), len(run.limits.lower)), math.nan)
            levels = evaluated.outputs.get("constraints", unknown)[:, run.limits.equality]
        if isinstance(measurement, MeasuredHessian):
            measurement.add(evaluated.values, levels)
            return measurement.covariance()
        # A batch lacks residuals if every point of it failed.
        table = evaluated.outputs.get("residuals", np.full((len(evaluated), 1), math.nan))
        measurement.add(evaluated.points[:, ~run.box.integer], table.__getitem__, levels)
        if not np.isfinite(measurement.residuals).all():
            return None
        matrix, self.degrees_of_freedom = measurement.covariance(self.kind != "residuals")
        return matrix

    def _next_points(self, run: Run, room: float) -> Floats | None:
        """Return the next round if it fits, or else the best point alone for its residuals."""
        if self.fitted is not None and self._is_current(run):
            if self.measurement is None:
                return None
            points = _in_full(run, self.fitted.points[0], self.measurement.points())
            return points if len(points) <= room else None
        if _count(run) and not run.selection.noisy:
            point = run.best.points[0]
            points = _in_full(run, point, self._begin(run, point).points())
            if len(points) <= room:
                return points
        return None if self.kind == "likelihood" else run.best.points.copy()

    @np.errstate(invalid="ignore")
    def _is_current(self, run: Run) -> bool:
        """The search may go on after a measurement, and move the point by too little to matter."""
        fitted, best = self.fitted, run.best
        if fitted is None or (fitted.points == best.points).all():
            return fitted is not None
        if self.matrix is None or (run.terms.residuals and "residuals" not in best.outputs):
            return False
        reach = np.zeros(run.box.dimension)
        reach[~run.box.integer] = _SAME_PLACE * np.sqrt(self.matrix.diagonal())
        moved = np.abs(run.box.snap(fitted.points) - run.box.snap(best.points)) > reach
        level = _SAME_VALUE * best.values[0] if run.terms.residuals else _SAME_PLACE**2
        return bool(abs(fitted.values[0] - best.values[0]) <= level and not moved.any())


def _count(run: Run) -> int:
    return int(np.count_nonzero(~run.box.integer))


def _in_full(run: Run, point: Floats, probes: Floats) -> Floats:
    points = np.tile(point, (len(probes), 1))
    points[:, ~run.box.integer] = probes
    return points
