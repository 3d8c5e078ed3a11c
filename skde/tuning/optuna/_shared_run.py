"""Runs a named strategy across all the workers of a study, with no state but the trials' notes.

The engine repeats itself exactly from a seed, so each process replays the same run: it answers the
engine's points with the trials that evaluated them, until it meets a point that nobody has taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skde.engine import Strategy
from skde.engine.persistence._fingerprint import without_addresses
from skde.tuning._evolution import Evolution, Opening, best_inside, population_size
from skde.tuning._history import Record
from skde.tuning._space import Space, name_hash, point_keys

from ._storage import Note
from ._study_view import StudyView

DEFAULT_BUDGET = 200
_MOST_OFFERS = 16
_MOST_LOST = 32  # in one note, which must stay below the 2048 characters that databases allow


@dataclass(frozen=True)
class Claim:
    """A point of the strategy that is free to evaluate, and the note that takes it."""

    space: Space
    position: np.ndarray
    note: Note


@dataclass(frozen=True)
class _Row:
    """A point of the current batch. `holder` is the number of the trial that has it, if any."""

    position: np.ndarray
    key: int
    slot: int
    holder: int | None


class SharedRun:
    """One process's replay of the run that a study is in."""

    def __init__(self, view: StudyView, strategy: Strategy, budget: int | None) -> None:
        self._view, self._strategy, self._budget = view, strategy, budget
        self._evolution: Evolution | None = None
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
        space = view.space(distributions)
        if not (space.levels > 1).any():
            return None
        problem = self._fingerprint(distributions)
        rows = self._replay(problem, space, number)
        if not rows and number not in view.openings:
            announce({"opens": self._opening(problem, space, number, rng)})
            rows = self._replay(problem, space, number)
        if rows and all(row.holder is not None for row in rows) and (lost := self._overdue(rows)):
            announce({"lost": lost})
            rows = self._replay(problem, space, number)
        free = [row for row in rows if row.holder is None]
        if not free:
            return None
        # Workers that collided on the first free point must not all move on to the same one.
        collided = number in view.running and "slot" in view.running[number].note
        row = free[rng.integers(len(free)) if collided else 0]
        return Claim(space, row.position, self._note(row, rows))

    def _fingerprint(self, distributions: dict[str, Any]) -> str:
        text = repr((self._strategy, self._budget, sorted(distributions.items())))
        return f"{name_hash(without_addresses(text)):x}"

    def _current(self, problem: str) -> int | None:
        """Return the trial that opened the newest run; of rival ones, the earliest."""
        runs = [(-o["epoch"], n) for n, o in self._view.openings.items() if o["problem"] == problem]
        return min(runs)[1] if runs else None

    def _opening(
        self, problem: str, space: Space, number: int, rng: np.random.Generator
    ) -> dict[str, Any]:
        view, budget, previous = self._view, self._budget, self._current(problem)
        if budget is None or number >= budget:
            budget = max(DEFAULT_BUDGET, 2 * number)
        size = population_size(self._strategy, budget)
        if previous is None:
            kept = size // 2  # the best trials may have gathered in a space that has since grown
        elif self._evolution is not None and self._evolution.spent:
            kept = size
        else:
            kept = 1  # the run has converged, and its members would only do so again
        members = best_inside(space, view.history, kept)
        return {
            "problem": problem,
            "epoch": 0 if previous is None else view.openings[previous]["epoch"] + 1,
            "seed": int(rng.integers(2**53)),
            "budget": budget,
            "size": size,
            "members": [view.numbers[record.index] for record in members],
        }

    def _replay(self, problem: str, space: Space, number: int) -> list[_Row]:
        """Answer every batch that can be answered, and return the first that cannot, if any."""
        view, opener = self._view, self._current(problem)
        if opener is None:
            return []
        # If another worker gave up on a trial that was counted here, the replay went astray.
        if self._evolution is None or opener != self._opener or view.lost & self._answered:
            opens = view.openings[opener]
            members = self._records(opens["members"])
            opening = Opening(opens["seed"], opens["budget"], opens["size"], members)
            self._evolution = Evolution(space, self._strategy, opening)
            self._opener, self._answered, self._newest = opener, set(), opener - 1
        evolution, busy = self._evolution, view.busy(number)
        while len(positions := evolution.ask()):
            rows = self._rows(evolution, space, positions, busy)
            holders = [row.holder for row in rows if row.holder not in view.lost]
            finished = [holder for holder in holders if holder in view.records]
            if len(finished) < len(holders):
                return rows
            self._close_batch(evolution, rows)
        return []

    def _rows(
        self, evolution: Evolution, space: Space, positions: np.ndarray, busy: dict[int, int]
    ) -> list[_Row]:
        view, rows = self._view, []
        keys = space.keys(space.codes(positions))
        # Single precision hides the last digits, in which machines may differ.
        slots = point_keys([f"@{n}" for n in space.names], positions.astype("f4").astype(float))
        for position, key, slot in zip(positions, keys, slots):
            record = evolution.member_at(position) or view.slots.get(slot)
            if record is None and slot not in busy:
                record = view.history.by_key.get(key)
            holder = busy.get(slot, busy.get(key)) if record is None else view.numbers[record.index]
            rows.append(_Row(position, key, slot, holder))
        return rows

    def _close_batch(self, evolution: Evolution, rows: list[_Row]) -> None:
        view = self._view
        holders = [row.holder for row in rows if row.holder is not None]
        answers = [None if holder in view.lost else view.records[holder] for holder in holders]
        self._answered.update(set(holders) - view.lost)
        self._newest = max(self._newest, *holders)
        evolution.tell(answers, self._newest + 1)
        for record in filter(None, answers):
            evolution.offer(self._records(view.notes[record.index].get("offers", ())))

    def _records(self, numbers: list[int]) -> list[Record]:
        return [self._view.records[number] for number in numbers if number in self._view.records]

    def _overdue(self, rows: list[_Row]) -> list[int]:
        """Return the holders that so many later trials have overtaken that they may be dead."""
        view = self._view
        waiting = view.running.keys() - view.lost
        patience = max(view.openings[self._opener]["size"], 2 * len(waiting))
        if len(view.numbers) < patience:
            return []
        overtaken_below = min(view.numbers[-patience:])
        holders = waiting & {row.holder for row in rows}
        return sorted(number for number in holders if number < overtaken_below)[:_MOST_LOST]

    def _note(self, row: _Row, rows: list[_Row]) -> Note:
        view, evolution = self._view, self._evolution
        assert evolution is not None
        leaders = best_inside(
            evolution.space, view.history, min(evolution.opening.size, _MOST_OFFERS)
        )
        holders = {other.holder for other in rows}
        foreign = [view.numbers[r.index] for r in leaders if r.index not in evolution.met]
        return {
            "phase": evolution.phase,
            "generation": evolution.generation,
            "key": f"{row.key:x}",
            "slot": f"{row.slot:x}",
            "offers": [number for number in foreign if number not in holders],
        }
