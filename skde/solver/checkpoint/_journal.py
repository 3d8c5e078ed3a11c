"""What makes a step safe to interrupt: a journal of its results, and a shield against Ctrl-C.

A step (one batch, or one whole local search) changes the search only when it ends, and is a
function of the state before it and of the results it gets. A checkpoint is that state and this
journal. So it can be taken at any moment, even inside a ``polish`` of the user's.
"""

import signal
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from skde.engine import Population
from skde.numerics import Floats

_FIRST_RESULTS = 5  # the ordinary witness is none of the very first, which may be x0
_MISSING, _SCALAR = -1, -2  # in place of a result's length


@dataclass(slots=True, eq=False)
class Entry:
    """One request: a result or None for each point, and the calls that vectorizing saved."""

    checksum: int
    results: list[Any]
    spared: int = 0
    _packed: tuple[np.ndarray, Floats] | None = None

    def missing(self) -> list[int]:
        return [row for row, result in enumerate(self.results) if result is None]

    def finished(self) -> list[int]:
        return [row for row, result in enumerate(self.results) if result is not None]

    def pack(self) -> tuple[np.ndarray, Floats]:
        """Return the length of each result, and all their numbers."""
        if self._packed is not None:
            return self._packed
        results = self.results
        lengths = [
            _MISSING if r is None else _SCALAR if isinstance(r, float) else len(r) for r in results
        ]
        numbers = [[r] if isinstance(r, float) else r for r in results if r is not None]
        packed = np.array(lengths, np.int64), np.concatenate([[], *numbers])
        if _MISSING not in lengths:
            self._packed = packed
        return packed


class Witnesses:
    """Notes the results that a later call needs to check, beside the search's best point.

    Attributes
    ----------
    ordinary : Population or None
        A point of the first sample. The later ones gather where two functions may well agree.
    leading : Population or None
        The best point of the step under way, of which the search knows nothing yet.
    """

    def __init__(self) -> None:
        self.ordinary: Population | None = None
        self.leading: Population | None = None
        self.count = 0

    def note(self, evaluated: Population) -> None:
        if not len(evaluated):
            return
        if self.ordinary is None or self.count < _FIRST_RESULTS:
            self.count += len(evaluated)
            if len(rows := np.flatnonzero(evaluated.values < np.inf)):
                self.ordinary = evaluated[rows[-1]]
        row = evaluated.best_row()
        if self.leading is None or evaluated.scores[row] < self.leading.scores[0]:
            self.leading = evaluated[row]


class Journal:
    """The requests of a step, in turn. Unless `active`, it keeps none.

    Attributes
    ----------
    opening : (ndarray, Entry) or None
        The points and the entry of the first request for constraints in this call.
    """

    def __init__(self, active: bool) -> None:
        self.active, self.witnesses = active, Witnesses()
        self.opening: tuple[Floats, Entry] | None = None
        self._entries: list[Entry] = []
        self._cursor = 0

    def open(self, method: str, points: Floats) -> Entry:
        """Return the entry to fill for the next request. On a replay it is filled already."""
        if not self.active:
            return Entry(0, [None] * len(points))
        later = self._entries[self._cursor :]
        if (entry := self.find(method, points)) is None:  # other limits or libraries led elsewhere
            entry = Entry(_checksum(method, points), [None] * len(points))
            self._entries[self._cursor :] = [entry]
        elif entry is not later[0]:
            del self._entries[self._cursor : self._cursor + later.index(entry)]
        self._cursor += 1
        if self.opening is None and method == "constraints":
            self.opening = points.copy(), entry
        return entry

    def find(self, method: str, points: Floats) -> Entry | None:
        """Return the entry of a request that is still to be replayed, if there is one."""
        checksum = _checksum(method, points)
        return next((e for e in self._entries[self._cursor :] if e.checksum == checksum), None)

    def note(self, evaluated: Population) -> None:
        """Take the scored results of a request."""
        if self.active:
            self.witnesses.note(evaluated)

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Leave out of the journal what is no part of a step."""
        active, self.active = self.active, False
        try:
            yield
        finally:
            self.active = active

    def clear(self) -> None:
        self._entries.clear()
        self._cursor, self.witnesses.leading = 0, None

    def count_results(self) -> int:
        return sum(len(entry.results) - len(entry.missing()) for entry in self._entries)

    def forget_failures(self) -> None:
        """Have a replay try again where there was no value."""
        self._entries = [
            Entry(entry.checksum, [None if _failed(r) else r for r in entry.results], entry.spared)
            for entry in self._entries
        ]

    def export(self) -> list[np.ndarray]:
        """Return a row for each entry, the length of each result, and all their numbers."""
        heads = [(entry.checksum, len(entry.results), entry.spared) for entry in self._entries]
        packed = [entry.pack() for entry in self._entries]
        return [
            np.array(heads, np.int64).reshape(-1, 3),
            np.concatenate([np.empty(0, np.int64), *(lengths for lengths, _ in packed)]),
            np.concatenate([np.empty(0), *(numbers for _, numbers in packed)]),
        ]

    def restore(self, heads: np.ndarray, lengths: np.ndarray, numbers: Floats) -> None:
        pieces = np.split(numbers, np.where(lengths < 0, lengths == _SCALAR, lengths).cumsum())
        results = (
            None if length == _MISSING else float(piece[0]) if length == _SCALAR else piece
            for length, piece in zip(lengths, pieces)
        )
        self._entries = [
            Entry(checksum, [next(results) for _ in range(count)], spared)
            for checksum, count, spared in heads.tolist()
        ]
        self._cursor = 0


def _checksum(method: str, points: Floats) -> int:
    return zlib.crc32(method.encode() + points.tobytes())


def _failed(result: Any) -> bool:
    return result is None or not np.size(result) or bool(np.isnan(np.ravel(result)[0]))


class Shield:
    """Holds back Ctrl-C while it is `up`. If it is still up after an error, the state is torn."""

    def __init__(self) -> None:
        self.up = False
        self._held = False

    def lower(self) -> None:
        self.up = False
        if self._held:
            self._held = False
            raise KeyboardInterrupt

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Take over SIGINT, unless the program handles it itself."""
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _handle(self, *_: Any) -> None:
        if self._held or not self.up:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self._held = True
