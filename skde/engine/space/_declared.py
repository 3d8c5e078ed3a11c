"""The variables as the user declared them.

``bounds`` holds (min, max) pairs and `Range`, `Choice` and `Permutation` objects, in a sequence or
by name in a dict. Each is a `Declaration`, with one or more columns in a row of numbers.
"""

from __future__ import annotations

import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from skde.engine._checks import float_array, real_number
from skde.numerics import Floats, Mask

from ._grids import LARGEST_BOUND, ItemTable, OptionTable, StepGrid
from ._variables import MOST_ITEMS, Choice, Permutation, Range, is_number

MOST_OPTIONS = 100_000
MOST_ELEMENTS = 100_000
_OFF_GRID = 1e-6  # of a step: what the rounding of a value may account for


@dataclass(slots=True)
class Declaration:
    """One entry of ``bounds``."""

    key: Any  # its name, or its position in a list
    kind: Range | Choice | Permutation | None  # None for a plain pair
    columns: slice
    shape: tuple[int, ...] = ()
    grid: StepGrid | OptionTable | None = None
    whole: bool = False  # in a dict, its values are ints


class Declared:
    """The checked content of ``bounds``, ``integrality`` and ``log_scale``.

    Attributes
    ----------
    entries : list of Declaration
        The variables, in order.
    names : list of str or None
        The name of each column, unless ``bounds`` is a sequence.
    alone : bool
        ``bounds`` is a `Permutation`. Its name is then "x", and a point is its value.
    bounds : ndarray of shape (N, 2)
        The least and the greatest number in each column; infinite where there is no bound.
    integrality, log_scale, periodic : ndarray of bool
        Which columns are integers with no gaps, searched by logarithm, and periodic.
    """

    def __init__(
        self, bounds: Any, integrality: Any = None, log_scale: Any = None, x0: Any = None
    ) -> None:
        self.alone = isinstance(bounds, Permutation)
        if self.alone:
            bounds = {"x": bounds}
        elif bounds is None and isinstance(x0, Mapping):
            bounds = dict.fromkeys(x0, (None, None))
        self._named = isinstance(bounds, Mapping)
        self.entries: list[Declaration] = []
        given = bounds.items() if self._named else enumerate(_as_list(bounds, x0))
        guesses = x0 if self._named and isinstance(x0, Mapping) else {}
        pairs = float_array("bounds", [self._add(key, one, guesses.get(key)) for key, one in given])
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
            raise ValueError(
                f"bounds must hold one (min, max) pair for each variable, got shape {pairs.shape}"
            )
        sizes = [math.prod(entry.shape) for entry in self.entries]
        self.bounds = pairs.repeat(sizes, axis=0)
        self._owners = np.arange(len(sizes)).repeat(sizes)
        self.names = self._name_columns() if self._named else None
        self.integrality = self._read_flags("integrality", integrality)
        self.log_scale = self._read_flags("log_scale", log_scale)
        self.periodic = np.zeros(len(self.bounds), dtype=bool)
        low, high = self.bounds.T
        huge = np.isfinite(self.bounds) & (abs(self.bounds) > LARGEST_BOUND)
        self.refuse(
            np.isnan(low) | np.isnan(high), "must be finite numbers, or None or inf for no bound"
        )
        self.refuse(low > high, "has its min above its max")
        self.refuse((low == np.inf) | (high == -np.inf), "holds no finite number")
        self.refuse(huge[:, 0] | huge[:, 1], f"must lie within +-{LARGEST_BOUND:g}")
        for entry in self.entries:
            columns = entry.columns
            if entry.kind is None:
                entry.whole = bool(self.integrality[columns.start])
            elif (self.integrality[columns] | self.log_scale[columns]).any():
                raise ValueError(
                    f"{self.describe(columns.start)} says all about its variable, so integrality "
                    "and log_scale must be False there"
                )
            elif isinstance(entry.kind, Range):
                self._read_range(entry, entry.kind)

    def key(self, column: Any) -> str:
        """Return what stands in brackets for a column: its position, or its name in quotes."""
        return str(column) if self.names is None else repr(self.names[column])

    def describe(self, column: Any) -> str:
        """Return a column's entry in ``bounds``, for a message."""
        entry = self.entries[self._owners[column]]
        text = repr(entry.kind or tuple(self.bounds[column].tolist()))
        return f"bounds[{entry.key!r}] = {text if len(text) < 200 else text[:200] + '...'}"

    def refuse(self, faulty: Mask, fault: str) -> None:
        """Raise an error that names the first faulty variable, if there is one."""
        if faulty.any():
            raise ValueError(f"{self.describe(faulty.argmax())} {fault}")

    def as_given(self) -> dict[str, Any]:
        """Return arguments that declare the same variables."""
        pairs = np.array([entry.kind is None for entry in self.entries])[self._owners]
        bounds: Any = self.bounds
        if self._named or not pairs.all():
            ends = bounds.tolist()
            bounds = {e.key: e.kind or tuple(ends[e.columns.start]) for e in self.entries}
            bounds = bounds["x"] if self.alone else bounds if self._named else [*bounds.values()]
        flags = {"integrality": self.integrality & pairs, "log_scale": self.log_scale & pairs}
        return {"bounds": bounds} | flags

    def check(self, name: str, rows: Floats, exact: bool) -> None:
        """Refuse a row or rows outside the bounds, and if `exact`, between discrete values."""
        faults = {"is outside": self._outside(rows)}
        if exact:
            off_grid = self._off_grid(rows)
            faults["is not an integer, as integrality requires of"] = off_grid & self.integrality
            faults["is none of the values of"] = off_grid
        for fault, entries in faults.items():
            for *row, index in np.argwhere(entries).tolist():
                where, value = f"{name}{row or ''}[{self.key(index)}]", rows[(*row, index)]
                raise ValueError(f"{where} = {value} {fault} {self.describe(index)}")

    @np.errstate(over="ignore")
    def _outside(self, rows: Floats) -> Mask:
        """Tell which entries break their bounds by more than the rounding to single precision."""
        single = self.bounds.astype(np.float32)
        single = np.where((single == 0) | np.isinf(single), self.bounds, single)
        low, high = np.minimum(self.bounds, single)[:, 0], np.maximum(self.bounds, single)[:, 1]
        return ~(((low <= rows) & (rows <= high) | self.periodic) & np.isfinite(rows))

    def _off_grid(self, rows: Floats) -> Mask:
        off = self.integrality & (rows != np.rint(rows))
        for entry in self.entries:
            if (grid := entry.grid) is not None:
                numbers = rows[:, entry.columns]
                nearest = grid.numbers(np.rint(grid.indices(numbers)))
                allowed = _OFF_GRID * (grid.step if isinstance(grid, StepGrid) else 0.0)
                off[:, entry.columns] = ~np.isclose(numbers, nearest, rtol=2e-7, atol=allowed)
        return off

    def _add(self, key: Any, given: Any, guess: Any) -> Any:
        """Append an entry, and return its two ends."""
        if self._named and not isinstance(key, str):
            raise TypeError(f"the keys of bounds must be strings, got {key!r}")
        name = "bounds" if self.alone else f"bounds[{key!r}]"
        shape: tuple[int, ...] = ()
        kind, grid = given if isinstance(given, Range | Choice | Permutation) else None, None
        if isinstance(kind, Choice | Permutation):
            grid = (
                _read_options(name, kind) if isinstance(kind, Choice) else _read_items(name, kind)
            )
            if not (self._named or grid.numeric):
                raise ValueError(
                    f"{name} must be of distinct numbers, since func gets an array; for other "
                    "objects, pass bounds as a dict"
                )
            shape = () if isinstance(kind, Choice) else (len(kind.items),)
            ends = [grid.table.min(), grid.table.max()]
        else:
            ends = _read_pair(name, given, strict=self._named)
            guessed = () if guess is None else float_array(f"x0[{key!r}]", guess).shape
            if guessed and (kind is None or kind.size is None):
                kind = replace(kind or Range(*ends), size=guessed)
            shape = () if kind is None else _read_size(name, kind.size)
        start = self.entries[-1].columns.stop if self.entries else 0
        self.entries.append(
            Declaration(key, kind, slice(start, start + math.prod(shape)), shape, grid)
        )
        return ends

    def _name_columns(self) -> list[str]:
        names = [
            entry.key + "".join(f"[{index}]" for index in indices)
            for entry in self.entries
            for indices in product(*map(range, entry.shape))
        ]
        keys = [entry.key for entry in self.entries if entry.shape]
        for name, times in Counter(names + keys).most_common(1):
            if times > 1:
                raise ValueError(f"bounds[{name!r}] is named like an element of another variable")
        return names

    def _read_range(self, entry: Declaration, kind: Range) -> None:
        columns = entry.columns
        name, (low, high) = self.describe(columns.start), self.bounds[columns.start].tolist()
        for flag in ("log", "integer", "periodic"):
            if getattr(kind, flag) not in (True, False):
                raise TypeError(f"{flag} must be True or False in bounds[{entry.key!r}]")
        self.log_scale[columns], self.periodic[columns] = kind.log, kind.periodic
        entry.whole = kind.integer
        if kind.periodic and (kind.log or not 0 < high - low < math.inf):
            raise ValueError(f"{name} is periodic, so it needs two finite ends, and log=False")
        step = None if kind.step is None else real_number(f"the step of {name}", kind.step)
        whole = [end for end in (low, high) if math.isfinite(end)] + [step or 1.0]
        if kind.integer and not all(number.is_integer() for number in whole):
            raise ValueError(f"{name} is of integers, so its ends and its step must be whole")
        if kind.integer and step in (None, 1):
            self.integrality[columns] = True
        elif step is not None:
            if not 0 < step < math.inf:
                raise ValueError(f"the step of {name} must be positive")
            count = (high - low) / step
            if math.isfinite(count) and not math.isclose(count, round(count), abs_tol=_OFF_GRID):
                raise ValueError(
                    f"the step of {name} does not fit: {math.floor(count)} steps from {low:g} end "
                    f"at {low + math.floor(count) * step:g}"
                )
            entry.grid = StepGrid(low, high, step)

    def _read_flags(self, name: str, flags: Any) -> Mask:
        count = len(self.bounds)
        array = float_array(name, False if flags is None else flags)
        if array.ndim > 1 or array.size not in (1, count):
            raise ValueError(f"{name} must be one boolean or {count}, got shape {array.shape}")
        for index in np.flatnonzero(np.isnan(array)):
            raise ValueError(f"{name}[{index}] must be True or False, but it is NaN or None")
        return np.broadcast_to(array != 0, count).copy()


