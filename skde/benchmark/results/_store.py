"""``runs.csv``: one line per run, appended as runs finish so that a stopped job loses none.

A run's ``settings`` are facts, as JSON, that a later job must share to reuse the run. Only the
facts that both sides state are compared, so a later release may add some.
"""

import csv
import io
import json
import math
import os
import re
import shutil
from collections.abc import Iterator
from dataclasses import fields
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from skde.benchmark.problems._problem import FIT, FRONT, VALUE
from skde.persistence._files import append_lines, check_version, replacing
from skde.persistence._identity import Facts, differences

from ._record import BY_ITSELF, TO_BUDGET, TO_THRESHOLD, Key, Record
from ._tables import as_cell

FILE_NAME, FORMAT = "runs.csv", 2
_TYPES = {each.name: each.type for each in fields(Record)}
_COLUMNS = ["format", *_TYPES]
_WORDS = {"ends_at": (TO_THRESHOLD, TO_BUDGET, BY_ITSELF), "kind": (VALUE, FIT, FRONT)}
# A header names these columns, in any order. Joined files have one header each.
_HEADER = re.compile(r"(?im)^(?=.*format)(?=.*problem)(?=.*dimension)(?=.*instance).*$")
_JOINT = re.compile(r"\n?\ufeff|(?<=\])(?=format,)")  # a byte-order mark, or no line break
_MOST_TITLE_CELLS = 2
# In a row of format 1 these take the defaults of `Record`.
_NEW_IN_2 = ("kind", "objectives", "reported_value", "lucky", "returned_value", "front")
# Outputs of the user's functions, which may be random and so are not compared as the rest are.
SAMPLES = ("objective", "constraint functions", "noise")
RELEASED_SOLVER = "solver as first stored"


def changes(old: Facts, new: Facts) -> list[str]:
    """Describe each of the settings that differs."""
    old, new = ({name: each[name] for name in each if name not in SAMPLES} for each in (old, new))
    for name in {"solver", RELEASED_SOLVER} & old.keys() & new.keys():
        before, after = old[name].split(", "), new[name].split(", ")
        if len(before) == len(after):  # of its many arguments, name the one that differs
            old[name], new[name] = before, after
    return differences(old, new, optional=old | new)


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # The brackets keep a spreadsheet from reading "-1 -2" as a formula.
        return f"[{' '.join(repr(each).removesuffix('.0') for each in value.tolist())}]"
    return as_cell(value)


def _line(cells: list[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def _line_of(run: Record) -> bytes:
    return _line([FORMAT, *(_encode(getattr(run, name)) for name in _TYPES)])


def _decode(name: str, text: str, decimal_comma: bool) -> Any:
    kind = _TYPES.get(name, int)
    if name in _WORDS:
        return _WORDS[name][_WORDS[name].index(text.lower())]
    if name == "settings" and not isinstance(json.loads(text), dict):
        raise ValueError
    if kind is str:
        return text.removeprefix("'")
    if kind not in (int, float):
        if text[:1] + text[-1:] != "[]":
            raise ValueError
        return np.array(text[1:-1].split(), dtype=float)
    number = float((text.replace(",", ".") if decimal_comma else text) or "nan")
    if kind is int and not number.is_integer():
        raise ValueError
    if (name == "value" and math.isnan(number)) or (name == "optimum" and math.isinf(number)):
        raise ValueError
    return kind(number)


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str], str]]:
    """Yield the line number, the cells by column and the separator of each row under a header."""
    text = path.read_text(json.detect_encoding(path.read_bytes()))
    text = _JOINT.sub("\n", text)
    headers = list(_HEADER.finditer(text))
    if not headers:
        raise ValueError(f"{path} is not a results file of skde.benchmark")
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    for header, end in zip(headers, [*(each.start() for each in headers[1:]), None]):
        separator = csv.Sniffer().sniff(header[0], ",;\t").delimiter
        lines = list(io.StringIO(text[header.start() : end]))
        above = text.count("\n", 0, header.start())
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        names = ["_".join(name.lower().split()) for name in next(reader)]
        for row in reader:
            cells = dict(zip(names, map(str.strip, row)))
            unended = not lines[reader.line_num - 1].endswith("\n")
            if unended and names[-1] == _COLUMNS[-1] and not cells.get(names[-1], "").endswith("]"):
                return  # a kill cut the last line short
            if sum(map(bool, cells.values())) > _MOST_TITLE_CELLS:
                yield above + reader.line_num, cells, separator


def _record(cells: dict[str, str], decimal_comma: bool, place: str) -> Record:
    def cell(name: str) -> Any:
        if name not in cells:
            raise ValueError(f"{place}, has no column {name}")
        try:
            return _decode(name, cells[name], decimal_comma)
        except ValueError:
            raise ValueError(
                f"{place}, is damaged: {name} cannot be {cells[name][:40]!r}"
            ) from None

    check_version(place, version := cell("format"), FORMAT)
    values = {name: cell(name) for name in _TYPES if version > 1 or name not in _NEW_IN_2}
    if version == 1:
        values["settings"] = _settings_from_format_1(json.loads(values["settings"]))
    return Record(**values)


def _settings_from_format_1(settings: Facts) -> str:
    """The solver was its ``repr``. No problem could be spoiled, or return more than a value."""
    if "solver" in settings:
        settings[RELEASED_SOLVER] = settings.pop("solver")
    if "bounds" in settings:
        settings |= {"spoil": None, "residuals": False, "reference": None, "returned": False}
    return json.dumps(settings)


def read(path: Path) -> dict[Key, Record]:
    """Return the runs in a results file, also if a spreadsheet has saved it again."""
    runs: dict[Key, Record] = {}
    try:
        for line, cells, separator in _rows(path):
            run = _record(cells, separator != ",", f"{path}, line {line}")
            first = runs.setdefault(run.key, run)
            if first is not run and changes(json.loads(first.settings), json.loads(run.settings)):
                raise ValueError(f"{path}, line {line}, repeats an earlier run with other settings")
    except (UnicodeError, csv.Error):
        raise ValueError(f"{path} is not a results file in UTF-8; save it as CSV UTF-8") from None
    return runs


class Store:
    """The finished runs of a folder, or of no folder."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.path = None if folder is None else Path(folder).expanduser() / FILE_NAME
        self.runs: dict[Key, Record] = {}
        if self.path is not None and self.path.parent.is_file():
            raise NotADirectoryError(f"the results need a folder, but {folder} is a file")
        if self.path is not None and self.path.exists() and self.path.stat().st_size:
            self.runs = read(self.path)

    def prepare(self) -> None:
        """Make the file ready for appending, which also shows early that it can be written."""
        if self.path is None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.open("a").close()
        content, header = self.path.read_bytes(), _line(_COLUMNS)
        only_runs = content.count(b"\n") == 1 + len(self.runs) and content.endswith(b"\n")
        if content.startswith(header) and only_runs:
            return
        if content:  # it may hold columns that the user added
            copies = (self.path.with_stem(f"runs-original-{number}") for number in count(1))
            shutil.copy2(self.path, next(copy for copy in copies if not copy.exists()))
        with replacing(self.path) as fresh:
            fresh.writelines([header, *map(_line_of, self.runs.values())])

    def add(self, run: Record) -> None:
        self.runs[run.key] = run
        if self.path is not None:
            append_lines(self.path, _line_of(run))
