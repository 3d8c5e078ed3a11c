"""Points as the user sees them: arrays, or dicts if the variables have names.

Everything but the user's own functions handles a point as a *row* of floats. A variable takes one
column, or one for each element of an array and each place in a permutation. An option or an item
that is no number is there as its index.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skde.engine._checks import float_array
from skde.numerics import Floats

from ._declared import Declaration, Declared
from ._grids import ItemTable, OptionTable


@dataclass(frozen=True)
class Rows:
    """Marks points that are numbers already, so that a `Form` takes them as they are."""

    numbers: Floats


class Form:
    """Converts between rows of numbers and the user's points.

    Attributes
    ----------
    names : list of str
        The name of each column, such as "x[3]", "rate" or "weights[0]".
    """

    def __init__(self, declared: Declared) -> None:
        self._declared, self._named = declared, declared.names is not None
        self.names = declared.names or [f"x[{index}]" for index in range(len(declared.bounds))]

    def point(self, row: Floats) -> Any:
        """Return one row as the user's point."""
        if not self._named:
            return row
        return self._unwrapped({entry.key: _value(entry, row) for entry in self._declared.entries})

    def points(self, rows: Floats) -> Any:
        """Return rows as a sequence of the user's points."""
        return [self.point(row) for row in rows] if self._named else rows

    def columns(self, rows: Floats) -> dict[str, np.ndarray]:
        """Return a flat table, with an array for each of `names`."""
        if not self._named:
            return dict(zip(self.names, rows.T.copy()))
        blocks = (_values(entry, rows.T[entry.columns]) for entry in self._declared.entries)
        return dict(zip(self.names, (column for block in blocks for column in block)))

    def on_arrays(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Make a function of the user's points take a row, or a column for each of many points."""
        return partial(self._call, function) if self._named else function

    def _call(self, function: Callable[..., Any], x: Floats, *args: Any) -> Any:
        if x.ndim == 1:
            return function(self.point(x), *args)
        arrays = {
            entry.key: _values(entry, x[entry.columns]).reshape(*entry.shape, x.shape[1])
            for entry in self._declared.entries
        }
        return function(self._unwrapped(arrays), *args)

    def _unwrapped(self, values: dict[Any, Any]) -> Any:
        return values["x"] if self._declared.alone else values

    def _wrapped(self, given: Any) -> Any:
        return {"x": given} if self._declared.alone and not hasattr(given, "keys") else given

    def read_point(self, name: str, point: Any) -> Floats:
        """Return the user's point as a row."""
        if isinstance(point, Rows):
            return point.numbers
        if not self._named:
            row = np.atleast_1d(np.squeeze(float_array(name, point)))
            return self._checked(name, row[None])[0]
        point = self._wrapped(point)
        if not hasattr(point, "keys"):  # a row of a data frame has them too
            raise TypeError(f"{name} must be a dict, since bounds is one; got {point!r}")
        table = {key: [value] for key, value in dict(point).items()}
        keys = [entry.key for entry in self._declared.entries]
        for key in table.keys() - {*keys, *self.names}:
            if not is_result_column(key):
                raise ValueError(f"{name} has {key!r}, but the variables are {keys}")
        return self.read_columns(name, table)[0]

    def read_points(self, name: str, points: Any) -> Floats:
        """Return the user's points as rows."""
        if isinstance(points, Rows):
            return points.numbers
        if not self._named:
            rows = float_array(name, points)
            rows = rows[:, None] if rows.ndim == 1 == len(self.names) else rows
            self._checked(name, np.atleast_2d(rows))
            return rows
        points = self._wrapped(points)
        if isinstance(points, Mapping) and self._is_one_point(points):
            return self.read_point(name, points)[None]
        if hasattr(points, "keys"):
            return self.read_columns(name, points)
        if isinstance(points, str) or not hasattr(points, "__iter__"):
            raise TypeError(f"{name} must be a list of dicts or a data frame, got {points!r}")
        each = [self.read_point(f"{name}[{row}]", point) for row, point in enumerate(points)]
        return np.array(each).reshape(-1, len(self.names))

    def read_columns(self, name: str, table: Any) -> Floats:
        """Return the rows of a table that has a column for each variable, and perhaps others.

        An array or a permutation may have one column of whole values, or one for each of `names`.
        """
        blocks = []
        for entry in self._declared.entries:
            keys = self.names[entry.columns]
            if self._named and entry.shape and (entry.key in table or keys[0] not in table):
                keys = [entry.key]
            for key in keys:
                if key not in table:
                    raise ValueError(f"{name} has no value for the variable {key!r}")
                where, grid = f"{name}[{key!r}]", entry.grid if self._named else None
                shape = entry.shape if key == entry.key else ()
                blocks.append(_read_column(where, table[key], grid, shape))
                if len(blocks[-1]) != len(blocks[0]):
                    raise ValueError(f"{where} must have one value for each point")
        return self._checked(name, np.hstack(blocks))

    def _is_one_point(self, given: Mapping[Any, Any]) -> bool:
        """Tell a point from a dict of columns."""
        if not all(map(_is_column, given.values())):
            return True
        for entry in self._declared.entries:
            if entry.shape and len(values := given.get(entry.key, ())):
                first = next(iter(values))
                if isinstance(entry.grid, ItemTable):
                    return not _is_column(first) or entry.grid.holds(first)
                return np.ndim(first) < len(entry.shape)
        return False

    def _checked(self, name: str, rows: Floats) -> Floats:
        """Refuse rows in which a permutation lacks an item. Their shape is judged elsewhere."""
        for entry in self._declared.entries if rows.shape[1:] == (len(self.names),) else ():
            if isinstance(entry.grid, ItemTable):
                where = (
                    f"{name}[{entry.key!r}]" if self._named and not self._declared.alone else name
                )
                entry.grid.check(where, rows[:, entry.columns])
        return rows


def is_result_column(name: Any) -> bool:
    """Tell whether a record of evaluations uses this name for something other than a variable."""
    return str(name).partition("[")[0] in ("fun", "constraint", "feasible", "failed")


def _value(entry: Declaration, row: Floats) -> Any:
    grid = entry.grid
    if isinstance(grid, OptionTable):
        chosen = [grid.options[grid.index_of[number]] for number in row[entry.columns].tolist()]
        return chosen if entry.shape else chosen[0]
    if entry.shape:
        return _values(entry, row[entry.columns]).reshape(entry.shape)
    number = row.item(entry.columns.start)
    return int(number) if entry.whole else number


def _values(entry: Declaration, numbers: Floats) -> np.ndarray:
    """Return a new array of what the numbers stand for."""
    if isinstance(entry.grid, OptionTable):
        return entry.grid.array[entry.grid.nearest(numbers)]
    return numbers.astype(np.int64 if entry.whole else float, order="C")


def _read_column(name: str, values: Any, grid: Any, shape: tuple[int, ...]) -> Floats:
    """Return a row of numbers for each value, which has the given shape."""
    if not _is_column(values):
        raise ValueError(f"{name} must have one value for each point")
    if not isinstance(grid, OptionTable):
        numbers = float_array(name, list(values) if shape else values)
    elif not shape:
        numbers = grid.table[grid.find(name, values)]
    elif all(_is_column(order) and len(order) == shape[0] for order in values):
        numbers = grid.table[grid.find(name, [item for order in values for item in order])]
        numbers = numbers.reshape(-1, *shape)
    else:
        raise ValueError(f"{name} must be a list of all its {shape[0]} items")
    if len(numbers) and numbers.shape[1:] != shape:
        wanted = f"an array of shape {shape}" if shape else "one value"
        raise ValueError(f"{name} must have {wanted} for each point, got {numbers.shape[1:]}")
    return numbers.reshape(len(numbers), int(np.prod(shape)))


def _is_column(values: Any) -> bool:
    sized = hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    return sized and not isinstance(values, str | bytes)
