"""What data or residuals show along their predictors: their waves, and whether they are noise."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy import fft

from skde.numerics import Floats, Indices

_PEAKS = 4  # of a periodogram
# The cells of the grid for a periodogram: for each observation, for few of them, and in all.
_CELLS_EACH, _CELLS_ANYWAY, _MOST_CELLS = 16, 8192, 2**21
_SHORT_GAP = 0.1  # the quantile of the gaps between observations that counts as their step
_UNLIKELY = 3.3  # standard deviations


class Axis:
    """A predictor that varies.

    Attributes
    ----------
    position : int
        Among the data's predictors.
    step, span : float
        The shortest and the longest length that its values resolve.
    """

    def __init__(self, values: Floats, position: int) -> None:
        self.values, self.position = values, position
        in_order = bool((values[1:] >= values[:-1]).all())
        self.order: Indices | slice = slice(None) if in_order else values.argsort(kind="stable")
        ordered = values[self.order]
        self.low, self.span = float(ordered[0]), float(ordered[-1] - ordered[0])
        gaps = np.diff(ordered)
        gaps = gaps[gaps > 1e-13 * self.span]
        place = int(_SHORT_GAP * len(gaps))
        gaps.partition(place)
        self.step = float(gaps[place])

    @cached_property
    def _cell(self) -> float:
        most = min(max(_CELLS_EACH * len(self.values), _CELLS_ANYWAY), _MOST_CELLS)
        return max(self.step, self.span / (most - 1))

    def periodogram(self, signal: Floats) -> tuple[Floats, Floats]:
        """Return the frequencies of the highest peaks, and their heights, which for noise are ~1.

        The observations are moved to the nearest cells of an even grid, so that an FFT serves.
        """
        cells = ((self.values - self.low) / self._cell + 0.5).astype(np.intp)
        signal = signal - signal.sum() / len(signal)
        signal *= 1 / (math.sqrt(signal @ signal) + 1e-300)
        grid = np.bincount(cells, signal).astype(np.float32)
        del cells, signal
        size = fft.next_fast_len(max(len(grid), min(4 * len(grid), _MOST_CELLS // 8)), real=True)
        power = np.abs(fft.rfft(grid, size)) ** 2
        peaks = np.flatnonzero((power[1:-1] >= power[:-2]) & (power[1:-1] > power[2:])) + 1
        if len(peaks) > _PEAKS:
            # A trend fills the lowest frequencies, so take also what stands out above its slope.
            ranks = np.argpartition([power[peaks], power[peaks] * peaks], -_PEAKS)[:, -_PEAKS:]
            peaks = peaks[np.unique(ranks)]
        return peaks / (size * self._cell), power[peaks].astype(float)

    def highest_by_chance(self) -> float:
        """Return a height that the periodogram of noise seldom reaches."""
        return math.log(self.span / self._cell + 1) + _UNLIKELY + 1


def read_axes(predictors: list[Floats]) -> list[Axis]:
    return [Axis(x, place) for place, x in enumerate(predictors) if 0 < np.ptp(x) < math.inf]


def middle(signal: Floats) -> float:
    """Return about the median, from at most a few thousand of the values."""
    some = signal[:: len(signal) // 2048 + 1]
    return float(np.partition(some, len(some) // 2)[len(some) // 2])


def patterned(ordered: Floats) -> Floats:
    """Return how much of each row's sum of squares its neighbours predict.

    A wave of any frequency shows in the products at a distance of one, two or three.
    """
    products = [np.vecdot(ordered[..., lag:], ordered[..., :-lag]) for lag in (1, 2, 3)]
    return np.asarray(np.abs(products).max(axis=0))


def is_white(residuals: Floats, axes: list[Axis], counts: Indices | None = None) -> np.ndarray:
    """Tell for each row of residuals whether it has no trend, wave or bump along any axis.

    Rows with gaps have zeros there, and their `counts` of other residuals.
    """
    size = residuals.shape[-1] if counts is None else counts
    variance = np.vecdot(residuals, residuals) / size
    white = np.ones(residuals.shape[:-1], bool)
    for order in [axis.order for axis in axes] or [slice(None)]:
        sums, width = residuals[..., order], 1
        white &= patterned(sums) <= _UNLIKELY * np.sqrt(size) * variance
        # Sums over windows of 1, 2, 4 and so on show a bump of any width.
        while (count := sums.shape[-1]) >= 4:
            highest = np.maximum(sums.max(axis=-1), -sums.min(axis=-1))
            white &= highest**2 <= (2 * math.log(count) + _UNLIKELY**2) * width * variance
            sums, width = sums[..., : count - 1 : 2] + sums[..., 1::2], 2 * width
    return white
