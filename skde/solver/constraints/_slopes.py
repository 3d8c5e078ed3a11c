"""What repair remembers of the constraint functions, so that it seldom pays for derivatives."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skde.engine import stored
from skde.numerics import Floats

CALLS_PER_POINT = 10
NODES_PER_POINT, _FIRST_NODES = 5, 1000
_MOST_KEPT, _MOST_NUMBERS = 200, 1_000_000


@stored
@dataclass(frozen=True, eq=False)
class SlopeModel:
    """The latest measured derivatives, extended linearly. That is exact for quadratic functions.

    Attributes
    ----------
    places : ndarray of shape (K, N)
        Where they were measured, in shares of the box, the latest last.
    slopes : ndarray of shape (K, M, C)
    coarse : bool
        They came from long differences, since short ones showed only the functions' roughness.
    """

    places: Floats
    slopes: Floats
    coarse: bool
    _weights: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def fit(
        cls, earlier: SlopeModel | None, places: Floats, slopes: Floats, coarse: bool
    ) -> SlopeModel:
        if earlier is not None:
            places, slopes = np.r_[earlier.places, places], np.r_[earlier.slopes, slopes]
        count = max(
            1, min(places.shape[1] * 3 // 2 + 2, _MOST_KEPT, _MOST_NUMBERS // slopes[0].size)
        )
        places, slopes = places[-count:], slopes[-count:]
        return cls(places, slopes, coarse, np.linalg.pinv(places - places[-1], rcond=1e-3))

    @np.errstate(all="ignore")
    def at(self, places: Floats) -> Floats:
        weights = (places - self.places[-1]) @ self._weights
        # Far from the measurements, their differences are mostly error.
        weights /= np.maximum(np.abs(weights).max(axis=1, keepdims=True) / 10, 1)
        weights[:, -1] += 1 - weights.sum(axis=1)
        return np.tensordot(weights, self.slopes, 1)


@stored
@dataclass(slots=True, eq=False)
class RepairMemory:
    """What one repair leaves to the next: the slopes, and the work that it may still do.

    That is counted in calls of the constraints, and in nodes of an integer program's tree.
    """

    spare_calls: int
    model: SlopeModel | None = None
    spare_nodes: float = _FIRST_NODES

    @classmethod
    def fresh(cls, dimension: int) -> RepairMemory:
        return cls(dimension**2 + 50 * (dimension + 4))
