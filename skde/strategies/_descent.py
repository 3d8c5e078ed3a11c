"""The descent of `skde.numerics.local` as a search in a box, for `auto` and for the polish."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.engine import Batch, Box, Population, Run, stored
from skde.numerics import Floats, Mask
from skde.numerics.local._descent import Descent
from skde.numerics.local._probes import Differences, NoiseLine, ProbePlanner
from skde.numerics.local._problem import Iterate, LocalProblem
from skde.numerics.local._quasi_newton import InverseHessian, QuasiNewton
from skde.numerics.local._trust_region import GaussNewton, Lagrangian, TrustRegion

from ._scales import scales

for _state in (Descent, Iterate, Differences, NoiseLine, ProbePlanner):
    stored(_state)
for _method in (QuasiNewton, InverseHessian, TrustRegion, GaussNewton, Lagrangian):
    stored(_method)

_TURNS = 1e3  # a periodic variable's bounds in a descent, in periods


@stored
@dataclass(eq=False)
class BoxDescent:
    """Moves the continuous coordinates of a point. Its integers stay as they are."""

    state: Descent
    best: Population  # the point that it has reached, without its outputs
    constrained: bool  # constraints were known at its start; returned ones may show only later

    @classmethod
    def begin(
        cls, run: Run, start: Population, noisy: bool = True, earlier: Descent | None = None
    ) -> BoxDescent | None:
        """Return a descent, if one can start there. See `Descent.begin`."""
        problem, point = _problem(run), start.points[0, ~run.box.integer]
        outputs, exact = _outputs(problem, start, 0)[0], run.selection.has_gradient
        state = Descent.begin(problem, point, outputs, noisy, earlier, exact)
        best = Population(start.points.copy(), start.scores.copy())
        return None if state is None else cls(state, best, run.limits is not None)

    def propose(self, run: Run) -> Batch:
        points, gradient = self._in_box(run.box, self.state.propose()), self.state.wants_gradients
        return Batch(points, phase="descend", probe=True, gradient=gradient)

    def update(self, run: Run, evaluated: Population) -> None:
        """Take the results of `propose`."""
        state, box, problem = self.state, run.box, _problem(run)
        if self.constrained != (run.limits is not None):
            state.done = True
            return
        points, steps = evaluated.points, state.steps
        if box.periodic.any():  # the descent counts whole turns, and the box does not
            here = self.best.points.copy()
            here[:, ~box.integer] = state.here.point
            points = np.where(box.periodic, here + box.difference(points, here), points)
        points = points[:, ~box.integer] if box.integer.any() else points
        outputs = _outputs(problem, evaluated, len(state.here.outputs))
        state.update(problem, points, outputs, _gradients(box, evaluated))
        if state.wrong_slope is not None:
            run.selection.wrong_slope = int(np.flatnonzero(~box.integer)[state.wrong_slope])
        if state.steps > steps:
            score = complex(problem.excess(state.here.outputs).sum(), state.here.value)
            self.best = Population(self._in_box(box, state.here.point[None]), np.array([score]))

    def gradient(self, box: Box) -> Floats | None:
        """Return the latest gradient by the user's variables, with 0 for those that stay put."""
        slopes = self.state.here.slopes
        if not (slopes.any() or self.state.done):
            return None
        gradient = np.zeros(len(box.bounds))
        gradient[np.flatnonzero(box.free)[~box.integer]] = slopes[:, 0]
        return gradient / np.where(box.log_scale, box.decode(self.best.points)[0], 1.0)

    def ineffective(self, run: Run) -> Mask:
        """Tell which search coordinates have no effect where the descent stands."""
        flags = np.zeros(run.box.dimension, bool)
        flags[~run.box.integer] = self.state.ineffective(_problem(run))
        return flags

    def tied(self, run: Run) -> Mask:
        """Tell which search coordinates cannot move alone, since an equality depends on them."""
        flags = np.zeros(run.box.dimension, bool)
        if self.constrained and run.limits is not None:
            slopes = self.state.here.slopes[:, _problem(run).constraints]
            flags[~run.box.integer] = slopes[:, run.limits.equality].any(axis=1)
        return flags

    def is_singular(self, run: Run) -> bool:
        """Tell whether a fit stands on a bound, or where the data leave some direction open."""
        here, problem = self.state.here, _problem(run)
        if not problem.fits:
            return False
        jacobian = here.slopes[:, problem.residuals] * here.scale[:, None]
        flat = np.linalg.svd(jacobian, compute_uv=False)[-1] ** 2 < 1e-2 * here.value
        return bool(flat or ((here.point <= problem.lower) | (here.point >= problem.upper)).any())

    def _in_box(self, box: Box, points: Floats) -> Floats:
        if not box.integer.any():
            return box.clip(points)
        rows = self.best.points.repeat(len(points), axis=0)
        rows[:, ~box.integer] = points
        return box.clip(rows)


def _problem(run: Run) -> LocalProblem:
    box, moving = run.box, ~run.box.integer
    turns = _TURNS * box.width * box.periodic

    def scale_at(point: Floats) -> Floats:
        whole = box.lower.copy()
        whole[moving] = point
        return scales(run).lengths(whole)[moving]

    lower, upper = (box.lower - turns)[moving], (box.upper + turns)[moving]
    return LocalProblem(lower, upper, run.limits, run.terms.residuals, scale_at, run.width)


def _outputs(problem: LocalProblem, evaluated: Population, width: int) -> Floats:
    """Return a row of at least `width` outputs for each point, with NaN where there is none."""
    if problem.limits is None and not problem.fits:
        return np.where(evaluated.violations == 0, evaluated.values, np.inf)[:, None]
    terms = evaluated.outputs.get("residuals", evaluated.points[:, :0])
    start = problem.constraints.stop
    table = np.full((len(evaluated), max(width, start + terms.shape[1])), np.nan)
    table[:, 0] = evaluated.values
    table[:, problem.constraints] = evaluated.outputs.get("constraints", np.nan)
    table[:, start : start + terms.shape[1]] = terms
    return table


def _gradients(box: Box, evaluated: Population) -> Floats | None:
    """Return each point's (n, m) slopes by the continuous search coordinates, if they are known."""
    if (table := evaluated.outputs.get("gradient")) is None:
        return None
    chain = np.where(box.log_scale, box.decode(evaluated.points), 1.0)
    slopes = table.reshape(len(table), -1, len(box.bounds)) * chain[:, None]
    return slopes[:, :, np.flatnonzero(box.free)[~box.integer]].swapaxes(1, 2)
