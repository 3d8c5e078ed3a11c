"""The search box, and the map between the user's variables and search coordinates."""

import copy
import math
from hashlib import blake2b
from typing import Any

import numpy as np

from skde.engine._checks import float_array
from skde.numerics import Floats, Mask

_LARGEST_BOUND = 1e300  # sums of a few differences must stay finite
_LARGEST_INTEGER = 2**53 - 1  # beyond it, one float stands for several integers
KEY_BYTES = 16


class Box:
    """The region that strategies search.

    Search coordinates are the user's own, except that fixed variables are left out, log-scaled
    variables are replaced by their logarithm, and an integer owns the unit interval around it.

    Attributes
    ----------
    lower, upper, width : ndarray
        The limits of each search coordinate, and their distance.
    integer : ndarray of bool
        Which search coordinates stand for integers.
    levels : ndarray
        How many values each coordinate stands for; inf if it is continuous.
    ordered : ndarray of bool
        Where near coordinates stand for similar values. It is false for a category in tuning.
    dimension : int
        The number of search coordinates.
    """

    def __init__(self, bounds: Any, integrality: Any = None, log_scale: Any = None) -> None:
        self.bounds = _read_bounds(bounds)
        self.integrality = _read_flags("integrality", integrality, len(self.bounds))
        self.log_scale = _read_flags("log_scale", log_scale, len(self.bounds))
        self._low, self._high = _attainable_limits(self.bounds, self.integrality)
        for index in np.flatnonzero(self.log_scale & (self._low <= 0)):
            raise ValueError(f"log_scale[{index}] needs positive bounds, got {self._pair(index)}")

        self.free = self._low < self._high
        self.integer = self.integrality[self.free]
        self._log = self.log_scale[self.free]
        self.dimension = int(self.free.sum())
        self.levels = np.where(self.integer, (self._high - self._low + 1)[self.free], np.inf)
        self.ordered = np.ones(self.dimension, dtype=bool)
        self._any_log, self._any_integer = bool(self._log.any()), bool(self.integer.any())
        self._identity = self.free.all() and not (self._any_log or self._any_integer)
        self._exact: tuple[Floats, Floats] | None = None

        margin = 0.5 * self.integrality
        self._set_limits(self._to_search(self._low - margin), self._to_search(self._high + margin))

    def with_limits(self, lower: Floats, upper: Floats) -> "Box":
        """Return a copy for other coordinates of the continuous variables; it cannot decode."""
        box = copy.copy(self)
        box._set_limits(lower, upper)
        return box

    def _set_limits(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper, self.width = lower, upper, upper - lower
        has_zero = (self.lower <= 0) & (self.upper >= 0)
        self._least_magnitude = np.where(has_zero, 1e-3 * self.width, 0.0)

    @property
    def cardinality(self) -> float:
        """The number of distinct points: infinite unless every free variable is an integer."""
        return math.prod(self.levels.tolist()) if self.integer.all() else math.inf

    def decode(self, points: Floats) -> Floats:
        """Return rows of search coordinates as new rows of the user's variables."""
        if self._identity:
            return points.copy()
        free = points.copy()
        if self._any_log:
            free[:, self._log] = np.exp(points[:, self._log])
            if self._exact is not None:
                free = np.where(points == self._exact[0], self._exact[1], free)
        if self._any_integer:
            free[:, self.integer] = np.rint(free[:, self.integer]) + 0.0  # no negative zero
        rows = np.empty((len(points), len(self._low)))
        rows[:] = self._low
        rows[:, self.free] = free
        return np.clip(rows, self._low, self._high, out=rows)

    def encode(self, rows: Floats) -> Floats:
        """Return the user's points in search coordinates, clipped to the box."""
        return self._to_search(np.clip(rows, self._low, self._high))

    def read_point(self, name: str, point: Any) -> Floats:
        """Check a point of the user's, and return it in search coordinates."""
        x = np.atleast_1d(np.squeeze(float_array(name, point)))
        if x.shape != self._low.shape:
            raise ValueError(f"{name} must have {len(self._low)} entries, got shape {x.shape}")
        for index in np.flatnonzero(~((self.bounds[:, 0] <= x) & (x <= self.bounds[:, 1]))):
            raise ValueError(f"{name}[{index}] = {x[index]} is outside {self._pair(index)}")
        return self.encode(x)

    def read_evaluated(self, name: str, points: Any) -> Floats:
        """Check rows that come with results, and return them in search coordinates.

        Nothing is rounded, since the result would then belong to another point.
        """
        rows = np.atleast_2d(float_array(name, points))
        if not rows.size:
            raise ValueError(f"{name} is empty")
        if rows.shape[1:] != self._low.shape:
            raise ValueError(
                f"each row of {name} must have {len(self._low)} entries, got shape {rows.shape}"
            )
        faults = {
            "is outside": ~((self.bounds[:, 0] <= rows) & (rows <= self.bounds[:, 1])),
            "is not an integer, as integrality requires of": self.integrality
            & (rows != np.rint(rows)),
        }
        for fault, entries in faults.items():
            for row, index in np.argwhere(entries):
                raise ValueError(
                    f"{name}[{row}][{index}] = {rows[row, index]} {fault} {self._pair(index)}"
                )
        return self.encode(rows)

    def read_start(self, x0: Any) -> Floats:
        """As `read_point`, and make `decode` give this point back exactly, logarithm or not."""
        x = float_array("x0", x0)
        encoded = self.read_point("x0", x)
        self._exact = encoded, x.ravel()[self.free]
        return encoded

    def snap(self, points: Floats) -> Floats:
        """Move integer coordinates onto the integers that they stand for."""
        if not self._any_integer:
            return points
        return np.where(self.integer, self.encode(self.decode(points)), points)

    def active(self, points: Floats) -> Mask:
        """Return which coordinates of each row matter. In tuning, some do only under conditions."""
        return np.ones(points.shape, dtype=bool)

    def keys(self, points: Floats) -> list[int]:
        """Return a hash of each row, which is the same for rows that stand for the same point."""
        digests = (blake2b(row.tobytes(), digest_size=KEY_BYTES) for row in self.decode(points))
        return [int.from_bytes(digest.digest(), "little") for digest in digests]

    def clip(self, points: Floats) -> Floats:
        """Return the nearest points of the box."""
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def magnitude(self, point: Floats) -> Floats:
        """Return a length for each coordinate, against which steps near `point` are small.

        A variable far smaller than its range is measured by its own size. Where the range holds
        zero, a floor keeps that from being a special place.
        """
        return np.minimum(np.maximum(np.abs(point), self._least_magnitude), self.width)

    def _to_search(self, rows: Floats) -> Floats:
        points = np.ascontiguousarray(rows[..., self.free])
        points[..., self._log] = np.log(points[..., self._log])
        return points

    def _pair(self, index: Any) -> str:
        return f"bounds[{index}] = {tuple(self.bounds[index].tolist())}"


def _read_bounds(bounds: Any) -> Floats:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    pairs = float_array("bounds", bounds)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(
            f"bounds must hold one (min, max) pair for each variable, got shape {pairs.shape}"
        )
    faults = {
        "must be finite": ~np.isfinite(pairs).all(axis=1),
        "has its min above its max": pairs[:, 0] > pairs[:, 1],
        f"must lie within +-{_LARGEST_BOUND:g}": (np.abs(pairs) > _LARGEST_BOUND).any(axis=1),
    }
    for fault, rows in faults.items():
        for index in np.flatnonzero(rows):
            raise ValueError(f"bounds[{index}] = {tuple(pairs[index].tolist())} {fault}")
    return pairs


def _read_flags(name: str, flags: Any, count: int) -> Mask:
    array = float_array(name, False if flags is None else flags)
    if array.ndim > 1 or array.size not in (1, count):
        raise ValueError(f"{name} must be one boolean or {count}, got shape {array.shape}")
    return np.broadcast_to(array != 0, count).copy()


def _attainable_limits(bounds: Floats, integrality: Mask) -> tuple[Floats, Floats]:
    low = np.where(integrality, np.ceil(bounds[:, 0]) + 0.0, bounds[:, 0])
    high = np.where(integrality, np.floor(bounds[:, 1]), bounds[:, 1])
    for index in np.flatnonzero(low > high):
        raise ValueError(
            "One of the integrality constraints cannot be met: "
            f"bounds[{index}] = {tuple(bounds[index].tolist())} holds no integer"
        )
    for index in np.flatnonzero(integrality & (np.maximum(-low, high) > _LARGEST_INTEGER)):
        raise ValueError(
            f"bounds[{index}] = {tuple(bounds[index].tolist())} of an integer variable must lie "
            "below 2**53 in size, or floats would skip some of its values; search for an offset"
        )
    return low, high
