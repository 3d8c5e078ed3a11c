"""Tables, which are lists of dicts, as aligned text and as CSV files."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

Table = list[dict[str, Any]]

# A spreadsheet runs a cell that starts with one of these, unless a quote comes first.
_QUOTED_STARTS = ("=", "+", "-", "@", "'")


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def as_cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.lstrip().startswith(_QUOTED_STARTS) else value
    return "" if _is_missing(value) else value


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
