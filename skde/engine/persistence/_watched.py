"""Comparing the data that a stored run could reach with the data that is there now."""

from collections.abc import Iterable, Mapping
from typing import Any

from ._fingerprint import digest
from ._survey import survey

_MOST_NAMED = 5
_NOTHING = {digest(None), digest(0), digest([])}


class WatchedData:
    """The data within reach of some functions and arguments.

    A run may change it, as it does a log or a table that gains a column. So each piece has up to
    two `digests`, and matches either: as the first call found it, and as the latest one left it.
    """

    def __init__(self, roots: Mapping[str, Any]) -> None:
        self._roots, self._at_start = roots, survey(roots)
        self.digests = {label: [found] for label, found in self._at_start.items()}

    def compare(self, stored: dict[str, list[str]] | None, checked: Iterable[str] = ()) -> str:
        """Take over a file's `digests`, and return the doubt that they raise, if any.

        `stored` is None for a file that has none. `checked` are the roots known to match anyway.
        """
        if stored is None:
            unknown = [
                label
                for label, found in self._at_start.items()
                if found not in _NOTHING and not label.startswith(tuple(checked))
            ]
            return f"it is too old to tell if {_listed(unknown)} changed" if unknown else ""
        self.digests |= stored
        changed = [label for label, now in self._at_start.items() if now not in self.digests[label]]
        return f"the data in {_listed(changed)} has changed" if changed else ""

    def note_changes(self) -> None:
        """Accept what this run has made of the data."""
        for label, found in survey(self._roots).items():
            if found != self._at_start.get(label):
                self.digests[label] = [self.digests.get(label, [found])[0], found]


def _listed(labels: list[str]) -> str:
    return ", ".join(labels[:_MOST_NAMED]) + (" and more" if len(labels) > _MOST_NAMED else "")
