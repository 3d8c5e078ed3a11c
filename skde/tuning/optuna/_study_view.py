"""A study as one process has read it. Each finished trial is read once, and all can be reread."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from skde.engine.space import Condition, MixedBox, Point, point_key
from skde.tuning._distributions import from_optuna
from skde.tuning._results import Result, TrialResults, stages

from ._conditions import ConditionLearner
from ._storage import Note, claimed_keys, read_constraints, read_note

ConstraintsFunction = Callable[[FrozenTrial], Sequence[float]]

_CONSTRAINED_IN_A_ROW = 3  # trials, which show that the objective has gained constraints
_BOXES_KEPT = 3
_MANY_LEVELS = 50  # with fewer it matters more to know which values have been tried
_SETTLED_AFTER = 3  # uses in a row of one distribution
_DEPENDENT_AFTER, _DEPENDENT_SHARE = 3, 0.2  # changes of a range, and their share of its uses


@dataclass
class TrialReader:
    """Translates the trials of one study."""

    signs: list[int]  # what turns each objective into a loss
    constraints_func: ConstraintsFunction | None
    constrained_from: int = 0  # the trial at which the objective gained its constraints, or 0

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
    """Return the place of each number within its range; the planned one if that has no width."""
    planned = read_note(trial).get("positions", {})
    variables = {name: from_optuna(each) for name, each in trial.distributions.items()}
    positions = {
        name: float(variable.positions(np.array(trial.params[name], float)))
        for name, variable in variables.items()
        if variable.ordered
    }
    single = [name for name in planned if name in variables and variables[name].levels == 1]
    return positions | {name: planned[name] for name in single}


def point_of(trial: FrozenTrial) -> dict[str, float]:
    """Return the codes of a trial's parameters. They are Optuna's internal form."""
    distributions = trial.distributions
    return {n: float(distributions[n].to_internal_repr(v)) for n, v in trial.params.items()}


class Ranges:
    """The distributions that one parameter has had.

    Attributes
    ----------
    latest, settled : BaseDistribution
        The last one, and the last that stayed for a while.
    first : int
        The index of the first result that has the parameter.
    """

    def __init__(self, distribution: BaseDistribution, first: int) -> None:
        self.first = first
        self.latest = self.settled = distribution
        self.variable = from_optuna(distribution)
        self._uses = self._changes = self._count = 0
        self._most_levels = 0.0

    @property
    def varies(self) -> bool:
        """Whether there has been more than one distribution."""
        return self._changes > 0

    @property
    def dependent(self) -> bool:
        """Whether a wide range changes so often that other parameters must be setting it."""
        often = self._changes >= max(_DEPENDENT_AFTER, _DEPENDENT_SHARE * self._count)
        return often and self.variable.ordered and self._most_levels >= _MANY_LEVELS

    def observe(self, distribution: BaseDistribution) -> None:
        if distribution != self.latest:
            self.latest, self.variable = distribution, from_optuna(distribution)
            self._changes, self._uses = self._changes + 1, 0
        self._most_levels = max(self._most_levels, self.variable.levels)
        self._uses, self._count = self._uses + 1, self._count + 1
        if self._uses == _SETTLED_AFTER:
            self.settled = distribution


@dataclass(frozen=True)
class Running:
    """A trial under evaluation, with the parameters that it has asked for so far."""

    trial: FrozenTrial
    point: dict[str, float]
    note: Note

    @property
    def keys(self) -> list[int]:
        """The keys of the point as it stands and as it was planned."""
        planned = claimed_keys(self.note)
        return [point_key(self.point), *planned] if self.point else planned


class StudyView:
    """The results of a study, its ranges and conditions, and the notes on its trials.

    Attributes
    ----------
    size : int
        The number of trials, in any state.
    by_number, slots : dict
        Results by trial number, and by the slot that they filled.
    offers : dict
        The "offers" field of notes, by trial number.
    running : dict
        Running trials by number.
    openings : dict
        The "opens" field of notes, by trial number.
    lost : set of int
        The trials that some note has given up on.
    """

    def __init__(self, reader: TrialReader) -> None:
        self.reader = reader
        self.results = TrialResults(len(reader.signs))
        self.by_number: dict[int, Result] = {}
        self.slots: dict[int, Result] = {}
        self.offers: dict[int, list[int]] = {}
        self.running: dict[int, Running] = {}
        self.ranges: dict[str, Ranges] = {}
        self.openings: dict[int, dict[str, Any]] = {}
        self.lost: set[int] = set()
        self._learner = ConditionLearner()
        self._unfinished: list[int] = []
        self._boxes: list[tuple[dict[str, BaseDistribution], list[Condition], MixedBox]] = []
        self.size = 0

    def unread(self, trials: list[FrozenTrial]) -> list[int]:
        """Return the places of the trials that were not finished when last seen."""
        return [*self._unfinished, *range(self.size, len(trials))]

    def refresh(self, trials: list[FrozenTrial]) -> None:
        """Catch up with all the trials of the study."""
        # All notes are read before anything changes, since one of them may be refused.
        changes = [
            (place, trials[place], read_note(trials[place])) for place in self.unread(trials)
        ]
        self._unfinished, self.running = [], {}
        for place, trial, note in changes:
            self.size = max(self.size, place + 1)
            self.lost.update(note.get("lost", ()))
            if "opens" in note:
                self.openings[trial.number] = note["opens"]
            if trial.state.is_finished():
                self._add(trial, note)
                continue
            self._unfinished.append(place)
            if trial.state == TrialState.RUNNING:
                self.running[trial.number] = Running(trial, point_of(trial), note)

    def _add(self, trial: FrozenTrial, note: Note) -> None:
        for name, distribution in trial.distributions.items():
            if name not in self.ranges:
                self.ranges[name] = Ranges(distribution, len(self.results))
            self.ranges[name].observe(distribution)
        point = point_of(trial)
        if trial.state != TrialState.FAIL and point:
            variables = {name: ranges.variable for name, ranges in self.ranges.items()}
            self._learner.observe(point, variables)
        result = self.reader.result(trial, point)
        if result is None:
            return
        self.results.add(result, int(note["key"], 16) if "key" in note else None)
        self.by_number[trial.number] = result
        if "slot" in note:
            self.slots.setdefault(int(note["slot"], 16), result)
            self.offers[trial.number] = note.get("offers", [])

    def distributions(self) -> dict[str, BaseDistribution]:
        """Return the latest distribution of every parameter, those of running trials too."""
        known: dict[str, BaseDistribution] = {}
        for running in self.running.values():
            known.update(running.trial.distributions)
        return known | {name: ranges.latest for name, ranges in self.ranges.items()}

    @property
    def since(self) -> int:
        """The index of the result at which the objective last gained a parameter."""
        firsts = (r.first for name, r in self.ranges.items() if self._learner.always_exists(name))
        return max(firsts, default=0)

    def varies(self, name: str) -> bool:
        """Say whether a parameter has had several distributions."""
        return name in self.ranges and self.ranges[name].varies

    def dependent(self) -> list[str]:
        """Return the parameters that are searched by their position in whatever range they get."""
        parents = {condition.parent for condition in self._learner.conditions}
        return [
            name for name, each in self.ranges.items() if each.dependent and name not in parents
        ]

    def box(self, distributions: dict[str, BaseDistribution]) -> MixedBox:
        """Return their box under the conditions learned so far: the same one while these stay."""
        conditions = self._learner.conditions
        for *known, box in self._boxes:
            if known == [distributions, conditions]:
                return box
        variables = {name: from_optuna(distributions[name]) for name in sorted(distributions)}
        box = MixedBox(variables, conditions)
        self._boxes = [(distributions, conditions, box), *self._boxes][:_BOXES_KEPT]
        return box

    def others(self, number: int) -> list[Running]:
        """Return the running trials but one."""
        return [running for other, running in self.running.items() if other != number]

    def busy(self, number: int) -> dict[int, int]:
        """Return the keys that the other running trials hold, each with its trial's number."""
        return {key: other.trial.number for other in self.others(number) for key in other.keys}
