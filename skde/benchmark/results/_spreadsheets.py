"""Reads a CSV file in the forms in which spreadsheets and editors save it again."""

import codecs
import csv
import io
from collections.abc import Collection, Iterator
from typing import NamedTuple

_SEPARATORS = ",;\t"
_MOST_TITLE_LINES = 20


class Row(NamedTuple):
    line: int
    cells: dict[str, str]
    decimal_comma: bool


def decode(content: bytes) -> str:
    """Return the text with ``\\n`` line ends, less a last character that is cut short."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = codecs.getincrementaldecoder("utf-16" if wide else "utf-8-sig")().decode(content)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _names(cells: list[str]) -> list[str]:
    return ["_".join(cell.lower().split()) for cell in cells]


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)


def find_table(text: str, expected: Collection[str]) -> tuple[list[str], list[Row]] | None:
    """Return the column names and rows under the first line that has the `expected` names."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    for separator in _SEPARATORS:
        records = _records(text, separator)
        for _, (_, header) in zip(range(_MOST_TITLE_LINES), records):
            if set(names := _names(header)).issuperset(expected):
                return names, [
                    Row(line, dict(zip(names, cells)), separator != ",")
                    for line, cells in records
                    if any(cells) and cells != header  # joined files repeat the header
                ]
    return None
