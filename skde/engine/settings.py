"""Checks of a strategy's settings. Each returns the setting in one plain form."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ._checks import one_of, real_number, whole_number

__all__ = [
    "FACTOR",
    "FRACTION",
    "choice",
    "flag",
    "interval",
    "optional",
    "read_settings",
    "real",
    "schedule",
    "several",
    "whole",
]

Check = Callable[[str, Any], Any]


def read_settings(strategy: Any, **checks: Check) -> None:
    """Check the fields of a frozen dataclass in ``__post_init__``, and store their plain forms.

    Parameters
    ----------
    strategy : Strategy
        The settings object.
    **checks : callable
        A check for each named field. ``check(name, value)`` returns the plain form, or raises a
        TypeError or ValueError that names the field.
    """
    for name, check in checks.items():
        object.__setattr__(strategy, name, check(name, getattr(strategy, name)))


def real(low: float, high: float = math.inf) -> Check:
    """Return a check for a finite number from `low` to `high` inclusive, which gives a float."""

    def check(name: str, value: Any) -> float:
        number = real_number(name, value, low, high)
        if math.isinf(number):
            raise ValueError(f"{name} must be finite, got {value!r}")
        return number

    return check


def whole(low: int) -> Check:
    """Return a check for a whole number from `low` up, which gives an int."""
    return partial(whole_number, low=low)


def choice(*choices: str) -> Check:
    """Return a check for one of these names."""
    return partial(one_of, choices=choices)


def optional(check: Check) -> Check:
    """Return a check that accepts None, and what `check` does."""
    return lambda name, value: None if value is None else check(name, value)


def several(check: Check) -> Check:
    """Return a check for one value or a sequence, each passing `check`. It gives a tuple."""

    def check_all(name: str, value: Any) -> tuple[Any, ...]:
        single = isinstance(value, str) or not np.iterable(value)
        values = tuple(check(name, item) for item in ([value] if single else value))
        if not values:
            raise ValueError(f"{name} must not be empty")
        return values

    return check_all


def schedule(check: Check) -> Check:
    """Return a check for a (first, last) pair that pass `check`. One number stands for both."""

    def check_pair(name: str, value: Any) -> tuple[float, float]:
        values = several(check)(name, value)
        if len(values) > 2:
            raise ValueError(f"{name} must be one number or a pair, got {value!r}")
        return values[0], values[-1]

    return check_pair


def interval(check: Check) -> Check:
    """Return a check like `schedule` for a (low, high) pair, given in either order."""
    return lambda name, value: tuple(sorted(schedule(check)(name, value)))


def flag(name: str, value: Any) -> bool:
    """Check that the setting `name` is True or False."""
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


#: Checks for a number in [0, 1], such as CR, and for one in [0, 2], such as F.
FRACTION = real(0, 1)
FACTOR = real(0, 2)
