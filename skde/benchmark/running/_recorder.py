"""Stands between a solver and a problem, so that all solvers are counted alike."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from skde.benchmark.problems._problem import Array, Function, Problem


class RunOver(Exception):
    """Ends a solver's run from inside its objective."""


class Recorder:
    """An objective that counts points and notes each new best feasible value.

    A solver need not call the objective at an infeasible point, so the count is that of the
    function which was called most: the objective or one of the constraints.
    """

    def __init__(self, problem: Problem, budget: float, goal: float, seed: int) -> None:
        self.problem, self.budget, self.goal = problem, budget, goal
        self.best, self.best_point = math.inf, np.empty(0)
        self._noise_rng = np.random.default_rng([seed, 1])
        self._calls = [0] * (1 + len(problem.constraints))
        self._positions: list[int] = []
        self._values: list[float] = []

    @property
    def count(self) -> int:
        return max(self._calls)

    @property
    def finished(self) -> bool:
        return self.count >= self.budget or self.best <= self.goal

    @property
    def improvements(self) -> tuple[Array, Array]:
        """The number of evaluations at each new best value, and that value."""
        return np.array(self._positions, dtype=float), np.array(self._values)

    def __call__(self, x: Array) -> Any:
        """Evaluate one point, or a column per point."""
        before = self._charge(0, x)
        values = self.problem(x)
        if self.problem.noise is not None:
            values = self.problem.noise(np.atleast_1d(values), self._noise_rng)
            values = values if x.ndim == 2 else float(values[0])
        if x.ndim == 1:
            if values < self.best:
                self._note(x[np.newaxis], [values], [0], before)
        elif len(rows := (values < self.best).nonzero()[0]):
            self._note(x.T, values.tolist(), rows.tolist(), before)
        return values

    def counted(self, constraints: Sequence[Any]) -> list[Any]:
        """Return `constraints` with the calls of their functions counted."""
        return [
            NonlinearConstraint(partial(self._constrain, slot, each.fun), each.lb, each.ub)
            if isinstance(each, NonlinearConstraint)
            else each
            for slot, each in enumerate(constraints, start=1)
        ]

    def _constrain(self, slot: int, function: Function, x: Array) -> Any:
        self._charge(slot, x)
        return function(x)

    def _charge(self, slot: int, x: Array) -> int:
        before = self._calls[slot]
        if before >= self.budget or self.best <= self.goal:
            raise RunOver
        self._calls[slot] += x.shape[1] if x.ndim == 2 else 1
        return before

    def _note(self, points: Array, values: list[float], rows: list[int], before: int) -> None:
        earliest = 0
        if self.problem.constraints:
            rows = [row for row, keep in zip(rows, self._feasible(points[rows])) if keep]
            earliest = max(self._calls[1:])
        leader = None
        for row in rows:
            position = max(before + row + 1, earliest)
            if self.goal < self.best > values[row] and position <= self.budget:
                leader, self.best = row, values[row]
                self._positions.append(position)
                self._values.append(self.best)
        if leader is not None:
            self.best_point = points[leader].copy()

    def _feasible(self, points: Array) -> Any:
        low, high = self.problem.bounds.T
        inside = ((low <= points) & (points <= high)).all(axis=1)
        return inside & (self.problem.violation(points) == 0)
