"""Tables, which are lists of dicts, as aligned text and as CSV files.

A file is read in any of the forms in which spreadsheets and editors save it again.
"""

import codecs
import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

Table = list[dict[str, Any]]

# A spreadsheet runs a cell that starts with one of these, unless a quote comes first.
_QUOTED_STARTS = ("=", "+", "-", "@", "'")
_SEPARATORS = ",;\t"
_MOST_TITLE_CELLS = 2


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def as_cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.lstrip().startswith(_QUOTED_STARTS) else value
    return "" if _is_missing(value) else value


def from_cell(text: str) -> str:
    return text.removeprefix("'")


def _columns(table: Table) -> list[str]:
    return list(dict.fromkeys(name for row in table for name in row))


def write_csv(table: Table, path: Path) -> Path:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, _columns(table), lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: as_cell(value) for name, value in row.items()} for row in table)
    return path


def _shown(value: Any, precise: bool) -> str:
    if _is_missing(value):
        return "-"
    if not isinstance(value, float):
        return str(value)
    if precise:
        return f"{value:.6g}"
    if value == 0 or 100 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:.3f}" if 0.01 <= abs(value) < 100 else f"{value:.2e}"


def as_text(table: Table, columns: Sequence[str] = (), precise: Sequence[str] = ()) -> str:
    """Align the columns that hold something: text to the left and numbers to the right."""
    blocks = []
    for name in columns or _columns(table):
        values = [row.get(name) for row in table]
        if not all(map(_is_missing, values)):
            cells = [name, *(_shown(value, name in precise) for value in values)]
            align = str.ljust if isinstance(values[0], str) else str.rjust
            blocks.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*blocks))


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    decimal_comma: bool


class Sheet(NamedTuple):
    """A header and its rows. Files that were joined have one each, which need not be alike."""

    names: list[str]
    separator: str
    rows: list[Row]


def decode(content: bytes) -> str:
    """Return the text with ``\\n`` line ends, less a last character that is cut short."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = codecs.getincrementaldecoder("utf-16" if wide else "utf-8-sig")().decode(content)
    if "\0" in text.rstrip("\0"):
        raise UnicodeError("parts of the text are in another encoding")
    text = re.sub("\r\n?", "\n", text.replace("\x1a", ""))  # Windows' copy ends with Ctrl-Z
    return re.sub("\n?\ufeff+", "\n", text)  # the byte-order mark of a joined file


def _cells(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)


def _as_header(line: str, expected: Collection[str]) -> Sheet | None:
    if all(name in line.lower() for name in expected):
        for separator in _SEPARATORS:
            _, cells = next(_cells([line], separator))
            names = ["_".join(cell.lower().split()) for cell in cells]
            if set(names).issuperset(expected):
                return Sheet(names, separator, [])
    return None


def find_sheets(text: str, expected: Collection[str]) -> list[Sheet]:
    """Return the table under each line that has the `expected` names."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    lines = list(io.StringIO(text))
    headers = {at: sheet for at, line in enumerate(lines) if (sheet := _as_header(line, expected))}
    for (at, sheet), end in zip(headers.items(), [*list(headers)[1:], None]):
        sheet.rows.extend(
            Row(at + 1 + line, dict(zip(sheet.names, cells)), sheet.separator != ",")
            for line, cells in _cells(lines[at + 1 : end], sheet.separator)
            if any(cells)
        )
        while end and sheet.rows and _is_title(sheet.rows[-1]):
            sheet.rows.pop()
    return list(headers.values())


def _is_title(row: Row) -> bool:
    return sum(map(bool, row.cells.values())) <= _MOST_TITLE_CELLS
