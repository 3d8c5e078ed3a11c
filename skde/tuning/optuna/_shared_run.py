"""Runs a named strategy across all the workers of a study, with no state but the trials' notes.

The engine repeats itself exactly from a seed, so each process replays the same run: it answers the
engine's points with the trials that evaluated them, until it meets a point that nobody has taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skde.engine.space import MixedBox
from skde.engine.space._mixed import name_hash, point_keys
from skde.numerics import Floats
from skde.persistence._digest import without_addresses
from skde.persistence._identity import strategy_identity
from skde.persistence.migrations._identities import released_repr
from skde.tuning._adviser import Adviser
from skde.tuning._results import Result
from skde.tuning._settings import planned_budget
from skde.tuning._strategy_run import RunStart, StrategyRun

from ._storage import Note
from ._study_view import StudyView

_MOST_OFFERS = 16
_MOST_LOST = 32  # in one note, which must stay below the 2048 characters that databases allow


@dataclass(frozen=True)
class Claim:
    """A point of the strategy that no trial has taken, and the note that reserves it."""

    positions: dict[str, float]
    note: Note


@dataclass(frozen=True)
class _Row:
    """A point of the current batch. `holder` is the number of the trial that has it, if any."""

    position: Floats
    key: int
    slot: int
    holder: int | None


class SharedRun:
    """One process's replay of the run that a study is in."""

    def __init__(self, view: StudyView, adviser: Adviser) -> None:
        self._view, self._adviser = view, adviser
        self._method, self._budget = adviser.method, adviser.budget
        self._run: StrategyRun | None = None
        self._opener = self._newest = -1
        self._answered: set[int] = set()

    def claim(
        self, number: int, rng: np.random.Generator, announce: Callable[[Note], None]
    ) -> Claim | None:
        """Find a point for a trial, or return None if all of the batch are under evaluation.

        `announce` adds fields to the trial's note, and brings the view up to date.
        """
        view = self._view
        distributions = {name: ranges.settled for name, ranges in view.ranges.items()}
        if not distributions or not (box := view.box(distributions)).dimension:
            return None
        problem = self._fingerprint(distributions)
        rows = self._replay(problem, box, number)
        if not rows and number not in view.openings:
            announce({"opens": self._opening(problem, box, number, rng)})
            rows = self._replay(problem, box, number)
        if rows and all(row.holder is not None for row in rows) and (lost := self._overdue(rows)):
            announce({"lost": lost})
            rows = self._replay(problem, box, number)
        free = [row for row in rows if row.holder is None]
        if not free:
            return None
        # Workers that collided on the first free point must not all move on to the same one.
        collided = number in view.running and "slot" in view.running[number].note
        row = free[rng.integers(len(free)) if collided else 0]
        return Claim(dict(zip(box.names, row.position)), self._note(row, rows))

    def _fingerprint(self, distributions: dict[str, Any]) -> str:
        """Return the name under which runs of this strategy on this space are stored."""
        method, space = self._method, sorted(distributions.items())
        more = [method.population_size, self._view.reader.constrained_from]
        # Version 0.1.0 named its runs by the strategy's repr.
        first_form = f"({released_repr(method.strategy)}, {self._budget}, {space})"
        problem = f"{name_hash(without_addresses(first_form)):x}"
        if any(more) or self._current(problem) is None:
            text = repr([strategy_identity(method.strategy), self._budget, space, *more])
            problem = f"{name_hash(without_addresses(text)):x}"
        return problem

    def _current(self, problem: str) -> int | None:
        """Return the trial that opened the newest run; of rival ones, the earliest."""
        runs = [(-o["epoch"], n) for n, o in self._view.openings.items() if o["problem"] == problem]
        return min(runs)[1] if runs else None

    def _opening(
        self, problem: str, box: MixedBox, number: int, rng: np.random.Generator
    ) -> dict[str, Any]:
        view, previous = self._view, self._current(problem)
        budget = planned_budget(self._budget, number)
        size = self._method.members(budget)
        if previous is None:
            kept = size // 2  # the best trials may have converged in a space that has since grown
        elif self._run is not None and self._run.spent:
            kept = size
        else:
            kept = 1  # the run has converged, and its members would only do so again
        members = self._adviser.best(box, kept)
        return {
            "problem": problem,
            "epoch": 0 if previous is None else view.openings[previous]["epoch"] + 1,
            "seed": int(rng.integers(2**53)),
            "budget": budget,
            "size": size,
            "members": [result.number for result in members],
        }

    def _replay(self, problem: str, box: MixedBox, number: int) -> list[_Row]:
        """Answer every batch that can be answered, and return the first that cannot, if any."""
        view, opener = self._view, self._current(problem)
        if opener is None:
            return []
        # Replay from the start if another worker gave up on a trial that was counted here.
        if self._run is None or opener != self._opener or view.lost & self._answered:
            opens = view.openings[opener]
            members = self._results(opens["members"])
            opening = RunStart(opens["seed"], opens["budget"], opens["size"], members)
            self._run = StrategyRun(box, self._method.strategy, opening, view.results.objectives)
            self._opener, self._answered, self._newest = opener, set(), opener - 1
        run, busy = self._run, view.busy(number)
        while len(points := run.ask()):
            rows = self._rows(run, box, points, busy)
            holders = [row.holder for row in rows if row.holder not in view.lost]
            finished = [holder for holder in holders if holder in view.by_number]
            if len(finished) < len(holders):
                return rows
            self._close_batch(run, rows)
        return []

    def _rows(
        self, run: StrategyRun, box: MixedBox, points: Floats, busy: dict[int, int]
    ) -> list[_Row]:
        view, rows, positions = self._view, [], box.decode(points)
        # Single precision hides the last digits, in which machines may differ.
        slots = point_keys([f"@{n}" for n in box.names], positions.astype("f4").astype(float))
        for point, position, key, slot in zip(points, positions, box.keys(points), slots):
            result = run.member_at(point) or view.slots.get(slot)
            if result is None and slot not in busy:
                result = view.results.by_key.get(key)
            holder = busy.get(slot, busy.get(key)) if result is None else result.number
            rows.append(_Row(position, key, slot, holder))
        return rows

    def _close_batch(self, run: StrategyRun, rows: list[_Row]) -> None:
        view = self._view
        holders = [row.holder for row in rows if row.holder is not None]
        answers = [None if holder in view.lost else view.by_number[holder] for holder in holders]
        self._answered.update(set(holders) - view.lost)
        self._newest = max(self._newest, *holders)
        run.tell(answers, self._newest + 1)
        for result in filter(None, answers):
            run.offer(self._results(view.offers.get(result.number, [])))

    def _results(self, numbers: list[int]) -> list[Result]:
        return [
            self._view.by_number[number] for number in numbers if number in self._view.by_number
        ]

    def _overdue(self, rows: list[_Row]) -> list[int]:
        """Return the trials that so many have overtaken that their worker may be dead."""
        view = self._view
        waiting = view.running.keys() - view.lost
        patience = max(view.openings[self._opener]["size"], 2 * len(waiting))
        if len(view.results) < patience:
            return []
        overtaken_below = min(result.number for result in view.results[-patience:])
        holders = waiting & {row.holder for row in rows}
        return sorted(number for number in holders if number < overtaken_below)[:_MOST_LOST]

    def _note(self, row: _Row, rows: list[_Row]) -> Note:
        run = self._run
        assert run is not None
        leaders = self._adviser.best(run.box, min(run.opening.size, _MOST_OFFERS))
        holders = {other.holder for other in rows}
        foreign = [result.number for result in leaders if result.number not in run.met]
        return {
            "phase": run.phase,
            "generation": run.generation,
            "key": f"{row.key:x}",
            "slot": f"{row.slot:x}",
            "offers": [number for number in foreign if number not in holders],
        }
