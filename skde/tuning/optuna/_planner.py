"""Decides the parameters of a study's trials, and keeps workers from choosing the same ones."""

import itertools
import logging
import math
import operator
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution, FloatDistribution
from optuna.trial import FrozenTrial

from skde.engine.space._mixed import name_hash
from skde.tuning._adviser import Adviser
from skde.tuning._bounds import bounds_message, on_bounds
from skde.tuning._distributions import from_optuna
from skde.tuning._settings import Method

from ._shared_run import SharedRun
from ._storage import Note, all_trials, claimed_keys, enqueued_params, write_note
from ._study_view import StudyView, TrialReader, point_of, positions_of

_MOST_ATTEMPTS = 32
_VAST = 1e15  # among so many points, two random draws never coincide
_LASTING_FIELDS = ("opens", "lost")  # other workers may already have acted on these
_BOUNDS_EVERY = 10  # trials between looks at whether the best one lies on a bound
_LONGEST_NAMES = 250  # characters, so that a note stays below the 2048 that databases allow
_POSITION = FloatDistribution(0, 1)

Distributions = dict[str, BaseDistribution]


@dataclass(frozen=True)
class _Plan:
    """A trial's parameters: values for the given distributions, or positions within any."""

    note: Note
    values: Mapping[str, tuple[BaseDistribution, Any]] = field(default_factory=dict)
    positions: Mapping[str, float] = field(default_factory=dict)
    repeats: bool = False

    def covers(self, name: str, distribution: BaseDistribution) -> bool:
        return name in self.positions or (
            name in self.values and self.values[name][0] == distribution
        )

    def value(self, name: str, distribution: BaseDistribution) -> Any:
        if name in self.positions:
            return _value_at(self.positions[name], distribution)
        return self.values[name][1]


