"""What a search records: a row for each generation and, if asked, a table of all evaluations."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skde.numerics import Floats

from ._checks import float_array
from ._population import Population, are_failures
from .space._box import Box
from .space._names import Rows, is_result_column

COLUMNS = ("generation", "npoints", "fun", "F", "CR")
MOST_ROWS = 8192

Row = tuple[int, int, float, float, float]


@dataclass(slots=True)
class History:
    """One row for each generation; when full, every other row is dropped and the stride doubles."""

    rows: Floats = field(default_factory=lambda: np.empty((0, len(COLUMNS))))
    count: int = 0
    stride: int = 1

    def add(self, row: Row) -> None:
        if row[0] % self.stride:
            return
        if self.count == MOST_ROWS:
            self.stride *= 2
            self.rows = self.rows[self.rows[:, 0] % self.stride == 0][: MOST_ROWS // 2]
            self.count = len(self.rows)
        if self.count == len(self.rows):
            extra = min(max(64, self.count), MOST_ROWS - self.count)
            self.rows = np.concatenate([self.rows, np.empty((extra, len(COLUMNS)))])
        self.rows[self.count] = row
        self.count += 1

    def columns(self, latest: Row | None) -> dict[str, np.ndarray]:
        """Return the columns by name, ending with `latest` if that adds points."""
        rows = self.rows[: self.count]
        if latest is not None and not (self.count and rows[-1, 1] == latest[1]):
            rows = np.vstack([rows, latest])
        kinds = (int, int, float, float, float)
        return {name: rows[:, i].astype(kinds[i]) for i, name in enumerate(COLUMNS)}


class PointLog:
    """Every point that a search has tried, in the order in which the results came."""

    def __init__(self, box: Box) -> None:
        for name in box.form.names:
            if is_result_column(name):
                raise ValueError(
                    f"the table of record=True has a column {name!r} of its own; give that "
                    "variable another name"
                )
        self._box = box
        self._parts = [Population.unevaluated(np.empty((0, box.dimension)))]

    def add(self, evaluated: Population) -> None:
        outputs = {name: table for name, table in evaluated.outputs.items() if name != "residuals"}
        self._parts.append(Population(evaluated.points, evaluated.scores, outputs).copy())

    def joined(self) -> Population:
        if len(self._parts) > 1:
            self._parts = [Population.join(*self._parts)]
        return self._parts[0]

    def table(self) -> dict[str, np.ndarray]:
        """Return a column for each variable, value and constraint, and two of flags."""
        tried = self.joined()
        columns = self._box.form.columns(self._box.decode(tried.points))
        failed = are_failures(tried.scores)
        if (objectives := tried.outputs.get("objectives")) is None:
            columns["fun"] = np.where(tried.values == np.inf, np.nan, tried.values)
        else:
            columns |= _numbered("fun", objectives)
            failed |= (tried.violations == 0) & ~np.isfinite(objectives).all(axis=1)
        if "constraints" in tried.outputs:
            columns |= _numbered("constraint", tried.outputs["constraints"])
        return columns | {"feasible": tried.violations == 0, "failed": failed}


def read_table(box: Box, table: Any) -> tuple[Floats, Floats, Floats | None]:
    """Return the search coordinates, values and constraint values in a table like `PointLog`'s."""
    points = box.read_evaluated("evaluated", Rows(box.form.read_columns("evaluated", table)))
    values = _read_numbered("fun", table, len(points))
    if values is None:
        raise ValueError("a table for evaluated needs the column 'fun', or 'fun[0]', 'fun[1]', ...")
    constraints = _read_numbered("constraint", table, len(points))
    known = ~np.isnan(values).all(axis=1)
    # Where a constraint kept `func` from being called, the value is unknown, and has not failed.
    known |= float_array("evaluated['failed']", table["failed"]) != 0 if "failed" in table else True
    return points[known], values[known], None if constraints is None else constraints[known]


def _numbered(name: str, table: Floats) -> dict[str, Floats]:
    return {f"{name}[{index}]": column.copy() for index, column in enumerate(table.T)}


def _read_numbered(name: str, table: Any, count: int) -> Floats | None:
    keys = [name] if name in table else []
    while name not in table and f"{name}[{len(keys)}]" in table:
        keys.append(f"{name}[{len(keys)}]")
    columns = [float_array(f"evaluated[{key!r}]", table[key]) for key in keys]
    for key, column in zip(keys, columns):
        if column.shape != (count,):
            raise ValueError(f"evaluated[{key!r}] must have one value for each of {count} points")
    return np.column_stack(columns) if columns else None
