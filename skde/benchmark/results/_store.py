"""``runs.csv``: one line per run, appended as runs finish so that a stopped job loses none."""

import csv
import io
import json
import math
import os
import re
import shutil
from dataclasses import fields
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ._migrations import FORMAT, columns_added_since, migrate
from ._record import BY_ITSELF, FIT, FRONT, TO_BUDGET, TO_THRESHOLD, VALUE, Key, Record
from ._settings import changes
from ._spreadsheets import Row, Sheet, decode, find_sheets
from ._tables import as_cell, from_cell

FILE_NAME = "runs.csv"
_TYPES = {each.name: each.type for each in fields(Record)}
_COLUMNS = ["format", *_TYPES]
_WORDS = {"ends_at": (TO_THRESHOLD, TO_BUDGET, BY_ITSELF), "kind": (VALUE, FIT, FRONT)}
# The end of a file that had no last line break, where the header of a joined one follows.
_UNENDED = re.compile(r'(\]"?)(?="?format"?[,;\t])')


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # The brackets keep a spreadsheet from reading "-1 -2" as a formula.
        return f"[{' '.join(map(_number, value.tolist()))}]"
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
        return from_cell(text)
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


def _cell(row: Row, name: str, path: Path) -> Any:
    try:
        return _decode(name, row.cells[name], row.decimal_comma)
    except (KeyError, ValueError):
        fault = f"cannot be {row.cells[name][:40]!r}" if name in row.cells else "is missing"
        raise ValueError(f"{path}, line {row.line}, is damaged: {name} {fault}") from None


def _sheets(path: Path) -> list[Sheet]:
    try:
        text = _UNENDED.sub("\\1\n", decode(path.read_bytes()))
    except UnicodeError:
        raise ValueError(f"{path} is not a results file in UTF-8; save it as CSV UTF-8") from None
    sheets = find_sheets(text, ("format", "problem", "solver"))
    if not sheets:
        raise ValueError(f"{path} is not a results file of skde.benchmark")
    names, _, rows = sheets[-1]
    unended = rows and names[-1] == _COLUMNS[-1] and not text.endswith("\n")
    if unended and not rows[-1].cells.get(names[-1], "").endswith("]"):
        rows.pop()  # a kill cut the last line short
    return sheets


def _record(row: Row, names: list[str], path: Path) -> Record:
    if (version := _cell(row, "format", path)) > FORMAT:
        raise ValueError(f"{path} has format {version}; this skde reads {FORMAT}. Upgrade skde.")
    wanted = [name for name in _TYPES if name not in columns_added_since(version)]
    if missing := [name for name in wanted if name not in names]:
        raise ValueError(f"{path} has no column {', '.join(missing)}")
    return Record(**migrate({name: _cell(row, name, path) for name in wanted}, version))


def _runs_in(sheets: list[Sheet], path: Path) -> dict[Key, Record]:
    runs: dict[Key, Record] = {}
    for names, _, rows in sheets:
        for row in rows:
            run = _record(row, names, path)
            first = runs.setdefault(run.key, run)
            if first is not run and changes(json.loads(first.settings), json.loads(run.settings)):
                raise ValueError(
                    f"{path}, line {row.line}, repeats an earlier run with other settings"
                )
    return runs


def read(path: Path) -> list[Record]:
    """Return the runs in a results file."""
    return list(_runs_in(_sheets(path), path).values())


class Store:
    """The finished runs of a folder, or of no folder."""

    def __init__(self, folder: str | os.PathLike[str] | None) -> None:
        self.path = None if folder is None else Path(folder).expanduser() / FILE_NAME
        self.runs: dict[Key, Record] = {}
        self._is_usual = True
        if self.path is not None and self.path.parent.is_file():
            raise NotADirectoryError(f"the results need a folder, but {folder} is a file")
        if self.path is not None and self.path.exists() and self.path.stat().st_size:
            sheets = _sheets(self.path)
            self.runs = _runs_in(sheets, self.path)
            self._is_usual = all(sheet[:2] == (_COLUMNS, ",") for sheet in sheets)

    def prepare(self) -> None:
        """Make the file ready for appending, which also shows early that it can be written."""
        if self.path is None:
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a+b") as file:
            file.seek(0)
            content = file.read()
        header = _line(_COLUMNS)
        usual = self._is_usual and content.startswith(header)
        if usual and content.endswith(b"\n"):
            return
        if content and not usual:  # it may hold columns that the user added
            copies = (self.path.with_stem(f"runs-original-{number}") for number in count(1))
            shutil.copy2(self.path, next(copy for copy in copies if not copy.exists()))
        scratch = self.path.with_suffix(".partial")
        scratch.write_bytes(b"".join([header, *map(_line_of, self.runs.values())]))
        scratch.replace(self.path)

    def add(self, run: Record) -> None:
        self.runs[run.key] = run
        if self.path is not None:
            with self.path.open("ab") as file:
                file.write(_line_of(run))
