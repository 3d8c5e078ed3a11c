"""Moving integer variables to a near point that meets the linear constraints.

Three methods are tried in turn, each far slower than the last:

1. Greedy changes of one integer at a time, with a short tabu list, for all points at once.
2. For equalities, which single changes seldom hit exactly, a search through all small changes of a
   few integers. It meets in the middle: the sums of one half are looked up among the other's.
3. An integer program, solved by ``scipy.optimize.milp``.
"""

from __future__ import annotations

import functools
import itertools
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from skde.engine import Box
from skde.numerics import Floats, Mask
from skde.numerics.quadratic_program import least_change

from ._constraints import Constraints

_MOST_NODES = 200
_OPTIONS = {"mip_rel_gap": 0.2, "node_limit": _MOST_NODES, "presolve": False}  # near is enough
_ROOT_NODES = 4  # starting the solver takes as long as this many nodes
_SMALL_MATRIX = 1000  # entries, beyond which a node takes longer
_STDOUT_LOCK = threading.Lock()
_INFEASIBLE = 2
_TABU = 3  # moves for which a variable then stays put
_LEAST_COST = 0.2  # of a move, so that its gain counts even where it is nearly free
_MOST_COMBINED, _MOST_SUMS = 14, 4096  # integers changed together; changes tried for each half
_MET = 1e-9  # the violation that counts as none, as a share of a row's largest coefficient


class GreedyMoves:
    """Changes one integer at a time: that which helps most, relative to its rounding distance.

    Each constraint is widened by whatever its other variables can make up for.
    """

    @np.errstate(all="ignore")
    def __init__(self, box: Box, constraints: Constraints) -> None:
        self._box, self._whole = box, box.integrality & box.free
        ends = box.extremes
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
            excess = self._excess(z[rows])
            broken = (np.abs(excess) > _MET).any(axis=1)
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
        for row in rows if (self._least == self._most).any() else ():
            z[row] += self._combined_change(z[row], wanted[row])
        failed = rows[(np.abs(self._excess(z[rows])) > _MET).any(axis=1)]
        z[failed] = start[failed]
        x[:, self._whole] = z
        return _changed(box, points, x)

    def _excess(self, z: Floats) -> Floats:
        sums = z @ self._matrix.T
        return np.asarray(sums - np.clip(sums, self._least, self._most))

    def _combined_change(self, z: Floats, wanted: Floats) -> Floats:
        """Return a short change that meets the equalities, if there is one within reach."""
        equal = self._least == self._most
        # A sum with irrational weights holds only if each equality does.
        mix = np.exp(np.sin(np.arange(equal.sum())))
        weights, gap = mix @ self._matrix[equal], -mix @ self._excess(z)[equal]
        columns = np.argsort(-np.abs(z - wanted), kind="stable")[:_MOST_COMBINED]
        halves, tables, change = (columns[::2], columns[1::2]), [], np.zeros(len(z))
        for half in halves:
            table = _small_changes(len(half))
            inside = (table >= (self._low - z)[half]) & (table <= (self._high - z)[half])
            tables.append(table[inside.all(axis=1)])
        needed, sums = gap - tables[0] @ weights[halves[0]], tables[1] @ weights[halves[1]]
        order = sums.argsort()
        partners = order[sums[order].searchsorted(needed - _MET).clip(max=len(sums) - 1)]
        met = np.abs(sums[partners] - needed) <= _MET
        pairs = np.hstack([tables[0][met], tables[1][partners[met]]])
        if len(pairs):
            change[np.concatenate(halves)] = pairs[np.square(pairs).sum(axis=1).argmin()]
        return change


@functools.cache
def _small_changes(count: int) -> Floats:
    """Return all changes of `count` integers, up to the size that keeps them few."""
    reach = int((_MOST_SUMS ** (1 / max(count, 1)) - 1) / 2)
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=count)), float)


