"""Points as the user sees them: arrays, or dicts if the variables have names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skde.engine._checks import float_array
from skde.numerics import Floats

from ._declared import Declared, OptionTable
from ._variables import Choice


@dataclass(frozen=True)
class Rows:
    """Marks points that are numbers already, so that a form takes them as they are."""

    numbers: Floats


class Unnamed:
    """Converts between rows of numbers and the user's points, which here are arrays too."""

    def __init__(self, declared: Declared) -> None:
        self.names = declared.names or [f"x[{index}]" for index in range(len(declared.bounds))]

    def point(self, row: Floats) -> Any:
        """Return one row as the user's point."""
        return row

    def points(self, rows: Floats) -> Any:
        """Return rows as a sequence of the user's points."""
        return rows

    def columns(self, rows: Floats) -> dict[str, np.ndarray]:
        """Return an array for each variable, by name."""
        return dict(zip(self.names, rows.T.copy()))

    def on_arrays(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Make a function of the user's points take a row, or a column for each of many points."""
        return function

    def read_point(self, name: str, point: Any) -> Floats:
        """Return the user's point as a row."""
        return point.numbers if isinstance(point, Rows) else self._read_point(name, point)

    def read_points(self, name: str, points: Any) -> Floats:
        """Return the user's points as rows."""
        return points.numbers if isinstance(points, Rows) else self._read_points(name, points)

    def read_columns(self, name: str, table: Any) -> Rows:
        """Return the rows of a table that has a column for each variable, and perhaps others."""
        columns = []
        for column, key in enumerate(self.names):
            if key not in table:
                raise ValueError(f"{name} has no value for the variable {key!r}")
            columns.append(self._read_column(f"{name}[{key!r}]", column, table[key]))
            if columns[-1].ndim != 1 or len(columns[-1]) != len(columns[0]):
                raise ValueError(f"{name}[{key!r}] must have one value for each point")
        return Rows(np.column_stack(columns))

    def _read_point(self, name: str, point: Any) -> Floats:
        return np.atleast_1d(np.squeeze(float_array(name, point)))

    def _read_points(self, name: str, points: Any) -> Floats:
        rows = float_array(name, points)
        return rows[:, None] if rows.ndim == 1 == len(self.names) else rows

    def _read_column(self, name: str, column: int, values: Any) -> Floats:
        return float_array(name, values)


class Named(Unnamed):
    """The same for named variables: a point is a dict of floats, ints and options."""

    def __init__(self, declared: Declared) -> None:
        super().__init__(declared)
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
            values[column] = choice.options[grid.index_of[values[column]]]
        return dict(zip(self.names, values))

    def points(self, rows: Floats) -> list[dict[str, Any]]:
        return [self.point(row) for row in rows]

    def columns(self, rows: Floats) -> dict[str, np.ndarray]:
        """Return an array for each variable. Most kinds of option make an object array."""
        columns: list[np.ndarray] = list(rows.T.copy())
        for column in self._whole:
            columns[column] = columns[column].astype(np.int64)
        for column, (choice, grid) in self._choices.items():
            options = choice.options
            plain = grid.numeric or all(isinstance(option, bool) for option in options)
            table = np.array(options) if plain else np.fromiter(options, object)
            columns[column] = table[grid.indices(rows[:, column]).astype(int)]
        return dict(zip(self.names, columns))

    def on_arrays(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return partial(self._call, function)

    def _call(self, function: Callable[..., Any], x: Floats, *args: Any) -> Any:
        return function(self.point(x) if x.ndim == 1 else self.columns(x.T), *args)

    def _read_point(self, name: str, point: Any) -> Floats:
        if not hasattr(point, "keys"):  # a row of a data frame has them too
            raise TypeError(f"{name} must be a dict, since bounds is one; got {point!r}")
        point = dict(point)
        for key in point:
            if key not in self.names and not is_result_column(key):
                raise ValueError(f"{name} has {key!r}, but the variables are {self.names}")
        table = {key: [value] for key, value in point.items()}
        return self.read_columns(name, table).numbers[0]

    def _read_points(self, name: str, points: Any) -> Floats:
        if isinstance(points, Mapping) and not all(map(_is_column, points.values())):
            return self._read_point(name, points)[None]
        if hasattr(points, "keys"):
            return self.read_columns(name, points).numbers
        if isinstance(points, str) or not hasattr(points, "__iter__"):
            raise TypeError(f"{name} must be a list of dicts or a data frame, got {points!r}")
        rows = [self._read_point(f"{name}[{row}]", point) for row, point in enumerate(points)]
        return np.array(rows).reshape(-1, len(self.names))

    def _read_column(self, name: str, column: int, values: Any) -> Floats:
        if column not in self._choices:
            return float_array(name, values)
        if not _is_column(values):
            raise ValueError(f"{name} must have one value for each point")
        choice, grid = self._choices[column]
        return grid.numbers(np.array([_index(name, value, choice) for value in values]))


def is_result_column(name: Any) -> bool:
    """Tell whether a record of evaluations uses this name for something other than a variable."""
    return str(name).partition("[")[0] in ("fun", "constraint", "feasible", "failed")


def _is_column(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes)


def _index(name: str, value: Any, choice: Choice) -> float:
    index = choice.code(value)
    if index != index and isinstance(value, np.generic):
        index = choice.code(value.item())
    if index != index and isinstance(value, float) and value != value:  # pandas's form of None
        index = choice.code(None)
    if index != index:
        raise ValueError(f"{name} = {value!r} is not among its options")
    return index
