"""Decides the parameters of a study's trials, and keeps workers from choosing the same ones."""

import itertools
import math
import operator
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from skde.engine import Strategy
from skde.strategies import Auto
from skde.tuning._dimensions import from_optuna
from skde.tuning._screening import Request, Screening

from ._shared_run import SharedRun
from ._storage import Note, all_trials, claimed_keys, enqueued_params, write_note
from ._study_view import StudyView, point_of

_MOST_ATTEMPTS = 32
_MOST_PENDING = 64  # the newest running trials, which the model steers clear of
_VAST = 1e15  # points, among which two draws do not meet by chance
_LASTING_FIELDS = ("opens", "lost")  # other workers may already have acted on these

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

    def __init__(self, strategy: Strategy, budget: int | None, seed: int) -> None:
        self._strategy, self._budget, self._seed = strategy, budget, seed
        self._reset()

    def _reset(self) -> None:
        self._view = view = StudyView()
        self._screening = Screening(view.history, self._seed)
        named = not isinstance(self._strategy, Auto)
        self._run = SharedRun(view, self._strategy, self._budget) if named else None
        self._plans: dict[int, _Plan] = {}

    def _refresh(self, study: Study) -> None:
        trials = all_trials(study)
        if len(trials) < self._view.size:  # the study was deleted and made anew
            self._reset()
        self._view.refresh(trials, study.direction)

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
            if not unique and not (plan and plan.positions):
                plan = self._plan(study, trial, {name: distribution}, ())
        if plan is None or not plan.covers(name, distribution):
            return self._first_value(trial, name, distribution)
        return plan.value(name, distribution)

    def _first_value(self, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        return _value_at(self._screening.start_position(name, trial.number), distribution)

    def _plan(
        self, study: Study, trial: FrozenTrial, wanted: Distributions, withheld: Collection[str]
    ) -> _Plan:
        """Plan and announce, then look again; whoever sees a clash moves on, so nobody waits."""
        announce = partial(self._announce, study, trial)
        # A trial that is already partly decided cannot stand for a point of the strategy.
        run = None if enqueued_params(trial) or trial.number in self._plans else self._run
        tried: set[int] = set()
        for attempt in range(_MOST_ATTEMPTS):
            rng = np.random.default_rng([self._seed, trial.number, len(trial.params), attempt])
            # Rivals in step would swap between the same two points for ever, so one steps aside.
            shunned = tried if attempt > 1 and rng.random() < 0.5 else set()
            claim = None if run is None or shunned else run.claim(trial.number, rng, announce)
            if claim is None:
                plan = self._screened(trial, wanted, withheld, shunned, rng)
            else:
                plan = _Plan(claim.note, positions=dict(zip(claim.space.names, claim.position)))
            announce(plan.note)
            if (plan.repeats and not shunned) or not self._clashes(trial.number, plan.note):
                break
            tried.add(int(plan.note["key"], 16))
        self._plans = {n: p for n, p in self._plans.items() if n in self._view.running}
        self._plans[trial.number] = plan
        return plan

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
        taken = (view.busy(number), view.history.by_key, view.slots)
        return any(key in table for key in claimed_keys(note) for table in taken)

    def _screened(
        self,
        trial: FrozenTrial,
        wanted: Distributions,
        withheld: Collection[str],
        shunned: set[int],
        rng: np.random.Generator,
    ) -> _Plan:
        view = self._view
        distributions = view.distributions() | trial.distributions | wanted
        space = view.space(distributions)
        pending = [other.point for other in view.others(trial.number) if other.point]
        request = Request(
            space,
            trial.number,
            rng,
            pending=pending[-_MOST_PENDING:],
            busy=view.busy(trial.number).keys() | shunned,
            fixed=self._fixed(trial, distributions, withheld),
            since=view.since,
        )
        unseen = self._screening.propose(request, 1)
        (codes,) = unseen or self._screening.propose(request, 1, repeats=True)
        values = {
            name: (distributions[name], dimension.value(code))
            for name, dimension, code in zip(space.names, space.dimensions, codes)
            if name not in withheld
        }
        phase = "start" if self._screening.starting else "screen"
        note = {"phase": phase, "key": f"{space.keys(codes[None])[0]:x}"}
        return _Plan(note, values, repeats=not unseen)

    def _fixed(
        self, trial: FrozenTrial, distributions: Distributions, withheld: Collection[str]
    ) -> dict[str, float]:
        """Return the codes that the trial has, or is bound to get."""
        records = self._view.history.records
        latest = records[-1].point if records else {}
        fixed = {name: latest[name] for name in withheld if name in latest}
        for name, value in enqueued_params(trial).items():
            if name in distributions:
                code = from_optuna(distributions[name]).code(value)
                fixed |= {} if math.isnan(code) else {name: code}
        return {n: code for n, code in (fixed | point_of(trial)).items() if n in distributions}


def _is_vast(distributions: Iterable[BaseDistribution]) -> bool:
    sizes = itertools.accumulate((from_optuna(d).levels for d in distributions), operator.mul)
    return any(size >= _VAST for size in sizes)


def _value_at(position: float, distribution: BaseDistribution) -> Any:
    dimension = from_optuna(distribution)
    return dimension.value(dimension.codes(np.array([position]))[0])
