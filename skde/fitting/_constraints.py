"""A fit under constraints.

If the free fit breaks them, a second search counts each violation as one more residual. The
solver's descent then meets them exactly, from the ends of both.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.optimize import LinearConstraint, NonlinearConstraint

from skde.numerics import EPS, Floats
from skde.numerics.marquardt import Linear, Squares
from skde.parallel._task import Task
from skde.solver._descend import descend
from skde.solver.constraints._constraints import Constraints

from .model._data import FitData
from .model._parameters import NamedVector, Parameters
from .search._best import Found, find_best
from .search._problem import FitProblem

INFEASIBLE = "No fit was found that meets the constraints"
_STIFFNESS = 3.0  # a violation weighs this many times the change in the curve that would mend it
_NUDGE = 1e-3  # of a parameter's reach, to see how the constraints depend on it


class FitConstraints:
    """The user's constraints. Their functions get all parameters, by position or by name."""

    def __init__(self, constraints: Any, parameters: Parameters) -> None:
        given = Constraints(constraints, len(parameters.names), None)
        if given.returned:
            raise ValueError('a model returns only its curve, so constraints cannot be "returned"')
        self.items = [
            LinearConstraint(item.matrix, item.lower, item.upper)
            if item.function is None
            else NonlinearConstraint(
                partial(_call_named, item.function, item.args, parameters.names),
                item.lower,
                item.upper,
            )
            for item in given.items
        ]
        self.has_equality, self._parameters = given.has_equality, parameters
        self._rules = Constraints(self.items, len(parameters.names), None)
        self._task = Task(float, (), self._rules.functions, False)
        if self.items:
            self._values(parameters.start[None])  # a wrong name shows at once
        self._task.forgiving = True

    def equalities(self, point: Floats) -> Floats:
        return self._values(point[None])[0, self._rules.limits.equality]

    def violations(self, points: Floats) -> Floats:
        """Return how far each component is above its upper limit, or below its lower one."""
        values, limits = self._values(points), self._rules.limits
        return values - values.clip(limits.lower, limits.upper)

    def changes(self, point: Floats, moves: Floats) -> Floats:
        """Return how much each component changes when each parameter makes its move."""
        values = self._values(np.vstack([point, point + np.diag(moves)]))
        return np.nan_to_num(np.abs(values[1:] - values[0]))

    def _values(self, points: Floats) -> Floats:
        rows, rules = self._parameters.in_full(points), self._rules
        results = [self._task.constraints(row) for row in rows] if rules.functions else []
        return rules.assemble(rows, results)


def _call_named(function: Callable[..., Any], args: Any, names: list[str], x: Floats) -> Any:
    return function(NamedVector.of(x, names), *args)


class _Penalized(FitProblem):
    """A problem with a residual for each constraint, which is its violation times a weight."""

    def __init__(self, free: FitProblem, rules: FitConstraints, changes: Floats) -> None:
        super().__init__(free.model, free.loss)
        scales, self._rules = changes.sum(axis=0), rules
        self._weights = _STIFFNESS * np.linalg.norm(free.target) / np.where(scales > 0, scales, 1.0)
        self._involved = np.flatnonzero(changes.any(axis=1))

    def squares(self, data: FitData | None = None) -> Squares:
        free = super().squares(data)

        def curves(points: Floats) -> Floats:
            return np.hstack([free.curves(points), self._weights * self._rules.violations(points)])

        return replace(free, curves=curves, target=np.append(free.target, 0 * self._weights))

    def reconsider(self, point: Floats) -> None:
        super().reconsider(point)
        indices, origin, steps, _ = self.linear
        kept = ~np.isin(indices, self._involved)
        self.linear = Linear(indices[kept], origin[kept], steps[kept])

    def residuals(self, point: Floats) -> Floats:
        violations = self._rules.violations(point[None])[0]
        return np.append(super().residuals(point), self._weights * violations)

    def per_observation(self, residuals: Floats) -> Floats:
        return super().per_observation(residuals[: len(self.target)])


def constrain(
    problem: FitProblem,
    free: Found,
    rules: FitConstraints,
    rng: Generator,
    effort: float,
    broadcast: bool,
) -> Found:
    """Return the best fit that keeps to the constraints, given the best `free` one."""
    parameters = problem.parameters
    if not rules.has_equality and not rules.violations(free.point[None]).any():
        return _without_infeasible(free, rules)
    if not len(free.point):
        met = np.allclose(rules.violations(free.point[None]), 0)
        return free if met else replace(free, converged=False, doubt=INFEASIBLE)
    reach = _reach(problem, free.point)
    changes = rules.changes(free.point, _NUDGE * reach) / _NUDGE
    seeds = np.vstack([free.point, *free.others, *([parameters.guess] * parameters.is_guessed)])
    penalized = find_best(_Penalized(problem, rules, changes), seeds, None, rng, effort, broadcast)
    best = replace(free, cost=math.inf, converged=False, doubt=INFEASIBLE)
    for found in filter(None, [penalized, free]):
        scale = parameters.in_full(_reach(problem, found.point))
        end = descend(
            lambda x: problem.roots(x[parameters.free]),
            parameters.in_full(found.point),
            *parameters.bounds.T,
            residuals=True,
            constraints=rules.items,
            scale_at=lambda _, scale=scale: scale,  # type: ignore[misc]
        )
        if end.feasible and end.fun < (1 - 1e-7) * best.cost:
            point = end.x[parameters.free]
            best = replace(penalized or free, point=point, cost=end.fun, converged=True)
    best.cost = problem.cost(problem.residuals(best.point))
    return _without_infeasible(best, rules)


def _without_infeasible(found: Found, rules: FitConstraints) -> Found:
    """Leave only rivals that meet the constraints. Under equalities, no end of a search does."""
    others = found.others.reshape(-1, len(found.point)) if len(found.others) else found.others
    feasible = ~rules.violations(others).any(axis=1) if len(others) else slice(None)
    return replace(found, others=others[feasible], smoother=None)


def _reach(problem: FitProblem, point: Floats) -> Floats:
    """Return how far each parameter must move to change the curve by its own size."""
    slopes = problem.squares().linearize(point[None])[1][0]
    norms, sizes = np.linalg.norm(slopes, axis=1), np.where(point != 0, np.abs(point), 1.0)
    reach = np.linalg.norm(problem.target) / norms
    return np.where((reach > 0) & (reach < sizes / EPS**0.25), reach, sizes)