class IntegerProgram:
    """Minimizes the sum of the variables' moves, each as a share of its range.

    A variable is its `base`, the integer below its coordinate, plus three unknowns: the way to the
    next integer, the way on from there, and the way back. So of two integers it prefers the nearer.
    """

    def __init__(self, box: Box, constraints: Constraints) -> None:
        self._box, self._constraints = box, constraints
        self._matrix = constraints.linear_matrix
        self._low, self._high = box.extremes
        largest = np.abs(self._matrix).max(axis=1, initial=0.0)
        self._units = np.where(largest > 0, largest, 1.0)  # the solver's tolerances are absolute
        rows = sparse.csc_array(self._matrix / self._units[:, None])
        self._rows = sparse.hstack([rows, rows, -rows], format="csc")
        self._on_integers = self._matrix[:, box.free & box.integrality].any(axis=1)
        self._on_others = self._matrix[:, box.free & ~box.integrality].any(axis=1)
        self._solvable = True

    def is_needed(self, points: Floats, values: Floats) -> Mask:
        """Tell which points break a linear constraint that they have no other way to meet."""
        constraints = self._constraints
        broken = constraints.limits.excess(values)[:, ~constraints.nonlinear] > 0
        # The ranking alone copes with a mixed inequality, at a fraction of the cost.
        hard = self._on_integers & (~self._on_others | constraints.narrow[~constraints.nonlinear])
        needed = np.asarray((broken & hard).any(axis=1) & self._solvable)
        for row in np.flatnonzero(needed & ~(broken & ~self._on_others).any(axis=1)):
            needed[row] = not self._others_suffice(self._box.decode(points[[row]])[0])
        return needed

    @np.errstate(all="ignore")
    def _others_suffice(self, x: Floats) -> bool:
        """Tell whether the continuous variables alone can meet the linear constraints."""
        constraints, others = self._constraints, self._box.free & ~self._box.integrality
        width, reached = (self._high - self._low)[others], self._matrix @ x
        least, most = (aim[~constraints.nonlinear] - reached for aim in constraints.limits.aims)
        down, up = ((end - x)[others] / width for end in (self._low, self._high))
        return least_change(self._matrix[:, others] * width, least, most, down, up) is not None

    @np.errstate(all="ignore")
    def nearest(self, point: Floats, seconds: float) -> tuple[Floats, float]:
        """Return a near point, or else `point` itself, and the work done, counted in nodes."""
        box, constraints, low, high = self._box, self._constraints, self._low, self._high
        x, wanted = box.decode(point[None])[0], _unrounded(box, point[None])[0]
        whole = box.integrality & box.free
        base = np.where(whole, np.clip(np.floor(wanted), low, high - 1), x)
        weights = 1 / np.where(box.free, high - low, 1.0)
        weights /= weights[box.free].max()
        reached = self._matrix @ base
        least, most = (aim[~constraints.nonlinear] - reached for aim in constraints.limits.aims)
        cost = np.concatenate([np.clip(1 - 2 * (wanted - base), -1, 1) * weights, weights, weights])
        with _highs_silenced():
            result = milp(
                cost,
                integrality=np.tile(box.integrality, 3),
                bounds=Bounds(0, np.concatenate([whole, high - base - whole, base - low])),
                constraints=LinearConstraint(self._rows, least / self._units, most / self._units),
                options=_OPTIONS | {"time_limit": seconds},
            )
        nodes = _MOST_NODES if result.x is None else result.mip_node_count or 0
        work = (_ROOT_NODES + nodes) * max(1, self._rows.nnz / _SMALL_MATRIX)
        self._solvable &= result.status != _INFEASIBLE
        if result.x is None:
            return point, work
        across, up, down = result.x.reshape(3, -1)
        found = base + across + up - down
        found = np.where(box.integrality, np.rint(found), found)
        return _changed(box, point[None], found[None])[0], work


@contextmanager
def _highs_silenced() -> Iterator[None]:
    """HiGHS prints a debugging line whatever its options. Other threads' output is passed on."""
    try:
        os.fstat(1)
    except OSError:  # a windowed program has no output
        yield
        return
    with _STDOUT_LOCK, tempfile.TemporaryFile() as caught, open(os.dup(1), "wb") as stdout:
        os.dup2(caught.fileno(), 1)
        try:
            yield
        finally:
            os.dup2(stdout.fileno(), 1)
            caught.seek(0)
            stdout.write(re.sub(rb"HighsMipSolverData::.*\n", b"", caught.read()))


def _unrounded(box: Box, points: Floats) -> Floats:
    """Return the user's variables, with the fractions that the integers' coordinates have."""
    x = box.decode(points)
    x[:, box.free] += np.where(box.log_scale[box.free], 0.0, points - box.snap(points))
    return x


def _changed(box: Box, points: Floats, x: Floats) -> Floats:
    """Return the coordinates of `x`, which are those of `points` wherever these still serve."""
    return np.where((x == box.decode(points))[:, box.free], points, box.encode(x))
