"""The values of a discrete variable, and their indices."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from skde.numerics import Floats, Indices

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
        return np.where(np.isnan(numbers), np.nan, self.nearest(numbers))

    def nearest(self, numbers: Floats) -> Indices:
        """Return the index of the nearest option."""
        return self._order[np.searchsorted(self._midpoints, numbers)]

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

    def holds(self, value: Any) -> bool:
        """Tell whether some option is written like this value."""
        return _as_cell(value) in self._by_cell

    def _find(self, name: str, value: Any, typed: bool) -> int:
        options, alike = self.options, self._by_cell.get(_as_cell(value), [])
        intact = typed or not isinstance(value, str | int | float)
        matches = [index for index in alike if intact and same_value(options[index], value)]
        matches = [index for index in matches if options[index] is value] or matches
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


class ItemTable(OptionTable):
    """The items of a `Permutation`, which is searched by random keys.

    Each item has a key, and the items are sorted by their keys. So all keys make a permutation,
    and the place of each item serves as its key. The last axis of an array runs over the items.

    Attributes
    ----------
    options : list
        The distinct items.
    count : int
        The number of distinct orders.
    """

    def __init__(self, items: Sequence[Any]) -> None:
        distinct = {_identity(item): item for item in items}
        super().__init__(list(distinct.values()))
        repeats = list(Counter(map(_identity, items)).values())
        self._numbers = self.table.repeat(repeats)
        self.limits = np.array([0.0, len(items) - 1])
        self.count = math.factorial(len(items)) // math.prod(map(math.factorial, repeats))

    def numbers(self, indices: Floats) -> Floats:
        """Return the items in the order of their keys."""
        return self._numbers[indices.argsort(kind="stable")]

    def indices(self, numbers: Floats) -> Floats:
        """Return the place of each item."""
        return self.nearest(numbers).argsort(kind="stable").astype(float)

    def check(self, name: str, orders: Floats) -> None:
        """Refuse rows that are no permutations."""
        valid = np.isclose(self.numbers(self.indices(orders)), orders, rtol=1e-6, atol=0)
        for row in np.flatnonzero(~valid.all(axis=1)):
            lacking = Counter(self._numbers.tolist()) - Counter(orders[row].tolist())
            item = self.options[self.index_of[next(iter(lacking))]]
            where = f" in row {row}" if len(orders) > 1 else ""
            raise ValueError(f"{name}{where} is no permutation of its items: it lacks {item!r}")


def _identity(item: Any) -> Any:
    """Return a key that equal numbers, strings and tuples of them share, and other objects not."""
    if isinstance(item, tuple):
        return type(item), *map(_identity, item)
    return (type(item), item) if isinstance(item, str) or is_number(item) else id(item)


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
