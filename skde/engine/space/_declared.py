"""The variables as the user declared them.

``bounds`` holds (min, max) pairs, `Range` objects and `Choice` objects, in a sequence or by name in
a dict.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from skde.engine._checks import float_array, real_number
from skde.numerics import Floats, Mask

from ._grids import LARGEST_BOUND, OptionTable, StepGrid
from ._variables import Choice, Range, is_number

MOST_OPTIONS = 100_000
_OFF_GRID = 1e-6  # of a step: what the rounding of a value may account for


class Declared:
    """The checked content of ``bounds``, ``integrality`` and ``log_scale``.

    Attributes
    ----------
    names : list of str or None
        The keys, if ``bounds`` is a dict.
    kinds : dict
        Each `Range` and `Choice` by its position. Plain pairs are left out.
    grids : dict
        The `StepGrid` or `OptionTable` of each variable that has any, by its position.
    bounds : ndarray of shape (N, 2)
        The least and the greatest number of each variable; infinite where there is no bound.
    integrality, log_scale, periodic : ndarray of bool
        Which variables are integers with no gaps, searched by logarithm, and periodic.
    """

    def __init__(
        self, bounds: Any, integrality: Any = None, log_scale: Any = None, x0: Any = None
    ) -> None:
        if bounds is None and isinstance(x0, Mapping):
            bounds = dict.fromkeys(x0, (None, None))
        self.names = list(bounds) if isinstance(bounds, Mapping) else None
        for name in self.names or ():
            if not isinstance(name, str):
                raise TypeError(f"the keys of bounds must be strings, got {name!r}")
        self.kinds: dict[int, Range | Choice] = {}
        self.grids: dict[int, StepGrid | OptionTable] = {}
        self.bounds = self._read_bounds(bounds, x0)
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
        self.refuse(huge.any(axis=1), f"must lie within +-{LARGEST_BOUND:g}")
        for position, kind in self.kinds.items():
            if self.integrality[position] or self.log_scale[position]:
                raise ValueError(
                    f"{self.describe(position)} says all about its variable, so integrality and "
                    "log_scale must be False there"
                )
            if isinstance(kind, Range):
                self._read_range(position, kind)

    def key(self, index: Any) -> str:
        """Return what stands in brackets for a variable: its position, or its name in quotes."""
        return str(index) if self.names is None else repr(self.names[index])

    def describe(self, index: Any) -> str:
        """Return a variable's entry in ``bounds``, for a message."""
        kind = self.kinds.get(index)
        text = repr(tuple(self.bounds[index].tolist()) if kind is None else kind)
        return f"bounds[{self.key(index)}] = {text if len(text) < 200 else text[:200] + '...'}"

    def refuse(self, faulty: Mask, fault: str) -> None:
        """Raise an error that names the first faulty variable, if there is one."""
        if faulty.any():
            raise ValueError(f"{self.describe(faulty.argmax())} {fault}")

    def as_given(self) -> dict[str, Any]:
        """Return arguments that declare the same variables."""
        bounds: Any = self.bounds
        if self.kinds or self.names is not None:
            bounds = [self.kinds.get(i, tuple(pair)) for i, pair in enumerate(bounds.tolist())]
            bounds = bounds if self.names is None else dict(zip(self.names, bounds))
        pairs = ~np.isin(np.arange(len(self.bounds)), list(self.kinds))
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
        for column, grid in self.grids.items():
            nearest = grid.numbers(np.rint(grid.indices(rows[:, column])))
            allowed = _OFF_GRID * (grid.step if isinstance(grid, StepGrid) else 0.0)
            off[:, column] = ~np.isclose(rows[:, column], nearest, rtol=2e-7, atol=allowed)
        return off

    def _read_bounds(self, bounds: Any, x0: Any) -> Floats:
        if bounds is None:
            if x0 is None:
                raise ValueError("with bounds=None, pass a first guess as x0")
            bounds = [(None, None)] * float_array("x0", x0).size
        elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            ends = [bounds.lb, bounds.ub]
            if np.size(bounds.lb) == np.size(bounds.ub) == 1 and x0 is not None:
                ends.append(float_array("x0", x0).ravel())  # SciPy spreads one pair over all
            bounds = np.column_stack(np.broadcast_arrays(*ends)[:2])
        elif self.names is not None:
            bounds = list(bounds.values())
        if hasattr(bounds, "__array__"):
            bounds = bounds.tolist() if getattr(bounds, "dtype", None) == np.dtype("O") else bounds
        elif hasattr(bounds, "__iter__") and not isinstance(bounds, str | set | frozenset):
            bounds = list(bounds)
        if isinstance(bounds, list):
            bounds = [self._read_pair(index, entry) for index, entry in enumerate(bounds)]
        pairs = float_array("bounds", bounds)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
            raise ValueError(
                f"bounds must hold one (min, max) pair for each variable, got shape {pairs.shape}"
            )
        return pairs

    def _read_pair(self, index: int, entry: Any) -> Any:
        name = f"bounds[{self.key(index)}]"
        if isinstance(entry, Choice):
            return self._read_choice(index, entry)
        if isinstance(entry, Range):
            self.kinds[index] = entry
            entry = (entry.low, entry.high)
        elif self.names is None and not (isinstance(entry, tuple | list) and len(entry) == 2):
            return entry  # to be judged with the shape of the whole
        pair = isinstance(entry, tuple | list | np.ndarray) and len(entry) == 2
        ends = [-np.inf, np.inf]
        if pair:
            ends = [missing if end is None else end for end, missing in zip(entry, ends)]
        valid = pair and all(map(is_number, ends))
        if not valid and (self.names is not None or index in self.kinds):
            raise TypeError(
                f"{name} must be a (min, max) pair of numbers, a skde.Range or a skde.Choice; got "
                f"{entry!r}. For a list of options, write skde.Choice([...])."
            )
        return ends

    def _read_choice(self, index: int, choice: Choice) -> tuple[float, float]:
        name, options = f"bounds[{self.key(index)}]", choice.options
        if isinstance(options, str | bytes) or not isinstance(options, Sequence | np.ndarray):
            raise TypeError(f"the options of {name} must be a list or a tuple, got {options!r}")
        if not 0 < len(options) <= MOST_OPTIONS:
            raise ValueError(
                f"{name} has {len(options)} options, and a Choice takes from 1 to {MOST_OPTIONS}"
            )
        self.kinds[index] = choice
        self.grids[index] = grid = OptionTable(options)
        if self.names is None and not grid.numeric:
            raise ValueError(
                f"the options of {name} must be distinct numbers, since func gets an array; for "
                "other options, pass bounds as a dict"
            )
        return grid.table.min(), grid.table.max()

    def _read_range(self, index: int, kind: Range) -> None:
        name, (low, high) = self.describe(index), self.bounds[index].tolist()
        for flag in ("log", "integer", "periodic"):
            if getattr(kind, flag) not in (True, False):
                raise TypeError(f"{flag} must be True or False in bounds[{self.key(index)}]")
        self.log_scale[index], self.periodic[index] = kind.log, kind.periodic
        if kind.periodic and (kind.log or not 0 < high - low < math.inf):
            raise ValueError(f"{name} is periodic, so it needs two finite ends, and log=False")
        step = None if kind.step is None else real_number(f"the step of {name}", kind.step)
        whole = [end for end in (low, high) if math.isfinite(end)] + [step or 1.0]
        if kind.integer and not all(number.is_integer() for number in whole):
            raise ValueError(f"{name} is of integers, so its ends and its step must be whole")
        if kind.integer and step in (None, 1):
            self.integrality[index] = True
        elif step is not None:
            if not 0 < step < math.inf:
                raise ValueError(f"the step of {name} must be positive")
            count = (high - low) / step
            if math.isfinite(count) and not math.isclose(count, round(count), abs_tol=_OFF_GRID):
                raise ValueError(
                    f"the step of {name} does not fit: {math.floor(count)} steps from {low:g} end "
                    f"at {low + math.floor(count) * step:g}"
                )
            self.grids[index] = StepGrid(low, high, step)

    def _read_flags(self, name: str, flags: Any) -> Mask:
        count = len(self.bounds)
        array = float_array(name, False if flags is None else flags)
        if array.ndim > 1 or array.size not in (1, count):
            raise ValueError(f"{name} must be one boolean or {count}, got shape {array.shape}")
        for index in np.flatnonzero(np.isnan(array)):
            raise ValueError(f"{name}[{index}] must be True or False, but it is NaN or None")
        return np.broadcast_to(array != 0, count).copy()
