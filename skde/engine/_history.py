"""The record of a run, in bounded memory."""

from dataclasses import dataclass, field

import numpy as np

from skde.numerics import Floats

COLUMNS = ("generation", "npoints", "fun", "F", "CR")
MOST_ROWS = 8192

Row = tuple[int, int, float, float, float]


@dataclass(slots=True)
class History:
    """One row for each generation; when full, every other row is dropped and the stride doubles."""

    rows: Floats = field(default_factory=lambda: np.empty((0, len(COLUMNS))))
    count: int = 0
    stride: int = 1

    def add(self, row: Row) -> None:
        if row[0] % self.stride:
            return
        if self.count == MOST_ROWS:
            self.stride *= 2
            self.rows = self.rows[self.rows[:, 0] % self.stride == 0][: MOST_ROWS // 2]
            self.count = len(self.rows)
        if self.count == len(self.rows):
            room = min(max(64, self.count), MOST_ROWS - self.count)
            self.rows = np.concatenate([self.rows, np.empty((room, len(COLUMNS)))])
        self.rows[self.count] = row
        self.count += 1

    def columns(self, latest: Row | None) -> dict[str, np.ndarray]:
        """Return the columns by name, ending with `latest` if that adds points."""
        rows = self.rows[: self.count]
        if latest is not None and not (self.count and rows[-1, 1] == latest[1]):
            rows = np.vstack([rows, latest])
        kinds = (int, int, float, float, float)
        return {name: rows[:, i].astype(kinds[i]) for i, name in enumerate(COLUMNS)}
