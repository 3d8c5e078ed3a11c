"""The checkpoint of a search: a line of JSON as its header, then one for each candidate.

Lines are only ever appended, so a save costs the same however long the search has run, and a crash
can spoil no line but the last.
"""

import json
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from skde.engine._checks import warn
from skde.numerics import Floats
from skde.persistence._digest import PREFIX, digest
from skde.persistence._files import (
    append_lines,
    check_version,
    locked,
    prepare_to_write,
    read_path,
    reporting_damage,
)
from skde.persistence._identity import refuse_if_different
from skde.persistence._recheck import contradiction
from skde.tuning.sklearn._candidate import ONLY_METRIC, Candidate, Fit

from ._identity import SearchIdentity

_FORMAT, _VERSION = "skde-search", 2
_OPENING = json.dumps({"format": _FORMAT}).encode()[:-1]
_FIELDS = ("round", "number", "generation", "phase", "given", "point")


class SearchLog:
    """The finished candidates of earlier fits. Until it is attached to a file it keeps nothing.

    Attributes
    ----------
    seed, draws : int
        The seed of the search, and the size of the samples that stand in for distributions. Those
        of the file take the place of the given ones, since its points depend on them.
    """

    def __init__(self, seed: int, draws: int) -> None:
        self.seed, self.draws = seed, draws
        self._stored: list[Candidate] = []
        self._path: Path | None = None
        self._length, self._unsaved = 0, b""
        self._warned = False

    @contextmanager
    def attached(self, location: Any, identity: SearchIdentity, inherited: bool) -> Iterator[None]:
        """Lock the file and read it. A clone has `inherited` its location from another search."""
        path = read_path("checkpoint", location)
        path = _path_for_clone(path, identity) if inherited else path
        prepare_to_write(path)
        with locked(path):
            self._load(path, identity)
            self._path = path
            yield

    def _load(self, path: Path, identity: SearchIdentity) -> None:
        """Take over the file's candidates."""
        header, candidates, length = _read(path)
        # If nothing has worked yet, the fault lay elsewhere, and nothing is worth keeping.
        if all(candidate.failed for candidate in candidates):
            header = {"format": _FORMAT, "version": _VERSION, "seed": self.seed}
            self._unsaved = _line(header | {"draws": self.draws, "search": identity.facts})
            return
        refuse_if_different(path, identity.changes(header))
        self.seed, self.draws = header["seed"], header["draws"]
        self._stored, self._length = candidates, length

    def finished(self, index: int) -> dict[Any, Candidate]:
        """Return the stored candidates of a round by their keys, in their first order."""
        stored = [candidate for candidate in self._stored if candidate.round == index]
        latest = {candidate.key: candidate for candidate in stored}.values()
        return {each.key: each for each in sorted(latest, key=lambda each: each.number)}

    def check_stored(
        self, ranked: list[Candidate], fit_again: Callable[[list[Candidate]], list[Candidate]]
    ) -> None:
        """Raise unless the scores of stored candidates, the best first, are what fits now give."""
        if self._path is None or not ranked:
            return
        # Later rounds of successive halving cost more, and the first has shown the same estimator.
        rows = {0} if ranked[0].round else {0, len(ranked) // 2}
        witnesses = [ranked[row] for row in sorted(rows)]
        names = [(fold, name) for fold, fit in enumerate(ranked[0].fits) for name in _scores(fit)]

        def table(candidates: list[Candidate]) -> Floats:
            scores = [[_scores(fit) for fit in candidate.fits] for candidate in candidates]
            return np.array([[row[i].get(name, np.nan) for i, name in names] for row in scores])

        stored = table(witnesses)
        if found := contradiction(stored, lambda: table(fit_again(witnesses))):
            (fold, name), before = names[found.column], stored[found.row, found.column]
            now = "fails" if np.isnan(found.fresh) else f"has {found.fresh:.9g}"
            what = f"{witnesses[found.row].params} had the {name} {before:.9g} on split {fold}"
            refuse_if_different(self._path, [f"{what}, and now {now}"])

    def add(self, candidate: Candidate) -> None:
        """Write a line. If that fails the search goes on, and the next line makes up for it."""
        if self._path is None:
            return
        record = {name: getattr(candidate, name) for name in _FIELDS}
        self._unsaved += _line(record | {"fits": [asdict(fit) for fit in candidate.fits]})
        try:
            append_lines(self._path, self._unsaved, self._length)  # drops a line cut short
        except OSError as error:
            if not self._warned:
                self._warned = True
                warn(f"Could not save the checkpoint {self._path}: {error}. The search goes on.")
        else:
            self._length, self._unsaved = self._length + len(self._unsaved), b""


def _scores(fit: Fit) -> dict[str, float]:
    if isinstance(fit.test, dict):
        return fit.test
    return {} if fit.test is None else {ONLY_METRIC: fit.test}


def _path_for_clone(path: Path, identity: SearchIdentity) -> Path:
    """Return the file that holds this very search, so that each fold of an outer loop has its own.

    A new one is named after the facts. Those of an earlier release are found by their content.
    """
    folder = path.with_name(f"{path.name}.clones")
    named = folder / digest(json.dumps(identity.facts)).removeprefix(PREFIX)
    others = [] if named.exists() else sorted(folder.glob("?" * len(named.name)))
    for file in (path, *others):
        if (header := _read(file, whole=False)[0]) and not identity.changes(header):
            return file
    with suppress(OSError):  # the check that the file can be written names the cause
        folder.mkdir(exist_ok=True)
    return named


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record | {"crc32": _checksum(record)}, default=_plain).encode() + b"\n"


def _checksum(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, default=_plain).encode())


def _plain(number: Any) -> Any:
    return number.item()


def _read(path: Path, whole: bool = True) -> tuple[dict[str, Any], list[Candidate], int]:
    """Return the header, the candidates, and the length of the whole lines."""
    if not path.exists():
        return {}, [], 0
    with path.open("rb") as file:
        content = file.read() if whole else file.readline()
    *lines, torn = content.split(b"\n")
    with reporting_damage(path):
        if not _OPENING.startswith(content[: len(_OPENING)]):
            raise ValueError("it does not begin like the file of a scikit-learn search")
        if not lines:
            return {}, [], 0
        check_version(path, json.loads(lines[0])["version"], _VERSION)
        header, *records = (_record(line, number) for number, line in enumerate(lines, 1))
        candidates = []
        for record in records:
            if "fits" in record:  # version 1 also had lines that amended the header
                fits = [Fit(**fit) for fit in record["fits"]]
                candidates.append(Candidate(**{name: record[name] for name in _FIELDS}, fits=fits))
        return header, candidates, len(content) - len(torn)


def _record(line: bytes, number: int) -> dict[str, Any]:
    with suppress(ValueError):
        record = json.loads(line)
        if record.pop("crc32") == _checksum(record):
            return record
    raise ValueError(f"line {number} does not match its checksum")
