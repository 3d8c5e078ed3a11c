"""Stands between a solver and a problem, so that all solvers are counted alike."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import moocore
import numpy as np
from scipy.optimize import NonlinearConstraint

from skde.benchmark.problems._problem import VALUE, Function, Problem, box_of, outputs_at, value_of
from skde.benchmark.problems._spoiling import Spoiler
from skde.numerics import Floats

_CACHED = 20_000  # simulations; a solver may ask for a whole generation's constraints first
_MARKS = 40  # points of a front's curve
_MOST_EXACT = 5  # objectives; the time for an exact hypervolume grows exponentially with them
_DIRECTIONS = 2**14  # of the estimate that is made beyond that


class RunOver(Exception):
    """Ends a solver's run from inside its objective."""


def _wrapped(constraints: Any, call: Callable[[int, Function, Floats], Any]) -> list[Any]:
    """Return `constraints` with ``call(number, function, x)`` in place of each function."""
    return [
        NonlinearConstraint(partial(call, number, each.fun), each.lb, each.ub)
        if isinstance(each, NonlinearConstraint)
        else each
        for number, each in enumerate(constraints, start=1)
    ]


class Recorder:
    """A problem as a solver sees it, which counts points and notes each new best feasible value.

    A solver need not call the objective at an infeasible point, so the count is that of the
    function which was called most: the objective or one of the constraints. Each call is charged
    in whole rounds of `width` points.
    """

    def __init__(self, problem: Problem, budget: float, goal: float, seed: int, width: int) -> None:
        self.problem, self.box, self.spoiler = problem, box_of(problem), None
        if problem.spoil is not None:
            base = (problem.optimum or 0.0) if problem.kind == VALUE else 0.0
            self.spoiler = Spoiler(problem.spoil, problem.bounds, base)
            seen = _wrapped(problem.separate_constraints, lambda _, f, x: self._as_seen(f(x), x))
            self.problem = replace(problem, constraints=seen or problem.constraints)
        self.budget, self.goal, self._width = budget, goal, width
        self.best, self.best_point = math.inf, np.empty(0)
        self._rng = np.random.default_rng([seed, 1])
        self._calls = [0] * (1 + len(problem.separate_constraints))
        self._positions: list[int] = []
        self._values: list[Any] = []

    @property
    def count(self) -> int:
        return max(self._calls)

    @property
    def finished(self) -> bool:
        return self.count >= self.budget or self.best <= self.goal

    def curve(self) -> tuple[Floats, Floats]:
        """Return the evaluations at each point that looked best so far, and its true value."""
        return np.array(self._positions, dtype=float), np.array(self._values)

    def simulate(self, x: Floats) -> tuple[Any, Any]:
        """Give the outputs and the returned constraints of one point, or of a column per point."""
        before, problem = self._charge(0, x), self.problem
        exact, limits = outputs_at(problem, x)
        if problem.noise is not None:
            noisy = problem.noise(np.atleast_1d(exact), self._rng)
            exact = noisy if x.ndim == 2 else float(noisy[0])
        seen = exact
        if self.spoiler is not None:
            seen = self.spoiler.outputs(exact, x, self._rng)
            limits = self._as_seen(limits, x)
        values = value_of(problem, seen)
        self._note(x, values, values if seen is exact else value_of(problem, exact), limits, before)
        return seen, limits

    def outputs(self, x: Floats) -> Any:
        return self.simulate(x)[0]

    def __call__(self, x: Floats) -> Any:
        return value_of(self.problem, self.simulate(x)[0])

    def with_constraints(self, x: Floats) -> tuple[Any, Any]:
        seen, limits = self.simulate(x)
        return value_of(self.problem, seen), limits

    def counted(self, constraints: Any) -> list[Any]:
        """Return `constraints` with the calls of their functions counted."""
        return _wrapped(constraints, self._constrain)

    def separated(self) -> tuple[Function, list[Any]]:
        """Return an objective and inequalities, for a peer that takes no other form."""
        if not self.problem.returns_constraints:
            return self, self.counted(self.problem.banded_constraints)
        known: OrderedDict[bytes, tuple[Any, Any]] = OrderedDict()

        def once(part: int, x: Floats) -> Any:
            rows = np.atleast_2d(x.T)
            if new := [row for row in rows if row.tobytes() not in known]:
                values, limits = self.with_constraints(np.transpose(new))
                known.update(zip((row.tobytes() for row in new), zip(values, limits.T)))
            found = [known[row.tobytes()][part] for row in rows]
            while len(known) > _CACHED:
                known.popitem(last=False)
            return np.transpose(found) if x.ndim == 2 else found[0]

        return partial(once, 0), [NonlinearConstraint(partial(once, 1), -np.inf, 0)]

    def judge(self, x: Floats) -> tuple[Any, Any]:
        """Return the exact outputs at a column per point, and which are feasible, at no cost."""
        exact, limits = outputs_at(self.problem, x)
        return exact, self._feasible(x.T, self._as_seen(limits, x))

    def _as_seen(self, limits: Any, x: Floats) -> Any:
        if limits is None or self.spoiler is None:
            return limits
        return self.spoiler.constraints(limits, np.asarray(x))

    def _constrain(self, slot: int, function: Function, x: Floats) -> Any:
        self._charge(slot, x)
        return function(x)

    def _charge(self, slot: int, x: Floats) -> int:
        before = self._calls[slot]
        if before >= self.budget or self.best <= self.goal:
            raise RunOver
        self._calls[slot] += self._in_rounds(x.shape[1] if x.ndim == 2 else 1)
        return before

    def _in_rounds(self, count: int) -> int:
        return count + -count % self._width

    def _position(self, before: int, row: int) -> int:
        return max(before + self._in_rounds(row + 1), *self._calls[1:], 0)

    def _note(self, x: Floats, seen: Any, true: Any, limits: Any, before: int) -> None:
        if x.ndim == 1 and not seen < self.best:
            return
        points, seen, true = np.atleast_2d(x.T), np.atleast_1d(seen), np.atleast_1d(true)
        rows = np.flatnonzero(seen < self.best)
        if len(rows) and self.problem.constraints:
            limits = None if limits is None else limits.reshape(-1, len(points))[:, rows]
            rows = rows[self._feasible(points[rows], limits)]
        for row in rows.tolist():
            position = self._position(before, row)
            if self.goal < self.best > seen[row] and position <= self.budget:
                self.best, self.best_point = float(seen[row]), points[row].copy()
                self._positions.append(position)
                self._values.append(float(true[row]))

    def _feasible(self, points: Floats, limits: Any) -> Any:
        low, high = self.problem.bounds.T
        inside = ((low <= points) & (points <= high)).all(axis=1)
        if limits is not None:
            return inside & (limits <= 0).all(axis=0)
        return inside & (self.problem.violation(points) == 0)


