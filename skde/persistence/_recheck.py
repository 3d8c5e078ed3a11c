"""Tells whether stored results are those of today's function, by evaluating a few of them again.

These *witnesses* are the best point, which may be returned, and an ordinary one, since two
functions often agree at a minimum. If one gives another result, further rounds tell a change
from noise.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from skde.numerics import Floats

# On another processor, or in a vectorized call, a result may move by a share of itself. But a large
# offset must not hide a change, so also by no more than a share of the range among the witnesses.
LAST_DIGITS, _OF_RANGE = 1e-6, 1e-3
_OF_LARGEST = 1e-13  # what cancellation leaves of the largest witness, in a result near 0
_NOISE_REACH = 10  # a lucky draw lies within so many ranges of the fresh ones
_FEW_ROUNDS = 3  # enough, if every witness steadily gives another real number
_MANY_ROUNDS = 16  # for noise, counts, failures, and what may be a rare outlier
_MOST_ROUNDS = 32
_LARGEST_COUNT = 10_000  # the denominator up to which a number may be a share of a count


class Contradiction(NamedTuple):
    """A number of a witness that the function does not give. `fresh` is NaN if it fails there."""

    row: int
    column: int
    fresh: float
    certain: bool  # False if there were too few rounds to rule out noise


@np.errstate(invalid="ignore")
def contradiction(
    stored: Floats,
    draw: Callable[[], Floats],
    slack: float | Floats = 0.0,
    noisy: bool = False,
    most_rounds: int = _MOST_ROUNDS,
) -> Contradiction | None:
    """Return a stored number that is proved wrong, if there is one.

    `stored` has a row for each witness, the best first, and `draw` gives such a table afresh. What
    is not finite is unknown in the first, and a failure in the second. `slack` is how far a stored
    number may be off, as by rounding. `noisy` says that the function is known to be.
    """
    known, rounding, draws = np.isfinite(stored), _rounding(stored), []
    must_work = np.zeros_like(known)  # others may fail, as under a shorter timeout
    must_work[0] = known[0, :1].any()
    while True:
        draws.append(np.where(np.isfinite(table := draw()), table, np.nan))
        spread = np.nan_to_num(np.fmax.reduce(draws) - np.fmin.reduce(draws))
        gap = np.fmin.reduce(np.abs(np.array(draws) - stored))
        off = known & ~(gap <= slack + rounding + _NOISE_REACH * spread)
        off &= must_work | ~np.isnan(gap)
        varies = noisy or (spread > rounding + LAST_DIGITS * gap).any()
        wrong = off.any(axis=1)
        if not wrong.any() or (varies and not wrong.all()):  # the best of many draws can be far out
            return None
        counts = all(map(_may_be_count, draws[-1][off]))
        doubtful = varies or counts or not wrong.all()
        needed = _MANY_ROUNDS if doubtful else _FEW_ROUNDS
        if wrong[0] and not wrong.all():  # just what a rare lucky draw looks like
            needed = _MOST_ROUNDS
        certain = len(draws) >= needed
        if certain or len(draws) >= most_rounds:
            rare_win = noisy and counts and not spread.any()
            if rare_win or (not certain and (varies or len(draws) == 1)):
                return None
            row, column = np.argwhere(off)[0]
            return Contradiction(row, column, float(np.fmin.reduce(draws)[row, column]), certain)


def _rounding(stored: Floats) -> Floats:
    numbers = np.where(np.isfinite(stored), stored, np.nan)
    sizes, ranges = (
        np.nan_to_num(np.abs(numbers)),
        np.fmax.reduce(numbers) - np.fmin.reduce(numbers),
    )
    most = np.where(ranges > 0, _OF_RANGE * ranges, np.inf)
    return np.minimum(LAST_DIGITS * sizes, most) + _OF_LARGEST * sizes.max(axis=0)


def _may_be_count(number: float) -> bool:
    """Tell whether a noisy function could well give this result, or this failure, twice."""
    if np.isnan(number):
        return True
    return abs(Fraction(number).limit_denominator(_LARGEST_COUNT) - number) <= 1e-14 * abs(number)
