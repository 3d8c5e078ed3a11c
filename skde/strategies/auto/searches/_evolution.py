"""Success-history DE whose crossover works along the axes or along the population's shape."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from skde.engine import Batch, Box, Population, Run, stored
from skde.engine.operators import (
    DonorArchive,
    binomial_mask,
    cauchy_factors,
    current_to_pbest,
    draw_below,
    lehmer_mean,
    midpoint,
    normal_rates,
)
from skde.numerics import Floats, Mask, one_thread

from ._model import Model

_MOST_ROTATED = 100  # variables
_SLOTS = 5
_LEADERS = 0.2
_LEAST_SHARE, _SHARE_RATE = 0.08, 0.1


@stored
@dataclass(eq=False)
class Evolution:
    """current-to-pbest/1 with an archive, and F and CR learned apart for each kind of crossover.

    Attributes
    ----------
    centres : ndarray of shape (2, 2 * slots)
        The remembered F and CR: first for crossover along the axes, then for the rotated kind.
    share : float
        The probability of the rotated kind.
    F, CR, rotated : ndarray
        What each trial of the latest generation was made with.
    """

    members: Population
    archive: DonorArchive
    rotates: bool
    model: Model | None
    centres: Floats = field(default_factory=lambda: np.full((2, 2 * _SLOTS), 0.5))
    next_slots: list[int] = field(default_factory=lambda: [0, 0])
    share: float = 0.5
    covariance: Floats | None = None
    axes: Floats | None = None
    age: int = 0
    F: Floats = field(default_factory=lambda: np.empty(0))
    CR: Floats = field(default_factory=lambda: np.empty(0))
    rotated: Mask = field(default_factory=lambda: np.empty(0, bool))

    @classmethod
    def begin(cls, members: Population, rotates: bool, model: Model | None) -> Evolution:
        dimension = members.points.shape[1]
        if model is not None:
            model.add(members.copy(), members, -1)
        rotates = rotates and 1 < dimension <= _MOST_ROTATED
        return cls(members, DonorArchive.empty(dimension), rotates, model)

    def propose(self, run: Run, box: Box) -> Batch:
        """The tag is the row in which the model's guess stands for the worst member's, or -1."""
        trials, row = self._trials(run.rng, box), -1
        guess = None if self.model is None else self.model.guess(box, self.members)
        if guess is not None:
            row = int(self.members.scores.argmax())
            trials[row] = guess
        return Batch(trials, self.F, self.CR, tag=row)

    def update(self, run: Run, box: Box, trials: Population, guess: int) -> bool:
        """Take the results of a generation."""
        if self.model is not None:
            self.model.add(trials, self.members, guess)
        self._learn(run.rng, self.members, trials, guess)
        self.members.replace(trials)
        return True

    def _trials(self, rng: Generator, box: Box) -> Floats:
        points, size, rotate = self.members.points, len(self.members), self.rotates
        self.rotated = rng.random(size) < (self.share if rotate else 0.0)
        slots = draw_below(rng, _SLOTS, size) + _SLOTS * self.rotated
        self.F = cauchy_factors(rng, self.centres[0].take(slots))
        self.CR = normal_rates(rng, self.centres[1].take(slots))

        steps = current_to_pbest(rng, self.members, self.F, _LEADERS, self.archive) - points

        mask = binomial_mask(rng, points.shape, self.CR)
        crossed = steps * mask
        if rotate:
            rows = self.rotated.nonzero()[0]
            with one_thread(points.size * box.dimension):
                axes = self._learn_axes(box, points)
                turned = (steps.take(rows, axis=0) / box.width) @ axes
                crossed[rows] = (turned * mask.take(rows, axis=0)) @ axes.T * box.width
        return midpoint(box, points + crossed, points)

    def _learn(self, rng: Generator, parents: Population, trials: Population, guess: int) -> None:
        """Learn from a generation before its selection. Row `guess`, unless -1, was not ours."""
        gains = parents.gains(trials)
        self.archive.add(rng, parents.points[gains > 0], len(parents))
        self.age += 1
        if guess >= 0:
            gains[guess] = 0.0
        largest = gains.max()
        if largest == 0:
            return
        gains /= largest
        turned, count = gains * self.rotated, int(np.count_nonzero(self.rotated))
        plain_gain, turned_gain = self._remember(0, gains - turned), self._remember(1, turned)
        if 0 < count < len(gains):
            plain_yield, turned_yield = plain_gain / (len(gains) - count), turned_gain / count
            self.share += _SHARE_RATE * (turned_yield / (plain_yield + turned_yield) - self.share)
            self.share = min(max(self.share, _LEAST_SHARE), 1 - _LEAST_SHARE)

    def _remember(self, kind: int, weights: Floats) -> float:
        total = float(weights.sum())
        if total > 0:
            slot = kind * _SLOTS + self.next_slots[kind]
            self.centres[:, slot] = lehmer_mean(self.F, weights), lehmer_mean(self.CR, weights)
            self.next_slots[kind] = (self.next_slots[kind] + 1) % _SLOTS
        return total

    def _learn_axes(self, box: Box, points: Floats) -> Floats:
        """Return the eigenvectors of a running mean of the population's shape."""
        offsets = (points - points.sum(axis=0) / len(points)) / box.width
        covariance = offsets.T @ offsets
        covariance /= covariance.trace() + 1e-300
        if self.covariance is not None:
            rate = min(0.5, 0.5 * len(points) / box.dimension**2)
            covariance = self.covariance + rate * (covariance - self.covariance)
        self.covariance = covariance
        if self.age % (2 + box.dimension // 5) == 0:
            with suppress(np.linalg.LinAlgError):
                self.axes = np.ascontiguousarray(np.linalg.eigh(covariance)[1])
        return np.eye(box.dimension) if self.axes is None else self.axes