def non_dominated(objectives: Floats) -> Floats:
    """Return the finite rows that no other row dominates."""
    finite = objectives[np.isfinite(objectives).all(axis=1)]
    return moocore.filter_dominated(finite) if len(finite) else finite


def front_value(front: Floats, reference: Floats) -> float:
    """Return the hypervolume, negated so that less is better."""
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
    """The recorder for several objectives, which keeps the true ones of every feasible point."""

    def evaluated(self) -> Floats:
        return np.reshape(self._values, (-1, len(self.problem.reference)))

    def curve(self) -> tuple[Floats, Floats]:
        """Return some numbers of evaluations, and the value of all points up to each."""
        last = max(1, min(self.count, self.budget))
        marks = np.unique(np.geomspace(1, last, _MARKS).round())
        parts = np.split(self.evaluated(), np.searchsorted(self._positions, marks[:-1], "right"))
        front, values = parts[0], []
        for part in parts:
            front = non_dominated(np.vstack([front, part]))
            values.append(front_value(front, self.problem.reference))
        return marks, np.minimum.accumulate(values)

    def _note(self, x: Floats, seen: Any, true: Any, limits: Any, before: int) -> None:
        points, objectives = np.atleast_2d(x.T), np.atleast_2d(true.T)
        limits = None if limits is None else limits.reshape(-1, len(points))
        for row in np.flatnonzero(self._feasible(points, limits)).tolist():
            if (position := self._position(before, row)) <= self.budget:
                self._positions.append(position)
                self._values.append(objectives[row].tolist())