def _as_list(bounds: Any, x0: Any) -> list[Any]:
    """Return the entries of ``bounds`` in any of its forms but a dict."""
    if bounds is None:
        if x0 is None:
            raise ValueError("with bounds=None, pass a first guess as x0")
        return [(None, None)] * float_array("x0", x0).size
    if isinstance(bounds, Range) and bounds.size is not None:
        return [bounds]
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        ends = [bounds.lb, bounds.ub]
        if np.size(bounds.lb) == np.size(bounds.ub) == 1 and x0 is not None:
            ends.append(float_array("x0", x0).ravel())  # SciPy spreads one pair over all
        bounds = np.column_stack(np.broadcast_arrays(*ends)[:2])
    if getattr(bounds, "dtype", None) == np.dtype("O"):
        return list(np.atleast_1d(bounds).tolist())
    listed = hasattr(bounds, "__iter__") and not isinstance(bounds, str | set | frozenset)
    if listed and not hasattr(bounds, "__array__"):
        return list(bounds)
    return list(np.atleast_1d(float_array("bounds", bounds)).tolist())


def _read_pair(name: str, given: Any, strict: bool) -> Any:
    """Return the ends of a pair or a `Range`. Unless `strict`, a bad pair is left as it is."""
    pair = (given.low, given.high) if isinstance(given, Range) else given
    if isinstance(pair, tuple | list | np.ndarray) and np.iterable(pair) and len(pair) == 2:
        pair = [missing if end is None else end for end, missing in zip(pair, (-np.inf, np.inf))]
        if all(map(is_number, pair)):
            return pair
    if strict or isinstance(given, Range):
        raise TypeError(
            f"{name} must be a (min, max) pair of numbers, or a skde.Range, Choice or Permutation; "
            f"got {given!r}. For a list of options, write skde.Choice([...])."
        )
    return pair


