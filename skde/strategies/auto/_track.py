"""One run of CMA-ES under noise."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.engine import Batch, Box, Population, Run, stored
from skde.numerics import Floats
from skde.numerics.averages import robust_deviation, robust_mean
from skde.numerics.gaussian import Gaussian, fold, unfold

_REPEATS = 2  # of the mean, in each generation
_NOISE_MEMORY = 12  # generations
_MOST_REMEMBERED = 400
_INTEGER_DEVIATION = 0.25  # the least, so that the next integers are still tried
# The values' spread over the noise: below which it is hidden, and above which it shows again.
_HIDDEN, _CLEAR = 1.5, 3.75
_WIDENING = 1.16  # of the step size, in a generation whose spread is hidden
_NORMAL_GAP = 0.95  # the median difference of two draws, in standard deviations


@stored
@dataclass(eq=False)
class Track:
    """Ranks are all that it learns from, so outliers do no harm.

    Where its points differ by no more than the noise, it spreads them further. From then on the
    mean wanders about the minimum, and the average of the means is the `estimate` of that.

    Attributes
    ----------
    means, repeats : list of ndarray
        For the latest generations, the distribution's mean, and the values of the repeats there.
    noisy_for : int
        The generations since the noise first hid the differences between points.
    signal : float
        A running mean of log(the values' spread / the noise).
    """

    gaussian: Gaussian
    size: int
    members: Population
    arrived: list[Population] = field(default_factory=list)
    repeated: list[Population] = field(default_factory=list)
    asked: int = 0
    means: list[Floats] = field(default_factory=list)
    repeats: list[Floats] = field(default_factory=list)
    noisy_for: int = 0
    signal: float = 2.0
    spent: int = 0

    @classmethod
    def around(cls, box: Box, centre: Floats, spread: float, size: int) -> Track:
        gaussian = Gaussian.around(unfold((centre - box.lower) / box.width), spread)
        return cls(gaussian, size, Population.unevaluated(centre[None]))

    def propose(self, run: Run) -> Batch:
        """The tag is the number of leading points that repeat the mean."""
        count = self.size + _REPEATS if run.width == 1 else min(run.room, self.size + _REPEATS)
        repeats = min(max(_REPEATS - self.asked, 0), count)
        self.asked += count
        samples = self.gaussian.sample(run.rng, count)
        samples[:repeats] = self.gaussian.mean
        return Batch(_points(run.box, samples), tag=repeats)

    def update(self, run: Run, evaluated: Population, repeats: int) -> bool:
        """Take results; return whether they completed a generation."""
        self.spent += len(evaluated)
        self.repeated.append(evaluated[:repeats])
        self.arrived.append(evaluated[repeats:])
        if sum(map(len, self.arrived)) < self.size:
            return False
        box, self.members = run.box, Population.join(*self.arrived)
        at_mean = Population.join(*self.repeated)
        self.repeats.append(np.where(at_mean.violations == 0, at_mean.values, np.inf))
        self.arrived, self.repeated, self.asked = [], [], 0
        self.gaussian.update(
            unfold((self.members.points[self.members.order()] - box.lower) / box.width)
        )
        self.means.append(self.gaussian.mean)
        del self.means[:-_MOST_REMEMBERED], self.repeats[:-_MOST_REMEMBERED]
        self._keep_signal(box)
        return True

    @property
    def window(self) -> int:
        """The number of latest generations to average over."""
        return min(max(1, round(self.noisy_for / 2)), len(self.means))

    def estimate(self, box: Box) -> Population:
        """Return the best guess at the minimum, with the level of the values there."""
        mean = np.mean(self.means[-self.window :], axis=0)
        level = self.level(max(self.window, 3))[0]
        violation = 0.0 if level < math.inf else float(self.members.violations.min())
        return Population(_points(box, mean[None]), np.array([complex(violation, level)]))

    def level(self, generations: int, skipped: int = 0) -> tuple[float, float]:
        """Return the average value at the mean over some generations, and its standard error."""
        end = len(self.repeats) - skipped
        return robust_mean(np.concatenate(self.repeats[max(end - generations, 0) : end]))

    def has_settled(self, box: Box) -> bool:
        """Tell whether the value has stopped falling, as far as the noise lets that show."""
        span = patience(box)
        if self.noisy_for < span or len(self.repeats) < 2 * span:
            return False
        (now, error), (before, earlier_error) = self.level(span), self.level(span, span)
        return not before - now > math.hypot(error, earlier_error)

    def _keep_signal(self, box: Box) -> None:
        pairs = [pair[0] - pair[1] for pair in self.repeats[-_NOISE_MEMORY:] if len(pair) > 1]
        gaps = np.abs([gap for gap in pairs if np.isfinite(gap)])
        values = self.members.values[self.members.scores < complex(0, math.inf)]
        if len(gaps) > 2 and len(values) > 2 and (noise := np.median(gaps) / _NORMAL_GAP) > 0:
            signal = math.log(max(robust_deviation(values) / noise, 0.1))
            self.signal += 0.3 * (min(signal, 2.0) - self.signal)
        hidden = self.signal < math.log(_HIDDEN)
        self.noisy_for += hidden or self.noisy_for > 0
        if self.signal > math.log(_CLEAR):
            self.noisy_for = 0
        if hidden:
            self.gaussian.sigma *= _WIDENING
        if box.integer.any():
            self.gaussian.widen(np.where(box.integer, _INTEGER_DEVIATION / box.width, 0.0))


def patience(box: Box) -> int:
    """Return the generations over which progress is judged."""
    return 6 + box.dimension


def _points(box: Box, samples: Floats) -> Floats:
    return np.minimum(box.lower + fold(samples) * box.width, box.upper)
