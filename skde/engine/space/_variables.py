"""The kinds of variable that users declare. Their methods serve the `MixedBox` of the tuning faces.

A *value* is what the user's model receives. A *code* is that value as a float, such as the index
of a choice. A *position* is its place in [0, 1], where equal lengths are equally likely.
"""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np

from skde.engine._plain import stored

TAIL = 1e-6  # stands in for an end of a continuous range, where many models cannot be fitted
MOST_ITEMS = 10_000


class Variable(Protocol):
    """One variable of a mixed box."""

    @property
    def ordered(self) -> bool:
        """Whether near positions hold similar values."""

    @property
    def levels(self) -> float:
        """The number of values; inf if they are continuous or endless."""

    def codes(self, positions: np.ndarray) -> np.ndarray:
        """Return the codes at positions in [0, 1]."""

    def positions(self, codes: np.ndarray) -> np.ndarray:
        """Return the positions of codes. NaN stays NaN."""

    def value(self, code: float) -> Any:
        """Return the value of a code."""

    def code(self, value: Any) -> float:
        """Return the code of a value, or NaN if it has none."""


def is_number(value: Any) -> bool:
    """Say whether a value is a real number other than NaN, True and False."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


@stored
@dataclass(frozen=True)
class Range:
    """A variable that takes numbers from `low` to `high`.

    Parameters
    ----------
    low, high : float
        The ends, which are included. In a solver, None or inf leaves an end open, given ``x0``.
    log : bool, default False
        Search by the logarithm, as suits a positive variable of unknown magnitude.
    step : float, optional
        Take only ``low``, ``low + step`` and so on. A whole number of steps must lead to `high`.
    integer : bool, default False
        Take only integers. In a dict of variables, the objective then gets an int.
    periodic : bool, default False
        The variable wraps round, as an angle does: `high` is the same point as `low`.
    size : int or tuple of int, optional
        Stand for an array of this length or shape, with up to 100,000 elements of this kind.

    Examples
    --------
    >>> Range(0, 360, step=5, periodic=True)
    Range(0, 360, periodic=True, step=5)
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    integer: bool = False
    periodic: bool = False
    size: int | tuple[int, ...] | None = None
    ordered = True

    def __repr__(self) -> str:
        options = [f"{name}=True" for name in ("log", "integer", "periodic") if getattr(self, name)]
        options += [] if self.step is None else [f"step={self.step!r}"]
        options += [] if self.size is None else [f"size={self.size!r}"]
        return f"Range({', '.join([repr(self.low), repr(self.high), *options])})"

    @property
    def levels(self) -> float:
        if self.step is None:
            return math.inf if self.low < self.high else 1
        return round((self.high - self.low) / self.step) + 1

    def _ends(self) -> tuple[float, float]:
        margin = (self.step or 0) / 2  # gives the end values of a grid whole cells
        low, high = self.low - margin, self.high + margin
        return (math.log(low), math.log(high)) if self.log else (low, high)

    def codes(self, positions: np.ndarray) -> np.ndarray:
        (start, end), low, high = self._ends(), self.low, self.high
        if self.step is None:
            positions = np.where(
                positions <= 0, TAIL, np.where(positions >= 1, 1 - TAIL, positions)
            )
            if math.nextafter(low, high) < high:
                low, high = math.nextafter(low, high), math.nextafter(high, low)
        codes = start * (1 - positions) + end * positions
        if self.log:
            codes = np.exp(codes)
        if self.step is not None:
            codes = low + np.rint((codes - low) / self.step) * self.step
        return np.minimum(np.maximum(codes, low), high)

    def positions(self, codes: np.ndarray) -> np.ndarray:
        start, end = self._ends()
        if start == end:
            return codes * 0 + 0.5
        if self.log:
            codes = np.log(np.maximum(codes, 5e-324))
        return (codes / 2 - start / 2) / (end / 2 - start / 2)  # halved against overflow

    def value(self, code: float) -> float:
        return min(max(int(code), self.low), self.high) if self.integer else float(code)

    def code(self, value: Any) -> float:
        return float(value) if is_number(value) and math.isfinite(value) else math.nan


@stored
@dataclass(frozen=True, eq=False)
class Choice:
    """A variable that takes one of several options.

    Parameters
    ----------
    options : iterable
        Any objects, which the objective gets unchanged. If ``bounds`` is a list and not a dict,
        they must be distinct numbers.
    ordered : bool, default False
        Neighbours in `options` give similar results, as the sizes in a catalogue do. Otherwise
        the search makes no use of their order.

    Examples
    --------
    >>> Choice(["steel", "oak"])
    Choice(options=['steel', 'oak'], ordered=False)
    """

    options: Sequence[Any]
    ordered: bool = False

    def __post_init__(self) -> None:
        # Such as an Enum or a pandas Series. A set has no order to repeat, and a box refuses it.
        options: Any = self.options
        kept = isinstance(options, Sequence | np.ndarray | set | frozenset | dict)
        if isinstance(options, Iterable) and not kept:
            object.__setattr__(self, "options", tuple(options))

    @property
    def levels(self) -> float:
        return len(self.options)

    def codes(self, positions: np.ndarray) -> np.ndarray:
        return np.minimum(np.floor(positions * self.levels), self.levels - 1)

    def positions(self, codes: np.ndarray) -> np.ndarray:
        return (codes + 0.5) / self.levels

    def value(self, code: float) -> Any:
        return self.options[min(int(code), len(self.options) - 1)]  # floats round beyond 2**53

    def code(self, value: Any) -> float:
        if isinstance(self.options, range):  # may be too long to iterate over
            whole = is_number(value) and math.isfinite(value) and value == int(value)
            found = whole and int(value) in self.options
            return self.options.index(int(value)) if found else math.nan
        # The strict pass comes first, so that 1 and 1.0 stay apart where both are options.
        for matches in (same_value, _equal_numbers):
            for index, option in enumerate(self.options):
                if matches(option, value):
                    return index
        return math.nan


@stored
@dataclass(frozen=True, eq=False)
class Permutation:
    """A variable that is an order: the objective gets a list with each of the items once.

    Parameters
    ----------
    items : iterable or int
        From 1 to 10,000 objects of any type. A number n stands for ``range(n)``. An item that is
        listed twice is in each order twice.

    Examples
    --------
    >>> Permutation(3)
    Permutation(items=(0, 1, 2))
    """

    items: Any

    def __post_init__(self) -> None:
        items = self.items
        if isinstance(items, numbers.Integral) and not isinstance(items, bool):
            items = range(items)
        elif isinstance(items, np.ndarray) and items.ndim < 2:
            items = items.tolist()
        # A box refuses the rest, and too many items. A set has no order for a seed to repeat.
        if isinstance(items, Iterable) and not isinstance(items, str | bytes | set | frozenset):
            object.__setattr__(self, "items", tuple(islice(items, MOST_ITEMS + 1)))


def same_value(first: Any, second: Any) -> bool:
    """Say whether two options are the same, even if they are arrays or copies of an estimator."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    if hasattr(first, "get_params") and not isinstance(first, type):
        return same_value(first.get_params(deep=False), second.get_params(deep=False))
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(same_value(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same_value, first, second))
    equal = (first == second) | ((first != first) & (second != second))
    return isinstance(equal, bool | np.bool_) and bool(equal)


def _equal_numbers(first: Any, second: Any) -> bool:
    if isinstance(first, str) and isinstance(second, str):  # NumPy has its own kind of each
        return first == second
    return is_number(first) and is_number(second) and math.isclose(first, second, rel_tol=1e-12)
