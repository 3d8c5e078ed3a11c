"""Reads a CSV file in the forms in which spreadsheets and editors save it again."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

_SEPARATORS = ",;\t"
_MOST_TITLE_CELLS = 2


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
