"""Fits the papers' counts, made for 100,000 evaluations or more, to a short budget."""

import math
from collections.abc import Callable
from typing import Any

from skde.engine import Run
from skde.engine.settings import whole

_FEWEST_TURNS = 20


class Default(int):
    """A default count, which a short budget may lower. A count that the caller gives is kept.

    It prints and compares as its number, so stored runs still know their settings.
    """


def count(low: int) -> Callable[[str, Any], int]:
    """Return a check for a whole number from `low` up, which leaves a `Default` as it is."""
    return lambda name, value: value if isinstance(value, Default) else whole(low)(name, value)


def fitted(setting: int, most: float) -> int:
    """Return `setting`, but no more than `most`, rounded up, if it is a default."""
    return math.ceil(min(setting, most)) if isinstance(setting, Default) else setting


def local_allowance(run: Run) -> float:
    """Return the points that a search around the best member may take in one generation."""
    return run.terms.maxfev / _FEWEST_TURNS