def _read_size(name: str, size: Any) -> tuple[int, ...]:
    shape = () if size is None else tuple(size) if isinstance(size, tuple | list) else (size,)
    for length in shape:
        if not isinstance(length, numbers.Integral) or isinstance(length, bool) or length < 1:
            raise ValueError(
                f"the size of {name} must be a positive integer or a tuple of them, got {size!r}"
            )
    shape = tuple(map(int, shape))
    if (count := math.prod(shape)) > MOST_ELEMENTS:
        raise ValueError(f"{name} has {count:,} elements, and the limit is {MOST_ELEMENTS:,}")
    return shape


def _read_options(name: str, choice: Choice) -> OptionTable:
    options = choice.options
    if isinstance(options, str | bytes) or not isinstance(options, Sequence | np.ndarray):
        raise TypeError(f"the options of {name} must be a list or a tuple, got {options!r}")
    if not 0 < len(options) <= MOST_OPTIONS:
        raise ValueError(
            f"{name} has {len(options)} options, and a Choice takes from 1 to {MOST_OPTIONS}"
        )
    return OptionTable(options)


def _read_items(name: str, permutation: Permutation) -> OptionTable:
    items = permutation.items
    if not isinstance(items, tuple):
        raise TypeError(f"the items of {name} must be a list or their number, got {items!r}")
    if not 0 < len(items) <= MOST_ITEMS:
        fault = "has too many items" if items else "is empty"
        raise ValueError(f"{name} {fault}: a Permutation takes from 1 to {MOST_ITEMS:,} items")
    return ItemTable(items)
