"""A box of named variables of any kind, some of which exist only under conditions."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from skde.numerics import Floats, Mask

from ._box import Box
from ._variables import Variable

_MOST_VARIABLES = 1000

Point = Mapping[str, float]  # codes by name


@dataclass(frozen=True)
class Condition:
    """`child` exists only if the code of `parent` lies in one of the closed `intervals`."""

    child: str
    parent: str
    intervals: tuple[tuple[float, float], ...]

    def holds(self, code: Floats | float) -> Mask:
        """Test one code of the parent, or an array of them."""
        inside = np.zeros(np.shape(code), dtype=bool)
        for low, high in self.intervals:
            inside |= (low <= code) & (code <= high)
        return inside


class MixedBox(Box):
    """The box of the tuning faces. Its search coordinates are the positions of its variables.

    A point that was evaluated elsewhere may lie outside it, and has NaN for what it lacks.

    Parameters
    ----------
    variables : dict
        At least one variable, by name.
    conditions : sequence of Condition
        Those on parents before those on their children.
    """

    resolution = 2e-5

    def __init__(
        self, variables: Mapping[str, Variable], conditions: Sequence[Condition] = ()
    ) -> None:
        if len(variables) > _MOST_VARIABLES:
            raise ValueError(
                f"The search space has {len(variables)} parameters, and the limit for tuning is "
                f"{_MOST_VARIABLES}. skde.differential_evolution takes larger problems."
            )
        super().__init__([(0, float(variable.levels > 1)) for variable in variables.values()])
        self.names = list(variables)
        self.variables = list(variables.values())
        self.columns = {name: column for column, name in enumerate(variables)}
        self.conditions = [c for c in conditions if c.child in variables and c.parent in variables]
        self._searched = [variable for variable in self.variables if variable.levels > 1]
        self.levels = np.array([variable.levels for variable in self._searched], dtype=float)
        self._set_kinds(
            np.array([variable.ordered for variable in self._searched], dtype=bool),
            np.array([getattr(v, "periodic", False) for v in self._searched], dtype=bool),
        )
        tables = (getattr(variable, "embedding", None) for variable in self._searched)
        self.embeddings = {c: table for c, table in enumerate(tables) if table is not None}
        self.labels = [name for name, variable in variables.items() if variable.levels > 1]
        self._held: Point = {}
        self._held_at = np.full(self.dimension, np.nan)

    def holding(self, point: Point) -> MixedBox:
        """Return a box in which `snap` gives these variables these codes."""
        if not point:
            return self
        box = copy.copy(self)
        box._held, box._held_at = point, self.locate([point])[0]
        box.levels = np.where(np.isnan(box._held_at), self.levels, 1)
        return box

    def locate(self, points: Sequence[Point]) -> Floats:
        """Return codes by name as rows of search coordinates."""
        rows = [[point.get(name, np.nan) for name in self.names] for point in points]
        codes = np.array(rows, dtype=float).reshape(len(points), len(self.names))[:, self.free]
        for column, variable in enumerate(self._searched):
            codes[:, column] = variable.positions(codes[:, column])
        return codes

    def codes(self, points: Floats) -> Floats:
        """Return rows with a code for each variable, be it active or not."""
        return self._codes(points, range(len(self.names)))

    def named(self, points: Floats) -> list[dict[str, float]]:
        """Return the codes of each row's active variables, by name."""
        rows = self._without_inactive(self.codes(points)).tolist()
        return [{name: code for name, code in zip(self.names, row) if code == code} for row in rows]

    def snap(self, points: Floats) -> Floats:
        snapped = points.copy()
        for column in np.flatnonzero(np.isfinite(self.levels)):
            variable = self._searched[column]
            snapped[:, column] = variable.positions(variable.codes(points[:, column]))
        return np.where(np.isnan(self._held_at), snapped, self._held_at)

    def active(self, points: Floats) -> Mask:
        if not self.conditions:
            return super().active(points)
        parents = {self.columns[condition.parent] for condition in self.conditions}
        return ~np.isnan(self._without_inactive(self._codes(points, parents)))[:, self.free]

    def keys(self, points: Floats) -> list[int]:
        codes = self.codes(points)
        positions = self.decode(points)
        elsewhere = ((positions < 0) | (positions > 1)) & [n not in self._held for n in self.names]
        if elsewhere.any():  # such a point must not pass for the one at the end of the range
            codes[elsewhere] = -np.inf
        return point_keys(self.names, self._without_inactive(codes))

    def decode(self, points: Floats) -> Floats:
        """Return the positions of all variables, those with only one value too."""
        positions = np.zeros((len(points), len(self.names)))
        positions[:, self.free] = points
        return positions

    def _codes(self, points: Floats, columns: Iterable[int]) -> Floats:
        codes = self.decode(points)
        for column in columns:
            held = self._held.get(self.names[column])
            own = self.variables[column].codes(codes[:, column]) if held is None else held
            codes[:, column] = own
        return codes

    def _without_inactive(self, codes: Floats) -> Floats:
        for condition in self.conditions:
            holds = condition.holds(codes[:, self.columns[condition.parent]])
            codes[~holds, self.columns[condition.child]] = np.nan
        return codes


def point_keys(names: Sequence[str], codes: Floats) -> list[int]:
    """Hash each row to 64 bits, whatever the order of the columns and however many are NaN.

    Keys are stored with trials, so this function must give the same answers in every release.
    """
    bits = (codes + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    # Dropping the lowest bits makes 0.3 and 3 * 0.1 the same point of a grid.
    bits = (bits + np.uint64(4)) >> np.uint64(3)
    bits ^= np.array([name_hash(name) for name in names], dtype=np.uint64)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # the constants of SplitMix64
        bits *= np.uint64(multiplier)
        bits ^= bits >> np.uint64(31)
    return bits.sum(axis=1, where=~np.isnan(codes)).tolist()


def point_key(point: Point) -> int:
    """Return the key of one point given as codes by name."""
    return point_keys(list(point), np.array([list(point.values())], dtype=float))[0]


@lru_cache(maxsize=4096)
def name_hash(name: str) -> int:
    """Hash text to 64 bits, alike in every process."""
    digest = hashlib.blake2b(name.encode(errors="backslashreplace"), digest_size=8).digest()
    return int.from_bytes(digest, "little")
