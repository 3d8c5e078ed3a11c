"""The finished evaluations of a search, kept in order of merit."""

import bisect
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from ._space import point_key


class Tier(IntEnum):
    """How an evaluation ended, from best to worst."""

    COMPLETE = 0
    PRUNED = 1
    INFEASIBLE = 2
    FAILED = 3


class Outcome(NamedTuple):
    """The result of an evaluation. Outcomes compare as tuples, and the lower is the better."""

    tier: Tier
    shortfall: float = 0.0  # within the tier: a constraint violation, or minus the last step
    loss: float = 0.0


FAILURE = Outcome(Tier.FAILED)


@dataclass(frozen=True)
class Record:
    """A point, as codes by name, and its outcome. `index` is its place in the history."""

    index: int
    point: Mapping[str, float]
    outcome: Outcome


class History:
    """Records in order of arrival, with quick access to the best and to those of a given point."""

    def __init__(self) -> None:
        self.records: list[Record] = []
        self.by_key: dict[int, Record] = {}
        self._ranking: list[tuple[Outcome, int]] = []

    def __len__(self) -> int:
        return len(self.records)

    def add(self, point: Mapping[str, float], outcome: Outcome) -> Record:
        """Record a finished evaluation."""
        record = Record(len(self), point, outcome)
        self.records.append(record)
        self.by_key.setdefault(point_key(point), record)
        # The newer of two equals comes first, which lets a search drift across a plateau.
        bisect.insort(self._ranking, (outcome, -record.index))
        return record

    def ranked(self) -> Iterator[Record]:
        """Yield the records, the best first."""
        return (self.records[-negated] for _, negated in self._ranking)

    def window(self, best: int, size: int, among: range) -> list[Record]:
        """Of the records `among` these, return `size`, ranked: the `best` ones, then the newest."""
        leaders = itertools.islice((r for r in self.ranked() if r.index in among), best)
        chosen = {record.index for record in leaders}
        others = (index for index in reversed(among) if index not in chosen)
        indices = [*chosen, *itertools.islice(others, size - len(chosen))]
        return sorted((self.records[i] for i in indices), key=lambda r: (r.outcome, -r.index))
