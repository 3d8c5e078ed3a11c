"""Finds and reports the parameters whose best value is an end of their range."""

from collections.abc import Mapping, Sequence

import numpy as np

from skde.engine.space import MixedBox, Point

_FEWEST_LEVELS = 10  # with fewer, the best value is often an end by chance
_MARGIN = 1e-3  # as a share of the range


def on_bounds(box: MixedBox, best: Sequence[Point]) -> dict[str, str]:
    """Return "lower" or "upper" for each parameter that all the `best` points have at that end."""
    positions = box.locate(best)
    ranged = box.ordered & ~box.periodic & (box.levels >= _FEWEST_LEVELS)
    found: dict[str, str] = {}
    for side, end in (("lower", 0.0), ("upper", 1.0)):
        outermost = box.snap(np.full((1, box.dimension), end))
        there = ranged & (np.abs(positions - outermost) <= _MARGIN).all(axis=0)
        found |= {box.labels[column]: side for column in np.flatnonzero(there)}
    return found


def bounds_message(sides: Mapping[str, str]) -> str:
    places = ", ".join(f"{name!r} on its {side} bound" for name, side in sides.items())
    return f"The best result has {places}. If values beyond are valid, a wider range may do better."
