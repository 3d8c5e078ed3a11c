"""Points as the user sees them: arrays, or dicts if the variables have names.

Everything but the user's own functions handles a point as a *row* with one float for each
variable: its value, or for options that are not numbers the index of the option.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skde.engine._checks import float_array
from skde.numerics import Floats

from ._declared import Declared
from ._grids import OptionTable
from ._variables import Range


@dataclass(frozen=True)
class Rows:
    """Marks points that are numbers already, so that a `Form` takes them as they are."""

    numbers: Floats


class Form:
    """Converts between rows of numbers and the user's points."""

    def __init__(self, declared: Declared) -> None:
        self._named = declared.names is not None
        self.names = declared.names or [f"x[{index}]" for index in range(len(declared.bounds))]
        whole = declared.integrality.copy()
        self._options: dict[int, OptionTable] = {}
        for column, kind in declared.kinds.items():
            whole[column] = isinstance(kind, Range) and kind.integer
            if self._named and isinstance(grid := declared.grids.get(column), OptionTable):
                self._options[column] = grid
        self._whole = np.flatnonzero(whole & self._named).tolist()

    def point(self, row: Floats) -> Any:
        """Return one row as the user's point."""
        if not self._named:
            return row
        values: list[Any] = row.tolist()
        for column in self._whole:
            values[column] = int(values[column])
        for column, grid in self._options.items():
            values[column] = grid.options[grid.index_of[values[column]]]
        return dict(zip(self.names, values))

    def points(self, rows: Floats) -> Any:
        """Return rows as a sequence of the user's points."""
        return [self.point(row) for row in rows] if self._named else rows

    def columns(self, rows: Floats) -> dict[str, np.ndarray]:
        """Return an array for each variable, by name."""
        columns: list[np.ndarray] = list(rows.T.copy())
        for column in self._whole:
            columns[column] = columns[column].astype(np.int64)
        for column, grid in self._options.items():
            columns[column] = grid.array[grid.indices(rows[:, column]).astype(int)]
        return dict(zip(self.names, columns))

    def on_arrays(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Make a function of the user's points take a row, or a column for each of many points."""
        return partial(self._call, function) if self._named else function

    def _call(self, function: Callable[..., Any], x: Floats, *args: Any) -> Any:
        return function(self.point(x) if x.ndim == 1 else self.columns(x.T), *args)

    def read_point(self, name: str, point: Any) -> Floats:
        """Return the user's point as a row."""
        if isinstance(point, Rows):
            return point.numbers
        if not self._named:
            return np.atleast_1d(np.squeeze(float_array(name, point)))
        if not hasattr(point, "keys"):  # a row of a data frame has them too
            raise TypeError(f"{name} must be a dict, since bounds is one; got {point!r}")
        table = {key: [value] for key, value in dict(point).items()}
        for key in table.keys() - set(self.names):
            if not is_result_column(key):
                raise ValueError(f"{name} has {key!r}, but the variables are {self.names}")
        return self.read_columns(name, table)[0]

    def read_points(self, name: str, points: Any) -> Floats:
        """Return the user's points as rows."""
        if isinstance(points, Rows):
            return points.numbers
        if not self._named:
            rows = float_array(name, points)
            return rows[:, None] if rows.ndim == 1 == len(self.names) else rows
        if isinstance(points, Mapping) and not all(map(_is_column, points.values())):
            return self.read_point(name, points)[None]
        if hasattr(points, "keys"):
            return self.read_columns(name, points)
        if isinstance(points, str) or not hasattr(points, "__iter__"):
            raise TypeError(f"{name} must be a list of dicts or a data frame, got {points!r}")
        each = [self.read_point(f"{name}[{row}]", point) for row, point in enumerate(points)]
        return np.array(each).reshape(-1, len(self.names))

    def read_columns(self, name: str, table: Any) -> Floats:
        """Return the rows of a table that has a column for each variable, and perhaps others."""
        columns = []
        for column, key in enumerate(self.names):
            if key not in table:
                raise ValueError(f"{name} has no value for the variable {key!r}")
            where, values, grid = f"{name}[{key!r}]", table[key], self._options.get(column)
            if grid is not None and _is_column(values):
                values = grid.table[grid.find(where, values)]
            columns.append(float_array(where, values))
            if columns[-1].ndim != 1 or len(columns[-1]) != len(columns[0]):
                raise ValueError(f"{where} must have one value for each point")
        return np.column_stack(columns)


def is_result_column(name: Any) -> bool:
    """Tell whether a record of evaluations uses this name for something other than a variable."""
    return str(name).partition("[")[0] in ("fun", "constraint", "feasible", "failed")


def _is_column(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes)