class Planner:
    """Serves one study in one process. The caller holds a lock."""

    def __init__(self, method: Method, budget: int | None, seed: int, reader: TrialReader) -> None:
        self._method, self._budget, self._seed = method, budget, seed
        self._plans: dict[int, _Plan] = {}
        self._reported: set[tuple[str, str]] = set()
        self._reset(reader)

    def _reset(self, reader: TrialReader) -> None:
        self._view = view = StudyView(reader)
        self._adviser = adviser = Adviser(view.results, self._method, self._budget)
        self._run = SharedRun(view, adviser) if self._method.generational else None
        self._exhausted: object = None

    def _refresh(self, study: Study) -> None:
        trials, reader = all_trials(study), self._view.reader
        if len(trials) < self._view.size:  # the study was deleted and made anew
            self._plans = {}
            self._reset(reader := TrialReader(reader.signs, reader.constraints_func))
        if reader.gains_constraints([trials[place] for place in self._view.unread(trials)]):
            self._reset(reader)
        self._view.refresh(trials)

    def steady_distributions(self, study: Study) -> Distributions:
        """Return the parameters that have always had one range, whichever branch they are in."""
        self._refresh(study)
        known = self._view.distributions()
        return {name: known[name] for name in sorted(known) if not self._view.varies(name)}

    def sample_together(
        self, study: Study, trial: FrozenTrial, wanted: Distributions
    ) -> dict[str, Any]:
        """Plan a trial, and return the values of the `wanted` parameters."""
        # A wrapper such as PartialFixedSampler withholds the parameters that it sets itself.
        withheld = self.steady_distributions(study).keys() - wanted.keys()
        plan = self._plan(study, trial, wanted, withheld)
        if trial.number % _BOUNDS_EVERY == _BOUNDS_EVERY - 1:
            self._report_bounds(wanted)
        return {
            name: plan.value(name, distribution)
            if plan.covers(name, distribution)
            else self._first_value(trial, name, distribution)
            for name, distribution in wanted.items()
        }

    def sample_one(
        self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution
    ) -> Any:
        """Return the value of a parameter that is new, or whose range varies."""
        plan = self._plans.get(trial.number)
        if plan is None or not plan.covers(name, distribution):
            self._refresh(study)
            # There is nothing to learn a new parameter from; only a repeat needs to be avoided.
            ranges = [distribution, *trial.distributions.values()]
            unique = name not in self._view.ranges and _is_vast(ranges)
            if not unique and not (plan and "slot" in plan.note):
                plan = self._plan(study, trial, {name: distribution}, ())
        if plan is None or not plan.covers(name, distribution):
            return self._first_value(trial, name, distribution)
        return plan.value(name, distribution)

    def _report_bounds(self, distributions: Distributions) -> None:
        """Log each parameter once that a best trial has on a bound, if that trial has lasted."""
        results, box = self._view.results, self._view.box(distributions)
        leaders = self._adviser.best(box, _BOUNDS_EVERY) if results.objectives == 1 else []
        leaders = [each for each in leaders if not each.partial and not each.violation]
        best = [each for each in leaders if each.losses == leaders[0].losses]
        if len(results) < 2 * _BOUNDS_EVERY or not best or best[-1] in results[-_BOUNDS_EVERY:]:
            return
        if new := on_bounds(box, [each.point for each in best]).items() - self._reported:
            self._reported |= new
            # As a child of Optuna's logger, it follows `optuna.logging.set_verbosity`.
            logging.getLogger("optuna.skde").warning(bounds_message(dict(sorted(new))))

    def _first_value(self, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        rng = np.random.default_rng([self._seed, trial.number, name_hash(name)])
        return _value_at(rng.random(), distribution)

    def _plan(
        self, study: Study, trial: FrozenTrial, wanted: Distributions, withheld: Collection[str]
    ) -> _Plan:
        """Plan a trial and store the plan. If another worker has the same one, plan again."""
        announce = partial(self._announce, study, trial)
        starting = trial.number < (self._method.n_startup_trials or 0)
        run = None if starting or self._is_partly_decided(trial) else self._run
        tried: set[int] = set()
        for attempt in range(_MOST_ATTEMPTS):
            rng = np.random.default_rng([self._seed, trial.number, len(trial.params), attempt])
            # Two workers in step could collide for ever, so each may avoid its earlier choices.
            avoided = tried if attempt > 1 and rng.random() < 0.5 else set()
            claim = None if run is None or avoided else run.claim(trial.number, rng, announce)
            if claim is None:
                plan = self._screened(trial, wanted, withheld, avoided, rng)
            else:
                plan = _Plan(claim.note, positions=claim.positions)
            announce(plan.note)
            if (plan.repeats and not avoided) or not self._clashes(trial.number, plan.note):
                break
            tried.add(int(plan.note["key"], 16))
        self._plans = {n: p for n, p in self._plans.items() if n in self._view.running}
        self._plans[trial.number] = plan
        return plan

    def _is_partly_decided(self, trial: FrozenTrial) -> bool:
        """Say whether a trial, such as a retry, cannot stand for a point of the strategy."""
        chosen = any(not distribution.single() for distribution in trial.distributions.values())
        return chosen or bool(enqueued_params(trial)) or trial.number in self._plans

    def _announce(self, study: Study, trial: FrozenTrial, fields: Note) -> None:
        running = self._view.running.get(trial.number)
        note = running.note if running else {}
        lasting = {name: note[name] for name in _LASTING_FIELDS if name in note}
        if "lost" in fields:
            fields = {"lost": [*lasting.get("lost", ()), *fields["lost"]]}
        write_note(study, trial, {**lasting, **fields})
        self._refresh(study)

    def _clashes(self, number: int, note: Note) -> bool:
        view = self._view
        known = view.results.by_key if "slot" in note else view.results.settled
        taken = (view.busy(number), known, view.slots)
        return any(key in table for key in claimed_keys(note) for table in taken)

    def _screened(
        self,
        trial: FrozenTrial,
        wanted: Distributions,
        withheld: Collection[str],
        avoided: set[int],
        rng: np.random.Generator,
    ) -> _Plan:
        view = self._view
        relative = view.dependent()
        distributions = view.distributions() | trial.distributions | wanted
        fixed = self._fixed(trial, distributions, withheld, relative)
        box = view.box(distributions | dict.fromkeys(relative, _POSITION))
        pending = [
            _codes(other.trial, relative) for other in view.others(trial.number) if other.point
        ]
        propose = partial(
            self._adviser.propose, box, rng, fixed=fixed, since=view.since, relative=relative
        )
        busy: dict[int, Any] = view.busy(trial.number) | dict.fromkeys(avoided)
        # To find that no new point is left takes many draws.
        situation = (box, fixed, len(view.results.settled), busy)
        taken = ChainMap(view.results.settled, busy)
        row = None if situation == self._exhausted else propose(pending, taken)
        if repeats := row is None:
            self._exhausted, row = situation, propose([], ())
        assert row is not None
        held = box.holding(fixed)
        values = {
            name: (distributions[name], variable.value(code))
            for name, variable, code in zip(box.names, box.variables, held.codes(row)[0])
            if name not in withheld
        }
        positions = {name: values.pop(name)[1] for name in relative}
        phase = "start" if self._adviser.starting else "screen"
        note: dict[str, Any] = {"phase": phase, "key": f"{held.keys(row)[0]:x}"}
        # Such a range can shrink to one value, which would hide what was planned.
        integers = [name for name in relative if view.ranges[name].variable.levels < math.inf]
        if integers and len(str(integers)) < _LONGEST_NAMES:
            note["positions"] = {name: round(positions[name], 5) for name in integers}
        return _Plan(note, values, positions, repeats)

    def _fixed(
        self,
        trial: FrozenTrial,
        distributions: Distributions,
        withheld: Collection[str],
        relative: Collection[str],
    ) -> dict[str, float]:
        """Return the codes that the trial has, or is bound to get."""
        latest = self._view.results[-1].point if self._view.results else {}
        fixed = {name: latest[name] for name in withheld if name in latest}
        for name, value in enqueued_params(trial).items():
            if name in distributions and name not in relative:
                code = from_optuna(distributions[name]).code(value)
                fixed |= {} if math.isnan(code) else {name: code}
        fixed |= _codes(trial, relative)
        return {name: code for name, code in fixed.items() if name in distributions}


def _codes(trial: FrozenTrial, relative: Collection[str]) -> dict[str, float]:
    positions = positions_of(trial) if relative else {}
    return point_of(trial) | {name: positions[name] for name in relative if name in positions}


def _is_vast(distributions: Iterable[BaseDistribution]) -> bool:
    sizes = itertools.accumulate((from_optuna(d).levels for d in distributions), operator.mul)
    return any(size >= _VAST for size in sizes)


def _value_at(position: float, distribution: BaseDistribution) -> Any:
    variable = from_optuna(distribution)
    return variable.value(variable.codes(np.array([position]))[0])
