"""Points as the user sees them: arrays, or dicts if the variables have names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from skde.engine._checks import float_array
from skde.numerics import Floats

from ._declared import Declared, OptionTable
from ._variables import Choice


class Unnamed:
    """Converts between rows of numbers and the user's points, which here are arrays too."""

    def point(self, row: Floats) -> Any:
        """Return one row as the user's point."""
        return row

    def points(self, rows: Floats) -> Any:
        """Return rows as a sequence of the user's points."""
        return rows

    def read_point(self, name: str, point: Any) -> Floats:
        """Return the user's point as a row."""
        return np.atleast_1d(np.squeeze(float_array(name, point)))

    def read_points(self, name: str, points: Any) -> Floats:
        """Return the user's points as rows."""
        return float_array(name, points)


class Named(Unnamed):
    """The same for named variables: a point is a dict of floats, ints and options."""

    def __init__(self, names: list[str], declared: Declared) -> None:
        self.names = names
        self._choices: dict[int, tuple[Choice, OptionTable]] = {}
        whole = declared.integrality.copy()
        for column, kind in declared.kinds.items():
            if not isinstance(kind, Choice):
                whole[column] = kind.integer
            elif isinstance(grid := declared.grids[column], OptionTable):
                self._choices[column] = kind, grid
        self._whole = np.flatnonzero(whole).tolist()

    def point(self, row: Floats) -> dict[str, Any]:
        values: list[Any] = row.tolist()
        for column in self._whole:
            values[column] = int(values[column])
        for column, (choice, grid) in self._choices.items():
            values[column] = choice.options[int(grid.indices(row[column]))]
        return dict(zip(self.names, values))

    def points(self, rows: Floats) -> list[dict[str, Any]]:
        return [self.point(row) for row in rows]

    def columns(self, rows: Floats) -> dict[str, np.ndarray]:
        """Return an array for each variable. Options other than numbers make an object array."""
        columns: list[np.ndarray] = list(rows.T.copy())
        for column in self._whole:
            columns[column] = columns[column].astype(np.int64)
        for column, (choice, grid) in self._choices.items():
            options = choice.options
            table = np.array(options) if grid.numeric else np.fromiter(options, object)
            columns[column] = table[grid.indices(rows[:, column]).astype(int)]
        return dict(zip(self.names, columns))

    def read_point(self, name: str, point: Any) -> Floats:
        if not hasattr(point, "keys"):  # a row of a data frame has them too
            raise TypeError(f"{name} must be a dict, since bounds is one; got {point!r}")
        for key in list(point.keys()):
            if key not in self.names:
                raise ValueError(f"{name} has {key!r}, but the variables are {self.names}")
        return self.read_columns(name, {key: [value] for key, value in dict(point).items()})[0]

    def read_points(self, name: str, points: Any) -> Floats:
        if hasattr(points, "keys"):
            single = isinstance(points, Mapping) and not all(map(np.ndim, points.values()))
            return (
                self.read_point(name, points)[None] if single else self.read_columns(name, points)
            )
        if isinstance(points, str) or not hasattr(points, "__iter__"):
            raise TypeError(f"{name} must be a list of dicts or a data frame, got {points!r}")
        rows = [self.read_point(f"{name}[{row}]", point) for row, point in enumerate(points)]
        return np.array(rows).reshape(-1, len(self.names))

    def read_columns(self, name: str, table: Any) -> Floats:
        """Return the rows of a table that has a column for each variable, and perhaps others."""
        columns = []
        for column, key in enumerate(self.names):
            if key not in table:
                raise ValueError(f"{name} has no value for the variable {key!r}")
            where = f"{name}[{key!r}]"
            if column in self._choices:
                columns.append(_read_options(where, table[key], *self._choices[column]))
            else:
                columns.append(float_array(where, table[key]))
            if columns[-1].ndim != 1 or len(columns[-1]) != len(columns[0]):
                raise ValueError(f"{where} must have one value for each point")
        return np.column_stack(columns)


def _read_options(name: str, values: Any, choice: Choice, grid: OptionTable) -> Floats:
    values = list(values)
    indices = np.array([choice.code(value) for value in values], dtype=float)
    for row in np.flatnonzero(np.isnan(indices)):
        raise ValueError(f"{name} = {values[row]!r} is not among its options")
    return grid.numbers(indices)
