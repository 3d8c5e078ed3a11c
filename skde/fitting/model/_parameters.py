"""The parameters of a model: their names, guesses and bounds, and which of them are held."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from skde.engine._checks import float_array, real_number
from skde.numerics import Floats, Mask

_NEXT_TO_ZERO = 1e-150  # products of anything less are denormal, and slow
_ENDLESS = 1e150  # a bound beyond this stands for none, and would overflow when squared


class NamedVector(np.ndarray):
    """The parameters for a constraint, which may read them by position or by name."""

    _names: tuple[str, ...] = ()

    @classmethod
    def of(cls, values: Floats, names: list[str]) -> NamedVector:
        vector = np.array(values).view(cls)
        vector._names = tuple(names)
        return vector

    def keys(self) -> tuple[str, ...]:
        return self._names

    def __getitem__(self, key: Any) -> Any:
        key = position("a constraint", key, list(self._names)) if isinstance(key, str) else key
        return np.asarray(self)[key]


@dataclass(frozen=True, eq=False)
class Parameters:
    """All parameters of a model. A search sees only the free ones, whose bounds differ."""

    names: list[str]
    bounds: Floats  # a (lower, upper) row for each
    p0: Floats  # NaN where there is no guess

    @cached_property
    def free(self) -> Mask:
        return np.asarray(self.bounds[:, 0] < self.bounds[:, 1])

    @cached_property
    def lower(self) -> Floats:
        return self.bounds[self.free, 0]

    @cached_property
    def upper(self) -> Floats:
        return self.bounds[self.free, 1]

    @cached_property
    def guess(self) -> Floats:
        return self.p0[self.free]

    @property
    def is_guessed(self) -> bool:
        return not np.isnan(self.guess).any()

    @cached_property
    def start(self) -> Floats:
        """The guess, and where there is none, the point from which SciPy would start."""
        if self.is_guessed:
            return self.guess
        low, high = self.lower, self.upper
        with np.errstate(invalid="ignore"):
            choices = [self.guess, (low + high) / 2, low + 1, high - 1]
        return np.select(np.isfinite(choices), choices, 1.0)

    def in_full(self, points: Floats) -> Floats:
        """Return points with the held parameters put in."""
        if points.shape[-1] == len(self.names):
            return points
        full = np.empty((*points.shape[:-1], len(self.names)), points.dtype)
        full[...] = self.bounds[:, 0]
        full[..., self.free] = points
        return full

    def arguments(self, points: Floats) -> Floats:
        """Return points in full, and off their bounds: as in SciPy, a model may refuse those."""
        return self.in_full(points if self._inside is None else points.clip(*self._inside))

    @cached_property
    def _inside(self) -> tuple[Floats, Floats] | None:
        low, high = self.lower, self.upper
        if np.isinf([low, high]).all():
            return None
        return np.nextafter(low, high) + _NEXT_TO_ZERO, np.nextafter(high, low) - _NEXT_TO_ZERO

    def covariance_in_full(self, covariance: Floats) -> Floats:
        """Return covariances with zeros for the held parameters."""
        full = np.zeros((*covariance.shape[:-2], len(self.names), len(self.names)))
        free = np.flatnonzero(self.free)
        full[..., free[:, None], free] = covariance
        return full


def read_parameters(f: Callable[..., Any], p0: Any, bounds: Any, fixed: Any = None) -> Parameters:
    """Read `p0` and `bounds` as `curve_fit` takes them, or as dicts of some of the parameters."""
    if not callable(f):
        raise TypeError(f"the model must be callable, got {f!r}")
    listed = None if p0 is None or isinstance(p0, Mapping) else float_array("p0", p0).ravel()
    names = _read_names(f, None if listed is None else len(listed))
    guess = np.full(len(names), math.nan) if listed is None else listed
    for index, label, value in _entries("p0", p0 if listed is None else None, names):
        guess[index] = real_number(label, value)
    if np.isinf(guess).any():
        raise ValueError(f"p0 must be finite, got {p0!r}")
    limits = _read_bounds(bounds, names)
    for index, label, value in _entries("fixed", fixed, names):
        if not math.isfinite(held := real_number(label, value, *limits[index])):
            raise ValueError(f"{label} must be finite, got {value!r}")
        limits[index] = guess[index] = held
    for name, value, (low, high) in zip(names, guess, limits):
        if low < high and (value < low or value > high):  # SciPy's words, which callers may match
            raise ValueError(
                f"Initial guess is outside of provided bounds: {name} is {value:g}, and must be "
                f"from {low:g} to {high:g}"
            )
    return Parameters(names, limits, guess)


def _read_names(f: Callable[..., Any], count: int | None) -> list[str]:
    """Return the names in the signature, and p[0] and so on where it has none."""
    try:
        listed = list(inspect.signature(f).parameters.values())
    except ValueError:  # a compiled function may have no signature
        listed = []
    names = [each.name for each in listed if each.kind <= each.POSITIONAL_OR_KEYWORD][1:]
    count = len(names) if count is None else count
    needed = [each.name for each in listed[1 : len(names) + 1] if each.default is each.empty]
    takes_any = not listed or any(each.kind is each.VAR_POSITIONAL for each in listed)
    if count and (count < len(needed) or (count > len(names) and not takes_any)):
        raise TypeError(
            f"p0 has {count} numbers, but the model's parameters are {', '.join(names)}"
        )
    if count < 1:
        raise ValueError(
            "Unable to determine number of fit parameters. Name them in the model's signature, "
            "after its x, or pass a p0 with a number for each."
        )
    return names[:count] + [f"p[{index}]" for index in range(len(names), count)]


def _entries(argument: str, given: Any, names: list[str]) -> list[tuple[int, str, Any]]:
    """Return the position, a label for errors and the value of each entry of a dict."""
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict of names and values, got {given!r}")
    return [
        (position(argument, name, names), f"{argument}[{name!r}]", given[name]) for name in given
    ]


def position(argument: str, name: Any, names: list[str]) -> int:
    """Return the place of a parameter that an `argument` names."""
    if name not in names:
        raise ValueError(
            f"{argument} names {name!r}, which the model lacks; it has {', '.join(names)}"
        )
    return names.index(name)


def _read_bounds(bounds: Any, names: list[str]) -> Floats:
    limits = np.tile([-math.inf, math.inf], (len(names), 1))
    if isinstance(bounds, Mapping):
        for index, label, pair in _entries("bounds", bounds, names):
            if np.shape(pair) != (2,):
                raise ValueError(f"{label} must be (lower, upper), got {pair!r}")
            for side, end in enumerate(pair):
                limits[index, side] = (
                    limits[index, side] if end is None else real_number(label, end)
                )
    elif bounds is not None:
        ends = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
        if len(ends) != 2 or not {np.size(end) for end in ends} <= {1, len(names)}:
            raise ValueError(
                f"bounds must be (lower, upper), each one number or {len(names)}: {bounds!r}"
            )
        for side, end in enumerate(ends):
            numbers = float_array("bounds", end).ravel()
            limits[:, side] = np.where(
                [each is None for each in np.ravel(end)], limits[:, side], numbers
            )
    limits = np.where(np.abs(limits) > _ENDLESS, np.copysign(math.inf, limits), limits)
    for name, (low, high) in zip(names, limits):
        if not (low < high or (low == high and math.isfinite(low))):
            raise ValueError(
                f"Each lower bound must be less than its upper bound, but {name} has "
                f"({low:g}, {high:g})"
            )
    return limits
