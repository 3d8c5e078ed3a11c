"""Reads Optuna's finished trials as results."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from skde.engine.space import Point
from skde.tuning._distributions import from_optuna
from skde.tuning._partial import stages
from skde.tuning._results import Result

from ._storage import read_constraints

_CONSTRAINED_IN_A_ROW = 3

ConstraintsFunction = Callable[[FrozenTrial], Sequence[float]]


@dataclass
class TrialReader:
    """Translates the trials of one study.

    Attributes
    ----------
    signs : list of int
        What turns each objective into a loss.
    constrained_from : int
        The trial at which the objective gained its constraints, or 0.
    """

    signs: list[int]
    constraints_func: ConstraintsFunction | None
    constrained_from: int = 0

    def __post_init__(self) -> None:
        self._unconstrained = self._decided = False
        self._streak: list[int] = []

    def gains_constraints(self, trials: Sequence[FrozenTrial]) -> bool:
        """Look ahead at trials, and say whether they show that earlier ones lack constraints.

        An objective may also report only violations, and is then feasible wherever it is silent.
        """
        for trial in trials:
            if self._decided or trial.state != TrialState.COMPLETE:
                continue
            if not read_constraints(trial):
                self._unconstrained, self._decided = True, bool(self._streak)
                continue
            self._streak.append(trial.number)
            self._decided = not self._unconstrained or len(self._streak) == _CONSTRAINED_IN_A_ROW
            if self._decided and self._unconstrained:
                self.constrained_from = min(self._streak)
                return True
        return False

    def result(self, trial: FrozenTrial, point: Point) -> Result | None:
        """Return None for a trial whose value is known, but not whether it is feasible."""
        made = partial(Result, trial.number, point, positions=positions_of(trial))
        failure = made((math.nan,) * len(self.signs))
        if trial.state == TrialState.FAIL:
            return failure
        constraints = self._constraints(trial)
        if constraints is None:
            return None
        reports = trial.intermediate_values.items()
        curve = stages({n: math.inf if math.isnan(v) else self.signs[0] * v for n, v in reports})
        if trial.state == TrialState.COMPLETE:
            losses = tuple(sign * value for sign, value in zip(self.signs, trial.values or ()))
            return made(losses, constraints, curve)
        if len(self.signs) > 1:  # such a trial cannot report values before it is pruned
            return failure
        return made((math.inf,), constraints, curve, partial=bool(curve))

    def _constraints(self, trial: FrozenTrial) -> dict[str, float] | None:
        if stored := read_constraints(trial):
            return stored
        if self.constraints_func is None:
            return None if trial.number < self.constrained_from else {}
        try:
            return {str(n): float(value) for n, value in enumerate(self.constraints_func(trial))}
        except Exception:  # it may need attributes that the trials of another study lack
            return None


def positions_of(trial: FrozenTrial) -> dict[str, float]:
    """Return the place of each continuous parameter within its range."""
    variables = {name: from_optuna(each) for name, each in trial.distributions.items()}
    return {
        name: float(variable.positions(np.array(trial.params[name], float)))
        for name, variable in variables.items()
        if variable.levels == math.inf
    }


def point_of(trial: FrozenTrial) -> dict[str, float]:
    """Return the codes of a trial's parameters. They are Optuna's internal form."""
    distributions = trial.distributions
    return {n: float(distributions[n].to_internal_repr(v)) for n, v in trial.params.items()}
