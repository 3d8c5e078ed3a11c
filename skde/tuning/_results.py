"""The finished evaluations of a search, in a form that outlives changes of its space."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skde.engine import Population
from skde.engine._population import make_scores
from skde.engine._scoring import total
from skde.engine.selection import ParetoSelection, Selection
from skde.engine.space import Point, point_key
from skde.numerics import Floats

from ._pruning import PrunedLast

_LARGEST_LOSS = 1e300  # the engine would end a run at -inf


@dataclass(frozen=True, eq=False)
class Result:
    """One finished evaluation.

    Attributes
    ----------
    number : int
        The host's number for it.
    losses : tuple of float
        One for each objective; NaN if it failed.
    constraints : sequence of float
        0 or less is satisfied.
    pruned_at : float
        The step at which it was cut short, which its loss is of; NaN if it ran to its end.
    """

    number: int
    point: Point
    losses: tuple[float, ...]
    constraints: Sequence[float] = ()
    pruned_at: float = math.nan

    @property
    def failed(self) -> bool:
        return any(map(math.isnan, self.losses))

    @cached_property
    def violation(self) -> float:
        if self.failed or any(map(math.isnan, self.constraints)):
            return math.inf
        return sum((max(value, 0) for value in self.constraints), 0.0)


class TrialResults(list[Result]):
    """Results in order of arrival. `by_key` has the first one of each point."""

    def __init__(self, objectives: int) -> None:
        self.objectives = objectives
        self.by_key: dict[int, Result] = {}

    def add(self, result: Result, planned_key: int | None = None) -> None:
        """Append a result. A trial that ends early has only a part of its planned point."""
        self.append(result)
        self.by_key.setdefault(point_key(result.point), result)
        if planned_key is not None:
            self.by_key.setdefault(planned_key, result)


def selection_for(objectives: int) -> Selection:
    return PrunedLast() if objectives == 1 else ParetoSelection()


def scored(points: Floats, results: Sequence[Result]) -> Population:
    """Return results as the engine takes them."""
    losses = np.maximum([result.losses for result in results], -_LARGEST_LOSS)
    if losses.shape[1] > 1:
        values, outputs = total("objectives", losses), {"objectives": losses}
    else:
        steps = np.array([result.pruned_at for result in results])
        values = np.where(np.isnan(steps), losses[:, 0], np.inf)
        outputs = {"pruned": np.column_stack([steps, losses])}
    if any(result.constraints for result in results):
        # Only the largest, since their number may differ from trial to trial.
        largest = [[max(result.constraints, default=math.nan)] for result in results]
        outputs["constraints"] = np.array(largest, dtype=float)
    violations = np.array([result.violation for result in results])
    return Population(points, make_scores(values, violations), outputs)
