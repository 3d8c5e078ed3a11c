"""Moving integer variables to meet the linear constraints: greedily, or by an integer program."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from skde.engine import Box
from skde.numerics import Floats, Mask

from ._constraints import Constraints

# A near point is as good as the nearest. A time limit would make the run depend on the machine.
_OPTIONS = {"mip_rel_gap": 0.2, "node_limit": 200, "presolve": False}
_INFEASIBLE = 2
_TABU = 3  # moves for which a variable then stays put
_LEAST_COST = 0.2  # so that a move's gain counts too


class GreedyMoves:
    """Changes one integer at a time: the one that helps most, for how far it was from changing.

    Each constraint is widened by whatever its other variables can make up for.
    """

    @np.errstate(all="ignore")
    def __init__(self, box: Box, constraints: Constraints) -> None:
        self._box, self._whole = box, box.integrality & box.free
        ends = box.decode(np.array([box.lower, box.upper]))
        self._low, self._high = ends[:, self._whole]
        matrix, linear = constraints.linear_matrix, ~constraints.nonlinear
        others = matrix[:, ~self._whole] * ends[:, None, ~self._whole]
        limits, units = constraints.limits, np.abs(matrix[:, self._whole]).max(axis=1)
        used = units > 0
        self._matrix = matrix[used][:, self._whole] / units[used, None]
        self._least = ((limits.lower[linear] - others.max(axis=0).sum(axis=1)) / units)[used]
        self._most = ((limits.upper[linear] - others.min(axis=0).sum(axis=1)) / units)[used]
        self._squares = (self._matrix**2).sum(axis=0)

    @np.errstate(all="ignore")
    def apply(self, points: Floats) -> Floats:
        """Return the points that this brings within the constraints, and the others unchanged."""
        box, x = self._box, self._box.decode(points)
        start, wanted = x[:, self._whole], _unrounded(box, points)[:, self._whole]
        z, rows, free_at = start.copy(), np.arange(len(x)), np.zeros(start.shape, int)
        for turn in range(2 * z.shape[1] + 10):
            sums = z[rows] @ self._matrix.T
            excess = sums - np.clip(sums, self._least, self._most)
            broken = (np.abs(excess) > 1e-9).any(axis=1)
            rows, pull = rows[broken], -excess[broken] @ self._matrix
            if not len(rows):
                break
            steps = np.sign(pull) * np.fmax(np.floor(np.abs(pull) / self._squares), 1)
            steps = np.clip(steps, self._low - z[rows], self._high - z[rows])
            cost = np.fmax(1 + 2 * np.sign(steps) * (z[rows] - wanted[rows]), 0) + _LEAST_COST
            merit = np.abs(pull) / np.sqrt(self._squares) / cost
            merit[(steps == 0) | (free_at[rows] > turn)] = 0
            chosen = np.arange(len(rows)), merit.argmax(axis=1)
            z[rows, chosen[1]] += steps[chosen]
            free_at[rows, chosen[1]] = turn + 1 + _TABU
        z[rows] = start[rows]
        x[:, self._whole] = z
        return _changed(box, points, x)


class IntegerProgram:
    """Minimizes the sum of the variables' moves, each as a share of its range.

    A variable is its `base`, the integer below its coordinate, plus three unknowns: the way to the
    next integer, the way on from there, and the way back. So of two integers it prefers the nearer.
    """

    def __init__(self, box: Box, constraints: Constraints) -> None:
        self._box, self._constraints = box, constraints
        self._matrix = constraints.linear_matrix
        self._low, self._high = box.decode(np.array([box.lower, box.upper]))
        largest = np.abs(self._matrix).max(axis=1, initial=0.0)
        self._units = np.where(largest > 0, largest, 1.0)  # the solver's tolerances are absolute
        rows = sparse.csc_array(self._matrix / self._units[:, None])
        self._rows = sparse.hstack([rows, rows, -rows], format="csc")
        self._on_integers = self._matrix[:, box.free & box.integrality].any(axis=1)
        self._on_others = self._matrix[:, box.free & ~box.integrality].any(axis=1)
        self._solvable = True

    def is_needed(self, values: Floats) -> Mask:
        """Tell which points break a linear constraint that they have no other way to meet."""
        constraints = self._constraints
        broken = constraints.limits.excess(values)[:, ~constraints.nonlinear] > 0
        # The ranking alone copes with a mixed inequality, at a fraction of the cost.
        hard = self._on_integers & (~self._on_others | constraints.narrow[~constraints.nonlinear])
        return np.asarray((broken & hard).any(axis=1) & self._solvable)

    @np.errstate(all="ignore")
    def nearest(self, point: Floats) -> Floats:
        """Return `point` itself if the solver finds no other."""
        box, constraints, low, high = self._box, self._constraints, self._low, self._high
        x, wanted = box.decode(point[None])[0], _unrounded(box, point[None])[0]
        whole = box.integrality & box.free
        base = np.where(whole, np.clip(np.floor(wanted), low, high - 1), x)
        weights = 1 / np.where(box.free, high - low, 1.0)
        weights /= weights[box.free].max()
        reached = self._matrix @ base
        least, most = (aim[~constraints.nonlinear] - reached for aim in constraints.limits.aims)
        cost = np.concatenate([np.clip(1 - 2 * (wanted - base), -1, 1) * weights, weights, weights])
        result = milp(
            cost,
            integrality=np.tile(box.integrality, 3),
            bounds=Bounds(0, np.concatenate([whole, high - base - whole, base - low])),
            constraints=LinearConstraint(self._rows, least / self._units, most / self._units),
            options=dict(_OPTIONS),
        )
        self._solvable &= result.status != _INFEASIBLE
        if result.x is None:
            return point
        across, up, down = result.x.reshape(3, -1)
        found = base + across + up - down
        return _changed(box, point[None], np.where(box.integrality, np.rint(found), found)[None])[0]


def _unrounded(box: Box, points: Floats) -> Floats:
    """Return the user's variables, with the fractions that the integers' coordinates have."""
    x = box.decode(points)
    x[:, box.free] += np.where(box.log_scale[box.free], 0.0, points - box.snap(points))
    return x


def _changed(box: Box, points: Floats, x: Floats) -> Floats:
    """Return the coordinates of `x`, which are those of `points` wherever these still serve."""
    return np.where((x == box.decode(points))[:, box.free], points, box.encode(x))
