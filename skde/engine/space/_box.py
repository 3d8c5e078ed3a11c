"""The search box, and the map between the user's variables and search coordinates."""

import copy
import math
import sys
from hashlib import blake2b
from itertools import compress
from typing import Any

import numpy as np

from skde.numerics import Floats, Mask

from ._declared import Declared
from ._grids import LARGEST_BOUND, ItemTable, StepGrid
from ._names import Form
from ._variables import Choice

_LARGEST_INTEGER = 2**53 - 1  # beyond it, one float stands for several integers
_FAR = 1e9  # the distance to the stand-in for a missing bound, in sizes of the guess
REACH = 100.0  # how far from the guess a sample goes, in the same unit
KEY_BYTES = 16


class Box:
    """The region that strategies search.

    Search coordinates are the user's own, except that fixed variables are left out, a stepped
    variable or a choice is replaced by its index, and a log-scaled variable by its logarithm. An
    integer or an index owns the unit interval around it. A permutation has a key for each item,
    by which the items are sorted; `snap` makes that key the item's place.

    Parameters
    ----------
    bounds, integrality, log_scale
        As in `skde.differential_evolution`.
    x0 : optional
        The first guess. It is needed if a bound is missing.

    Attributes
    ----------
    lower, upper, width : ndarray
        The limits of each search coordinate, and their distance. They are always finite.
    unbounded : ndarray of bool, shape (2, dimension)
        Which of `lower` and `upper` only stand in for a missing bound. Those lie ``1e9 *
        max(abs(x0), 1)`` from the guess.
    guess : ndarray or None
        `x0` in search coordinates, if a bound is missing.
    span : ndarray
        A typical length: `width`, or where a bound is missing, twice the size of the guess.
    integer : ndarray of bool
        Which search coordinates stand for integers, steps, options or places.
    permutations : list of slice
        The coordinates of each permutation.
    permuted : ndarray of bool
        Which coordinates belong to any.
    levels : ndarray
        How many values each coordinate stands for; inf if it is continuous.
    ordered : ndarray of bool
        Where near coordinates stand for similar values. It is false for an unordered choice.
    embeddings : dict
        For an unordered coordinate whose options are like numbers: a row of numbers in [0, 1] for
        each option, near for like options, and NaN for one that is like no other.
    periodic : ndarray of bool
        Which coordinates wrap round, with the period `width`.
    euclidean : bool
        All coordinates are ordered and none is periodic, so plain arithmetic on points is right.
    logarithmic : ndarray of bool
        Which coordinates are logarithms.
    labels : list of str
        The name of each coordinate for messages, such as "x[3]" or "rate".
    dimension : int
        The number of search coordinates.
    resolution : float
        The share of a range within which values are not worth telling apart.
    """

    resolution = 0.0

    def __init__(
        self, bounds: Any, integrality: Any = None, log_scale: Any = None, x0: Any = None
    ) -> None:
        self.declared = declared = Declared(bounds, integrality, log_scale, x0)
        self.form = Form(declared)
        self.bounds = declared.bounds
        self._grids = [(e.columns, e.grid) for e in declared.entries if e.grid is not None]
        self.integrality, self.log_scale = declared.integrality, declared.log_scale
        # On a log scale, a stepped variable's value is proportional to its index plus this shift.
        self._shift = np.zeros(len(self.bounds))
        discrete, limits = self.integrality.copy(), self.bounds.copy()
        for columns, grid in self._grids:
            discrete[columns], limits[columns] = True, grid.limits
            if isinstance(grid, StepGrid) and self.log_scale[columns.start]:
                self._shift[columns] = grid.origin / grid.step
        missing = np.isinf(limits).T
        guess = self._read_guess(x0) if missing.any() else None
        self._low, self._high = self._attainable(limits, discrete, guess)

        self.free = free = self._low < self._high
        self.dimension = int(free.sum())
        self.integer, self.logarithmic = discrete[free], self.log_scale[free]
        self.unbounded = missing[:, free]
        self.levels = np.where(self.integer, (self._high - self._low + 1)[free], np.inf)
        ordered = np.ones(len(free), dtype=bool)
        for entry in declared.entries:
            if isinstance(entry.kind, Choice):
                ordered[entry.columns] = bool(entry.kind.ordered)
        self._find_permutations()
        self._set_kinds(ordered[free], declared.periodic[free])
        self.embeddings: dict[int, Floats] = {}
        self.labels = list(compress(self.form.names, free))
        self._any_log, self._any_integer = bool(self.logarithmic.any()), bool(self.integer.any())
        transformed = self._any_log or self._any_integer or self._any_periodic
        self._identity = free.all() and not transformed
        self._exact: tuple[Floats, Floats] | None = None

        self.guess = None if guess is None else self._to_search(guess)
        margin = 0.5 * discrete
        below = np.where(self.log_scale, np.minimum(margin, (self._low + self._shift) / 2), margin)
        self._set_limits(self._to_search(self._low - below), self._to_search(self._high + margin))
        if self.guess is not None:
            self.guess = self.clip(self.guess)

    def _set_kinds(self, ordered: Mask, periodic: Mask) -> None:
        self.ordered, self.periodic, self._any_periodic = ordered, periodic, bool(periodic.any())
        self.euclidean = bool(ordered.all()) and not self._any_periodic

    def _find_permutations(self) -> None:
        self.permutations: list[slice] = []
        self._keys = np.zeros(len(self.free), dtype=bool)
        for columns, grid in self._grids:
            if isinstance(grid, ItemTable) and self.free[columns.start]:
                self._keys[columns], fixed = True, int((~self.free[: columns.start]).sum())
                self.permutations.append(slice(columns.start - fixed, columns.stop - fixed))
        self.permuted = self._keys[self.free]

    def _read_guess(self, x0: Any) -> Floats:
        if x0 is None:
            missing = np.asarray(np.isinf(self.bounds).any(axis=1))
            self.declared.refuse(missing, "must be finite, unless you pass a first guess as x0")
        row = self._read_x0(x0)
        for index in np.flatnonzero(np.abs(row) > LARGEST_BOUND):
            raise ValueError(f"x0[{self.declared.key(index)}] must lie within +-{LARGEST_BOUND:g}")
        return self._indexed(row)

    def _attainable(
        self, limits: Floats, discrete: Mask, guess: Floats | None
    ) -> tuple[Floats, Floats]:
        """Return the least and the greatest value or index of each variable."""
        low, high = limits.T
        if guess is not None:
            reach = _FAR * np.clip(np.abs(guess), 1, 1e290)
            largest = np.where(discrete, _LARGEST_INTEGER, np.inf)
            least = np.where(self.log_scale, guess / _FAR, np.maximum(guess - reach, -largest))
            low = np.where(np.isinf(low), least, low)
            high = np.where(np.isinf(high), np.minimum(guess + reach, largest), high)
        low = np.where(discrete, np.ceil(low) + 0.0, low)
        high = np.where(discrete, np.floor(high) - self.declared.periodic, high)
        declared = self.declared
        for index in np.flatnonzero(low > high):
            raise ValueError(  # in SciPy's words
                "One of the integrality constraints cannot be met: "
                f"{declared.describe(index)} holds no integer"
            )
        declared.refuse(
            discrete & (np.maximum(-low, high) > _LARGEST_INTEGER),
            "is discrete, so it must stay below 2**53 integers or steps, or floats would skip "
            "some of its values; search for an offset",
        )
        for index in np.flatnonzero(self.log_scale & (low + self._shift <= 0)):
            raise ValueError(
                f"log_scale[{declared.key(index)}] needs positive bounds, and a positive x0 where "
                f"one is missing; got {declared.describe(index)}"
            )
        return low, high

    def with_limits(self, lower: Floats, upper: Floats) -> "Box":
        """Return a copy for other coordinates of the continuous variables; it cannot decode."""
        box = copy.copy(self)
        box._set_limits(lower, upper)
        return box

    def _set_limits(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper, self.width = lower, upper, upper - lower
        self.span = self.width
        if self.guess is not None:
            size = np.where(self.logarithmic, 1.0, np.maximum(np.abs(self.guess), 1))
            self.span = np.where(self.unbounded.any(axis=0), 2 * size, self.width)
        has_zero = (self.lower <= 0) & (self.upper >= 0)
        self._least_magnitude = np.where(has_zero, 1e-3 * self.span, 0.0)

    @property
    def cardinality(self) -> float:
        """The number of distinct points: infinite unless every free variable is discrete."""
        if not self.integer.all():
            return math.inf
        orders = [grid.count for _, grid in self._grids if isinstance(grid, ItemTable)]
        counts = [count if count < sys.float_info.max else math.inf for count in orders]
        return math.prod([*self.levels[~self.permuted].tolist(), *map(float, counts)])

    @property
    def extremes(self) -> Floats:
        """The least and the greatest number in each column of the user's variables, as two rows."""
        ends = self.decode(np.array([self.lower, self.upper]))
        for columns, grid in self._grids:
            if not isinstance(grid, StepGrid):  # options and items need not ascend
                ends[:, columns] = self.bounds[columns].T
        return ends

    def decode(self, points: Floats) -> Floats:
        """Return rows of search coordinates as new rows of the user's variables, as numbers."""
        if self._identity:
            return points.copy()
        free = self.wrap(points).copy()
        if self._any_log:
            log = self.logarithmic
            free[:, log] = np.exp(points[:, log]) - self._shift[self.log_scale & self.free]
            if self._exact is not None:
                free = np.where(points == self._exact[0], self._exact[1], free)
        if self._any_integer:
            free[:, self.integer] = np.rint(free[:, self.integer]) + 0.0  # no negative zero
        rows = np.empty((len(points), len(self._low)))
        rows[:] = self._low
        rows[:, self.free] = free
        np.clip(rows, self._low, self._high, out=rows)
        if self.permutations:  # rounded keys would tie
            rows[:, self._keys] = points[:, self.permuted]
        for columns, grid in self._grids:
            rows[:, columns] = grid.numbers(rows[:, columns]).clip(*self.bounds[columns.start])
        return rows

    def encode(self, rows: Floats) -> Floats:
        """Return rows of the user's variables in search coordinates, clipped to the box."""
        rows = self._indexed(rows)
        if self._any_periodic:
            rows[..., self.free] = np.where(
                self.periodic, self.wrap(rows[..., self.free]), rows[..., self.free]
            )
        return self._to_search(np.clip(rows, self._low, self._high))

    def _read_x0(self, x0: Any) -> Floats:
        row = self.form.read_point("x0", x0)
        if row.shape != (len(self.bounds),):
            raise ValueError(f"x0 must have {len(self.bounds)} entries, got shape {row.shape}")
        self.declared.check("x0", row, exact=False)
        return row

    def read_evaluated(self, name: str, points: Any) -> Floats:
        """Check points that come with results, and return them in search coordinates.

        Nothing is rounded, since the result would then belong to another point.
        """
        rows = np.atleast_2d(self.form.read_points(name, points))
        if not rows.size:
            return np.empty((0, self.dimension))
        if rows.shape[1:] != self._low.shape:
            raise ValueError(
                f"each row of {name} must have {len(self._low)} entries, got shape {rows.shape}"
            )
        self.declared.check(name, rows, exact=True)
        return self.encode(rows)

    def read_start(self, x0: Any) -> Floats:
        """Return `x0` in search coordinates, which `decode` then gives back to the last digit."""
        row = self._read_x0(x0)
        encoded = self.encode(row)
        self._exact = np.where(self.logarithmic, encoded, np.nan), self._indexed(row)[self.free]
        return encoded

    def snap(self, points: Floats) -> Floats:
        """Move discrete coordinates onto the integers or indices that they stand for."""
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

    def from_unit(self, unit: Floats, reach: float = REACH, columns: Any = slice(None)) -> Floats:
        """Map numbers from 0 to 1 to search coordinates, or to those in the given `columns`.

        The map is linear between bounds. Where one is missing, it spreads the distance from the
        guess evenly by magnitude, from a tenth of the guess to `reach` times ``max(|guess|, 1)``.
        """
        lower, upper = self.lower[columns], self.upper[columns]
        points = np.minimum(lower + unit * self.width[columns], upper)
        if self.guess is None:
            return points
        guess, log = self.guess[columns], self.logarithmic[columns]
        size = np.where(log | (guess == 0), 1.0, np.maximum(np.abs(guess), 1e-100)) / 10
        size = np.where(self.integer[columns] & ~log, np.maximum(size, 1), size)
        far = np.where(log, 2 * math.log(reach), reach * self.span[columns] / 2)
        first, last = (np.arcsinh(np.clip(end - guess, -far, far) / size) for end in (lower, upper))
        near = np.clip(guess + size * np.sinh(first + unit * (last - first)), lower, upper)
        return np.where(self.unbounded[0, columns] | self.unbounded[1, columns], near, points)

    def clip(self, points: Floats) -> Floats:
        """Return the nearest points of the box. Periodic coordinates wrap round."""
        return np.minimum(np.maximum(self.wrap(points), self.lower), self.upper)

    def difference(self, first: Floats, second: Floats) -> Floats:
        """Return ``first - second``, the short way round in periodic coordinates."""
        difference = first - second
        if self._any_periodic:
            return difference - self.periodic * self.width * np.rint(difference / self.width)
        return difference

    def are_apart(self, points: Floats, point: Floats, share: float | Floats) -> Mask:
        """Tell which rows differ from `point` in an option, or by over a `share` of a `span`."""
        if not self.ordered.all():
            points, point = self.snap(points), self.snap(point[None])[0]
        gaps = np.abs(self.difference(points, point))
        return np.asarray((gaps > share * self.span * self.ordered).any(axis=1))

    def magnitude(self, point: Floats) -> Floats:
        """Return a length for each coordinate, against which steps near `point` are small.

        A variable far smaller than its range is measured by its own size. Where the range holds
        zero, a floor keeps the steps there from vanishing.
        """
        return np.minimum(np.maximum(np.abs(point), self._least_magnitude), self.width)

    def wrap(self, points: Floats) -> Floats:
        """Return the points with their periodic coordinates brought back into the box."""
        if not self._any_periodic:
            return points
        beyond = self.periodic & ((points < self.lower) | (points > self.upper))
        return np.where(
            beyond, np.minimum(self.lower + (points - self.lower) % self.width, self.upper), points
        )

    def _indexed(self, rows: Floats) -> Floats:
        """Return a copy of the rows with the index of the nearest step or option for its value."""
        rows = np.array(rows, dtype=float)
        for columns, grid in self._grids:
            rows[..., columns] = np.rint(grid.indices(rows[..., columns]))
        return rows

    def _to_search(self, rows: Floats) -> Floats:
        points = np.ascontiguousarray(rows[..., self.free])
        if self._any_log:
            log = self.logarithmic
            points[..., log] = np.log(points[..., log] + self._shift[self.log_scale & self.free])
        return points
