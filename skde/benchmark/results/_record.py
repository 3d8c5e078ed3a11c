"""The record of one run of one solver on one problem."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from skde.benchmark.problems._problem import FRONT, VALUE
from skde.numerics import Floats

TARGET_COUNT = 51
FALSE_SUCCESS_ERROR = 0.1
SAME_VALUE = 1e-8  # the relative distance from the best value found that counts as none

# How a run ends: at the threshold or the budget, only at the budget, or when the solver says so.
TO_THRESHOLD, TO_BUDGET, BY_ITSELF = "threshold", "budget", "solver"


def targets(kind: str, optimum: float, threshold: float) -> Floats:
    """Return the errors that mark progress: 1e2 down to 1e-8 for the usual threshold."""
    first = max(abs(optimum) / 2, threshold) if kind == FRONT else max(1e2, 1e4 * threshold)
    return np.geomspace(first, threshold, TARGET_COUNT)


class Key(NamedTuple):
    problem: str
    dimension: int
    instance: int
    solver: str
    run: int


def _empty() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Record:
    """One row of ``runs.csv``. A number that is not known is NaN."""

    problem: str
    dimension: int
    instance: int
    solver: str
    run: int
    seed: int
    ends_at: str
    budget: float
    value: float
    evaluations: int
    optimum: float = math.nan
    threshold: float = math.nan
    generations_to_threshold: float = math.nan
    claimed_success: float = math.nan
    kind: str = VALUE
    objectives: int = 1
    reported_value: float = math.nan
    lucky: float = math.nan
    returned_value: float = math.nan
    cpu_seconds: float = math.nan
    settings: str = ""
    versions: str = ""
    x: Floats = field(default_factory=_empty)
    front: Floats = field(default_factory=_empty)
    target_hits: Floats = field(default_factory=_empty)
    curve_evaluations: Floats = field(default_factory=_empty)
    curve_values: Floats = field(default_factory=_empty)
    control_evaluations: Floats = field(default_factory=_empty)
    control_f: Floats = field(default_factory=_empty)
    control_cr: Floats = field(default_factory=_empty)

    @property
    def key(self) -> Key:
        return Key(self.problem, self.dimension, self.instance, self.solver, self.run)

    @property
    def has_optimum(self) -> bool:
        return not math.isnan(self.optimum)

    @property
    def error(self) -> float:
        """The value above the optimum, or the plain value if no optimum is known."""
        return self.value - self.optimum if self.has_optimum else self.value

    @property
    def solved(self) -> float:
        return float(self.error <= self.threshold) if self.has_optimum else math.nan

    @property
    def false_success(self) -> float:
        """A sum of squares has no natural unit, so only its threshold applies."""
        if not self.has_optimum or self.kind == FRONT:
            return math.nan
        allowed = max(FALSE_SUCCESS_ERROR if self.kind == VALUE else 0, self.threshold)
        return self.claimed_success * (self.error > allowed)

    @property
    def missed_success(self) -> float:
        return math.nan if self.kind == FRONT else (1 - self.claimed_success) * self.solved

    @property
    def evaluations_to_threshold(self) -> float:
        return self.target_hits[-1] if len(self.target_hits) == TARGET_COUNT else math.nan

    @property
    def reached(self) -> float:
        """The share of the targets that the result meets."""
        return self._share_met(self.value)

    @property
    def reached_by_returned(self) -> float:
        """The same for the front that the solver returned."""
        return self._share_met(self.returned_value)

    def _share_met(self, value: float) -> float:
        if math.isnan(error := value - self.optimum):
            return math.nan
        return float(np.mean(error <= targets(self.kind, self.optimum, self.threshold)))

    @property
    def area(self) -> float:
        """The share of the targets hit, averaged over log(evaluations) from D to the budget."""
        if not (self.has_optimum and self.budget > self.dimension):
            return math.nan
        lead = np.log(self.budget / np.maximum(self.target_hits, self.dimension)).sum()
        return float(lead / TARGET_COUNT / np.log(self.budget / self.dimension))

    def evaluations_to_goal(self, best_found: float) -> float:
        """Return when the run met the threshold or, with no optimum, the best value of any run."""
        if self.has_optimum:
            return self.evaluations_to_threshold
        if not self.dimension or not math.isfinite(best_found):
            return math.nan
        gaps = self.curve_values - best_found
        there = self.curve_evaluations[gaps <= SAME_VALUE * abs(best_found)]
        return float(there[0]) if len(there) else math.nan

    def merit(self, best_found: float) -> float:
        """Return a number that orders the runs on one problem, best first.

        Runs that ended at the threshold differ only in their speed. With no known optimum, so
        do the runs that got to the best value that any run found.
        """
        if self.ends_at != TO_THRESHOLD or not math.isfinite(best_found):
            return self.error
        if math.isfinite(needed := self.evaluations_to_goal(best_found)):
            return -1 / needed
        return self.error if self.has_optimum else self.value - best_found

    def errors_at(self, evaluations: Floats) -> Floats:
        """Return the best error after each number of evaluations; inf before there is one."""
        curve = np.append(np.inf, self.curve_values - (self.optimum if self.has_optimum else 0))
        return curve[np.searchsorted(self.curve_evaluations, evaluations, side="right")]
