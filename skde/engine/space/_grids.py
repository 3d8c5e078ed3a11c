"""The values of a discrete variable, and their indices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from skde.numerics import Floats

from ._variables import Choice, is_number, same_value

LARGEST_BOUND = 1e300  # sums of a few differences must stay finite
# What stands for a missing value in a table, or what pandas reads as one.
_MISSING = frozenset(["", "None", "nan", "NaN", "null", "NULL", "NA", "N/A", "n/a", "<NA>", "#N/A"])


class StepGrid:
    """The values ``origin + index * step`` of a stepped `Range`."""

    def __init__(self, low: float, high: float, step: float) -> None:
        self.origin = next(end for end in (low, high, 0.0) if math.isfinite(end))
        self.step = step
        digits = (Decimal(repr(number)).as_tuple().exponent for number in (self.origin, step))
        self._decimals = max(0, -min(map(int, digits)))
        self.limits = np.rint(self.indices(np.array([low, high])))

    def numbers(self, indices: Floats) -> Floats:
        numbers = self.origin + indices * self.step
        # Three steps of 0.1 should give 0.3, and not 0.30000000000000004.
        return numbers.round(self._decimals) + 0.0 if self._decimals < 16 else numbers

    def indices(self, numbers: Floats) -> Floats:
        return (numbers - self.origin) / self.step


class OptionTable:
    """The numbers that stand for the options of a `Choice`: themselves if they can, or indices."""

    def __init__(self, options: Sequence[Any]) -> None:
        self.options = options
        finite = all(is_number(option) and abs(option) <= LARGEST_BOUND for option in options)
        self.numeric = finite and len({float(option) for option in options}) == len(options)
        self.table = np.array(options if self.numeric else range(len(options)), dtype=float)
        self.index_of = {number: index for index, number in enumerate(self.table.tolist())}
        self._order = np.argsort(self.table)
        ascending = self.table[self._order]
        self._midpoints = (ascending[1:] + ascending[:-1]) / 2
        self.limits = np.array([0.0, len(options) - 1])

    def numbers(self, indices: Floats) -> Floats:
        return np.where(np.isnan(indices), np.nan, self.table[np.nan_to_num(indices).astype(int)])

    def indices(self, numbers: Floats) -> Floats:
        """Return the index of the nearest option."""
        nearest = self._order[np.searchsorted(self._midpoints, numbers)]
        return np.where(np.isnan(numbers), np.nan, nearest)

    @cached_property
    def array(self) -> np.ndarray:
        """The options as an array: of objects, unless they are all numbers or all booleans."""
        plain = self.numeric or all(isinstance(option, bool) for option in self.options)
        return np.array(self.options) if plain else np.fromiter(self.options, object)

    def find(self, name: str, values: Any) -> list[int]:
        """Return the index of each option in a column, which may have been through a CSV file."""
        # A reader gives a column one type, so that the type no longer tells 1 from "1".
        types = {type(value) for value in values if _as_cell(value)}
        typed = isinstance(values, list | np.ndarray) or len(types) > 1
        plain = (value.item() if isinstance(value, np.generic) else value for value in values)
        return [self._find(name, value, typed) for value in plain]

    def _find(self, name: str, value: Any, typed: bool) -> int:
        options, alike = self.options, self._by_cell.get(_as_cell(value), [])
        intact = typed or not isinstance(value, str | int | float)
        matches = [index for index in alike if intact and same_value(options[index], value)]
        if not matches and isinstance(value, str):
            matches = [index for index in alike if str(options[index]) == value]
        matches = matches or alike
        if not matches:  # an object may equal an option that prints otherwise
            code = Choice(options).code(value)
            if math.isnan(code):
                raise ValueError(f"{name} = {value!r} is not among its options")
            return int(code)
        for index in matches[1:]:
            if not same_value(options[matches[0]], options[index]):
                raise ValueError(
                    f"{name} = {value!r} may stand for the option {options[matches[0]]!r} or for "
                    f"{options[index]!r}. If they are written differently, read that column of a "
                    "CSV file with dtype=str and keep_default_na=False"
                )
        return matches[0]

    @cached_property
    def _by_cell(self) -> dict[str, list[int]]:
        cells: dict[str, list[int]] = {}
        for index, option in enumerate(self.options):
            cells.setdefault(_as_cell(option), []).append(index)
        return cells


def _as_cell(value: Any) -> str:
    """Return text that is the same for a value, and for what a CSV reader makes of it."""
    text = str(value)
    if text in _MISSING:
        return ""
    try:
        number = float(text)
    except ValueError:
        return text.title() if text.lower() in ("true", "false") else text
    # A reader may get the last digits of a fraction wrong.
    return str(int(number)) if number.is_integer() else f"{number:.12g}"
