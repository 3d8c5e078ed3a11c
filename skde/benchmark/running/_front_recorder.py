"""The recorder for several objectives. A set's value is its hypervolume, negated."""

from typing import Any

import moocore
import numpy as np

from skde.benchmark.problems._problem import Array

from ._recorder import Recorder

_MARKS = 40
_MOST_EXACT = 5  # objectives; the time for an exact hypervolume grows exponentially with them
_DIRECTIONS = 2**14  # of the estimate that is made beyond that


def non_dominated(objectives: Array) -> Array:
    """Return the finite rows that no other row dominates."""
    finite = objectives[np.isfinite(objectives).all(axis=1)]
    return moocore.filter_dominated(finite) if len(finite) else finite


def front_value(front: Array, reference: Array) -> float:
    inside = front[(front < reference).all(axis=1)]
    if not len(inside):
        return 0.0
    if len(reference) <= _MOST_EXACT:
        return -float(moocore.hypervolume(inside, ref=reference))
    scales = reference - inside.min(axis=0)  # the estimate's directions need a round shape
    volume = moocore.hv_approx(
        inside / scales, ref=reference / scales, nsamples=_DIRECTIONS, seed=0, method="DZ2019-MC"
    )
    return -float(volume * scales.prod())


class FrontRecorder(Recorder):
    """Keeps the true objectives of every feasible point."""

    def evaluated(self) -> Array:
        return np.reshape(self._values, (-1, len(self.problem.reference)))

    def curve(self) -> tuple[Array, Array]:
        """Return some numbers of evaluations, and the value of all points up to each."""
        last = max(1, min(self.count, self.budget))
        marks = np.unique(np.geomspace(1, last, _MARKS).round())
        parts = np.split(self.evaluated(), np.searchsorted(self._positions, marks[:-1], "right"))
        front, values = parts[0], []
        for part in parts:
            front = non_dominated(np.vstack([front, part]))
            values.append(front_value(front, self.problem.reference))
        return marks, np.minimum.accumulate(values)

    def _note(self, x: Array, seen: Any, true: Any, limits: Any, before: int) -> None:
        points, objectives = np.atleast_2d(x.T), np.atleast_2d(true.T)
        limits = None if limits is None else limits.reshape(-1, len(points))
        for row in np.flatnonzero(self._feasible(points, limits)).tolist():
            if (position := self._position(before, row)) <= self.budget:
                self._positions.append(position)
                self._values.append(objectives[row].tolist())
