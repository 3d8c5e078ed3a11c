"""A search space of named parameters, some of which exist only under conditions.

Points are rows of codes (see `_dimensions`), one column a parameter. NaN marks an inactive one.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ._dimensions import Dimension

_MOST_PARAMETERS = 1000  # the model needs about 0.3 MB for each


@dataclass(frozen=True)
class Condition:
    """`child` exists only if the code of `parent` lies in one of the closed `intervals`."""

    child: str
    parent: str
    intervals: tuple[tuple[float, float], ...]

    def holds(self, code: np.ndarray | float) -> np.ndarray:
        """Test one code of the parent, or an array of them."""
        inside = np.zeros(np.shape(code), dtype=bool)
        for low, high in self.intervals:
            inside |= (low <= code) & (code <= high)
        return inside


class Space:
    """Dimensions by name, and their conditions, those on parents before those on children."""

    def __init__(
        self, dimensions: Mapping[str, Dimension], conditions: Sequence[Condition] = ()
    ) -> None:
        if len(dimensions) > _MOST_PARAMETERS:
            raise ValueError(
                f"The search space has {len(dimensions)} parameters, and the limit for tuning is "
                f"{_MOST_PARAMETERS}. skde.differential_evolution takes larger problems."
            )
        self.names = list(dimensions)
        self.dimensions = list(dimensions.values())
        self.columns = {name: column for column, name in enumerate(dimensions)}
        self.conditions = [
            rule for rule in conditions if rule.child in dimensions and rule.parent in dimensions
        ]
        self.ordered = np.array([dimension.ordered for dimension in self.dimensions], dtype=bool)
        self.levels = np.array([dimension.levels for dimension in self.dimensions], dtype=float)

    def __len__(self) -> int:
        return len(self.names)

    def codes(self, positions: np.ndarray) -> np.ndarray:
        """Return the points at rows of positions, with every parameter present."""
        codes = np.empty(positions.shape)
        for column, dimension in enumerate(self.dimensions):
            codes[:, column] = dimension.codes(positions[:, column])
        return codes

    def positions(self, codes: np.ndarray) -> np.ndarray:
        """Return the positions of points. They leave [0, 1] where a point is out of range."""
        positions = np.empty(codes.shape)
        for column, dimension in enumerate(self.dimensions):
            positions[:, column] = dimension.positions(codes[:, column])
        return positions

    def active(self, codes: np.ndarray) -> np.ndarray:
        """Return a copy of the points with NaN for each parameter whose conditions fail."""
        codes = codes.copy()
        for rule in self.conditions:
            holds = rule.holds(codes[:, self.columns[rule.parent]])
            codes[~holds, self.columns[rule.child]] = np.nan
        return codes

    def rows(self, points: Sequence[Mapping[str, float]]) -> np.ndarray:
        """Turn codes by name into rows."""
        rows = [[point.get(name, np.nan) for name in self.names] for point in points]
        return np.array(rows, dtype=float).reshape(len(points), len(self))

    def named(self, row: np.ndarray) -> dict[str, float]:
        """Turn a row into the codes of its active parameters by name."""
        return {name: code for name, code in zip(self.names, row.tolist()) if code == code}

    def keys(self, codes: np.ndarray) -> list[int]:
        """Return the key of each point, judged by its active parameters."""
        return point_keys(self.names, self.active(codes))


def point_keys(names: Sequence[str], codes: np.ndarray) -> list[int]:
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


def point_key(point: Mapping[str, float]) -> int:
    """Return the key of one point given as codes by name."""
    return point_keys(list(point), np.array([list(point.values())], dtype=float))[0]


@lru_cache(maxsize=4096)
def name_hash(name: str) -> int:
    """Hash text to 64 bits, alike in every process."""
    digest = hashlib.blake2b(name.encode(errors="backslashreplace"), digest_size=8).digest()
    return int.from_bytes(digest, "little")
