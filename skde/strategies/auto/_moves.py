"""The moves of the annealer: small changes to a point.

A move is a kind and two numbers. Mostly those are two *like* variables, which belong to one
permutation or have the same bounds. Insertion and reversal rearrange the order of like variables'
values. That is the order which a permutation stands for, or which users read from random keys.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.random import Generator

from skde.engine import Box
from skde.numerics import Floats, Indices

KINDS = STEP, TWO_STEPS, SWAP, INSERT, REVERSE = range(5)
_STEP_SIZES = 8  # the longest is about a variable's scale, and each is half the one before
_NEARBY = 0.5  # the share of partners whose distance is log-uniform, and not uniform
_LEAST_MOVES = 4  # counted for a bit, since it also moves in pairs


class Moves:
    """The neighbourhood of a point in a box.

    Attributes
    ----------
    possible : ndarray of bool
        Which kinds of move the box has.
    count : int
        About how many moves are worth a try at each point.
    width : int
        The two numbers of a move are less than this.
    """

    def __init__(self, box: Box) -> None:
        self._box = box
        owners = np.zeros(box.dimension)
        for columns in box.permutations:
            owners[columns] = columns.stop
        traits = np.column_stack([owners, box.lower, box.upper, box.integer, box.ordered])
        self._groups = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
        sizes = np.bincount(self._groups)
        self._sizes, self._firsts = sizes[self._groups], (sizes.cumsum() - sizes)[self._groups]

        # A step is up or down by one of a few sizes, or else leads to any other option.
        self._cyclic = ~box.ordered | (box.levels == 2)
        step_sizes = np.minimum(np.ceil(np.log2(box.levels)), _STEP_SIZES)
        self._steps = np.where(self._cyclic, box.levels - 1, 2 * step_sizes)

        steps, keys = ~box.permuted, (self._sizes > 2) & (box.permuted | ~box.integer)
        movable = np.array([steps, steps & (box.dimension > 1), self._sizes > 1, keys, keys])
        self.possible = movable.any(axis=1)
        self._counts, self._movable = movable.sum(axis=1), (~movable).argsort(axis=1, kind="stable")
        self.width = int(max(box.dimension, self._steps.max()))
        self.count = int(np.maximum(self._steps, _LEAST_MOVES) @ steps + self._sizes @ keys)

    def draw(self, rng: Generator, point: Floats, kinds: Indices) -> Indices:
        """Return a move of each kind, along a new last axis."""
        which, far, spread, side = rng.random((4, *kinds.shape))
        first = self._movable[kinds, (which * self._counts[kinds]).astype(int)]
        sizes, start = self._sizes[first], self._firsts[first]
        sizes = np.where(kinds == TWO_STEPS, len(point), sizes)
        distance = np.where(spread < _NEARBY, sizes**far, 1 + (sizes - 1) * far).astype(int)
        distance[side < 0.5] *= -1
        order, ranks = self._ranked(point)
        second = np.where(
            kinds == TWO_STEPS,
            (first + distance) % sizes,
            order[(start + (ranks[first] - start + distance) % sizes) % len(point)],
        )
        second = np.where(kinds == STEP, (far * self._steps[first]).astype(int), second)
        turned = (kinds != STEP) & (kinds != INSERT) & (first > second)  # the same either way round
        return np.stack([kinds, *np.where(turned, (second, first), (first, second))], axis=-1)

    def are_void(self, point: Floats, moves: Indices) -> np.ndarray:
        """Tell which moves would exchange equal values."""
        kinds, first, second = moves[..., 0], moves[..., 1], moves[..., 2]
        return np.asarray((kinds >= SWAP) & (point[first] == point.take(second, mode="clip")))

    def apply(self, rng: Generator, region: Box, point: Floats, moves: Indices) -> Floats:
        """Return the point after each move. Steps take their scale from a `region` of the box."""
        trials, (order, ranks) = np.tile(point, (len(moves), 1)), self._ranked(point)
        for trial, (kind, first, second) in zip(trials, moves.tolist()):
            if kind == STEP:
                self._step(rng, region, trial, first, second)
            elif kind == TWO_STEPS:
                for column in (first, second):
                    self._step(rng, region, trial, column, int(rng.random() * self._steps[column]))
            elif kind == SWAP:
                trial[first], trial[second] = point[second], point[first]
            elif kind == INSERT:  # just beyond the second
                upward = ranks[second] > ranks[first]
                rank = ranks[second] + (1 if upward else -1)
                inner = 0 <= rank - self._firsts[second] < self._sizes[second]
                end = (region.upper if upward else region.lower)[second]
                trial[first] = (point[second] + (point[order[rank]] if inner else end)) / 2
            else:
                low, high = sorted((ranks[first], ranks[second]))
                between = order[low : high + 1]
                trial[between] = point[between[::-1]]
        return self._box.clip(trials)

    def _step(self, rng: Generator, region: Box, trial: Floats, column: int, number: int) -> None:
        lower, width = region.lower[column], region.width[column]
        least = width / region.levels[column]
        if self._cyclic[column]:
            trial[column] = lower + (trial[column] - lower + (number + 1) * least) % width
            return
        halvings, upward = divmod(number, 2)
        step = max(width * 0.5 ** (halvings + rng.random()), least)
        trial[column] += step if upward else -step
        if not (0 <= trial[column] - lower <= width or region.periodic[column]):
            trial[column] = lower + width * rng.random()

    def _ranked(self, point: Floats) -> tuple[Indices, Indices]:
        """Return the variables by group and then by value, and the place of each among those."""
        order = np.lexsort((point, self._groups))
        return order, order.argsort()


@functools.lru_cache(maxsize=8)
def moves_in(box: Box) -> Moves:
    return Moves(box)
