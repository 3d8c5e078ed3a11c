"""Tells whether a stored run belongs to the problem at hand.

*Facts* must match. They map names to JSON data. A fact that one side lacks is at its default there,
so state the fact of a new option only when that is set, and older files still match.

*Watched data* is whatever the user's functions can reach. Some of it may have nothing to do with
the problem, so a change there is cause for a warning and no more.
"""

import json
import reprlib
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any

from skde.engine._warning import warn
from skde.engine.persistence._digest import PREFIX, digest

from ._walk import reachable_data

Facts = dict[str, Any]

_AFRESH = "to start afresh, give another path or delete the file"
_MOST_NAMED = 5
_EMPTY = {digest(None), digest(0), digest([])}
_SHORT = reprlib.Repr()
_SHORT.maxstring = 120


def differences(stored: Facts, current: Facts, optional: Container[str] = ()) -> list[str]:
    """Describe each fact that differs. An `optional` one counts only if both sides state it."""
    current = json.loads(json.dumps(current))
    sides = {name: (stored.get(name, ...), current.get(name, ...)) for name in current | stored}
    return [
        _difference(name, old, new)
        for name, (old, new) in sides.items()
        if old != new and not (name in optional and ... in (old, new))
    ]


def _difference(name: str, old: Any, new: Any) -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        key = next(key for key in old | new if old.get(key, ...) != new.get(key, ...))
        return _difference(f"{name} ({key})", old.get(key, ...), new.get(key, ...))
    if isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return f"{name} had {len(old)} entries and now has {len(new)}"
        index = next(index for index, pair in enumerate(zip(old, new)) if pair[0] != pair[1])
        return _difference(f"{name}[{index}]", old[index], new[index])
    if any(isinstance(value, str) and value.startswith(PREFIX) for value in (old, new)):
        return f"{name} holds other data"
    old, new = ("the default" if value is ... else _SHORT.repr(value) for value in (old, new))
    return f"{name} was {old} and is now {new}"


def refuse_if_different(path: Path, found: list[str]) -> None:
    """Raise an error that lists the differences, if any were `found`."""
    if found:
        raise ValueError(
            f"{path} is the checkpoint of a different problem: {'; '.join(found)}. It was left "
            f"untouched; {_AFRESH}."
        )


class WatchedData:
    """The data within reach of some functions and arguments.

    A run may change it, as it does a log or a table that gains a column. So each piece has up to
    two `digests`, and matches either: as the first call found it, and as the latest one left it.
    """

    def __init__(self, roots: Mapping[str, Any]) -> None:
        self._roots, self._at_start = roots, reachable_data(roots)
        self.digests = {label: [found] for label, found in self._at_start.items()}

    def check(
        self, path: Path, stored: dict[str, list[str]] | None, known: Iterable[str] = ()
    ) -> None:
        """Take over the `digests` of the file at `path`, and warn if the data has changed.

        `stored` is None for a file that has none. `known` are the roots that match anyway.
        """
        if stored is None:
            reason = "it is too old to tell if {} changed"
            labels = [
                label
                for label, found in self._at_start.items()
                if found not in _EMPTY and not label.startswith(tuple(known))
            ]
        else:
            reason = "the data in {} has changed"
            self.digests |= stored
            labels = [key for key, now in self._at_start.items() if now not in self.digests[key]]
        if labels:
            named = ", ".join(labels[:_MOST_NAMED]) + " and more" * (len(labels) > _MOST_NAMED)
            warn(
                f"resuming from {path}, although {reason.format(named)}. If the problem has "
                f"changed, the result is not its answer; {_AFRESH}."
            )

    def note_changes(self) -> None:
        """Accept what this run has made of the data."""
        for label, found in reachable_data(self._roots).items():
            if found != self._at_start.get(label):
                self.digests[label] = [self.digests.get(label, [found])[0], found]
