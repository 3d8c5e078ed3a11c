"""One process's digest of a study. It reads each finished trial once, and can be thrown away."""

import math
from dataclasses import dataclass
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from skde.tuning._dimensions import Dimension, from_optuna
from skde.tuning._history import FAILURE, History, Outcome, Record, Tier
from skde.tuning._space import Space, point_key

from ._conditions import ConditionLearner
from ._storage import Note, claimed_keys, read_note, read_violation

_SETTLED_AFTER = 3  # uses in a row of one distribution


class Ranges:
    """The distributions that one parameter has had.

    Attributes
    ----------
    latest, settled : BaseDistribution
        The last one, and the last that stayed for a while.
    varies : bool
        Whether there has been more than one.
    first : int
        The index of the first record that has the parameter.
    """

    def __init__(self, distribution: BaseDistribution, first: int) -> None:
        self.first = first
        self.latest = self.settled = distribution
        self.dimension = from_optuna(distribution)
        self.varies = False
        self._uses = 0

    def observe(self, distribution: BaseDistribution) -> None:
        if distribution != self.latest:
            self.latest, self.dimension = distribution, from_optuna(distribution)
            self.varies, self._uses = True, 0
        self._uses += 1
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
    """The history of a study, its ranges and conditions, and the notes on its trials.

    Attributes
    ----------
    size : int
        The number of trials, in any state.
    numbers, notes : list
        The trial number and the note for each record of `history`.
    records, slots : dict
        Records by trial number, and by the slot that they filled.
    running : dict
        Running trials by number.
    openings : dict
        The "opens" field of notes, by trial number.
    lost : set of int
        The trials that some note has given up on.
    """

    def __init__(self) -> None:
        self.history = History()
        self.numbers: list[int] = []
        self.notes: list[Note] = []
        self.records: dict[int, Record] = {}
        self.slots: dict[int, Record] = {}
        self.running: dict[int, Running] = {}
        self.ranges: dict[str, Ranges] = {}
        self.openings: dict[int, dict[str, Any]] = {}
        self.lost: set[int] = set()
        self._learner = ConditionLearner()
        self._unfinished: list[int] = []
        self.size = 0

    def refresh(self, trials: list[FrozenTrial], direction: StudyDirection) -> None:
        """Catch up with all the trials of the study."""
        places = [*self._unfinished, *range(self.size, len(trials))]
        # All notes are read before anything changes, since one of them may be refused.
        changes = [(place, trials[place], read_note(trials[place])) for place in places]
        sign = -1 if direction == StudyDirection.MAXIMIZE else 1
        self._unfinished, self.running = [], {}
        for place, trial, note in changes:
            self.size = max(self.size, place + 1)
            self.lost.update(note.get("lost", ()))
            if "opens" in note:
                self.openings[trial.number] = note["opens"]
            if trial.state.is_finished():
                self._add(trial, note, sign)
                continue
            self._unfinished.append(place)
            if trial.state == TrialState.RUNNING:
                self.running[trial.number] = Running(trial, point_of(trial), note)

    def _add(self, trial: FrozenTrial, note: Note, sign: int) -> None:
        record = self.history.add(point_of(trial), _outcome(trial, sign))
        self.numbers.append(trial.number)
        self.notes.append(note)
        self.records[trial.number] = record
        if "key" in note:  # differs from the point's own if the trial ended early
            self.history.by_key.setdefault(int(note["key"], 16), record)
        if "slot" in note:
            self.slots.setdefault(int(note["slot"], 16), record)
        for name, distribution in trial.distributions.items():
            if name not in self.ranges:
                self.ranges[name] = Ranges(distribution, record.index)
            self.ranges[name].observe(distribution)
        if trial.state != TrialState.FAIL and record.point:
            dimensions = {name: ranges.dimension for name, ranges in self.ranges.items()}
            self._learner.observe(record.point, dimensions)

    def distributions(self) -> dict[str, BaseDistribution]:
        """Return the latest distribution of every parameter, those of running trials too."""
        known: dict[str, BaseDistribution] = {}
        for running in self.running.values():
            known.update(running.trial.distributions)
        return known | {name: ranges.latest for name, ranges in self.ranges.items()}

    @property
    def since(self) -> int:
        """The index of the record at which the objective last gained a parameter."""
        firsts = (r.first for name, r in self.ranges.items() if self._learner.always_exists(name))
        return max(firsts, default=0)

    def varies(self, name: str) -> bool:
        """Say whether a parameter has had several distributions."""
        return name in self.ranges and self.ranges[name].varies

    def space(self, distributions: dict[str, BaseDistribution]) -> Space:
        """Return the space of these distributions, under the conditions learned so far."""
        dimensions = {name: self._dimension(name, distributions[name]) for name in distributions}
        return Space(dict(sorted(dimensions.items())), self._learner.conditions)

    def _dimension(self, name: str, distribution: BaseDistribution) -> Dimension:
        ranges = self.ranges.get(name)
        if ranges is not None and (ranges.latest is distribution or ranges.latest == distribution):
            return ranges.dimension
        return from_optuna(distribution)

    def others(self, number: int) -> list[Running]:
        """Return the running trials but one."""
        return [running for other, running in self.running.items() if other != number]

    def busy(self, number: int) -> dict[int, int]:
        """Return the keys that the other running trials hold, each with its trial's number."""
        return {key: other.trial.number for other in self.others(number) for key in other.keys}


def point_of(trial: FrozenTrial) -> dict[str, float]:
    """Return the codes of a trial's parameters. They are Optuna's internal form."""
    distributions = trial.distributions
    return {n: float(distributions[n].to_internal_repr(v)) for n, v in trial.params.items()}


def _outcome(trial: FrozenTrial, sign: int) -> Outcome:
    if trial.state == TrialState.FAIL:
        return FAILURE
    step = trial.last_step
    complete = trial.state == TrialState.COMPLETE
    value = trial.value if complete or step is None else trial.intermediate_values[step]
    loss = math.inf if value is None or math.isnan(value) else sign * value
    if violation := read_violation(trial):
        return Outcome(Tier.INFEASIBLE, violation, loss)
    if complete:
        return Outcome(Tier.COMPLETE, loss=loss)
    return Outcome(Tier.PRUNED, 0 if step is None else -1 - step, loss)
